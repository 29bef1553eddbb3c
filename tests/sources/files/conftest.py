import shlex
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
    """Runs `vennd ingest` on a file's contents: in this process, against an empty daemon."""
    monkeypatch.chdir(tmp_path)

    def run(contents, flags="", name="data"):
        _empty(files_daemon)
        (tmp_path / name).write_bytes(contents.encode() if type(contents) is str else contents)
        arguments = [name, "--socket", str(files_daemon.socket), *shlex.split(flags)]
        result = CliRunner().invoke(command, arguments)
        if result.exception and not isinstance(result.exception, VenndError):
            raise result.exception
        error = str(result.exception or "")
        return Outcome(result.stdout.strip(), result.stderr, error, files_daemon.digest())

    return run
