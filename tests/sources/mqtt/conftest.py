import pytest

from tests.support.mosquitto import PROGRAM, Mosquitto


@pytest.fixture
def new_mosquitto():
    """Starts brokers that end with the test. Anyone may connect, unless the settings say not."""
    if not PROGRAM:
        pytest.skip("mosquitto is not installed")
    made = []

    def make(settings=""):
        made.append(Mosquitto(f"allow_anonymous true\n{settings}"))
        return made[-1].start()

    yield make
    for broker in made:
        print(broker.log[-3000:])
        broker.__exit__()


@pytest.fixture
def mosquitto(new_mosquitto):
    return new_mosquitto()


@pytest.fixture(autouse=True)
def short_silence(monkeypatch):
    """On loopback a broker answers at once, so a subscriber in this process need not wait long."""
    monkeypatch.setattr("vennd.sources.mqtt.subscriber._QUIET", 0.1)
