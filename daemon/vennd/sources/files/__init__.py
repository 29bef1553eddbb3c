"""Reads the files given to `vennd ingest`, and sends their events to the daemon.

This runs in the command's process. A file goes through these stages, a block at a time:

1. `inputs` goes through the files, which `unpack` finds, opens, decompresses and decodes.
2. `detection` picks one of the `formats`, which parses it, and `mapping` finds its events.
3. `messages` turns each table of events into messages of columns that fit the daemon's size limit.
4. `sending` pipelines them to the daemon, and adds the receipts to the `Report`.

The daemon validates the events. Only rows that cannot be put in a message are rejected here.
"""

from vennd.sources.files.detection import FORMATS
from vennd.sources.files.inputs import Inputs
from vennd.sources.files.job import Options, Report
from vennd.sources.files.sending import send

__all__ = ["FORMATS", "Inputs", "Options", "Report", "send"]
