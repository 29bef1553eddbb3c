"""A daemon in a temporary folder, which cannot outlive the process that started it.

Its standard input is a pipe that nobody writes to. The kernel closes that pipe however this
process ends, even by SIGKILL, and the daemon then stops and removes the folder.
"""

import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from vennd.client import Client
from vennd.errors import VenndError
from vennd.paths import default_socket

_HOST, _USUAL_PORT = "127.0.0.1", 9477
_TIMEOUT = 60.0
_PREFIX = "vennd-demo-"


def is_scratch(status: Mapping[str, Any]) -> bool:
    """Whether the daemon that gave this status is one that `scratch_daemon` started."""
    data = Path(status.get("data_dir", ""))
    return data.name == "data" and data.parent.name.startswith(_PREFIX)


def scratch_warnings(status: Mapping[str, Any]) -> list[str]:
    """What to tell someone who is about to send data to the daemon that gave this status."""
    if not is_scratch(status):
        return []
    return [
        "this daemon is the demo, which deletes its data when it stops; to keep yours, "
        "stop the demo, start `vennd serve`, and send it again"
    ]


@contextmanager
def scratch_daemon(command: Sequence[str]) -> Iterator[Client]:
    """Runs `command FOLDER SOCKET HTTP`, at the default socket and port where they are free."""
    usual = default_socket().expanduser().absolute()
    with ExitStack() as stack:
        try:
            path, port = usual if _is_free(usual) else None, _free_port()
            client = stack.enter_context(_running(command, path, port))
        except VenndError:  # the socket or the port was taken meanwhile, or is forbidden
            client = stack.enter_context(_running(command, None, 0))
        yield client


@contextmanager
def _running(command: Sequence[str], path: Path | None, port: int) -> Iterator[Client]:
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    path = path or folder / "vennd.sock"
    try:
        with (
            subprocess.Popen(
                [*command, folder, path, f"{_HOST}:{port}"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,  # so that it survives a signal to the group, to clean up
            ) as process,
            Client(path, timeout=_TIMEOUT, wait=0) as client,
        ):
            try:
                _await_start(process, client)
                yield client
            finally:
                _stop(process)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _await_start(process: "subprocess.Popen[str]", client: Client) -> None:
    deadline = time.monotonic() + _TIMEOUT
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(VenndError):
            # Simulated events must never reach another daemon that took the socket first.
            if client.status()["pid"] == process.pid:
                return
            client.close()
        time.sleep(0.05)
    _stop(process)
    reason = process.stdout.read().strip() if process.stdout else ""
    raise VenndError(f"the demo's daemon did not start: {reason or 'it gave no reason'}")


def _stop(process: "subprocess.Popen[str]") -> None:
    process.terminate()
    try:
        process.wait(_TIMEOUT)
    except subprocess.TimeoutExpired:
        process.kill()


def _is_free(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except OSError as error:
            return isinstance(error, FileNotFoundError | ConnectionRefusedError)
    return False


def _free_port() -> int:
    try:
        socket.create_server((_HOST, _USUAL_PORT)).close()
    except OSError:
        return 0
    return _USUAL_PORT
