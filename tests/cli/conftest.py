import pytest

from tests.cli.town import CONFIG, fill
from tests.support.daemon import Daemon


@pytest.fixture(scope="session")
def town():
    """A daemon that holds the sets of town.py. Tests must leave them as they are."""
    with Daemon(CONFIG) as daemon:
        yield fill(daemon.start())
        assert "Traceback" not in daemon.log, daemon.log
