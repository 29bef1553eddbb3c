"""What every role does to read one `[[kafka]]` section: retry, decode, and report what is lost."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any

from vennd.config import Config
from vennd.config.kafka import KafkaConfig
from vennd.errors import VenndError
from vennd.events import Decoder, Envelopes, Rejection
from vennd.events.decoder import Step
from vennd.ingest.counters import EventCounters
from vennd.sources.interface import Health
from vennd.sources.kafka.client.cluster import Cluster, ReplacedError, UnavailableError
from vennd.sources.kafka.client.connection import connection_options
from vennd.sources.kafka.client.cursor import TopicRules
from vennd.sources.kafka.client.fetcher import Fetcher
from vennd.sources.kafka.client.producer import Producer
from vennd.sources.kafka.client.records.batches import SMALL
from vennd.sources.kafka.client.records.chunk import Chunk, Refusal
from vennd.sources.kafka.client.tokens import tokens_for
from vennd.sources.kafka.dead_letters import dead_letter, open_dead_letters
from vennd.sources.kafka.progress import Progress
from vennd.sources.kafka.schemas import Parse, open_schemas
from vennd.store import Gap

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 3.0
_CHECK_INTERVAL = 0.1

# Chunks are sized to hold the event loop for about this long, going by the cost of recent ones.
_TURN_SECONDS = 0.005
_MIN_CHUNK, _MAX_CHUNK = 2**16, 2**19
_TURNS_ON_LOOP = 4  # A chunk that would take more turns than this is decoded in a thread.


class Source(ABC):
    """Reads in sessions. A Kafka failure ends one, and the next resumes from applied positions.

    `written` names the topics that the subclass writes to, whose metadata it also needs.
    """

    def __init__(
        self,
        config: Config,
        settings: KafkaConfig,
        counters: EventCounters,
        written: Iterable[str] = (),
    ) -> None:
        self.settings, self._config, self._counters = settings, config, counters
        self.progress = Progress(settings)
        self.gaps = 0
        self.dead_letters = 0
        extra = [settings.dead_letter_topic] if settings.dead_letter_topic else []
        self._cluster = Cluster(settings, [*settings.topics, *extra, *written])
        # The extra megabyte is for a record's key and headers. It is also enough for any delta.
        self._rules = TopicRules(config.limits.message_size + SMALL, settings.format == "sketches")
        form = "auto" if settings.format == "sketches" else settings.format
        self._decoder = Decoder(config, fields=settings.fields, format=form)
        self._schemas = open_schemas(config, settings)
        self._dead_letter_producer: Producer | None = None
        self._recent_gaps: deque[Gap] = deque(maxlen=100)
        self._seconds_per_byte = _TURN_SECONDS / _MIN_CHUNK
        self._checked = 0.0
        self._stopping = False

    async def run(self) -> None:
        """Reads until it is cancelled. Raises VenndError for what must stop the daemon."""
        pause = _FIRST_PAUSE
        while not self._stopping:
            began = time.monotonic()
            try:
                if self._schemas:
                    # Until its registry is back, a source stays down, and a worker leaves the
                    # work to the rest of its group.
                    await self._schemas.recover()
                await self._cluster.refresh()
                await self._open_dead_letters()
                await self._session()
            except (UnavailableError, ReplacedError) as error:
                self.progress.report(False, error.message)
                self._cluster.close()
                brief = time.monotonic() - began < _LONGEST_PAUSE
                pause = min(2 * pause, _LONGEST_PAUSE) if brief else _FIRST_PAUSE
                await asyncio.sleep(0 if self._stopping else pause)

    @abstractmethod
    async def finish(self) -> None:
        """Makes the last commit and disconnects, once `run` has ended."""

    def caveat(self) -> str | None:
        """A warning for answers, if they may lack events that have been sent to Kafka."""
        return self.progress.caveat()

    def health(self) -> Health:
        settings, progress = self.settings, self.progress
        name = f"{settings.servers} {','.join(sorted(settings.topics))} (group {settings.group})"
        return Health("kafka", name, progress.up, progress.current, progress.problem, self.gaps)

    def status(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "bootstrap_servers": settings.servers,
            "topics": list(settings.topics),
            "group": settings.group,
            "format": settings.format,
            "gaps": self.gaps,
            **self.progress.status(),
        }

    @abstractmethod
    async def _session(self) -> None:
        """Reads and applies records until a request fails or the source stops."""

    @abstractmethod
    def _record_gap(self, gap: Gap) -> None:
        """Makes answers warn of the gap. It must be durable no later than the positions past it."""

    def _budget(self) -> int:
        """The bytes of records to ask for in the next chunk."""
        return int(min(max(_TURN_SECONDS / self._seconds_per_byte, _MIN_CHUNK), _MAX_CHUNK))

    async def _read(self, fetcher: Fetcher) -> Chunk:
        chunk = await fetcher.read(self._budget())
        if time.monotonic() - self._checked > _CHECK_INTERVAL or not self.progress.up:
            self._checked = time.monotonic()
            self._report_problems(fetcher.problem)
        for gap in chunk.gaps:
            self._report_gap(gap)
        return chunk

    def _report_problems(self, problem: str | None) -> None:
        """Updates `progress` with the fetcher's `problem`, or one that the metadata shows."""
        metadata, absent = self._cluster.metadata, None
        for topic in self.settings.topics:
            if topic in metadata.errors:
                problem = f"cannot read topic {topic!r}: {metadata.errors[topic]}"
            elif topic not in metadata.topics:
                absent = f"topic {topic!r} does not exist; waiting for it"
        self.progress.report(not problem, problem or absent or self.progress.lasting_transaction())

    def _report_gap(self, gap: Gap) -> None:
        """Logs and records a gap unless it did so lately. Raises VenndError if on_gap is "stop"."""
        if gap in self._recent_gaps:
            return
        if self.settings.on_gap == "stop":
            raise VenndError(
                f"events were lost ({gap.source}: {gap.detail}), and on_gap is 'stop': "
                "start once with on_gap = 'continue' to carry on without them",
                code="gap",
            )
        log.error("gap in %s: %s; answers will warn of it", gap.source, gap.detail)
        self._recent_gaps.append(gap)
        self.gaps += 1
        self._record_gap(gap)

    async def _decode(self, chunk: Chunk) -> AsyncIterator[Step]:
        """Yields a chunk's events, after Kafka has acknowledged the chunk's dead letters.

        There is one step, unless a record touches very many panes (see `events.steps`). The
        caller must apply every step before it advances its positions.
        """
        if not chunk.values:
            await self._refuse(chunk.refusals)
            return
        began = time.thread_time()
        envelopes = chunk.envelopes(self._decoder.envelope_parts)
        chunk.cost += time.thread_time() - began
        reported = len(chunk.gaps)
        parse = await self._schemas.prepare(chunk, envelopes) if self._schemas else None
        for gap in chunk.gaps[reported:]:
            self._report_gap(gap)
        if chunk.size * self._seconds_per_byte > _TURNS_ON_LOOP * _TURN_SECONDS:
            step, later = await asyncio.to_thread(self._timed_decode, chunk, envelopes, parse)
        else:
            step, later = self._timed_decode(chunk, envelopes, parse)
        if self._dead_letter_producer:
            await self._send_dead_letters(_refusals(chunk, step.parts[0].rejections))
        await self._refuse(chunk.refusals)
        yield step
        while not step.last:
            yield (step := await asyncio.to_thread(later.__next__))

    async def _refuse(self, refusals: Sequence[Refusal]) -> None:
        """Counts these records as rejected, after copying them to any dead-letter topic."""
        await self._send_dead_letters(refusals)
        for record, reason, detail in refusals:
            self._counters.reject(reason, detail, record.location)

    def _timed_decode(
        self, chunk: Chunk, envelopes: Envelopes | None, parse: Parse | None
    ) -> tuple[Step, Iterator[Step]]:
        """Returns the first step and the others, and updates the measured cost of a byte."""
        began = time.thread_time()
        messages = parse() if parse else chunk.values
        steps = self._decoder.decode_stream_in_steps(
            messages, time.time(), chunk.times(), envelopes
        )
        first = next(steps)
        if chunk.size >= _MIN_CHUNK:
            cost = chunk.cost + time.thread_time() - began
            self._seconds_per_byte += (cost / chunk.size - self._seconds_per_byte) / 2
        return first, steps

    async def _open_dead_letters(self) -> None:
        if topic := self.settings.dead_letter_topic:
            largest = self._rules.largest
            self._dead_letter_producer = await open_dead_letters(self._cluster, topic, largest)

    async def _send_dead_letters(self, refusals: Sequence[Refusal]) -> None:
        if (producer := self._dead_letter_producer) and refusals:
            hide = bool(self._config.sampling.key_secret)
            await producer.write([dead_letter(r, producer.room, hide_keys=hide) for r in refusals])
            self.dead_letters += len(refusals)


def check(config: Config, settings: KafkaConfig) -> None:
    """Raises ConfigError for a missing file, secret or library. It connects to nothing."""
    connection_options(settings)
    if tokens := tokens_for(settings):
        tokens.check()
    open_schemas(config, settings)


def locate(chunk: Chunk, rejection: Rejection) -> str:
    """The partition, offset and event number of a rejection, for `status`."""
    location = chunk.record(rejection.message).location
    return f"{location}, event {rejection.event}" if rejection.event else location


def _refusals(chunk: Chunk, rejections: Iterable[Rejection]) -> list[Refusal]:
    """One refusal for each record that had rejections, with the reason of its first."""
    firsts: dict[int, Rejection] = {}
    for rejection in rejections:
        firsts.setdefault(rejection.message, rejection)
    return [Refusal(chunk.record(index), r.reason, r.detail) for index, r in firsts.items()]
