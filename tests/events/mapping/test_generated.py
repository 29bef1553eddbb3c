"""Seeded messages, built from known events, must give those events in every format and shape.

Each event is chosen first, and then scattered over an item, its message and its envelope. So what
is expected does not come from reading a path.
"""

import random
from collections import Counter

import pyarrow as pa
import pytest
from msgspec.structs import replace

from tests.events.plain import (
    DEFAULTS,
    NOW,
    as_arrow,
    as_json,
    as_msgpack,
    as_tight_json,
    mutate,
    plain_decode,
    rows_of,
)
from vennd.config import Fields
from vennd.events import REASONS, Decoder, Envelopes
from vennd.events.mapping import FieldMap

SITES = {
    "{@topic.1}": "topic",
    "{@key}": "key",
    "{@key.at.site}": "json key",
    "{@headers.site}": "header",
    "{at.site}": "field",
    "{path[1].site}": "index",
    "{path.1.site}": "index",
    "{heard.site}": "list",
}
KEYS = ["car.plate", "best.0", "best[0]", "{car.state}-{car.plate}"]
TIMES = [("seen", None), ("{day} {clock}", None), ("{dmy} {clock}", "%d/%m/%Y %H:%M:%S")]


class Producer:
    """Makes records of one random design, with the events that they stand for."""

    def __init__(self, rng):
        self.rng = rng
        self.each = rng.choice([None, None, "results", "data.results"])
        self.site, self.key = rng.choice(list(SITES)), rng.choice(KEYS)
        self.time, pattern = rng.choice(TIMES)
        self.filtered = rng.random() < 0.5
        self.named_attrs = rng.random() < 0.5
        self.fields = Fields(
            set=(f"at/{self.site}", "all")[: rng.choice([1, 2])],
            key=self.key,
            time=self.time,
            time_format=pattern,
            weight="kg",
            attrs=("class",) if self.named_attrs else None,
            each=self.each,
            missing=("-", -1),
            only={"type": ["end", 7]} if self.filtered else None,
        )
        self.events, self.skipped = [], 0

    def envelope(self, site):
        keys = {"key": site.encode(), "json key": as_json({"at": {"site": site}})}
        headers = [("other", None), ("site", b"stale"), ("site", site.encode())]
        return f"cameras/{site}/plates", keys.get(SITES[self.site], b"\xff"), headers

    def record(self, envelope_site):
        rng, where = self.rng, SITES[self.site]
        sites = [envelope_site]
        if where in ("field", "index", "list"):
            sites = rng.sample("pqrs", rng.randrange(1, 4) if where == "list" else 1)
        shared_class = rng.choice(["van", "-", None])
        record = {
            "at": {"site": sites[0]},
            "path": [{"site": "first"}, {"site": sites[0]}],
            "heard": [{"site": "-"}, *({"site": site} for site in sites), {"site": None}],
            "class": shared_class,
            "attrs": {"class": shared_class},
        }
        if not self.each:
            return record | self.item(sites, shared_class, own_class=None)
        classes = [rng.choice([None, "bus"]) for _ in range(rng.choice([0, 1, 1, 2, 12]))]
        items = [
            self.item(sites, shared_class, own) | {"class": own, "attrs": own and {"class": own}}
            for own in classes
        ]
        return record | (
            {"results": items} if self.each == "results" else {"data": {"results": items}}
        )

    def item(self, sites, shared_class, own_class):
        rng = self.rng
        plate = rng.choice([f"P{rng.randrange(999)}"] * 12 + ["-", None, " é ", "x" * 70])
        day, second = rng.randrange(1, 29), rng.randrange(60)
        kg, kind = rng.choice([2, 3, -1, None]), rng.choice(["end", "end", "7", "new", None])
        key = None if plate in ("-", None) else plate.strip()
        van = own_class or (shared_class if shared_class != "-" else None)
        if self.filtered and kind not in ("end", "7"):
            self.skipped += 1
        else:
            self.events.append(
                {
                    "set": [f"at/{site}" for site in sites] + list(self.fields.set[1:]),
                    "key": key and (f"NY-{key}" if "{" in self.key else key),
                    "weight": None if kg == -1 else kg,
                    "time": f"2026-06-{day:02}T09:30:{second:02}",
                    "attrs": {"class": van},
                }
            )
        return {
            "car": {"state": "NY", "plate": plate},
            "best": [plate, "runner-up"],
            "seen": f"2026-06-{day:02} 09:30:{second:02}",
            "day": f"2026-06-{day:02}",
            "dmy": f"{day}/6/2026",
            "clock": f"09:30:{second:02}",
            "kg": kg,
            "type": kind,
        }


def as_arrow_rows(records):
    return as_arrow(pa.Table.from_struct_array(pa.array(records)), rows=3)


def as_columns(records):
    """JSON columns, in which the maps on the way to the key hold columns too."""
    columns = {name: [record[name] for record in records] for name in records[0]}
    return columns | {"car": {"state": "NY", "plate": [r["car"]["plate"] for r in records]}}


