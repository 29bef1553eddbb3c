"""Listening to a section's topics for a moment, for `vennd check-config --sample`.

It uses a client id of its own and a session that ends with the connection, so a running daemon's
session, and the messages queued in it, are not touched.
"""

import re
import secrets
import time

from vennd.config import Config
from vennd.config.mqtt import MqttConfig
from vennd.sources.latest import MOST_BYTES, MOST_MESSAGES, PATIENCE, Latest
from vennd.sources.mqtt.link import Delivery, LinkError, connect
from vennd.sources.mqtt.messages import as_messages

_AFTER_THE_FIRST = 2.0  # Seconds to go on listening once a message has come.
# A member of a shared subscription would take messages from the other members.
_SHARED = re.compile(r"^\$(?:share/[^/]+|queue)/")


async def latest_messages(config: Config, settings: MqttConfig) -> Latest:
    """The retained messages, and those that are published meanwhile. Raises VenndError."""
    filters = [_SHARED.sub("", topic) for topic in settings.filters]
    link = await connect(settings, f"vennd{secrets.token_hex(8)}", lasting=False)
    heard: list[Delivery] = []
    try:
        granted, size = link.subscribe(filters, 0), 0
        end = time.monotonic() + PATIENCE
        while len(heard) < MOST_MESSAGES and size < MOST_BYTES and time.monotonic() < end:
            if link.inbox:
                heard += (taken := link.take())
                size += sum(len(each.payload) for each in taken)
                end = min(end, time.monotonic() + _AFTER_THE_FIRST)
            elif link.closed:
                raise LinkError(link.closed)
            elif granted.done() and all(qos is None for qos in granted.result()):
                raise LinkError(f"the broker refuses {', '.join(filters)}")
            else:
                await link.wait(end - time.monotonic())
    finally:
        link.close()
    answers = zip(filters, granted.result() if granted.done() else (), strict=False)
    warnings = [f"the broker refuses {topic}" for topic, qos in answers if qos is None]
    if not heard:
        silence = f"MQTT keeps no history, and nothing was published in {PATIENCE:g} s"
        return Latest([], [*warnings, silence])
    return Latest([as_messages(heard[:MOST_MESSAGES], config, settings)], warnings)
