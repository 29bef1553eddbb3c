"""What a subscriber keeps track of during one connection: its subscription, probes and flow."""

import asyncio
import time
from collections.abc import Sequence

from vennd.config.mqtt import MqttConfig
from vennd.sources.mqtt.link import Delivery, Link
from vennd.sources.mqtt.losses import PROBE_TOPIC, is_mosquitto
from vennd.sources.mqtt.sessions import Session

_RESUBSCRIBE = 5.0  # Seconds between attempts at filters that the broker refuses.
_SMALLEST_QUEUE = 10  # No broker's window or queue is expected to hold fewer messages.
_PROBE_TIME = 10.0  # Seconds for which the first probe is awaited while other messages flow.
_LAG_TIME = 10.0  # Seconds without catching up, after which the broker may be dropping messages.


class Subscription:
    """Subscribes to the section's filters, and asks again for any that the broker refuses."""

    def __init__(self, link: Link, settings: MqttConfig) -> None:
        self._link, self._qos = link, settings.qos
        self._granted: dict[str, int | None] = dict.fromkeys(settings.filters)
        self._wanted = settings.filters
        self._reply: asyncio.Future[list[int | None]] | None = None
        self._due = 0.0

    def poll(self) -> dict[str, int | None] | None:
        """If a reply has come, the QoS granted for every filter, or None for one that is not."""
        if self._reply is None:
            if self._wanted and time.monotonic() >= self._due:
                self._reply = self._link.subscribe(self._wanted, self._qos)
            return None
        if not self._reply.done():
            return None
        self._granted.update(zip(self._wanted, self._reply.result(), strict=False))
        self._wanted = [topic for topic, qos in self._granted.items() if qos is None]
        self._reply, self._due = None, time.monotonic() + _RESUBSCRIBE
        return self._granted


class Probes:
    """Asks Mosquitto for one more message, whose packet id shows any loss (see `losses`).

    It asks on connecting, and when the broker falls silent after enough messages to fill a queue.
    """

    def __init__(self, link: Link, session: Session, enabled: bool) -> None:
        self._link, self._session, self._enabled = link, session, enabled
        self._granted: asyncio.Future[list[int | None]] | None = None
        self._awaited_until = time.monotonic() + _PROBE_TIME if session.numbered else 0.0
        self._messages = 0

    @property
    def settled(self) -> bool:
        """Whether any loss during the last disconnection would have been found by now."""
        return time.monotonic() >= self._awaited_until

    @property
    def unacknowledged(self) -> bool:
        return self._granted is not None and not self._granted.done()

    def send(self) -> None:
        if self._enabled:
            self._granted, self._messages = self._link.subscribe([PROBE_TOPIC], 1), 0
            # Otherwise each start of the broker would queue a reply that nobody awaits.
            self._link.unsubscribe([PROBE_TOPIC])

    def count_granted(self) -> None:
        """Adds the last probe to those that the session awaits, once the broker has taken it."""
        if self._granted is not None and self._granted.done():
            self._session.probes += self._granted.result() == [1]
            self._granted = None

    def see(self, deliveries: Sequence[Delivery]) -> None:
        self.count_granted()
        for delivery in deliveries:
            if delivery.topic == PROBE_TOPIC and self._enabled:
                self._session.numbered = is_mosquitto(delivery)
                self._messages = 0
                if delivery.retained and not delivery.redelivered:
                    self._awaited_until = 0.0
            elif delivery.packet_id:
                self._messages += 1

    def settled_by_silence(self) -> bool:
        """Call it when the broker is silent. Returns False if that calls for another probe."""
        self.count_granted()
        if self._enabled and self._session.numbered and self._messages >= _SMALLEST_QUEUE:
            self.send()
            return False
        self._awaited_until = 0.0
        return True


class Flow:
    """Judges whether the broker has a backlog, which MQTT does not say."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.caught_up = time.monotonic()
        self._window = _SMALLEST_QUEUE  # The most messages that were unacknowledged at once.
        self._pauses = 0

    def window_has_room(self, taken: Sequence[Delivery]) -> bool:
        """Call it before acknowledging. A broker that has a backlog keeps its window full."""
        waiting = sum(1 for each in (*taken, *self._link.inbox) if each.packet_id)
        self._window = max(self._window, waiting)
        return waiting < self._window

    def lagging(self) -> bool:
        """Whether reading has paused since the last call, or has long failed to catch up."""
        paused, self._pauses = self._link.pauses > self._pauses, self._link.pauses
        return paused or time.monotonic() - self.caught_up > _LAG_TIME
