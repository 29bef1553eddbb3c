"""What all the commands share: help, completion, and finding the daemon."""

import re
import shlex
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import click
import pytest

from tests.support.daemon import run_vennd
from vennd.cli import vennd

MANUAL = Path(__file__).parents[2] / "docs/commands.md"
CONTEXT = click.Context(vennd)
COMMANDS = {name: vennd.get_command(CONTEXT, name) for name in vennd.list_commands(CONTEXT)}
CLIENTS = [
    ["ingest", "-"],
    *(["query", "count(a)"], ["drop", "a"], ["export", "out"], ["import", "/dev/null"]),
    *([name] for name in ("shell", "sets", "status", "digest", "checkpoint", "expire")),
]


def test_version():
    assert run_vennd("--version").stdout == f"vennd {version('vennd')}\n"


def test_help_lists_every_command_with_a_whole_summary():
    done = run_vennd("--help")
    listed = dict(re.findall(r"(?m)^  (\S+) +(.*)", done.stdout.partition("Commands:")[2]))
    assert (done.returncode, list(listed)) == (0, list(COMMANDS))
    assert not [summary for summary in listed.values() if summary.endswith("...")]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_examples_that_parse(name):
    command = COMMANDS[name]
    examples = command.get_help(click.Context(command)).partition("Example")[2]
    found = re.findall(rf"vennd {name}\b((?:'[^']*'|[^'|<)\n])*)", examples.partition("\n\n")[0])
    assert found
    for arguments in found:
        _, extra, _ = command.make_parser(click.Context(command)).parse_args(shlex.split(arguments))
        assert not extra


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"ingest"}))  # which has its own page
def test_the_manual_has_every_command_and_option(name):
    options = [p.opts[0] for p in COMMANDS[name].params if isinstance(p, click.Option)]
    manual = MANUAL.read_text("utf-8")
    assert not [word for word in (f"vennd {name}", *options) if word not in manual]


@pytest.mark.parametrize(
    ("wrong", "hint"),
    [("stats", "'status'"), ("help", "--help"), ("count(a)", "`vennd query QUERY`")],
)
def test_an_unknown_command_exits_2_with_a_hint(wrong, hint):
    done = run_vennd(wrong)
    assert (done.returncode, done.stdout) == (2, "")
    assert hint in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("words", "offered"), [("ch", "checkpoint check-config"), ("query --c", "--csv --confidence")]
)
def test_completion_in_bash(words, offered):
    script = f"""
        PATH={shlex.quote(sysconfig.get_path("scripts"))}:$PATH
        eval "$(_VENND_COMPLETE=bash_source vennd)"
        COMP_WORDS=(vennd {words}); COMP_CWORD={len(words.split())}
        _vennd_completion vennd; echo "${{COMPREPLY[@]}}"
    """
    assert subprocess.check_output(["bash", "-c", script], text=True) == offered + "\n"


def test_with_no_daemon_each_says_where_it_looked_and_how_to_start_one(tmp_path):
    env = {"XDG_STATE_HOME": ".", "VENND_SOCKET": ""}
    with ThreadPoolExecutor(len(CLIENTS)) as pool:  # since each waits for one to start
        runs = pool.map(lambda args: run_vennd(*args, env=env, cwd=tmp_path, input=""), CLIENTS)
    for done in runs:
        assert (done.returncode, done.stdout) == (1, ""), done.args
        [message] = done.stderr.splitlines()
        assert "vennd/vennd.sock" in message and "`vennd serve`" in message
    assert not list(tmp_path.iterdir())


def test_the_option_wins_over_the_environment(town, tmp_path):
    elsewhere, option = {"VENND_SOCKET": str(tmp_path / "none")}, ["--socket", town.socket]
    assert run_vennd("digest", *option, env=elsewhere).stdout == town.digest() + "\n"
    assert run_vennd(*option, "digest", env=elsewhere).stdout == town.digest() + "\n"
