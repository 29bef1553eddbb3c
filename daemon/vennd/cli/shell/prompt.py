"""The shell's line editor, and its history."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.output import create_output

from vennd.cli.render.terminal import warn
from vennd.cli.shell.completion import QueryCompleter
from vennd.paths import default_data_dir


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
        with suppress(OSError, UnicodeError):  # a full disk is when the shell is needed
            super().store_string(string)


def _history() -> History:
    """Owner-only, since queries may name keys."""
    path = default_data_dir() / "shell_history"
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        path.chmod(0o600)
    except OSError as error:
        warn([f"history will not be saved: cannot write {path} ({error.strerror})"])
        return InMemoryHistory()
    return _History(path)
