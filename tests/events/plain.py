"""A decoder that takes one event at a time, to hold the NumPy one against."""

import io
import json
from collections import Counter

import msgpack
import pyarrow as pa

from tests.support.reference import reference_hash
from vennd.config import parse
from vennd.events import Decoder
from vennd.events.validate.scalars import weight
from vennd.events.validate.times.stamps import NO_TIME, instant
from vennd.sketch import normal_attribute, normal_key, normal_text

NOW = 1783171800  # 2026-07-04T13:30:00Z
DEFAULTS = parse({})


def as_json(document):
    return json.dumps(document).encode()


def as_tight_json(document):
    text = json.dumps(document, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="surrogateescape")


def as_msgpack(document):
    return msgpack.packb(document, unicode_errors="surrogateescape")


def as_arrow(columns, *, new=pa.ipc.new_stream, rows=None, **options):
    table, sink = pa.table(columns), io.BytesIO()
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue()


def decode(*messages, fields=None, format="auto", times=None, **settings):
    """Messages are bytes, or else are sent as JSON."""
    encoded = [m if m is None or isinstance(m, bytes) else as_json(m) for m in messages]
    return Decoder(parse(settings), fields=fields, format=format).decode(encoded, NOW, times)


def moment(seconds, time):
    """The seconds, and the milliseconds past them. Those are None if the event has only a pane."""
    return seconds, time - 1 if time else None


def rows_of(decoded):
    """(set, key, weight, moment, attributes) of each row, counted. Checks the hashes too."""
    batch, rows = decoded.batch, Counter()
    if not len(batch):
        return rows
    entries = batch.entries
    times = [0] * len(batch) if entries.times is None else entries.times
    attrs = {name: column.tolist() for name, column in sorted(entries.attrs.items())}
    for row, stored in enumerate(entries.keys.tolist()):
        key = stored.decode() if isinstance(stored, bytes) else stored
        assert entries.hashes[row] == reference_hash(key, 9001)
        present = {name: values[row] for name, values in attrs.items() if values[row] is not None}
        numbers = float(entries.weights[row]), moment(int(batch.seconds[row]), int(times[row]))
        rows[batch.names[batch.sets[row]].decode(), key, *numbers, repr(present)] += 1
    return rows


def keys_of(decoded):
    return sorted(row[1] for row in rows_of(decoded).elements())


def mutate(rng, message):
    data = bytearray(message)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data))
        byte = rng.choice([rng.randrange(256), *b'\0\xff\x7f"\\,[]{} 1-e\xa1\xc0\xd7\x91'])
        data[at : at + rng.choice([0, 1, 1, 1, 2])] = rng.choice([[byte], [byte], [byte], []])
    return bytes(data)


class RefusedError(Exception):
    pass


def _need(condition, reason):
    if not condition:
        raise RefusedError(reason)


def _read(rule, reason, *arguments):
    try:
        return rule(*arguments)
    except ValueError:
        raise RefusedError(reason) from None


def _plain_rows(event, config):
    limits = config.limits
    key = _read(normal_key, "bad_key", event.get("key"), config.sketch.key_type)
    _need(key is not None, "no_key")
    _need(isinstance(key, int) or len(key) <= limits.key_size, "bad_key")
    sent = event.get("set")
    names = [_read(normal_text, "bad_set", n) for n in (sent if type(sent) is list else [sent])]
    _need(all(len(name.encode()) <= limits.name_size for name in names), "bad_set")
    _need(any(names), "no_set")
    heaviness = _read(weight, "bad_weight", event.get("weight"))
    stamp = _read(instant, "bad_time", event.get("time"), config.grid)
    seconds, time = (NOW, 0) if stamp == NO_TIME else divmod(stamp, 1024)
    _need(not config.time.retention or seconds >= NOW - config.time.retention, "too_old")
    _need(seconds <= NOW + config.time.max_future, "too_new")
    attrs = {} if event.get("attrs") is None else event["attrs"]
    _need(type(attrs) is dict, "bad_attribute")
    attrs = {n: _read(normal_attribute, "bad_attribute", v) for n, v in sorted(attrs.items())}
    attrs = {name: value for name, value in attrs.items() if value is not None}
    sizes = [len(value.encode()) for value in attrs.values() if type(value) is str]
    _need(max(sizes, default=0) <= limits.value_size, "bad_attribute")
    key = key if isinstance(key, int) else key.decode()
    return [(name, key, heaviness, moment(seconds, time), repr(attrs)) for name in names if name]


def plain_decode(events, config=DEFAULTS):
    """What `rows_of` should give for these events, and the rejections by reason."""
    rows, rejected = Counter(), Counter()
    for event in events:
        try:
            rows.update(_plain_rows(event, config))
        except RefusedError as refusal:
            rejected[str(refusal)] += 1
    return rows, dict(rejected)
