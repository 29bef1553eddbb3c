"""Fixtures that run the real broker."""

import pytest

from tests.support import kafka_jars
from tests.support.broker import Broker


@pytest.fixture(scope="session")
def session_broker():
    if reason := kafka_jars.unavailable():
        pytest.skip(reason)
    with Broker(secure=True) as running:
        yield running


@pytest.fixture
def broker(session_broker):
    """The broker that this process's tests share, running. A test may stop it."""
    session_broker.start()
    return session_broker
