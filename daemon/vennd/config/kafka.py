"""The `[[kafka]]` and `[worker]` sections (docs/kafka.md, docs/scaling.md)."""

import re
import shlex
from collections.abc import Sequence
from typing import Literal
from urllib.parse import urlsplit

from vennd.config.fields import Fields
from vennd.config.types import Duration, Section

_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?")
_DEFAULT_PORT = 9092
_EXTENSION = re.compile(r"[A-Za-z]+\n[ -~]+")  # a name and its value, as RFC 7628 allows them
_TOKEN_ORIGINS = ("token_file", "token_command", "token_url")
_CLIENT_CREDENTIALS = (
    "client_id",
    "client_secret_file",
    "client_secret_env",
    "scope",
    "token_ca_file",
)


class TlsConfig(Section, frozen=True):
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password_file: str | None = None

    def __post_init__(self) -> None:
        if (self.key_file or self.key_password_file) and not self.cert_file:
            raise ValueError("a client's key needs its certificate: set cert_file")


class SaslConfig(Section, frozen=True):
    """The settings say only where a secret is kept, so printing them cannot reveal it."""

    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    token_file: str | None = None
    token_command: str | tuple[str, ...] | None = None
    token_url: str | None = None
    token_ca_file: str | None = None
    client_id: str | None = None
    client_secret_file: str | None = None
    client_secret_env: str | None = None
    scope: str | None = None
    extensions: dict[str, str] | None = None

    def __post_init__(self) -> None:
        if self.mechanism == "OAUTHBEARER":
            self._check_oauth()
            return
        self._refuse((*_TOKEN_ORIGINS, *_CLIENT_CREDENTIALS, "extensions"), "with OAUTHBEARER")
        if self.username is None:
            raise ValueError("username must be set")
        if bool(self.password_file) == bool(self.password_env):
            raise ValueError("set one of password_file and password_env")

    def command(self) -> list[str]:
        """The program and arguments of `token_command`. Text is split as a shell would split it."""
        given = self.token_command or ()
        try:
            return shlex.split(given) if isinstance(given, str) else list(given)
        except ValueError:
            raise ValueError("token_command has a quotation mark that is not closed") from None

    def _check_oauth(self) -> None:
        self._refuse(("username", "password_file", "password_env"), "with PLAIN and SCRAM")
        if sum(map(bool, (self.token_file, self.command(), self.token_url))) != 1:
            raise ValueError("OAUTHBEARER needs one of token_file, token_command and token_url")
        if not self.token_url:
            self._refuse(_CLIENT_CREDENTIALS, "with token_url")
        else:
            _require_url("token_url", self.token_url, "client_id and client_secret_file")
            if not self.client_id or bool(self.client_secret_file) == bool(self.client_secret_env):
                raise ValueError(
                    "token_url needs client_id, and one of client_secret_file and client_secret_env"
                )
        for name, value in (self.extensions or {}).items():
            if name == "auth" or not _EXTENSION.fullmatch(f"{name}\n{value}"):
                raise ValueError(
                    f"extensions: {name!r} must be letters, other than 'auth', and its value must "
                    "be printable ASCII"
                )

    def _refuse(self, names: Sequence[str], when: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is used only {when}: remove it")


class RegistryConfig(Section, frozen=True):
    """A schema registry that has Confluent's REST API."""

    url: str
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    tls: bool | TlsConfig = False

    def __post_init__(self) -> None:
        _require_url("url", self.url, "username and password_file")
        if "?" in self.url:
            raise ValueError("url must have no query: the API's paths are added to it")
        if self.tls and urlsplit(self.url).scheme != "https":
            raise ValueError("tls is set, so url must begin with https://")
        if bool(self.password_file) + bool(self.password_env) != bool(self.username):
            raise ValueError("set username and one of password_file and password_env, or none")
        if ":" in (self.username or ""):
            raise ValueError("username must not have a colon: put the password in password_file")


class ProtobufConfig(Section, frozen=True):
    """The one message type of topics whose records name no schema."""

    descriptors: str
    message: str
    length_prefixed: bool = False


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
    schema_registry: RegistryConfig | None = None
    protobuf: ProtobufConfig | None = None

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
        if self.schema_registry and self.protobuf:
            raise ValueError(
                "set schema_registry for records that name their schema, or protobuf for those "
                "that do not, but not both"
            )
        if (self.schema_registry or self.protobuf) and self.format != "auto":
            raise ValueError(
                f"format = {self.format!r} has no schemas: remove it, or else remove "
                + ("protobuf" if self.protobuf else "schema_registry")
            )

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


def _require_url(setting: str, url: str, credentials: str) -> None:
    """The URL is not quoted, as it may hold a password."""
    if "@" in url:
        raise ValueError(f"{setting} must have no user or password in it: set {credentials}")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[\s,#]", url):
        raise ValueError(f"{setting} must be one URL that begins with http:// or https://")


def _require_topic(setting: str, topic: str) -> None:
    if not _TOPIC.fullmatch(topic):
        raise ValueError(
            f"{setting}: {topic!r} is not a topic's name, which has up to 249 letters, digits, "
            "'.', '_' and '-'"
        )
