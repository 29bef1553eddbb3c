"""Reads the last records of each partition. It joins no group, and writes nothing to Kafka."""

import asyncio
from collections.abc import AsyncIterator, Container, Mapping
from contextlib import closing

from vennd.config import Config
from vennd.config.kafka import KafkaConfig
from vennd.events import Refused
from vennd.sources.kafka.client.cluster import Cluster, Partition, UnavailableError
from vennd.sources.kafka.client.cursor import Bounds, TopicRules
from vennd.sources.kafka.client.fetcher import Fetcher
from vennd.sources.kafka.client.records.batches import SMALL
from vennd.sources.kafka.client.records.chunk import Chunk, Position
from vennd.sources.kafka.schemas import Schemas, open_schemas
from vennd.sources.latest import MOST_BYTES, MOST_MESSAGES, PATIENCE, Latest, Messages

_CHUNK_BYTES = 2**22
# The last offsets may hold only markers and aborted records. Each new try looks this many times
# further back.
_WIDENING = 16


async def latest_records(config: Config, settings: KafkaConfig, parts: Container[str]) -> Latest:
    """`parts` are those of the envelopes that are wanted. Raises VenndError if Kafka fails."""
    latest, cluster = Latest(), Cluster(settings, settings.topics)
    rules = TopicRules(config.limits.message_size + SMALL, sketches=False)
    schemas = open_schemas(config, settings, whole=True)
    with closing(cluster):
        await cluster.refresh()
        bounds = await _bounds(cluster, rules, settings, latest.warnings)
        span = max(MOST_MESSAGES // max(len(bounds), 1), 1)
        while bounds:
            async for chunk in _tails(cluster, rules, bounds, span, latest.warnings):
                latest.runs += await _runs(chunk, parts, schemas)
            if latest.runs or all(end - start <= span for start, end, _ in bounds.values()):
                break
            span *= _WIDENING
    return latest


async def _bounds(
    cluster: Cluster, rules: TopicRules, settings: KafkaConfig, warnings: list[str]
) -> dict[Partition, Bounds]:
    """The bounds of the partitions that have committed records."""
    for topic in settings.topics:
        if error := cluster.metadata.errors.get(topic):
            raise UnavailableError(f"cannot read topic {topic!r}: {error}")
        if topic not in cluster.metadata.topics:
            warnings.append(f"topic {topic!r} does not exist; the daemon would wait for it")
    found = await Fetcher(cluster, rules).committed_bounds(cluster.partitions(settings.topics))
    problems = [f"cannot read {p}: {answer}" for p, answer in found.items() if type(answer) is str]
    if problems and len(problems) == len(found):
        raise UnavailableError(problems[0])
    warnings += problems[:1]
    return {p: at for p, at in found.items() if isinstance(at, Bounds) and at.end > at.start}


async def _tails(
    cluster: Cluster,
    rules: TopicRules,
    bounds: Mapping[Partition, Bounds],
    span: int,
    warnings: list[str],
) -> AsyncIterator[Chunk]:
    """The records in the last `span` offsets of each partition, within the limits of a sample."""
    left, size, count = set(bounds), 0, 0
    deadline = asyncio.get_running_loop().time() + PATIENCE
    with closing(Fetcher(cluster, rules)) as fetcher:
        for partition, (start, end, _) in bounds.items():
            topic_id = cluster.metadata.topics[partition.topic].id
            fetcher.add(partition, Position(max(start, end - span), topic_id))
        while left and size < MOST_BYTES and count < 2 * max(MOST_MESSAGES, len(bounds)):
            if asyncio.get_running_loop().time() > deadline:
                problem = fetcher.problem or f"{min(left)} was not read in {PATIENCE:.0f} s"
                if not count:
                    raise UnavailableError(problem)
                warnings.append(problem)
                return
            chunk = await fetcher.read(_CHUNK_BYTES)
            for partition, position in chunk.positions.items():
                if partition in left and position.offset >= bounds[partition].end:
                    left.remove(partition)
            warnings += [f"{gap.source}: {gap.detail}" for gap in chunk.gaps]
            size, count = size + chunk.size, count + len(chunk.values)
            yield chunk


async def _runs(chunk: Chunk, parts: Container[str], schemas: Schemas | None) -> list[Messages]:
    """The chunk's records, and then those that the fetcher refused."""
    envelopes = chunk.envelopes(parts)
    values = (await schemas.prepare(chunk, envelopes))() if schemas else chunk.values
    refused = [Refused(refusal.detail, refusal.reason) for refusal in chunk.refusals]
    runs = [
        Messages(values, lambda at: chunk.record(at).location, envelopes, chunk.times()),
        Messages(refused, lambda at: chunk.refusals[at].record.location),
    ]
    return [run for run in runs if run.values]
