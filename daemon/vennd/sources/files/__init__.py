"""Files, as people save them, to column messages for the daemon. The daemon judges the events."""

from vennd.sources.files.detection import FORMATS
from vennd.sources.files.job import Job, Options
from vennd.sources.files.report import Report
from vennd.sources.files.sending import send
from vennd.sources.files.streams import Source

__all__ = ["FORMATS", "Job", "Options", "Report", "Source", "send"]
