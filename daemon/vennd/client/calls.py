"""What both clients share: their methods, their wait for a daemon, and the encoding of calls."""

import os
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from typing import Any, Generic, TypeVar

import msgpack

from vennd.client.starting import is_announced
from vennd.errors import QueryError, VenndError
from vennd.paths import default_socket

Result = dict[str, Any]
Outcome = TypeVar("Outcome")

READ_SIZE = 2**18
_PAUSE, _LONGEST_START = 0.05, 60.0  # seconds
_QUERY_ERROR = -32001


def quote(name: str) -> str:
    """A set's name as a query must spell it to mean that set alone, whatever it contains."""
    return '"' + re.sub(r'[\\"*?]', r"\\\g<0>", name) + '"'


class Calls(ABC, Generic[Outcome]):
    """Each method gives the result that docs/protocol.md describes, or raises VenndError."""

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        *,
        timeout: float | None = None,
        wait: float = 5.0,
    ) -> None:
        self._path = os.path.expanduser(socket or default_socket())
        self._timeout = timeout
        self._wait = wait

    @abstractmethod
    def call(self, method: str, /, **params: Any) -> Outcome:
        """Call any method of the socket by name. Parameters that are None are not sent."""

    def query(
        self,
        q: str,
        *,
        confidence: float | None = None,
        now: datetime | str | float | None = None,
        totals: Mapping[str, float] | None = None,
    ) -> Outcome:
        return self.call("query", q=q, confidence=confidence, now=now, totals=totals)

    def ingest(self, events: Any) -> Outcome:
        """Send one event, a list, columns, or Arrow IPC bytes. Returns once they are durable."""
        return self.call("ingest", events=events)

    def sets(self, match: str | None = None, *, limit: int | None = None) -> Outcome:
        return self.call("sets", match=match, limit=limit)

    def status(self) -> Outcome:
        return self.call("status")

    def digest(self) -> Outcome:
        return self.call("digest")

    def checkpoint(self) -> Outcome:
        return self.call("checkpoint")

    def drop(self, sets: str) -> Outcome:
        """Deletes the panes of a name or glob, which may carry a window."""
        return self.call("drop", set=sets)

    def erase(self, keys: Sequence[str | int], *, dry_run: bool = False) -> Outcome:
        """Erases a list of keys from every pane up to the current one, for good."""
        return self.call("erase", keys=keys, dry_run=dry_run)

    def _patience(self) -> Callable[[OSError], float]:
        """For one attempt to connect: a function from each failure to the seconds to sleep.

        It raises VenndError once trying again is of no use. Only a first attempt waits at all.
        """
        began, wait, self._wait = time.monotonic(), self._wait, 0
        longest = max(wait, _LONGEST_START) if wait else 0
        if self._timeout is not None:
            longest = min(longest, self._timeout)

        def pause_after(error: OSError) -> float:
            waited = time.monotonic() - began
            # A daemon that is starting has no socket yet, or the one that a crash left behind.
            absent = isinstance(error, FileNotFoundError | ConnectionRefusedError)
            if absent and waited < longest and (waited < wait or is_announced(self._path)):
                return _PAUSE
            raise self._no_daemon(error) from None

        return pause_after

    def _no_daemon(self, error: OSError) -> VenndError:
        if isinstance(error, PermissionError):
            advice = "run as the daemon's user, or widen its socket_mode"
        else:
            advice = "start one with `vennd serve`, or point --socket or VENND_SOCKET at it"
        message = f"no daemon answers at {self._path} ({error.strerror or error}): {advice}"
        return VenndError(message, code="no_daemon")

    def _lost(self, error: OSError) -> VenndError:
        if isinstance(error, TimeoutError):
            message = f"the daemon at {self._path} did not answer within {self._timeout} s"
            return VenndError(message, code="timeout")
        message = f"the daemon at {self._path} closed the connection before answering: see its log"
        return VenndError(message, code="disconnected")


def request(method: str, params: Mapping[str, Any]) -> bytes:
    given = {name: value for name, value in params.items() if value is not None}
    message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": given}
    # Lone surrogates are sent as they are, so that the daemon rejects one event and not the batch.
    return msgpack.packb(message, default=_plain, unicode_errors="surrogatepass")


def new_unpacker() -> msgpack.Unpacker:
    return msgpack.Unpacker(max_buffer_size=2**31 - 1, read_size=4096)


def ends_connection(response: Mapping[str, Any]) -> bool:
    """Whether this is an error with no request id, after which the daemon disconnects."""
    return response["id"] is None


def result_of(response: Mapping[str, Any]) -> Result:
    """The result in a response. Raises the response's error, if it has one."""
    if "error" not in response:
        result: Result = response["result"]
        return result
    error = response["error"]
    data = error["data"]
    if error["code"] == _QUERY_ERROR:
        raise QueryError(error["message"], position=data.get("position"), code=data["code"])
    raise VenndError(error["message"], code=data["code"])


def _plain(value: Any) -> Any:
    """Convert a value that msgpack cannot encode into one that it can."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, int):  # too wide for msgpack
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # a NumPy or pandas array or scalar
        return value.tolist()
    raise TypeError(f"cannot send a {type(value).__name__}: use text, numbers, lists and dicts")
