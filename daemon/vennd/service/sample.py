"""`vennd check-config --sample`: what each source's latest messages would give the daemon.

They go through the same decoder as in the daemon, but no store is opened. To join in, a source
gives a `sources.latest.Latest`, and is listed in `samples`.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from vennd.config import Config, Fields
from vennd.config.mqtt import MqttConfig
from vennd.errors import VenndError
from vennd.events import Decoder, Message
from vennd.events.columns import value_at
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.formats.documents import Format, check_object_count, detect
from vennd.events.formats.wrapping import whole_document
from vennd.events.reasons import MessageError
from vennd.events.report.summary import Summary
from vennd.events.report.survey import SURVEYED, Survey
from vennd.sources.kafka.latest import latest_records
from vennd.sources.latest import Latest, Messages

_EXAMPLES = 3  # of each reason


@dataclass
class Sample:
    """The outcome for one source. `error` says why it could not be read, and `note` why it was not.

    `has_times` says whether its messages come with times, which events without one then get.
    """

    name: str
    fields: Fields = field(default_factory=Fields)
    error: str | None = None
    note: str | None = None
    messages: int = 0
    has_times: bool = False
    skipped: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: dict[str, str] = field(default_factory=dict)
    summary: Summary = field(default_factory=Summary)
    survey: Survey = field(default_factory=Survey)


def samples(config: Config) -> Iterator[Sample]:
    """Reads the sources one after another."""
    for kafka in config.kafka:
        name = f"Kafka {kafka.servers}, {', '.join(kafka.topics)}"
        if kafka.format == "sketches":
            yield Sample(name, note="it holds sketches; sample the workers' configuration instead")
        else:
            format = None if kafka.format == "auto" else kafka.format
            yield _sample(
                config, name, kafka.fields, format, partial(latest_records, config, kafka)
            )
    for section in config.mqtt:
        name = f"MQTT {section.broker}, {', '.join(section.filters)}"
        yield _sample(config, name, section.fields, None, partial(_from_mqtt, config, section))
    for webhook in config.webhook:
        advice = "it keeps no messages; try a saved body with `vennd ingest --dry-run`"
        yield Sample(f"Webhook {webhook.name}", note=advice)


async def _from_mqtt(config: Config, settings: MqttConfig, parts: frozenset[str]) -> Latest:
    from vennd.sources.mqtt.latest import latest_messages  # It needs an extra.

    return await latest_messages(config, settings)


def _sample(
    config: Config,
    name: str,
    fields: Fields | None,
    format: Format | None,
    read: Callable[[frozenset[str]], Awaitable[Latest]],
) -> Sample:
    """`read` is given the parts of the envelopes that the mapping needs."""
    fields = fields or Fields()
    sample = Sample(name, fields, survey=Survey(fields.each))
    decoder = Decoder(config, fields=fields, format=format or "auto")

    async def latest() -> Latest:
        return await read(decoder.envelope_parts)

    try:
        found = asyncio.run(latest())
    except VenndError as error:
        sample.error = error.message
        return sample
    sample.warnings = {warning: warning for warning in found.warnings}
    for run in found.runs:
        _decode(run, decoder, sample)
        for message in run.values[-SURVEYED:]:
            sample.survey.see(_records(message, format, config.limits.message_size))
    return sample


def _decode(run: Messages, decoder: Decoder, sample: Sample) -> None:
    now, part = time.time(), Summary()
    decoded = decoder.decode(run.values, now, run.times, run.envelopes)
    part.add(decoded, now, events=True)
    if run.times is not None and (run.times >= 0).any():
        # An event's own time looks like its message's, so decode again without the latter.
        sample.has_times, without = True, Summary()
        without.add(decoder.decode(run.values, now, None, run.envelopes), now)
        part.untimed = max(part.accepted - (without.accepted - without.untimed), 0)
    sample.summary.merge(part)
    sample.messages += len(run.values)
    sample.skipped += decoded.skipped
    sample.rejected.update(decoded.rejected)
    for reason, detail, message, event in decoded.rejections:
        if len(sample.examples[reason]) < _EXAMPLES:
            where = run.locate(message) + (f", event {event}" if event else "")
            sample.examples[reason].append(f"{where}: {detail}")
    for notice in decoded.notices:
        sample.warnings.setdefault(notice.kind, f"{run.locate(notice.message)}: {notice.detail}")


def _records(message: Message, format: Format | None, limit: int) -> list[Any]:
    """The records of a message with all their fields, or none if it cannot be parsed."""
    document: Any = message
    if isinstance(message, bytes) and len(message) <= limit:
        with suppress(MessageError):
            if (format := format or detect(message)) == "arrow":
                return [_first_row(batch) for batch in load_arrow(message, None, limit)[:1]]
            check_object_count(message, format, limit)
            document = whole_document(message, format)
    return document if isinstance(document, list) else [document]


def _first_row(columns: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _first_row(column) if isinstance(column, dict) else value_at(column, 0)
        for name, column in columns.items()
        if isinstance(column, dict) or len(column)
    }
