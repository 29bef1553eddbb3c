"""Giving MQTT's messages to the decoder."""

from collections.abc import Sequence

import numpy as np

from vennd.config import Config
from vennd.config.mqtt import MqttConfig
from vennd.events import UNDATED, Envelopes
from vennd.sources.latest import Messages
from vennd.sources.mqtt.link import Delivery


def as_messages(deliveries: Sequence[Delivery], config: Config, settings: MqttConfig) -> Messages:
    def locate(index: int) -> str:
        # A topic may hold a key, which must not be logged if keys are pseudonymised.
        hidden = config.sketch.key_secret_file
        return ",".join(settings.filters) if hidden else deliveries[index].topic

    return Messages(
        # An empty message clears a retained one, as a tombstone does in Kafka.
        [each.payload or None for each in deliveries],
        locate,
        Envelopes(topics=[each.topic for each in deliveries]),
        # A retained message may be of any age, so its arrival must not date its events.
        np.array([UNDATED if each.retained else -1 for each in deliveries], np.int64),
    )
