"""The daemon's MQTT sources, one for each `[[mqtt]]` section (docs/mqtt.md).

    broker -> Link -> Subscriber -> the store -> checkpoint -> acknowledgements -> broker

MQTT has no offsets. The broker keeps a session for each client, and sends a message again until
the client acknowledges it, so `Subscriber` acknowledges only what a checkpoint has made durable.
`sessions` keeps the client's side of the session in the store, and `losses` notices what the broker
dropped. Only `link` imports paho-mqtt, which is an extra, so it is imported when it is needed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vennd.config import Config
from vennd.config.mqtt import MqttConfig
from vennd.errors import ConfigError
from vennd.ingest.scheduler import Scheduler
from vennd.sources.mqtt.sessions import open_sessions
from vennd.text import install_command

if TYPE_CHECKING:
    from vennd.sources.mqtt.subscriber import Subscriber


def check(settings: MqttConfig) -> None:
    """Raises ConfigError if paho-mqtt is missing, or a secret cannot be read."""
    try:
        from vennd.sources.mqtt.link import Credentials
    except ImportError:
        advice = install_command("mqtt")
        raise ConfigError(f"[[mqtt]] needs the package paho-mqtt: {advice}") from None
    Credentials.read(settings)


def subscribers(config: Config, scheduler: Scheduler) -> Sequence["Subscriber"]:
    """A source for each section. Call `check` first."""
    if not config.mqtt:
        return []
    from vennd.sources.mqtt.subscriber import Subscriber

    pairs = zip(config.mqtt, open_sessions(scheduler.store, config.mqtt), strict=True)
    return [Subscriber(config, settings, session, scheduler) for settings, session in pairs]
