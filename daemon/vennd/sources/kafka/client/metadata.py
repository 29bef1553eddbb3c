"""Which topics exist and who leads their partitions.

aiokafka stops at version 5 of Kafka's Metadata request. Version 10 (Kafka 2.8) adds the topic's
id, the only sure way to tell a topic from an earlier one of the same name, so it is spelled
out here in aiokafka's own types. Older brokers get version 4, and their topics have the id "" and
no leader epochs.
"""

from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.errors import UnknownTopicOrPartitionError, for_code
from aiokafka.protocol.api import RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import (
    AbstractType,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Schema,
    TaggedFields,
)

Address = tuple[str, int]

NO_EPOCH = -1

_METADATA = 3
_NO_ID = "00" * 16
_TEXT = CompactString("utf-8")


class Leader(NamedTuple):
    address: Address | None  # None while the partition has no leader
    epoch: int  # It rises at each election.


class Topic(NamedTuple):
    id: str
    leaders: Mapping[int, Leader]  # by partition


class Metadata(NamedTuple):
    """A topic that was asked for is in `topics`, or in `errors`, or does not exist.

    `brokers` are those that are up. `size` also counts those that are down, if they hold a
    replica of one of the topics.
    """

    cluster_id: str
    brokers: Sequence[Address]
    size: int
    controller: Address | None
    topics: Mapping[str, Topic]
    errors: Mapping[str, str]

    def knows_more(self, other: "Metadata") -> bool:
        """Whether this metadata shows an election or a partition that `other` does not."""
        return any(
            number not in theirs or leader.epoch > theirs[number].epoch
            for _, ours, theirs in self._shared_topics(other)
            for number, leader in ours.items()
        )

    def keeping_newer_leaders(self, earlier: "Metadata") -> "Metadata":
        """This metadata, with the leaders of `earlier` wherever their epochs are higher."""
        topics = dict(self.topics)
        for name, ours, theirs in self._shared_topics(earlier):
            newer = {
                number: leader
                for number, leader in theirs.items()
                if number not in ours or leader.epoch > ours[number].epoch != NO_EPOCH
            }
            topics[name] = Topic(topics[name].id, {**ours, **newer})
        return self._replace(topics=topics)

    def _shared_topics(
        self, other: "Metadata"
    ) -> Iterator[tuple[str, Mapping[int, Leader], Mapping[int, Leader]]]:
        """Epochs start afresh in a new topic, so they compare only under the same topic id."""
        for name, topic in self.topics.items():
            if topic.id and (theirs := other.topics.get(name)) and theirs.id == topic.id:
                yield name, topic.leaders, theirs.leaders


class _Uuid(AbstractType):  # type: ignore[misc]
    @classmethod
    def encode(cls, value: str) -> bytes:
        return bytes.fromhex(value)

    @classmethod
    def decode(cls, data: BytesIO) -> str:
        return data.read(16).hex()


def _tagged(*fields: tuple[str, Any]) -> Any:
    return CompactArray(*fields, ("tags", TaggedFields))


class _Response10(Response):  # type: ignore[misc]
    API_KEY = _METADATA
    API_VERSION = 10
    _PARTITIONS = _tagged(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", CompactArray(Int32)),
        ("isr", CompactArray(Int32)),
        ("offline_replicas", CompactArray(Int32)),
    )
    _TOPICS = _tagged(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("topic_id", _Uuid),
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _tagged(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("authorized_operations", Int32),
        ("tags", TaggedFields),
    )


class _Request10(RequestStruct):  # type: ignore[misc]
    API_KEY = _METADATA
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _Response10
    SCHEMA = Schema(
        ("topics", _tagged(("topic_id", _Uuid), ("topic", _TEXT))),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        ("tags", TaggedFields),
    )


class MetadataRequest(NamedTuple):
    """Asks about topics without creating them."""

    topics: Sequence[str]

    def prepare(self, versions: Mapping[int, tuple[int, int]]) -> Any:
        """Called by the connection, with the range of versions that its broker speaks."""
        if _METADATA not in versions:
            raise NotImplementedError("this port is a controller's; name a broker's")
        if versions[_METADATA][1] < _Request10.API_VERSION:
            return MetadataRequest_v4(list(self.topics), False)
        return _Request10([(_NO_ID, topic, {}) for topic in self.topics], False, False, False, {})


def read_metadata(response: Any) -> Metadata:
    found = response.to_object()
    brokers = {broker["node_id"]: (broker["host"], broker["port"]) for broker in found["brokers"]}
    topics, errors, nodes = {}, {}, set(brokers)
    for topic in found["topics"]:
        if not topic["error_code"]:
            leaders = {
                p["partition"]: Leader(brokers.get(p["leader"]), p.get("leader_epoch", NO_EPOCH))
                for p in topic["partitions"]
            }
            nodes.update(node for p in topic["partitions"] for node in p["replicas"])
            topic_id = topic.get("topic_id", _NO_ID)
            topics[topic["topic"]] = Topic("" if topic_id == _NO_ID else topic_id, leaders)
        elif (error := for_code(topic["error_code"])) is not UnknownTopicOrPartitionError:
            errors[topic["topic"]] = error.message
    controller = brokers.get(found["controller_id"])
    cluster_id = found["cluster_id"] or ""
    return Metadata(cluster_id, list(brokers.values()), len(nodes), controller, topics, errors)
