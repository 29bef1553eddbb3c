"""Noticing that a broker dropped messages, which MQTT itself never reports.

A broker queues only so many messages for a client that is away or slow, and drops the rest.

**Mosquitto** gives a session's messages consecutive packet ids, and does so before it finds the
queue full. If 1 to 1,000 arrive and then 3,001, it dropped 2,000. If the ids go back, it restarted
from an old copy of its state. Either shows only when a later message arrives, so the subscriber
provokes one with a *probe*: it subscribes to `PROBE_TOPIC`, whose retained message then takes the
next id. That message also says whether the broker is Mosquitto. A restart of the broker drops a
reply that is still queued, which leaves a break of one id and is no loss. If more replies then come
than are awaited, the break was a real message after all.

**Other brokers** choose ids in other ways, so a loss can only be suspected: when an outage is
followed at once by as many messages as the broker's queue holds.

At **QoS 0** nothing is queued, so any disconnection is a loss, and so is falling behind.
"""

import time
from collections.abc import Sequence
from itertools import combinations, zip_longest

from vennd.config.mqtt import MqttConfig
from vennd.sources.mqtt.link import Delivery
from vennd.sources.mqtt.sessions import Session

PROBE_TOPIC = "$SYS/broker/version"

_LAST_ID = 65535
_QOS_0_MEMORY = 86400  # A topic counts as QoS 0 for this many seconds after such a message.
_SHORTEST_OUTAGE = 1.0  # A burst can fill a queue at once, so no outage counts as shorter.


class Losses:
    """Watches one session. What it finds, it puts in `session.loss`."""

    def __init__(self, settings: MqttConfig, session: Session) -> None:
        self._session, self._queue = session, settings.broker_queue
        self._backlog = 0
        self._backlog_until = 0.0

    @property
    def at_qos_0(self) -> bool:
        session = self._session
        return bool(session.unqueued) and session.connected - session.unqueued < _QOS_0_MEMORY

    def connected(self, session_present: bool) -> None:
        session = self._session
        if session.subscribed and self.at_qos_0:
            self._found("messages sent at QoS 0 are not kept while the daemon is disconnected")
        if session_present:
            self.interrupted(time.time() - session.connected)
            return
        if session.subscribed:
            self._found("the broker lost the session, with any messages that it had queued")
        session.subscribed, session.numbered, session.packet_id = (), False, 0
        session.forget_probes()

    def interrupted(self, seconds: float) -> None:
        """Notes that no message was acknowledged for this long, so that a backlog may follow.

        At a steady rate, a full queue's worth of messages within as long again means that the
        outage filled at least half of the queue.
        """
        self._backlog = 0
        self._backlog_until = time.monotonic() + max(seconds, _SHORTEST_OUTAGE)

    def quiet(self) -> None:
        """Notes that the broker has nothing more to send."""
        self._backlog_until = 0.0
        self._session.forget_probes()

    def fell_behind(self) -> None:
        """Notes that the broker has had more to send than was read, for a long time."""
        if self.at_qos_0:
            self._found("the daemon fell behind, and brokers then drop messages sent at QoS 0")
        elif not self._session.numbered and self._backlog >= self._queue:
            self._suspect_overflow()

    def see(self, deliveries: Sequence[Delivery]) -> None:
        session, queued = self._session, 0
        for delivery in deliveries:
            if not delivery.packet_id:
                if not delivery.retained and delivery.topic != PROBE_TOPIC:
                    session.unqueued = max(session.unqueued, time.time())
                continue
            queued += not delivery.retained
            skipped = session.packet_id and (delivery.packet_id - session.packet_id - 1) % _LAST_ID
            if 0 < skipped <= session.probes:
                session.probes, session.probe_missed = session.probes - skipped, True
            elif skipped and delivery.redelivered:
                continue
            elif skipped:
                self._found_break()
            session.packet_id = delivery.packet_id
            if delivery.topic == PROBE_TOPIC and session.probes:
                session.probes -= 1
            elif delivery.topic == PROBE_TOPIC and session.probe_missed:
                self._found_break()
        self._backlog += queued
        backlog_is_due = time.monotonic() < self._backlog_until
        if backlog_is_due and not session.numbered and self._backlog >= self._queue:
            self._suspect_overflow()

    def _found_break(self) -> None:
        self._session.forget_probes()
        if self._session.numbered:
            self._found(
                "the broker dropped messages, because its queue was full or it crashed; "
                "see max_queued_messages and persistence in its settings"
            )

    def _suspect_overflow(self) -> None:
        self._backlog, self._backlog_until = 0, 0.0
        self._found(
            f"the broker's queue seems to have reached broker_queue ({self._queue:,} messages), "
            "past which it drops them"
        )

    def _found(self, loss: str) -> None:
        self._session.loss = self._session.loss or loss


def is_mosquitto(reply: Delivery) -> bool:
    """Whether this reply to a probe shows that packet ids can be relied on."""
    return bool(reply.packet_id) and reply.payload.startswith(b"mosquitto version")


def overlap(filters: Sequence[str]) -> bool:
    """Whether one topic can match two of these filters.

    Over MQTT 3.1.1, Mosquitto then takes two packet ids for a message, and sends it once.
    """
    return any(_meet(*pair) for pair in combinations({*filters}, 2))


def _meet(one: str, other: str) -> bool:
    for levels in zip_longest(one.split("/"), other.split("/")):
        if "#" in levels:
            return True
        if None in levels or ("+" not in levels and levels[0] != levels[1]):
            return False
    return True
