"""The default data folder and control socket, which the daemon and its clients must agree on."""

import os
from pathlib import Path


def default_data_dir() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "vennd"


def default_socket() -> Path:
    """`VENND_SOCKET` if it is set, and otherwise a path in the default data folder.

    XDG_RUNTIME_DIR is not used, since it differs between a login, cron and a service.
    """
    return Path(os.environ.get("VENND_SOCKET") or default_data_dir() / "vennd.sock")
