"""The shell's line editor: its history, and Tab, which `vennd.query.completion` answers."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.output import create_output

from vennd.cli.render.terminal import warn
from vennd.client import Client
from vennd.paths import default_data_dir
from vennd.query.completion import complete
from vennd.text import printable

_TIMEOUT = 5.0


def line_reader(socket: str | None, commands: Sequence[str]) -> Callable[[], str]:
    session: PromptSession[str] = PromptSession(
        "vennd> ",
        history=_history(),
        completer=QueryCompleter(socket, commands),
        complete_in_thread=True,
        complete_while_typing=False,
        output=create_output(always_prefer_tty=True),  # keeps the prompt out of `| tee`
    )
    return session.prompt


class _History(FileHistory):
    def store_string(self, string: str) -> None:
        with suppress(OSError, UnicodeError):  # the shell must still work on a full disk
            super().store_string(string)


def _history() -> History:
    """The history file, which only its owner can read, since queries may contain keys."""
    path = default_data_dir() / "shell_history"
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        path.chmod(0o600)
    except OSError as error:
        warn([f"history will not be saved: cannot write {path} ({error.strerror})"])
        return InMemoryHistory()
    return _History(path)


class QueryCompleter(Completer):
    def __init__(self, socket: str | None, commands: Sequence[str]) -> None:
        self._socket, self._commands = socket, commands

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        with Client(self._socket, timeout=_TIMEOUT, wait=0) as client:
            found = complete(document.current_line_before_cursor, client, self._commands)
        typed = found.typed
        # A candidate's own closing quote must not double one that is already there.
        closed = typed.startswith('"') and document.text_after_cursor.startswith('"')
        for text, kind in found.candidates:
            inserted = text.removesuffix('"') if closed else text
            yield Completion(inserted, -len(typed), display=printable(text), display_meta=kind)
        # Tab inserts the prefix that all candidates share. If the list was cut short, that prefix
        # may be too long, so add a candidate that is only what was typed.
        if found.unlisted:
            more = f"and {found.unlisted:,} more"
            yield Completion(typed, -len(typed), display=printable(typed), display_meta=more)
