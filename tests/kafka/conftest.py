import pytest

from tests.kafka.fleet import Fleet


@pytest.fixture
def fleet(broker, new_daemon):
    return Fleet(broker, new_daemon)
