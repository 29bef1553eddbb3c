from contextlib import ExitStack

import pytest

from tests.support.daemon import Daemon


@pytest.fixture
def new_daemon():
    """Makes daemons that end with the test, which fails if one logged a traceback."""
    made = []

    def make(config="", *, start=True, env=None):
        made.append(stack.enter_context(Daemon(config, env)))
        return made[-1].start() if start else made[-1]

    with ExitStack() as stack:
        yield make
        for daemon in made:
            print(daemon.log)
        assert not any("Traceback" in daemon.log for daemon in made)


@pytest.fixture
def daemon(new_daemon):
    return new_daemon()


@pytest.fixture(scope="module")
def shared_daemon():
    """One daemon with the default settings for a whole file of tests."""
    with Daemon() as daemon:
        yield daemon.start()
        assert "Traceback" not in daemon.log, daemon.log
