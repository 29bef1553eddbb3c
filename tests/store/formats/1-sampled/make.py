"""How the files in this folder were made. They are never made again.

It was run once, from the root of the repository, with the source of commit fb7c1f1 on the path:

    PYTHONPATH=CHECKOUT/daemon:. python tests/store/formats/1-sampled/make.py

`stopped` is the store of a daemon that got the first half of the events and was stopped. It was
then started again, got the second half and was killed with SIGKILL, which left `killed`, whose
second half is only in the write-ahead log. `recorded.json` has what that version answered.
"""

import json
import pickle
import random
import shutil
from pathlib import Path

import datasketches

from tests.support.daemon import Daemon
from vennd import Sketch, answer

HERE = Path(__file__).parent
CONFIG = '[sketch]\nk = 32\nranks = "exponential"\n[time]\ntimezone = "America/New_York"\n'
LIBRARY_QUERIES = [
    "count(a)",
    "weight(a)",
    "count(a & b)",
    "weight(a | b)",
    "count(a - b)",
    "jaccard(a, b)",
    'weight(a where class = "bus")',
    "count(a) by class",
    "sum(axles, a & b)",
]
QUERIES = [
    *LIBRARY_QUERIES,
    *(
        f"{measure} during 2020-03-01 using {estimator}"
        for measure in ("weight(a | b)", "weight(a & b)", "count(a & b)", "jaccard(a, b)")
        for estimator in ("perkey", "union", "scs", "lcs")
        if estimator != "lcs" or "|" in measure
    ),
    "count(small)",
    "weight(small) by class",
    "count(small & a)",
    "count(small - a)",
    "count(theta)",
    "count(theta & plain)",
    "count(plain | theta)",
    "count(*)",
    "count(each(*))",
    "count(a) during 2020-03-01..2020-03-03 every 1d",
    "count(atleast(2, a, b, plain))",
    "count(a & b where axles > 2)",
    "count(a where axles is null)",
    "count(a where weight > 5)",
    "avg(axles, a)",
    "share(a given b)",
    "hamming(a, b)",
    "overlap(a, b)",
]
FIELDS = ("sets", "time", "group", "region", "estimate", "lower", "upper", "exact", "samples")


def traits(key):
    rng = random.Random(key)
    attrs = {"class": rng.choice(["bus", "taxi", "van"]), "axles": rng.choice([2, 3, 5, None])}
    return {"weight": round(rng.lognormvariate(0, 1.2), 2) + 0.01, "attrs": attrs}


def events(day):
    rng, time = random.Random(day), f"2020-03-0{day}T12:00:00"
    sizes = {"a": (0, 200, 120), "b": (80, 280, 120), "small": (0, 200, 9)}
    weighted = [
        {"set": name, "key": f"K{key}", "time": time, **traits(key)}
        for name, (first, last, count) in sizes.items()
        for key in rng.sample(range(first, last), count)
    ]
    return [*weighted, *({"set": "plain", "key": f"K{key}", "time": time} for key in range(150))]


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


def library_sketch(keys):
    found = [traits(key) for key in keys]
    attrs = {name: [each["attrs"][name] for each in found] for name in ("class", "axles")}
    weights = [each["weight"] for each in found]
    return Sketch([f"K{key}" for key in keys], weights=weights, attrs=attrs, k=32)


def main():
    recorded = {"config": CONFIG}
    theta = datasketches.update_theta_sketch(5)
    for key in range(100, 400):
        theta.update(f"K{key}")
    with Daemon(CONFIG) as daemon:
        daemon.start().client.ingest(events(1))
        data = theta.compact().serialize()
        daemon.client.call("import_theta", set="theta[2020-03-01]", data=data)
        recorded["stopped"] = record(daemon)
        daemon.stop()
        keep(daemon, "stopped")
        daemon.start().client.ingest(events(2))
        recorded["killed"] = record(daemon)
        daemon.run("export", HERE / "snapshot.msgpack", check=True)
        daemon.kill()
        keep(daemon, "killed")
    sets = {"a": library_sketch(range(200)), "b": library_sketch(range(80, 280))}
    (HERE / "a.sketch").write_bytes(sets["a"].to_bytes())
    (HERE / "b.pickle").write_bytes(pickle.dumps(sets["b"]))
    recorded["library"] = {q: numbers(answer(q, sets)) for q in LIBRARY_QUERIES}
    (HERE / "recorded.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    main()
