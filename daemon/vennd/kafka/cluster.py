"""Connections to one Kafka cluster.

vennd uses aiokafka's connections, requests and record parser, but not its consumer's fetcher or
its producer. Those expand compressed records without limit, stop for ever at a corrupt batch,
create the topics that they name, and report an outage as silence; and building a ConsumerRecord
costs more than sampling its event. Here every request returns or raises, within a timeout.
"""

import asyncio
import logging
import ssl
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError, for_code

from vennd.config.kafka import KafkaConfig
from vennd.errors import ConfigError, VenndError
from vennd.kafka.metadata import Address, Metadata, MetadataRequest, read_metadata
from vennd.kafka.security import connection_options

REQUEST_TIMEOUT_MS = 30_000

_METADATA_AGE = 3.0
_CONNECT_TIMEOUT = 10.0

T = TypeVar("T")

# At DEBUG aiokafka logs SASL passwords, and at ERROR ten lines a second through an outage.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}/{self.number}"


class UnavailableError(VenndError):
    """Kafka did not do what was asked, and may if asked again."""

    code = "kafka_unavailable"


class ReplacedError(VenndError):
    """A cluster or topic is not the one that work began with, so the work must begin again."""

    code = "kafka_replaced"


def require(code: int, action: str) -> None:
    """Raises UnavailableError if a broker answered with an error code."""
    if code:
        raise UnavailableError(f"cannot {action}: {error_name(code)}")


def error_name(code: int) -> str:
    error = for_code(code)
    return str(error.message) if error.errno == code else f"Kafka error {code}"


def by_topic(rows: Mapping[Partition, tuple[Any, ...]]) -> list[tuple[str, list[Any]]]:
    """The nesting in which requests list partitions."""
    nested = defaultdict(list)
    for partition, row in rows.items():
        nested[partition.topic].append((partition.number, *row))
    return list(nested.items())


def by_partition(response: Any) -> dict[Partition, list[Any]]:
    """The inverse of `by_topic`, for a response."""
    return {
        Partition(topic, number): row for topic, rows in response.topics for number, *row in rows
    }


class Cluster:
    """Knows nothing until the first `refresh`. Each lane is for one task at a time."""

    metadata: Metadata

    def __init__(self, source: KafkaConfig, topics: Iterable[str]) -> None:
        self._source = source
        self._topics = sorted(set(topics))
        self._addresses = source.addresses()
        self._connections: dict[tuple[Address, str], Any] = {}
        self._refreshed: float | None = None

    @property
    def contact(self) -> Address:
        """The broker that last answered."""
        return self._addresses[0]

    @property
    def stale(self) -> bool:
        return self._refreshed is None or time.monotonic() - self._refreshed > _METADATA_AGE

    async def refresh(self) -> Metadata:
        """Ask each known broker in turn, starting with the last that answered."""
        failures = []
        for address in self._addresses:
            try:
                found = read_metadata(await self.send(address, MetadataRequest(self._topics)))
            except UnavailableError as error:
                failures.append(error)
                continue
            replaced = self._refreshed is not None and found.cluster_id != self.metadata.cluster_id
            known = [address, *found.brokers, *self._source.addresses()]
            self._addresses = list(dict.fromkeys(known))
            self.metadata, self._refreshed = found, time.monotonic()
            if replaced:
                raise ReplacedError(f"{_spelled(address)} now belongs to another cluster")
            return found
        raise failures[0]

    def partitions(self, topics: Iterable[str]) -> list[Partition]:
        known = self.metadata.topics
        return [Partition(t, n) for t in topics if t in known for n in sorted(known[t].leaders)]

    def leader(self, partition: Partition) -> Address | None:
        topic = self.metadata.topics.get(partition.topic)
        return topic.leaders.get(partition.number) if topic else None

    def by_leader(self, rows: Mapping[Partition, T]) -> dict[Address, dict[Partition, T]]:
        """Leaves out partitions that have no leader."""
        grouped: dict[Address, dict[Partition, T]] = defaultdict(dict)
        for partition, row in rows.items():
            if leader := self.leader(partition):
                grouped[leader][partition] = row
        return grouped

    async def send(self, address: Address, request: Any, lane: str = "control") -> Any:
        """A broker answers a connection's requests in order, so slow ones get their own lane.

        A broken "fetch" connection fails the request, as the reader must know of every break.
        Others are replaced: brokers close those that idle.
        """
        known = self._connections.get((address, lane))
        if known and not known.connected() and lane != "fetch":
            self._connections.pop((address, lane)).close()
        try:
            if (address, lane) not in self._connections:
                self._connections[address, lane] = await self._connect(address)
            connection = self._connections[address, lane]
            async with asyncio.timeout(_CONNECT_TIMEOUT if lane == "control" else None):
                return await connection.send(request)
        except (KafkaError, OSError, EOFError, NotImplementedError, ConfigError) as error:
            if broken := self._connections.pop((address, lane), None):
                broken.close()
            raise UnavailableError(f"{_spelled(address)}: {_explain(error)}") from None

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    async def _connect(self, address: Address) -> Any:
        options = connection_options(self._source)
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                return await create_conn(*address, request_timeout_ms=REQUEST_TIMEOUT_MS, **options)
        except ssl.SSLError:  # some are also ValueErrors
            raise
        except (ValueError, AssertionError) as error:  # how aiokafka reports a bad SASL exchange
            raise ConnectionError(f"the handshake failed ({type(error).__name__})") from None


def _explain(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error}; check kafka.tls"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, KafkaConnectionError | ConnectionResetError):
        return "the connection closed; if this lasts, check that tls and sasl suit this port"
    return str(error) or type(error).__name__


def _spelled(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
