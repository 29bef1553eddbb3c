import re
import shlex
import shutil
from typing import NamedTuple

import pytest
from click.testing import CliRunner

from tests.support.daemon import Daemon
from vennd.cli.commands.ingest import ingest as command
from vennd.errors import VenndError

CONFIG = '[time]\ntimezone = "America/New_York"\npane = "1m"\n[limits]\nmessage_size = "256KiB"'


class Outcome(NamedTuple):
    """`error` is what stopped the command, or "" if it ended well."""

    summary: str
    notes: str
    error: str
    digest: str


@pytest.fixture(scope="session")
def files_daemon():
    with Daemon(CONFIG) as daemon:
        yield daemon.start()
        assert "Traceback" not in daemon.log, daemon.log


def _empty(daemon):
    if daemon.client.sets()["total"]:
        daemon.client.drop("*")


@pytest.fixture(scope="session")
def digest_of(files_daemon):
    """The digest of some events, sent through the socket to an empty daemon."""

    def digest(events):
        _empty(files_daemon)
        for start in range(0, len(events), 1000):
            assert not files_daemon.client.ingest(events[start : start + 1000])["rejected"]
        return files_daemon.digest()

    return digest


@pytest.fixture
def ingest(files_daemon, tmp_path, monkeypatch):
    """Runs `vennd ingest` on a file's contents: in this process, against an empty daemon.

    A map of contents by path is a folder. Afterwards, `described` has the closing summary's lines.
    """
    monkeypatch.chdir(tmp_path)

    def save(path, contents):
        if type(contents) is dict:
            for name, inner in contents.items():
                save(path / name, inner)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents.encode() if type(contents) is str else contents)

    def run(contents, flags="", name="data"):
        _empty(files_daemon)
        if type(contents) is dict:
            shutil.rmtree(tmp_path / name, ignore_errors=True)
        save(tmp_path / name, contents)
        arguments = [name, "--socket", str(files_daemon.socket), *shlex.split(flags)]
        result = CliRunner().invoke(command, arguments)
        if result.exception and not isinstance(result.exception, VenndError):
            raise result.exception
        error = str(result.exception or "")
        run.described = dict(re.findall(r"(?m)^  (\w+) +(.*)", result.stderr))
        notes = re.sub(r"(?m)^  .*\n", "", result.stderr)
        return Outcome(result.stdout.strip(), notes, error, files_daemon.digest())

    return run