def traffic(seed):
    rng = random.Random(seed)
    producer = Producer(rng)
    shapes = ["single", "single", "list", "parsed", "arrow"]
    shape = rng.choice(shapes + ["columns"] * 3 * (not producer.each and "car" in producer.key))
    encode, messages, envelopes = rng.choice([as_json, as_tight_json, as_msgpack]), [], []
    for _ in range(rng.choice([3, 150]) if shape == "single" else 4):
        site = rng.choice("abc")
        records = [producer.record(site) for _ in range(1 if shape == "single" else 7)]
        envelopes.append(producer.envelope(site))
        if shape in ("parsed", "arrow"):
            messages.append(records if shape == "parsed" else as_arrow_rows(records))
        else:
            shaped = {"single": records[0], "list": records}.get(shape) or as_columns(records)
            messages.append(encode(shaped))
    return producer, messages, Envelopes(*zip(*envelopes, strict=True))


def check_events(seed):
    producer, messages, envelopes = traffic(seed)
    decoded = Decoder(DEFAULTS, fields=producer.fields).decode(messages, NOW, None, envelopes)
    rows, rejected = plain_decode(producer.events)
    assert (rows_of(decoded), decoded.rejected) == (rows, rejected), (seed, producer.fields)
    assert decoded.skipped == producer.skipped
    assert decoded.accepted == len(producer.events) - sum(rejected.values())


def check_damage(seed):
    """A damaged message or envelope costs no other its events, and every one is accounted for."""
    producer, messages, envelopes = traffic(seed)
    rng, decoder = random.Random(seed), Decoder(DEFAULTS, fields=producer.fields)
    messages = [m if isinstance(m, bytes) else as_json(m) for m in messages[:4]]
    topics, keys, headers = (list(part[:4]) for part in envelopes)
    others = decoder.decode(messages[1:], NOW, None, Envelopes(topics[1:], keys[1:], headers[1:]))
    for _ in range(4):
        damaged = [mutate(rng, messages[0]), *messages[1:]]
        key = mutate(rng, b'{"at": {"site": "a"}}')
        odd = Envelopes(["", *topics[1:]], [key, *keys[1:]], [[], *headers[1:]])
        decoded = decoder.decode(damaged, NOW, None, odd)
        assert not rows_of(others) - rows_of(decoded), seed
        assert set(decoded.rejected) <= set(REASONS)
        assert all(each.detail.isprintable() for each in decoded.rejections), seed


def random_value(rng, depth):
    kind = rng.randrange(8 if depth else 5)
    if kind < 5:
        return rng.choice([None, True, 0, 1.5, 2.0**60, "", "a", "-", "\udcff", "x" * 99, NOW])
    if kind == 5:
        return [random_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    return random_map(rng, depth - 1)


def random_map(rng, depth):
    names = rng.sample(["a", "b", "0", "a.b", "a[0]", "@key", "attrs"], rng.randrange(5))
    return {name: random_value(rng, depth) for name in names}


def random_path(rng):
    rest = rng.choices([".a", ".b", ".0", "[0]", "[1]", "."], k=rng.choice([0, 0, 1, 1, 2]))
    return rng.choice(["a", "a", "b", "b", "0", "@key", "@topic", "@headers"]) + "".join(rest)


def check_any_shape(seed):
    """Whatever the paths meet, messages give the same together as they do one at a time."""
    rng = random.Random(seed)

    def part():
        path = random_path(rng)
        return rng.choice([path, path, f"{{{path}}}-{{{random_path(rng)}}}"])

    fields = Fields(
        set=rng.choice(["s", f"{{{random_path(rng)}}}", f"{{{random_path(rng)}}}/{{b}}"]),
        key=part(),
        time=rng.choice([None, None, part()]),
        weight=rng.choice([None, None, random_path(rng)]),
        attrs=rng.choice([None, (), (random_path(rng),)]),
        each=rng.choice([None, random_path(rng)]),
        missing=rng.choice([(), ("-", 0)]),
        only=rng.choice([None, None, {random_path(rng): ["a", "", 1.5]}]),
    )
    if rng.random() < 0.3:
        used = rng.choice([*(fields.attrs or ()), *FieldMap(fields).set_paths, fields.key])
        fields = replace(fields, forms={used: rng.choice(["ip", "mac", "uuid"])})
    documents = [rng.choice([random_map, random_map, random_value])(rng, 3) for _ in range(12)]
    messages = [rng.choice([as_json, as_msgpack])(document) for document in documents]
    keys = [rng.choice([None, b"k", as_json(random_value(rng, 2))]) for _ in messages]
    envelopes = Envelopes(["a/b"] * 12, keys, [[("a", b"h"), ("b", None)]] * 12)
    decoder = Decoder(DEFAULTS, fields=fields)
    alone = [
        decoder.decode([message], NOW, None, envelopes.slice(slice(at, at + 1)))
        for at, message in enumerate(messages)
    ]
    repeats = rng.choice([1, 1, 12])  # enough for the fast paths
    repeated = Envelopes(*(part * repeats for part in envelopes))
    together = decoder.decode(messages * repeats, NOW, None, repeated)
    assert rows_of(together) == sum(map(rows_of, alone * repeats), Counter()), seed
    assert together.rejected == sum((Counter(d.rejected) for d in alone * repeats), Counter()), seed
    assert together.skipped == repeats * sum(each.skipped for each in alone), seed


@pytest.mark.parametrize(
    ("check", "seeds"),
    [
        (check_events, range(80)),
        (check_damage, range(25)),
        (check_any_shape, range(60)),
        pytest.param(check_events, range(80, 2000), marks=pytest.mark.soak),
        pytest.param(check_damage, range(25, 1000), marks=pytest.mark.soak),
        pytest.param(check_any_shape, range(60, 3000), marks=pytest.mark.soak),
    ],
)
def test_seeded_messages(check, seeds):
    for seed in seeds:
        check(seed)
