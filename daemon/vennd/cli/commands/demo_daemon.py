"""The daemon process that `vennd demo` starts. `vennd.demo.scratch` explains its lifetime."""

import os
import shutil
import signal
import sys
import threading

from vennd.errors import VenndError


def _serve(folder: str, socket: str, http: str) -> None:
    from vennd import config
    from vennd.demo.city import TIMEZONE
    from vennd.service import daemon

    settings = {
        "data_dir": os.path.join(folder, "data"),
        "socket": socket,
        "http": http,
        "time": {"timezone": TIMEZONE},
        "log": {"level": "error"},
    }
    daemon.serve(lambda: config.parse(settings))


def _stop_with_parent() -> None:
    """Block until standard input closes, which means that the parent has gone, then stop."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _main(folder: str, socket: str, http: str) -> None:
    try:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # until the daemon takes it over
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        _serve(folder, socket, http)
    except VenndError as error:
        print(error.message)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
