"""The requests that carry leader epochs (KIP-320), which aiokafka leaves out.

A partition's leader epoch rises at each election, and every batch is stamped with the epoch in
which it was written. A fetch that names the epoch is refused after an election, so none goes
unnoticed. The new leader is then asked where the epoch of the last batch read ends in its log.
If that is before the fetcher's offset, the log was truncated.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.types import Array, Int16, Int32, Int64, Schema, String

from vennd.sources.kafka.client.cluster import Partition, by_topic, error_name

_OFFSET_FOR_LEADER_EPOCH = 23
_FIRST_FETCH_WITH_EPOCH = 9
_CONSUMER = -1  # in place of a replica's id


class FencedFetch(NamedTuple):
    """A fetch that a broker refuses unless each partition is in the epoch given for it."""

    fetch: FetchRequest
    epochs: Mapping[Partition, int]

    def prepare(self, versions: Mapping[int, tuple[int, int]]) -> Any:
        """Called by the connection, with the range of versions that its broker speaks."""
        request = self.fetch.prepare(versions)
        if request.API_VERSION >= _FIRST_FETCH_WITH_EPOCH:
            for topic, rows in request.topics:
                rows[:] = [(n, self.epochs[Partition(topic, n)], *rest) for n, _, *rest in rows]
        return request


def _topics(*fields: tuple[str, Any]) -> tuple[str, Any]:
    return "topics", Array(("topic", String("utf-8")), ("partitions", Array(*fields)))


class _Response3(Response):  # type: ignore[misc]
    API_KEY = _OFFSET_FOR_LEADER_EPOCH
    API_VERSION = 3
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        _topics(("error_code", Int16), ("partition", Int32), ("epoch", Int32), ("end", Int64)),
    )


class _Request3(RequestStruct):  # type: ignore[misc]
    API_KEY = _OFFSET_FOR_LEADER_EPOCH
    API_VERSION = 3
    RESPONSE_TYPE = _Response3
    SCHEMA = Schema(
        ("replica_id", Int32),
        _topics(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32)),
    )


class EpochEndRequest(Request[_Request3]):  # type: ignore[misc]
    """OffsetForLeaderEpoch, in the first version (Kafka 2.3) that a consumer may send.

    `epochs` has each partition's current epoch, and the epoch whose end is wanted.
    """

    API_KEY = _OFFSET_FOR_LEADER_EPOCH

    def __init__(self, epochs: Mapping[Partition, tuple[int, int]]) -> None:
        self._epochs = epochs

    def build(self, version: Any) -> Any:
        return version(_CONSUMER, by_topic(self._epochs))


def read_epoch_ends(response: Any) -> dict[Partition, int | str]:
    """For each partition, the offset after the epoch (-1 if unknown), or the name of an error."""
    return {
        Partition(topic, number): error_name(code) if code else end
        for topic, rows in response.topics
        for code, number, _, end in rows
    }
