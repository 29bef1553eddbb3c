"""Creating and checking the topics that vennd writes."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence

from aiokafka import errors
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from vennd.config import Config
from vennd.errors import ConfigError
from vennd.grid import DAY
from vennd.sources.kafka.client.cluster import (
    REQUEST_TIMEOUT_MS,
    Cluster,
    UnavailableError,
    UnsupportedError,
    error_name,
    require,
)
from vennd.sources.kafka.client.metadata import Topic
from vennd.units import format_span

log = logging.getLogger(__name__)

_TOPIC_RESOURCE = 2
_REPLICAS = 3
_SKETCH_PARTITIONS = 6
_DEFAULT_BATCH_LIMIT = 10**6
_TRIES = 50  # for a new topic to show, a tenth of a second apart

# The errors with which brokers refuse what a request asks for, so that repeating it is no use.
_REFUSALS = {
    errors.InvalidConfigurationError.errno,
    errors.InvalidRequestError.errno,
    errors.PolicyViolationError.errno,
}
_HIDDEN_SETTINGS = _REFUSALS | {
    errors.ClusterAuthorizationFailedError.errno,
    errors.TopicAuthorizationFailedError.errno,
    errors.UnsupportedVersionError.errno,
}

Settings = Mapping[str, object]


async def ensure_topic(
    cluster: Cluster, name: str, partitions: int, choices: Sequence[Settings]
) -> Topic:
    """Creates a topic if it is missing, with the first of `choices` that the brokers accept."""
    metadata = await cluster.refresh()
    if name in metadata.errors:
        raise UnavailableError(f"cannot use topic {name!r}: {metadata.errors[name]}")
    if name not in metadata.topics:
        await _create(cluster, name, partitions, choices)
    for _ in range(_TRIES):
        if topic := cluster.metadata.topics.get(name):
            return topic
        await asyncio.sleep(0.1)
        await cluster.refresh()
    raise UnavailableError(f"topic {name!r} was created, but has not appeared")


async def _create(
    cluster: Cluster, name: str, partitions: int, choices: Sequence[Settings]
) -> None:
    """Asks for three replicas, and for fewer only if the cluster is too small.

    Metadata lists only the brokers that are up, so it cannot say how large the cluster is. A
    KRaft controller can, and places replicas on brokers that are down. One that uses ZooKeeper
    refuses instead; then the replicas of the other topics show how many brokers to wait for.
    """
    metadata, action = cluster.metadata, f"create topic {name!r}"
    fewest = max(min(_REPLICAS, metadata.size), 1)
    for replicas in range(_REPLICAS, fewest - 1, -1):
        refusal = None
        for settings in choices:
            values = [(setting, str(value)) for setting, value in settings.items()]
            wanted = (name, partitions, replicas, (), values)
            request = CreateTopicsRequest([wanted], REQUEST_TIMEOUT_MS, False)
            response = await cluster.send(metadata.controller or cluster.contact, request)
            _, code, *words = response.topic_errors[0]
            if code == errors.TopicAlreadyExistsError.errno:
                return
            if code == errors.InvalidReplicationFactorError.errno:
                break
            if code in _REFUSALS:
                refusal = refusal or error_name(code, *words)
                continue
            require(code, action, *words)
            log.info("created topic %s with a replication factor of %d", name, replicas)
            if refusal:
                taken = ", ".join(map("=".join, values)) or "the brokers' defaults"
                log.warning("topic %s has %s, as more was refused: %s", name, taken, refusal)
            return
    require(code, action, *words)


async def topic_settings(cluster: Cluster, name: str) -> dict[str, str]:
    """Empty if the brokers do not offer them, or this user may not see them."""
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, name, None)])
    try:
        response = await cluster.send(cluster.contact, request)
    except UnsupportedError:
        return {}
    for code, explanation, *_, entries in response.resources:
        if code not in _HIDDEN_SETTINGS:
            require(code, f"read the settings of topic {name!r}", explanation)
            return {setting: value for setting, value, *_ in entries if value is not None}
    return {}


def batch_limit(settings: Mapping[str, str]) -> int:
    """The bytes that a topic accepts in one record batch."""
    return int(settings.get("max.message.bytes", _DEFAULT_BATCH_LIMIT))


async def ensure_sketch_topic(cluster: Cluster, name: str, config: Config) -> Topic:
    needed = _history(config)
    settings = {
        "cleanup.policy": "delete",
        "retention.ms": -1 if needed == math.inf else int((needed + DAY) * 1000),
        "retention.bytes": -1,
    }
    return await ensure_topic(cluster, name, _SKETCH_PARTITIONS, [settings])


def check_sketch_topic(name: str, settings: Mapping[str, str], config: Config) -> str | None:
    """Refuses a compacted topic. Logs and gives any reason why it may not hold every delta."""
    if "compact" in settings.get("cleanup.policy", ""):
        raise ConfigError(
            f"the sketch topic {name!r} is compacted, which would discard all but the last delta "
            "of each pane: set its cleanup.policy to 'delete', or use another topic"
        )
    needed = _history(config)
    if not settings:
        fault = "cannot be checked, as DescribeConfigs is not permitted or not offered"
    elif 0 <= (kept := int(settings.get("retention.ms", -1)) / 1000) < needed:
        wanted = "-1" if needed == math.inf else f"{math.ceil(needed * 1000)} or more"
        fault = f"keeps deltas for only {format_span(kept)}: set its retention.ms to {wanted}"
    elif int(settings.get("retention.bytes", -1)) >= 0:
        fault = "deletes deltas by size: set its retention.bytes to -1"
    else:
        return None
    advice = f"a new query daemon may miss history, since the sketch topic {name!r} {fault}"
    log.warning("%s", advice)
    return advice


def _history(config: Config) -> float:
    """The longest that a pane can outlive its first delta, in seconds."""
    time = config.time
    return math.inf if time.retention is None else time.retention + time.pane + time.max_future
