"""Files, as people save them, to column messages for the daemon. The daemon judges the events."""

from vennd.sources.files.detection import FORMATS
from vennd.sources.files.job import Job, Options, Report
from vennd.sources.files.sending import send
from vennd.sources.files.streams import InputFile

__all__ = ["FORMATS", "InputFile", "Job", "Options", "Report", "send"]
