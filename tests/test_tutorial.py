"""docs/tutorial.md, followed from top to bottom in an empty folder."""

import doctest
import os
import re
import shlex
import subprocess
import sysconfig
from contextlib import ExitStack
from pathlib import Path

from tests.support.daemon import until
from tests.support.flights import FLIGHTS

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.md"
BLOCKS = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", TUTORIAL.read_text("utf-8"))


def serve(command, stack):
    """Runs the command as it is written, but on a port that is free."""
    sockets = set(Path().glob("*.sock"))
    process = stack.enter_context(subprocess.Popen([*shlex.split(command), "--http=127.0.0.1:0"]))
    stack.callback(process.kill)
    until(lambda: process.poll() is not None or set(Path().glob("*.sock")) - sockets, command)
    assert process.poll() is None


def run(command, expected):
    both = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], **both)
    if not doctest.OutputChecker().check_output(expected, done.stdout, doctest.ELLIPSIS):
        assert done.stdout == expected, command
    assert done.returncode == (2 if expected.startswith("error:") else 0), command


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (_, download), *steps = BLOCKS
    assert f"package/{FLIGHTS.relative_to(FLIGHTS.parents[2])}" in download and steps
    Path(FLIGHTS.name).symlink_to(FLIGHTS)
    with ExitStack() as stack:
        for kind, text in steps:
            if kind == "toml":
                Path(text.split()[1]).write_text(text)
            elif kind == "sh":
                serve(text, stack)
            else:
                for step in re.split(r"(?m)^\$ ", text)[1:]:
                    command, _, expected = step.partition("\n")
                    if command.startswith("export "):
                        monkeypatch.setenv(*command.removeprefix("export ").split("="))
                    else:
                        run(command, expected)
