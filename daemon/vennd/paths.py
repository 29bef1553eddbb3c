"""Where the daemon and its clients meet when nothing else is said."""

import os
from pathlib import Path


def default_data_dir() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "vennd"


def default_socket() -> Path:
    """`VENND_SOCKET`, or else a place that is the same from a login, cron and a service."""
    return Path(os.environ.get("VENND_SOCKET") or default_data_dir() / "vennd.sock")
