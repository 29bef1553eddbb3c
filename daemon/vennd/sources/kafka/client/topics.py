"""Creating topics, and reading their settings."""

import asyncio
import logging
from collections.abc import Mapping, Sequence

from aiokafka import errors
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from vennd.sources.kafka.client.cluster import (
    REQUEST_TIMEOUT_MS,
    Cluster,
    UnavailableError,
    UnsupportedError,
    error_name,
    require,
)

log = logging.getLogger(__name__)

_TOPIC_RESOURCE = 2
_REPLICAS = 3
_TRIES = 50  # times to look for a new topic in the metadata, a tenth of a second apart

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
) -> dict[str, str]:
    """Creates a topic if it is missing, with the first of `choices` that the brokers accept.

    Returns the topic's settings, as `topic_settings` does.
    """
    metadata = await cluster.refresh()
    if name in metadata.errors:
        raise UnavailableError(f"cannot use topic {name!r}: {metadata.errors[name]}")
    if name not in metadata.topics:
        await _create(cluster, name, partitions, choices)
    for _ in range(_TRIES):
        if name in cluster.metadata.topics:
            return await topic_settings(cluster, name)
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
    """A topic's settings. Empty if the brokers do not offer them, or this user may not see them."""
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
