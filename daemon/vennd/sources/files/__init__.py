"""Reads the files given to `vennd ingest`, and sends their events to the daemon.

This runs in the command's process. A file goes through these stages, a block at a time:

1. `streams` opens, unzips and decompresses it, and `characters` decodes it if it is text.
2. `detection` picks one of the `formats`, which parses it into tables of events.
3. `messages` turns each table into messages of columns that fit the daemon's size limit.
4. `sending` pipelines them to the daemon, and adds the receipts to the `Report`.

The daemon validates the events. Only rows that cannot be put in a message are rejected here.
"""

from vennd.sources.files.detection import FORMATS
from vennd.sources.files.job import Job, Options, Report
from vennd.sources.files.sending import send
from vennd.sources.files.streams import InputFile

__all__ = ["FORMATS", "InputFile", "Job", "Options", "Report", "send"]
