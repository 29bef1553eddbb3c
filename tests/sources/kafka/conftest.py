import pytest

from tests.sources.kafka.scaleout.fleet import Fleet
from tests.support.relay import Relay


@pytest.fixture
def fleet(broker, new_daemon):
    return Fleet(broker, new_daemon)


@pytest.fixture
def relay(broker):
    with Relay(broker) as running:
        yield running
