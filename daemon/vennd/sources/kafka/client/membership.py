"""Membership of a consumer group. Kafka and aiokafka's coordinator assign the partitions."""

import asyncio
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from aiokafka import AIOKafkaClient, ConsumerRebalanceListener
from aiokafka.client import ConnectionGroup
from aiokafka.consumer.group_coordinator import GroupCoordinator
from aiokafka.consumer.subscription_state import SubscriptionState
from aiokafka.errors import KafkaError

from vennd.config.kafka import KafkaConfig
from vennd.errors import ConfigError
from vennd.sources.kafka.client.cluster import Partition, UnavailableError
from vennd.sources.kafka.client.connection import Connection, connect, connection_options
from vennd.sources.kafka.client.offsets import Member
from vennd.sources.kafka.client.tokens import Tokens

_REBALANCE_TIMEOUT_MS = 60_000  # how long the group waits for a member to publish and commit
_HEARTBEATS_PER_SESSION = 10  # They are also how a member hears of a rebalance.
_LEAVING_TIME = 2.0


@dataclass
class Assignment:
    """A member's partitions until the next rebalance. `idle` is clear while they are being read."""

    partitions: list[Partition]
    member: Member
    revoked: bool = False
    idle: asyncio.Event = field(default_factory=asyncio.Event)


class _Client(AIOKafkaClient):  # type: ignore[misc]
    """aiokafka's client, with connections that are replaced before their SASL sessions end."""

    def __init__(
        self, settings: KafkaConfig, tokens: Tokens | None, request_timeout_ms: int
    ) -> None:
        super().__init__(
            bootstrap_servers=settings.servers,
            request_timeout_ms=request_timeout_ms,
            **connection_options(settings, tokens),
        )
        self._settings, self._tokens = settings, tokens

    async def _get_conn(self, node_id: Any, *, group: Any = ConnectionGroup.DEFAULT) -> Any:
        """A connection that is ready for a request, or None if the broker cannot be reached."""
        key = node_id, group
        if self._usable(key):
            return self._conns[key]
        async with self._get_conn_lock:
            if self._usable(key):
                return self._conns[key]
            if old := self._conns.pop(key, None):
                old.close()
            if broker := self.cluster.broker_metadata(node_id):
                with suppress(KafkaError, OSError, ConfigError):
                    address = broker.host, broker.port
                    opened = await connect(
                        self._settings, self._tokens, address, self._request_timeout_ms
                    )
                    self._conns[key] = opened
                    return opened
        self.force_metadata_update()
        return None

    def _usable(self, key: Any) -> bool:
        known = self._conns.get(key)
        expiring = isinstance(known, Connection) and known.expiring
        return bool(known and known.connected() and not expiring)


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, settings: KafkaConfig, tokens: Tokens | None, session_timeout: float
    ) -> None:
        self._settings, self._session_ms = settings, int(session_timeout * 1000)
        self._tokens = tokens
        self._subscription = SubscriptionState()
        self._client: Any = None
        self._coordinator: Any = None
        self._assignment: Assignment | None = None
        self._layout: Collection[Partition] = ()

    async def join(self) -> None:
        try:
            self._client = _Client(
                self._settings, self._tokens, _REBALANCE_TIMEOUT_MS + self._session_ms
            )
            await self._client.bootstrap()
        except (KafkaError, OSError, ConfigError) as error:
            raise self._failure(error) from None
        # Subscribing by name would create any topic that is missing.
        pattern = "|".join(f"{re.escape(topic)}$" for topic in self._settings.topics)
        self._subscription.subscribe_pattern(re.compile(pattern), self)
        self._coordinator = GroupCoordinator(
            self._client,
            self._subscription,
            group_id=self._settings.group,
            session_timeout_ms=self._session_ms,
            heartbeat_interval_ms=self._session_ms // _HEARTBEATS_PER_SESSION,
            rebalance_timeout_ms=_REBALANCE_TIMEOUT_MS,
            max_poll_interval_ms=math.inf,
            enable_auto_commit=False,
        )

    async def leave(self) -> None:
        if self._coordinator:
            # Closing can hang, or raise CancelledError of its own, so it gets its own task.
            closing = asyncio.gather(self._coordinator.close(), return_exceptions=True)
            with suppress(TimeoutError):
                await asyncio.wait_for(closing, _LEAVING_TIME)
            self._coordinator.reset_generation()  # ends its heartbeats, if closing did not
        self._subscription.unsubscribe()
        if self._client:
            await self._client.close()

    def check(self, existing: Collection[Partition]) -> None:
        """Raises any error of the coordinator, and refreshes its metadata if `existing` changed."""
        try:
            self._coordinator.check_errors()
        except KafkaError as error:
            raise self._failure(error) from None
        if existing != self._layout:
            self._layout = existing
            self._client.force_metadata_update()

    @contextmanager
    def assignment(self) -> Iterator[Assignment | None]:
        """The partitions to read, if any are assigned. A rebalance waits for the block to end."""
        assignment = self._assignment
        if assignment:
            assignment.idle.clear()
        try:
            yield assignment
        finally:
            if assignment:
                assignment.idle.set()

    async def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        member = Member(self._coordinator.generation, self._coordinator.member_id)
        self._assignment = Assignment(sorted(Partition(*each) for each in assigned), member)
        self._assignment.idle.set()

    async def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        assignment, self._assignment = self._assignment, None
        if assignment:
            assignment.revoked = True
            await assignment.idle.wait()

    def _failure(self, error: Exception) -> UnavailableError:
        return UnavailableError(f"cannot take part in group {self._settings.group!r}: {error}")
