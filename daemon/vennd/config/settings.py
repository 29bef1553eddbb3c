"""`Config`, the root of the settings, and its smaller sections (docs/configuration.md)."""

import math
import re
from functools import cached_property
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

import msgspec

from vennd.config.kafka import KafkaConfig, WorkerConfig
from vennd.config.key_secret import read_key_secret
from vennd.config.limits import Count, Limits
from vennd.config.lookalikes import invisible_characters
from vennd.config.mqtt import MqttConfig, check_mqtt
from vennd.config.types import Duration, Section, Size
from vennd.config.webhook import WebhookConfig, check_webhooks
from vennd.errors import ConfigError
from vennd.grid import DAY, Grid
from vennd.sketch.key_forms import KeyForm
from vennd.sketch.pseudonyms import KeySecret
from vennd.sketch.sampling import KeyType, Ranks, Sampling
from vennd.text import suggestion
from vennd.units import format_span

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^\s:/\[\]]+)):([0-9]{1,5})")


class SketchConfig(Section, frozen=True, dict=True):
    k: int = 4096
    ranks: Ranks = "priority"
    seed: int = 9001
    key_type: KeyType = "text"
    keep_keys: bool = True
    threshold: float | None = None
    sightings: int = 32
    registers: bool = True
    key_form: KeyForm = "text"
    key_secret_file: str | None = None

    def __post_init__(self) -> None:
        try:
            self.sampling()
        except ConfigError as error:
            raise ValueError(error.message) from None

    def sampling(self) -> Sampling:
        settings = msgspec.structs.asdict(self)
        del settings["key_secret_file"]
        return Sampling(**settings, key_secret=self._key_secret)

    @cached_property
    def _key_secret(self) -> KeySecret | None:
        """It is read once, so that every part of a daemon has the same one."""
        return None if self.key_secret_file is None else read_key_secret(self.key_secret_file)


class TimeConfig(Section, frozen=True):
    pane: Duration = Duration(DAY)
    timezone: str = "UTC"
    retention: Duration | None = None
    max_future: Duration = Duration(DAY)

    def __post_init__(self) -> None:
        if self.pane < 1 or self.pane % 1 or DAY % self.pane:
            raise ValueError(
                "pane must be whole seconds that divide a day, like '1d', '1h' or '5m', "
                f"not {format_span(self.pane)!r}"
            )
        if self.retention is not None and self.retention <= 0:
            raise ValueError("retention must be above 0; leave it out to keep everything")
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            hint = suggestion(self.timezone, available_timezones())
            raise ValueError(
                f"timezone {self.timezone!r} is not an IANA name like 'America/New_York'{hint}"
            ) from None

    def cutoff(self, now: float) -> float:
        """The earliest instant that retention keeps, or minus infinity if it keeps everything.

        An earlier event is rejected, and a pane is hidden once all of it is earlier.
        """
        return -math.inf if self.retention is None else now - self.retention


class StoreConfig(Section, frozen=True):
    checkpoint_interval: Duration = Duration(10)
    memory_budget: Size = Size(512 * 2**20)

    def __post_init__(self) -> None:
        if self.checkpoint_interval < 0.01:
            raise ValueError("checkpoint_interval must be at least '10ms'")
        if self.memory_budget < 2**20:
            raise ValueError("memory_budget must be at least '1MiB'")


class LogConfig(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class ConsoleConfig(Section, frozen=True):
    """Access over HTTP. The token itself is not a setting, so printing these cannot leak it."""

    show_keys: bool = False
    token_file: str | None = None
    token_env: str | None = None

    def __post_init__(self) -> None:
        if self.token_file is not None and self.token_env is not None:
            raise ValueError("set token_file or token_env, not both")


class WatchingConfig(Section, frozen=True):
    interval: Duration = Duration(30)
    max_rows: Count = 100  # of each watch

    def __post_init__(self) -> None:
        if self.interval < 0.1:
            raise ValueError("interval must be at least '100ms'")


class Config(Section, frozen=True):
    data_dir: str | None = None
    socket: str | None = None
    socket_mode: Literal["0600", "0660", "0666"] = "0600"
    http: str = "127.0.0.1:9477"
    shutdown_timeout: Duration = Duration(20)
    sketch: SketchConfig = SketchConfig()
    time: TimeConfig = TimeConfig()
    store: StoreConfig = StoreConfig()
    limits: Limits = Limits()
    log: LogConfig = LogConfig()
    kafka: tuple[KafkaConfig, ...] = ()
    mqtt: tuple[MqttConfig, ...] = ()
    webhook: tuple[WebhookConfig, ...] = ()
    worker: WorkerConfig | None = None
    console: ConsoleConfig = ConsoleConfig()
    watch: dict[str, str] = msgspec.field(default_factory=dict)
    watching: WatchingConfig = WatchingConfig()

    def __post_init__(self) -> None:
        self.http_address()
        check_mqtt(self.mqtt)
        check_webhooks(self.webhook, self.http)
        if self.worker and (self.mqtt or self.webhook):
            raise ValueError(
                "a [worker] has no store in which to make events durable before it acknowledges "
                f"them: move [[{'mqtt' if self.mqtt else 'webhook'}]] to a daemon that has one"
            )
        if self.worker and not self.kafka:
            raise ValueError("a [worker] needs a [[kafka]] source to read")
        if self.worker and self.watch:
            raise ValueError("a [worker] answers no queries: move [watch] to a query daemon")

    @property
    def sampling(self) -> Sampling:
        return self.sketch.sampling()

    @property
    def grid(self) -> Grid:
        return Grid(int(self.time.pane), self.time.timezone)

    def warnings(self) -> list[str]:
        """Settings that are allowed, but are probably a mistake."""
        found = list(invisible_characters(msgspec.to_builtins(self, enc_hook=float)))
        for kind in ("kafka", "mqtt", "webhook"):
            for number, source in enumerate(getattr(self, kind)):
                warnings = source.fields.warnings() if source.fields else ()
                found += [f"{kind}[{number}].fields: {warning}" for warning in warnings]
        retention, pane = self.time.retention, self.time.pane
        if retention is not None and retention < pane:
            found.append(
                f"time.retention ({format_span(retention)}) is shorter than a pane "
                f"({format_span(pane)}); note that 'm' means minutes, and 'mo' means months"
            )
        return found

    def http_address(self) -> tuple[str, int] | None:
        """The host and port to serve HTTP on, or None if it is off."""
        if self.http == "off":
            return None
        found = _ADDRESS.fullmatch(self.http)
        if not found or int(found[3]) > 65535:
            raise ValueError(f"http must be like '127.0.0.1:9477', or 'off', not {self.http!r}")
        return found[1] or found[2], int(found[3])
