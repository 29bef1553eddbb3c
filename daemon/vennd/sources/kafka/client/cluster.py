"""The metadata of one Kafka cluster, and sending requests to its brokers.

A broker that is cut off from the controller goes on answering clients with the metadata that it
last had, and goes on serving partitions that it no longer leads. So each refresh of the metadata
is cross-checked against one other broker, in turn, and a leader is never replaced by one of a
lower epoch.
"""

import asyncio
import logging
import ssl
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from aiokafka.errors import IncompatibleBrokerVersion, KafkaConnectionError, KafkaError, for_code

from vennd.config.kafka import KafkaConfig
from vennd.errors import ConfigError, VenndError
from vennd.sources.kafka.client.connection import CONNECT_TIMEOUT, Connection, connect
from vennd.sources.kafka.client.metadata import (
    NO_EPOCH,
    Address,
    Leader,
    Metadata,
    MetadataRequest,
    read_metadata,
)
from vennd.sources.kafka.client.tokens import tokens_for

REQUEST_TIMEOUT_MS = 30_000

FENCED_LEADER_EPOCH = 74
UNSUPPORTED_COMPRESSION_TYPE = 76
_ERRORS_UNKNOWN_TO_AIOKAFKA = {
    FENCED_LEADER_EPOCH: "FENCED_LEADER_EPOCH",
    75: "UNKNOWN_LEADER_EPOCH",
    UNSUPPORTED_COMPRESSION_TYPE: "UNSUPPORTED_COMPRESSION_TYPE",
    78: "OFFSET_NOT_AVAILABLE",
}

_METADATA_AGE = 3.0
_FIRST_CROSS_CHECK_WAIT = 1.0  # Later ones are not waited for, so that a silent broker stalls none.
_NO_LEADER = Leader(None, NO_EPOCH)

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


class UnsupportedError(UnavailableError):
    """The broker offers no version of the request that vennd can send."""


class ReplacedError(VenndError):
    """A cluster or topic was replaced by another of the same name, so the session must restart."""

    code = "kafka_replaced"


def require(code: int, action: str, explanation: str | None = None) -> None:
    """Raises UnavailableError if a broker answered with an error code."""
    if code:
        raise UnavailableError(f"cannot {action}: {error_name(code, explanation)}")


def error_name(code: int, explanation: str | None = None) -> str:
    """The name of an error code, followed by the broker's own words if it gave any."""
    error = for_code(code)
    known = str(error.message) if error.errno == code else _ERRORS_UNKNOWN_TO_AIOKAFKA.get(code)
    name = known or f"Kafka error {code}"
    return f"{name} ({explanation})" if explanation else name


