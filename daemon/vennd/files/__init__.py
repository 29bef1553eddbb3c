"""Files, as people save them, to column messages for the daemon. The daemon judges the events."""

from vennd.files.job import Job, Options
from vennd.files.reading import FORMATS
from vennd.files.report import Report
from vennd.files.sending import send
from vennd.files.sources import Source

__all__ = ["FORMATS", "Job", "Options", "Report", "Source", "send"]
