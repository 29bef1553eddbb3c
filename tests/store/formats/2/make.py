"""How the files in this folder were made. They are never made again.

It was run once, from the root of the repository, at the commit that last changed them:

    PYTHONPATH=. python tests/store/formats/2/make.py

`stopped` is the store of a daemon that got some events, erased a key and was stopped. It was then
started again, got a few more and was killed with SIGKILL, which left `killed`, whose last events
are only in the journal, and that only in the write-ahead log. `topic.msgpack` has the records that
a worker published for the first events. `recorded.json` has what that version answered.
"""

import json
import pickle
import random
import shutil
from pathlib import Path

import datasketches
import msgpack

from tests.support.broker import Broker
from tests.support.daemon import Daemon, until
from tests.support.streams import source
from vennd import Sketch, answer

HERE = Path(__file__).parent
CONFIG = '[sketch]\nk = 128\nsightings = 4\n[time]\ntimezone = "America/New_York"\n'
NOON = 1583082000  # on 1 March 2020
ERASED = "K7"
LIBRARY_QUERIES = [
    "count(a)",
    "weight(a)",
    "count(a & b)",
    "weight(a | b)",
    "count(a - b)",
    "jaccard(a, b)",
    'count(a where class = "bus")',
    "count(a) by class",
    "total(axles, a)",
    "count(repeated(2, a))",
]
QUERIES = [
    *LIBRARY_QUERIES,
    "count(small)",
    "count(small & a)",
    "count(theta & plain)",
    "count(each(*))",
    "count(a) during 2020-03-01..2020-03-03 every 1d",
    "count(a) during 2020-03-01T12",
    "count(a then b within 1h)",
    "count(a) by hour(time)",
    "sightings(small)",
    'count((a | b | small | plain) where key = "K7")',
]
FIELDS = ("sets", "time", "group", "estimate", "lower", "upper", "exact", "samples", "calibrated")


def sighting(draw, name, key, day):
    attrs = {"class": draw.choice(["bus", "taxi", "van"]), "axles": draw.choice([2, 3, 5, None])}
    time = NOON + day * 86400 + draw.randrange(3 * 3600_000) / 1000
    weight = draw.choice([1, 1, 2.5, 40])
    return {"set": name, "key": f"K{key}", "time": time, "weight": weight, "attrs": attrs}


def first_events():
    """Full panes with weights and without, an exact one, and a key that is past the cap."""
    draw = random.Random(1)
    keys = {"a": (0, 400, 500), "b": (200, 600, 400), "small": (0, 20, 30)}
    return [
        *(
            sighting(draw, name, draw.randrange(first, last), 0)
            for name, (first, last, count) in keys.items()
            for _ in range(count)
        ),
        *(sighting(draw, "small", key, 0) for key in [7, *[3] * 20]),
        *({"set": "plain", "key": f"K{key}", "time": NOON} for key in range(10, 500)),
    ]


def last_events():
    draw = random.Random(2)
    return [sighting(draw, name, key, 0) for name in "ab" for key in range(595, 615)]


def numbers(result):
    return [{f: row[f] for f in FIELDS if f in row} for row in result.get("rows", [result])]


def record(daemon):
    answers = {q: numbers(daemon.client.query(q)) for q in QUERIES}
    return {"digest": daemon.digest(), "answers": answers}


def keep(daemon, name):
    (HERE / name).mkdir()
    for file in ("store.sqlite", "store.sqlite-wal"):
        if (daemon.data_dir / file).exists():
            shutil.copy(daemon.data_dir / file, HERE / name)


def library_sketch(name):
    events = [event for event in first_events() if event["set"] == name]
    keys, weights = ([event[field] for event in events] for field in ("key", "weight"))
    attrs = {field: [event["attrs"][field] for event in events] for field in ("class", "axles")}
    return Sketch(keys, weights=weights, attrs=attrs, k=32)


def published():
    """The records of a worker that has read the first events."""
    with Broker() as broker:
        events, sketches = broker.create_topic(), broker.create_topic()
        broker.produce(events, [json.dumps(event).encode() for event in first_events()])
        role = f'[worker]\nsketch_topic = "{sketches}"\n' + source(broker, events, group="workers")
        with Daemon(CONFIG + role) as worker:
            worker.start()
            until(lambda: broker.committed("workers", events) == broker.end_offsets(events))
        return [each.value for each in broker.records(sketches)]


def main():
    recorded = {"config": CONFIG, "erased": {"set": "small", "key": ERASED, "time": NOON}}
    theta = datasketches.update_theta_sketch(5)
    for key in range(100, 400):
        theta.update(f"K{key}")
    with Daemon(CONFIG) as daemon:
        daemon.start().client.ingest(first_events())
        recorded["topic"] = daemon.digest()
        data = theta.compact().serialize()
        daemon.client.call("import_theta", set="theta[2020-03-01]", data=data)
        daemon.client.ingest([sighting(random.Random(key), "a", key, 1) for key in range(50)])
        daemon.client.erase([ERASED])
        recorded["stopped"] = record(daemon)
        daemon.stop()
        keep(daemon, "stopped")
        daemon.start().client.ingest(last_events())
        recorded["killed"] = record(daemon)
        daemon.run("export", HERE / "snapshot.msgpack", check=True)
        daemon.kill()
        keep(daemon, "killed")
    (HERE / "topic.msgpack").write_bytes(msgpack.packb(published()))
    sets = {name: library_sketch(name) for name in "ab"}
    (HERE / "a.sketch").write_bytes(sets["a"].to_bytes())
    (HERE / "b.pickle").write_bytes(pickle.dumps(sets["b"]))
    recorded["library"] = {q: numbers(answer(q, sets)) for q in LIBRARY_QUERIES}
    (HERE / "recorded.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    main()
