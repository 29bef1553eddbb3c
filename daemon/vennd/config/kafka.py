"""The `[[kafka]]` and `[worker]` sections (docs/kafka.md, docs/scaling.md)."""

import re
from collections.abc import Sequence
from typing import Literal

from vennd.config.fields import Fields
from vennd.config.types import Duration, Section

_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?")
_DEFAULT_PORT = 9092


class TlsConfig(Section, frozen=True):
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password_file: str | None = None

    def __post_init__(self) -> None:
        if (self.key_file or self.key_password_file) and not self.cert_file:
            raise ValueError("a client's key needs its certificate: set cert_file")


class SaslConfig(Section, frozen=True):
    """The settings say only where the password is kept, so printing them cannot reveal it."""

    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
    username: str
    password_file: str | None = None
    password_env: str | None = None

    def __post_init__(self) -> None:
        if bool(self.password_file) == bool(self.password_env):
            raise ValueError("set one of password_file and password_env")


class KafkaConfig(Section, frozen=True):
    bootstrap_servers: str | tuple[str, ...]
    topics: tuple[str, ...]
    group: str = "vennd"
    format: Literal["auto", "json", "msgpack", "arrow", "sketches"] = "auto"
    fields: Fields | None = None
    on_gap: Literal["continue", "stop"] = "continue"
    dead_letter_topic: str | None = None
    tls: bool | TlsConfig = False
    sasl: SaslConfig | None = None

    def __post_init__(self) -> None:
        if not self.addresses():
            raise ValueError("bootstrap_servers must name a broker, like 'localhost:9092'")
        if not self.topics:
            raise ValueError("topics must name at least one topic")
        for topic in self.topics:
            _require_topic("topics", topic)
        if not self.group.strip():
            raise ValueError("group must not be empty")
        if self.dead_letter_topic is not None:
            _require_topic("dead_letter_topic", self.dead_letter_topic)
        if self.format == "sketches" and self.fields:
            raise ValueError("format = 'sketches' has no fields to map: set them on the workers")

    @property
    def servers(self) -> str:
        """The bootstrap servers, sorted and joined with commas. It is part of a stored key."""
        return ",".join(sorted({server.strip() for server in self._listed()}))

    def addresses(self) -> list[tuple[str, int]]:
        """The host and port of each bootstrap server."""
        return [_address(server.strip()) for server in self._listed()]

    def _listed(self) -> list[str]:
        given = self.bootstrap_servers
        text = given if isinstance(given, str) else ",".join(given)
        return [server for server in text.split(",") if server.strip()]


class WorkerConfig(Section, frozen=True):
    sketch_topic: str = "vennd.sketches"
    session_timeout: Duration = Duration(10)

    def __post_init__(self) -> None:
        _require_topic("sketch_topic", self.sketch_topic)
        if not 1 <= self.session_timeout <= 3600:
            raise ValueError("session_timeout must be from '1s' to '1h'")


def check_sources(sources: Sequence[KafkaConfig], worker: WorkerConfig | None) -> None:
    """Raises ValueError if sections that are each valid do not work together."""
    read = set()
    for source in sources:
        for topic in source.topics:
            if (source.servers, source.group, topic) in read:
                raise ValueError(
                    f"topic {topic!r} is read twice by group {source.group!r}: name it once, "
                    "or give each [[kafka]] section its own group"
                )
            read.add((source.servers, source.group, topic))
    for source in sources:
        topics = {topic for servers, _, topic in read if servers == source.servers}
        if source.dead_letter_topic in topics:
            raise ValueError("dead_letter_topic must not be one of the topics that are read")
        if worker and source.format == "sketches":
            raise ValueError("a [worker] reads events: format = 'sketches' is for query daemons")
        if worker and worker.sketch_topic in topics | {source.dead_letter_topic}:
            raise ValueError("sketch_topic must be a topic of its own, used for nothing else")


def _address(server: str) -> tuple[str, int]:
    found = _SERVER.fullmatch(server)
    port = int(found[3] or _DEFAULT_PORT) if found else 0
    if not found or not 0 < port < 65536:
        shown = server.rpartition("@")[2]  # a URL may hold a password
        raise ValueError(
            f"bootstrap_servers must be like 'host:9092', with no scheme or user, not {shown!r}"
        )
    return found[1] or found[2], port


def _require_topic(setting: str, topic: str) -> None:
    if not _TOPIC.fullmatch(topic):
        raise ValueError(
            f"{setting}: {topic!r} is not a topic's name, which has up to 249 letters, digits, "
            "'.', '_' and '-'"
        )
