"""docs/cookbook.md: each query is put to a daemon, and compared with SQL on the raw events."""

import json
import random
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

PAGE = (Path(__file__).parents[1] / "docs/cookbook.md").read_text("utf-8")
QUERIES = "".join(re.findall(r"(?ms)^```query\n(.*?)^```", PAGE)).splitlines()
MONDAY = datetime(2026, 3, 2, tzinfo=UTC)  # the start of week 10
MINUTE, HOUR, DAY = 60, 3600, 86400


def event(name, key, seconds, **attrs):
    time = (MONDAY + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")
    return {"set": name, "key": key, "time": time, "attrs": attrs}


def traffic(draw):
    """Some vehicles drive north, some stop on the way, and cameras miss a tenth of the plates."""
    for _ in range(6000):
        plate = draw.randrange(900)
        kind, time = ("car", "van", "truck")[plate % 3], draw.uniform(-DAY, 8 * DAY)
        route = [
            draw.choice(["north/bridge", "north/ring"]),
            draw.choice(["south/tunnel", "south/port"]),
        ]
        for camera in route if draw.random() < 0.8 else reversed(route):
            if draw.random() < 0.9:
                yield event(camera, f"CAR{plate}", time, **{"class": kind})
            time += draw.lognormvariate(7.2, 0.7)


def flows(draw):
    """Most addresses use a port or two. Some scan in a burst, and some keep trying SSH."""
    for number in range(400):
        address, start = f"10.0.{number % 7}.{number // 7}", draw.uniform(0.9 * DAY, 2.1 * DAY)
        if number % 10 == 0:
            ports, span = draw.sample(range(16, 30), draw.randint(7, 14)), 3 * MINUTE
        elif number % 10 == 1:
            ports, span = [22] * draw.randint(15, 25), HOUR
        else:
            ports, span = draw.choices([443, 443, 80, 22], k=draw.randint(1, 8)), 6 * HOUR
        for port in ports:
            size = round(draw.lognormvariate(8, 1.5))
            yield event(f"port/{port}", address, start + draw.uniform(0, span), bytes=size)


def visits(draw):
    """Users join over three weeks, and leave. Not all take the steps in order, or in time."""
    for user in range(700):
        time = draw.uniform(0, 21 * DAY)
        while draw.random() < 0.75:
            for step, chance, pause in (("view", 0.9, HOUR), ("cart", 0.6, DAY), ("buy", 0.5, DAY)):
                if draw.random() < chance:
                    platform = draw.choice(["ios", "android", "web"])
                    yield event(f"app/{step}", f"user-{user}", time, platform=platform)
                time += draw.uniform(-0.1, 1.4) * pause
            time += draw.expovariate(1 / (3 * DAY))


# In the SQL, `ev(GLOB, FIRST, DAYS)` has the events of those sets for some days from FIRST, and
# `spans(FIRST, STEP, COUNT)` has the starts of rows. A result is a row's labels, then its answer.
MACROS = """
CREATE MACRO ev(pattern, first, days) AS TABLE FROM events WHERE name GLOB pattern
    AND time >= first::TIMESTAMP AND time < first::TIMESTAMP + to_days(days);
CREATE MACRO spans(first, step, count) AS TABLE
    SELECT first::TIMESTAMP + n::INT * step::INTERVAL AS start FROM range(count) AS numbers(n);
CREATE MACRO network(key) AS regexp_replace(key, '[0-9]+$', '0/24');
CREATE MACRO follows(earlier, later, most) AS earlier < later AND later <= earlier + most::INTERVAL;
CREATE MACRO journeys(origin, destination, first, days) AS TABLE
    SELECT b.time, b.class, epoch(b.time - max(a.time)) AS seconds
    FROM ev(origin, first, days) a JOIN ev(destination, first, days) b
    ON a.key = b.key AND follows(a.time, b.time, '1 hour') GROUP BY b.name, b.key, b.time, b.class;
CREATE VIEW scanners AS
    SELECT key FROM ev('port/*', '2026-03-03', 1) GROUP BY key HAVING count(DISTINCT name) >= 10;
CREATE VIEW active AS SELECT DISTINCT key, time::DATE AS day FROM events WHERE name GLOB 'app/*';
CREATE VIEW joined AS SELECT key, min(day) AS day FROM active GROUP BY key;
CREATE VIEW viewed AS FROM ev('app/view', '2026-03-09', 7);
CREATE VIEW carted AS SELECT b.* FROM viewed a JOIN ev('app/cart', '2026-03-09', 7) b
    ON a.key = b.key AND follows(a.time, b.time, '1 hour');
CREATE VIEW bought AS SELECT b.* FROM carted a JOIN ev('app/buy', '2026-03-09', 7) b
    ON a.key = b.key AND follows(a.time, b.time, '1 day');
"""
SQL = (  # in the order of the page
    """SELECT count(DISTINCT key) FROM ev('north/bridge', '2026-03-02', 5)
    WHERE time::TIME >= '07:00' AND time::TIME < '09:00'""",
    """SELECT a.name, b.name, count(DISTINCT a.key)
    FROM ev('north/*', '2026-03-03', 1) a JOIN ev('south/*', '2026-03-03', 1) b
    ON a.key = b.key AND follows(a.time, b.time, '1 hour') GROUP BY ALL""",
    """SELECT start, median(seconds) FROM spans('2026-03-03 07:00:00', '30 minutes', 6)
    LEFT JOIN journeys('north/bridge', 'south/tunnel', '2026-03-03 07:00:00', 1)
    ON time_bucket(INTERVAL 30 MINUTE, time) = start GROUP BY ALL""",
    """SELECT class, quantile_cont(seconds, 0.9)
    FROM journeys('north/*', 'south/*', '2026-03-02', 7) GROUP BY ALL""",
    "SELECT count(*) FROM scanners",
    "SELECT network(key), count(*) FROM scanners GROUP BY ALL",
    """SELECT count(*)
    FROM (SELECT key FROM ev('port/22', '2026-03-03', 1) GROUP BY key HAVING count(*) >= 20)""",
    """SELECT count(DISTINCT a.key)
    FROM ev('port/23', '2026-03-03', 1) a JOIN ev('port/22', '2026-03-03', 1) b
    ON a.key = b.key AND follows(a.time, b.time, '1 minute')""",
    """SELECT network(key), sum(bytes) FROM ev('port/*', '2026-03-03', 1)
    GROUP BY ALL ORDER BY 2 DESC LIMIT 3""",
    """SELECT time_bucket(INTERVAL 6 HOUR, time), sum(bytes) FROM ev('port/443', '2026-03-03', 1)
    WHERE key GLOB '10.0.[0-3].*' GROUP BY ALL""",
    "SELECT start, count(*) FROM spans('2026-03-09', '1 day', 7) JOIN active ON day = start"
    " GROUP BY ALL",
    """SELECT start, count(DISTINCT key) FROM spans('2026-03-09', '1 day', 7)
    JOIN active ON start::DATE - day BETWEEN 0 AND 6 GROUP BY ALL""",
    "SELECT start, count(*) FROM spans('2026-03-09', '1 day', 7) JOIN joined ON day = start"
    " GROUP BY ALL",
    """SELECT start, count(DISTINCT b.key) / count(DISTINCT a.key)
    FROM spans('2026-03-09', '7 days', 2) JOIN active a ON start::DATE - a.day BETWEEN 1 AND 7
    LEFT JOIN active b ON a.key = b.key AND date_trunc('week', b.day) = start GROUP BY ALL""",
    """SELECT start, count(DISTINCT b.key) / count(DISTINCT a.key)
    FROM spans('2026-03-09', '1 day', 3) JOIN joined a ON a.day = start
    LEFT JOIN active b ON a.key = b.key AND b.day - a.day BETWEEN 1 AND 7 GROUP BY ALL""",
    "SELECT count(DISTINCT key) FROM viewed",
    "SELECT count(DISTINCT key) FROM carted",
    "SELECT count(DISTINCT key) FROM bought",
    "SELECT count(DISTINCT key) / (SELECT count(DISTINCT key) FROM viewed) FROM bought",
    "SELECT platform, count(DISTINCT key) FROM bought GROUP BY ALL",
)


@pytest.fixture(scope="module")
def events():
    draw = random.Random(1)
    examples = map(json.loads, re.findall(r"(?ms)^```json\n(.*?)^```", PAGE))
    events = [*examples, *traffic(draw), *flows(draw), *visits(draw)]
    draw.shuffle(events)
    return events


@pytest.fixture(scope="module")
def client(shared_daemon, events):
    for sent in (events, events[::10]):  # some are delivered twice
        assert shared_daemon.client.ingest(sent) == {"accepted": len(sent), "rejected": {}}
    return shared_daemon.client


@pytest.fixture(scope="module")
def database(events):
    columns = {
        "name": [each["set"] for each in events],
        "key": [each["key"] for each in events],
        "time": [utc(each["time"]) for each in events],
    }
    for name in ("class", "bytes", "platform"):
        columns[name] = [each["attrs"].get(name) for each in events]
    with duckdb.connect() as database:
        database.from_arrow(pa.table(columns)).create("events")
        yield database.execute(MACROS)


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=None)


def labels(row):
    time = [utc(row["time"])] if "time" in row else []
    return (*row.get("sets", ()), *time, *([row["group"]] if "group" in row else []))


@pytest.mark.parametrize(("query", "sql"), list(zip(QUERIES, SQL, strict=True)), ids=QUERIES)
def test_a_recipe_gives_what_sql_does(client, database, query, sql):
    truth = {tuple(row[:-1]): row[-1] for row in database.execute(sql).fetchall()}
    assert any(truth.values())
    result = client.query(query, now="2026-04-01")
    rows = result.get("rows", [result])
    assert {labels(row): row["estimate"] for row in rows} == pytest.approx(truth, abs=1e-6)
    for row in rows:
        assert row["estimate"] is None or (row["exact"] and not row["warnings"])
    assert not result["warnings"]
