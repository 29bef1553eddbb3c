"""The client's side of each MQTT session, kept in the ledger's `bookmarks` field.

An entry is named "mqtt <random text>", and holds the fields of a `Session` as a map. These are
stored, so fields may be added but not changed.

The client id is random unless it is set. An id made from the settings would be shared by two
daemons with the same settings, and the broker would give each only a part of the messages.
"""

import secrets
from collections.abc import Sequence

import msgspec

from vennd.config.mqtt import MqttConfig
from vennd.store import Store

_PREFIX = "mqtt "


class Session(msgspec.Struct):
    name: str
    client_id: str
    broker: str
    topics: tuple[str, ...]  # The filters in the settings.
    subscribed: tuple[str, ...] = ()  # The filters that the broker is known to have.
    connected: float = 0.0  # When messages were last known to flow.
    unqueued: float = 0.0  # When QoS 0, for which the broker queues nothing, was last in use.
    numbered: bool = False  # Whether a break in packet ids means a loss (see `losses`).
    packet_id: int = 0  # That of the last message, or 0 before the first.
    probes: int = 0  # How many probes (see `losses`) the broker has taken and not answered.
    probe_missed: bool = False  # Whether a break in packet ids was taken for a probe's reply.
    loss: str | None = None  # A loss that has been found, and is not yet recorded as a gap.

    def forget_probes(self) -> None:
        self.probes, self.probe_missed = 0, False

    def save(self, store: Store) -> None:
        store.set_bookmarks({self.name: msgspec.structs.asdict(self)})


def open_sessions(store: Store, sections: Sequence[MqttConfig]) -> list[Session]:
    """The session of each section: the stored one that is most like it, or else a new one.

    A section so keeps its session when sections are reordered, or its topics or URL are edited.
    """
    stored = [
        msgspec.convert(value, Session)
        for name, value in store.ledger.bookmarks.items()
        if name.startswith(_PREFIX)
    ]
    likenesses = [
        (likeness, number, index)
        for number, settings in enumerate(sections)
        for index, session in enumerate(stored)
        if (likeness := _likeness(settings, session))
    ]
    chosen: dict[int, int] = {}
    for _, number, index in sorted(likenesses, reverse=True):
        if number not in chosen and index not in chosen.values():
            chosen[number] = index
    return [
        _updated(stored[chosen[number]] if number in chosen else _new(settings), settings)
        for number, settings in enumerate(sections)
    ]


def _likeness(settings: MqttConfig, session: Session) -> tuple[float, ...]:
    """Empty if they are unrelated. Otherwise, the greater the more alike."""
    same_broker = settings.broker == session.broker
    same_id = settings.client_id == session.client_id
    shared = len({*settings.topics} & {*session.topics}) / len({*settings.topics, *session.topics})
    if not (shared or same_broker or same_id):
        return ()
    return same_broker and same_id, same_broker and shared, shared, same_broker, session.connected


def _new(settings: MqttConfig) -> Session:
    # Every broker must accept an id of up to 23 letters and digits.
    random = secrets.token_hex(8)
    return Session(_PREFIX + random, f"vennd{random}", settings.broker, ())


def _updated(session: Session, settings: MqttConfig) -> Session:
    if settings.client_id not in (None, session.client_id) and session.subscribed:
        session.loss = "client_id was changed, which left behind what the broker had queued"
        session.numbered, session.packet_id = False, 0
    session.client_id = settings.client_id or session.client_id
    session.broker, session.topics = settings.broker, tuple(settings.filters)
    return session