def by_topic(rows: Mapping[Partition, tuple[Any, ...]]) -> list[tuple[str, list[Any]]]:
    """Nests rows as Kafka's requests list them: [(topic, [(partition number, *row), ...]), ...]."""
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
    """`metadata` does not exist until the first `refresh`."""

    metadata: Metadata
    _reported: Metadata  # as the contact gave it, before newer leaders were merged in

    def __init__(self, source: KafkaConfig, topics: Iterable[str]) -> None:
        self._source = source
        self.tokens = tokens_for(source)
        self._topics = sorted(set(topics))
        self._addresses = source.addresses()
        self._connections: dict[tuple[Address, str], Connection] = {}
        self._answered: set[Address] = set()
        self._refreshed: float | None = None
        self._cross_checks: dict[Address, asyncio.Task[None]] = {}
        self._cross_check_count = 0

    @property
    def contact(self) -> Address:
        """The broker to ask for metadata: the last to answer, unless another had newer metadata."""
        return self._addresses[0]

    @property
    def stale(self) -> bool:
        return self._refreshed is None or time.monotonic() - self._refreshed > _METADATA_AGE

    async def refresh(self) -> Metadata:
        """Asks the contact for metadata, or else the next broker, and starts a cross-check."""
        first = self._refreshed is None
        failures = []
        for address in self._addresses:
            try:
                found = read_metadata(await self.send(address, MetadataRequest(self._topics)))
            except UnavailableError as error:
                failures.append(error)
                continue
            replaced = not first and found.cluster_id != self.metadata.cluster_id
            self._adopt_metadata(address, found, merge=not first and not replaced)
            if replaced:
                raise ReplacedError(f"{_format_address(address)} now belongs to another cluster")
            if (check := self._start_cross_check()) and first:
                await asyncio.wait([check], timeout=_FIRST_CROSS_CHECK_WAIT)
            return self.metadata
        raise failures[0]

    def partitions(self, topics: Iterable[str]) -> list[Partition]:
        known = self.metadata.topics
        return [Partition(t, n) for t in topics if t in known for n in sorted(known[t].leaders)]

    def leader(self, partition: Partition) -> Address | None:
        return self._leadership(partition).address

    def leader_epoch(self, partition: Partition) -> int:
        return self._leadership(partition).epoch

    def by_leader(self, rows: Mapping[Partition, T]) -> dict[Address, dict[Partition, T]]:
        """Groups rows by their partition's leader. Partitions that have none are left out."""
        grouped: dict[Address, dict[Partition, T]] = defaultdict(dict)
        for partition, row in rows.items():
            if leader := self.leader(partition):
                grouped[leader][partition] = row
        return grouped

    async def send(self, address: Address, request: Any, lane: str = "control") -> Any:
        """Returns the broker's response, or raises UnavailableError.

        A broker answers a connection's requests in order, so each kind of request has a connection
        of its own, named by `lane`. Only one task may use a broker's lane at a time.

        A closed connection is opened again, since brokers close idle ones. In the "fetch" lane the
        request fails instead, because cursors must check their positions after every disconnection.
        """
        if known := self._connections.get((address, lane)):
            replace = known.expiring if known.connected() else lane != "fetch"
            if replace:
                self._connections.pop((address, lane)).close()
        try:
            if (address, lane) not in self._connections:
                opened = await connect(self._source, self.tokens, address, REQUEST_TIMEOUT_MS)
                self._connections[address, lane] = opened
            connection = self._connections[address, lane]
            async with asyncio.timeout(CONNECT_TIMEOUT if lane == "control" else None):
                response = await connection.send(request)
        except (IncompatibleBrokerVersion, NotImplementedError) as error:
            raise UnsupportedError(f"{_format_address(address)}: {error}") from None
        except (KafkaError, OSError, EOFError, ConfigError) as error:
            if broken := self._connections.pop((address, lane), None):
                broken.close()
            cause = _explain(error, address in self._answered)
            raise UnavailableError(f"{_format_address(address)}: {cause}") from None
        self._answered.add(address)
        return response

    def close(self) -> None:
        while self._cross_checks:
            self._cross_checks.popitem()[1].cancel()
        while self._connections:
            self._connections.popitem()[1].close()
        self._answered.clear()

    def _leadership(self, partition: Partition) -> Leader:
        topic = self.metadata.topics.get(partition.topic)
        return topic.leaders.get(partition.number, _NO_LEADER) if topic else _NO_LEADER

    def _adopt_metadata(self, address: Address, found: Metadata, merge: bool) -> None:
        known = [address, *found.brokers, *self._source.addresses()]
        self._addresses = list(dict.fromkeys(known))
        self.metadata = found.keeping_newer_leaders(self.metadata) if merge else found
        self._refreshed = time.monotonic()
        self._reported = found

    def _start_cross_check(self) -> asyncio.Task[None] | None:
        """Asks the next broker in turn, skipping those whose last cross-check is unanswered."""
        self._cross_checks = {a: task for a, task in self._cross_checks.items() if not task.done()}
        others = sorted(set(self.metadata.brokers) - {self.contact} - self._cross_checks.keys())
        if not others or len(self.metadata.brokers) == 1:
            return None
        self._cross_check_count += 1
        address = others[self._cross_check_count % len(others)]
        self._cross_checks[address] = asyncio.create_task(self._cross_check(address))
        return self._cross_checks[address]

    async def _cross_check(self, address: Address) -> None:
        """Makes a broker the contact if it is better informed.

        That shows in a later election, in a new partition, or in a shorter list of brokers:
        the controller drops a broker that it cannot hear from the lists of all the others.
        """
        try:
            response = await self.send(address, MetadataRequest(self._topics), "cross-check")
        except UnavailableError:
            return
        found, reported = read_metadata(response), self._reported
        if found.cluster_id != reported.cluster_id:
            return
        dropped_one = not set(reported.brokers) <= set(found.brokers)
        if found.knows_more(reported) or (dropped_one and not reported.knows_more(found)):
            self._adopt_metadata(address, found, merge=True)


def _explain(error: Exception, has_answered: bool) -> str:
    """The cause of a failure, in words for an operator.

    If the broker `has_answered` before, the TLS and SASL settings are not to blame.
    """
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error}; check kafka.tls"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, KafkaConnectionError | ConnectionResetError):
        if has_answered:
            return "the broker closed the connection"
        return "the connection closed; if this lasts, check that tls and sasl suit this port"
    return str(error) or type(error).__name__


def _format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
