"""Streams of events, in each shape of message."""

import json
import random
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import msgspec
import numpy as np
import pyarrow as pa

from vennd.client.blocking import pipeline

COLUMN_ROWS = 2000
ARROW_ROWS = 2**16  # the most that fit Kafka's default record limit, as a power of two
DAY = 86400
NEW_YEAR = 1735689600  # of 2025

PLATE_FIELDS = {
    "set": "cam/{camera}",
    "key": "plate",
    "time": "seen_at",
    "weight": "weight",
    "attrs": ["class"],
}

_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)


@dataclass(frozen=True)
class Workload:
    """Each of `sets` sees `keys` distinct keys once, in one random order over all sets."""

    sets: int
    keys: int

    @property
    def events(self):
        return self.sets * self.keys

    @property
    def names(self):
        return [set_name(number) for number in range(self.sets)]

    def records(self):
        for names, keys in self._text_columns():
            for name, key in zip(names, keys, strict=True):
                yield msgspec.msgpack.encode({"set": name, "key": key})

    def columns(self):
        return map(msgspec.msgpack.encode, self.messages())

    def messages(self):
        return ({"set": names, "key": keys} for names, keys in self._text_columns())

    def arrow(self):
        return map(arrow_message, self.tables())

    def tables(self):
        """With integer keys."""
        names = pa.array(self.names)
        for sets, keys in self._numbers(ARROW_ROWS):
            column = pa.DictionaryArray.from_arrays(sets.astype(np.int32), names)
            yield pa.table({"set": column, "key": keys})

    def _numbers(self, rows):
        order = np.random.default_rng(1).permutation(self.events)
        for at in range(0, self.events, rows):
            keys, sets = np.divmod(order[at : at + rows] % (self.sets * self.keys), self.sets)
            yield sets, keys + 1000 * sets

    def _text_columns(self):
        names = np.array(self.names, object)
        for sets, keys in self._numbers(COLUMN_ROWS):
            yield names[sets].tolist(), text_keys(keys).astype("U8").tolist()


@dataclass(frozen=True)
class Recurring(Workload):
    """The same, but each key is seen `visits` times, and every record has a time of its own."""

    visits: int

    @property
    def events(self):
        return self.sets * self.keys * self.visits

    def records(self):
        apart = DAY * 1000 // self.events  # milliseconds, so that all are in one pane
        rows = (row for columns in self._text_columns() for row in zip(*columns, strict=True))
        for number, (name, key) in enumerate(rows):
            time = NEW_YEAR * 1000 + number * apart
            yield msgspec.msgpack.encode({"set": name, "key": key, "time": time})


@dataclass(frozen=True)
class PlateReads(Workload):
    """The same in JSON as a plate reader writes it, spread over a day. `PLATE_FIELDS` reads it."""

    def regular(self):
        return (json.dumps(read).encode() for read in self._reads())

    def irregular(self):
        """With a list of varying length and an escaped URL, in fields that nobody reads."""
        draw = random.Random(2)
        for read in self._reads():
            read["scores"] = [draw.randrange(100) / 100 for _ in range(draw.randrange(5))]
            read["image"] = f"https://images.example/{read['camera']}/{read['plate']}.jpg"
            yield json.dumps(read).replace("/", "\\/").encode()

    def _reads(self):
        draw, apart = random.Random(1), timedelta(days=1) / (self.events + 1)
        seen = datetime.fromtimestamp(NEW_YEAR, timezone(timedelta(hours=-5)))
        for names, keys in self._text_columns():
            for name, key in zip(names, keys, strict=True):
                yield {
                    "camera": name.removeprefix("cam/"),
                    "plate": key,
                    "seen_at": seen.isoformat(timespec="milliseconds"),
                    "weight": draw.randrange(8, 400) / 10,
                    "class": draw.choice(("car", "taxi", "truck", "bus")),
                    "speed": draw.randrange(50, 900) / 10,
                }
                seen += apart


STEADY = Workload(100, 200_000)
RECURRING = Recurring(100, 20_000, 10)
REALISTIC = PlateReads(20, 100_000)
KEPT = Workload(10_000, 500)


def set_name(number):
    return f"cam/{number}"


def text_keys(numbers):
    """Eight characters for each number below 2**32."""
    return _DIGITS[(numbers[:, None] >> np.arange(28, -1, -4)) & 15].view("S8").ravel()


def arrow_message(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


def pane_table(name, day, numbers, **columns):
    """One pane's events, with text keys."""
    rows = len(numbers)
    return pa.table(
        {
            "set": pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), [name]),
            "key": pa.array(text_keys(numbers)).cast(pa.string()),
            "time": np.full(rows, NEW_YEAR + day * DAY),
            **columns,
        }
    )


def send(daemon, messages):
    """Over the socket, without waiting for each receipt. Gives the number accepted."""
    accepted = 0
    for receipt in pipeline(daemon.client, "ingest", ({"events": each} for each in messages)):
        assert not receipt["rejected"], receipt
        accepted += receipt["accepted"]
    return accepted
