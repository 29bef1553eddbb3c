"""The `[[mqtt]]` sections (docs/mqtt.md)."""

import re
from collections.abc import Sequence
from typing import Literal

from vennd.config.fields import Fields
from vennd.config.kafka import TlsConfig
from vennd.config.limits import Count
from vennd.config.types import Section

_URL = re.compile(r"(mqtts?)://(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?/?")
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_TEXT = 65535  # The protocol gives the length of a text in two bytes.


class MqttConfig(Section, frozen=True):
    """The settings say only where the password is kept, so printing them cannot reveal it."""

    url: str
    topics: tuple[str, ...]
    fields: Fields | None = None
    qos: Literal[0, 1] = 1
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    client_id: str | None = None
    broker_queue: Count = 1000
    on_gap: Literal["continue", "stop"] = "continue"
    tls: bool | TlsConfig | None = None
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None

    def __post_init__(self) -> None:
        self.address()
        if not self.topics:
            raise ValueError("topics must name at least one topic, like 'cameras/+/plates'")
        for topic in self.topics:
            _require_filter(topic)
        for setting, text in (("client_id", self.client_id), ("username", self.username)):
            if text is not None and not _is_text(text):
                raise ValueError(f"{setting} must be 1 to {_LONGEST_TEXT:,} bytes of plain text")
        if self.tls is False and self.url.startswith("mqtts:"):
            raise ValueError("mqtts:// means TLS: remove tls = false, or write mqtt://")
        if self.password_file and self.password_env:
            raise ValueError("set password_file or password_env, not both")
        if (self.password_file or self.password_env) and self.username is None:
            raise ValueError("a password needs a username")

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls) or self.url.startswith("mqtts:")

    @property
    def filters(self) -> list[str]:
        """The topics, sorted and each once."""
        return sorted(set(self.topics))

    @property
    def broker(self) -> str:
        """The broker's host and port, in one spelling."""
        host, port = self.address()
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def address(self) -> tuple[str, int]:
        found = _URL.fullmatch(self.url)
        port = int(found[4] or _PORTS["mqtts" if self.tls else found[1]]) if found else 0
        if not found or not 0 < port < 65536:
            # The URL is not quoted, as it may hold a password.
            raise ValueError(
                "url must be like 'mqtt://host:1883' or 'mqtts://host:8883', with no user, "
                "password or path; set username and password_file to log in"
            )
        return (found[2] or found[3]).lower(), port


def check_mqtt(sections: Sequence[MqttConfig]) -> None:
    """Raises ValueError if sections that are each valid do not work together."""
    for number, one in enumerate(sections):
        for other in sections[:number]:
            if one.broker != other.broker:
                continue
            if one.client_id is not None and one.client_id == other.client_id:
                raise ValueError(
                    f"two [[mqtt]] sections have the client_id {one.client_id!r}, and would "
                    "disconnect each other: give each its own, or leave it out"
                )
            if (one.filters, one.client_id) == (other.filters, other.client_id):
                raise ValueError(
                    f"two [[mqtt]] sections read {', '.join(one.filters)} from {one.broker}: "
                    "remove one, or give each its own client_id"
                )


def _is_text(text: str) -> bool:
    return 0 < len(text.encode()) <= _LONGEST_TEXT and text.isprintable()


def _require_filter(topic: str) -> None:
    *inner, last = topic.split("/")
    names = [level for level in (*inner, "" if last == "#" else last) if level != "+"]
    if not _is_text(topic) or any("+" in name or "#" in name for name in names):
        raise ValueError(
            f"topics: {topic!r:.200} is not a topic filter, in which '+' stands for one whole "
            "level and '#' for all the last ones, like 'cameras/+/plates' or 'cameras/#'"
        )
