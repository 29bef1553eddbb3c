"""Random queries over untidy sightings, each with its true answer from DuckDB on the raw events.

Weights, attributes and times vary within and between panes, and the clocks change on the second
day. Each expression is translated to the SQL for the sightings that it stands for, so the oracle
knows nothing of samples, panes or caps.
"""

from collections import Counter, defaultdict
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import duckdb
import pyarrow as pa

from tests.query.memory import MemoryView
from vennd.grid import DAY, Grid

SIZES = {"a": 60, "b": 40, "c/1": 12, "c/2": 4}  # the keys that a set may see in a day
ZONE = ZoneInfo("America/New_York")
SPRING, AUTUMN = datetime(2013, 3, 9), datetime(2013, 11, 2)
_COLUMNS = ["name", "key", "time", "weight", "kind", "lane", "speed", "hour", "weekday"]
_FIELDS = {"hour(time)": "hour", "weekday(time)": "weekday"}


def _ms(wall):
    return int(wall.replace(tzinfo=ZONE).timestamp() * 1000)


class World:
    """`kind` never varies for a key, and `lane` and `speed` do. A few keys are seen very often."""

    days = 3

    def __init__(self, chance, first_day):
        self.chance, self._first, self._tables = chance, first_day, 0
        self.events = sorted(set(self._events()), key=repr)
        self._database = duckdb.connect(config={"threads": 1})
        table = pa.table(dict(zip(_COLUMNS, zip(*self.events, strict=True), strict=True)))
        self._database.from_arrow(table).create("events")

    def _events(self):
        chance = self.chance
        for name, size in SIZES.items():
            for day in range(self.days):
                start, end = (_ms(self._first + timedelta(days=day + n)) for n in (0, 1))
                for key in chance.sample(range(size + 10), chance.randint(size // 2, size)):
                    steady = key % 3 == 0
                    for _ in range(chance.choice([1, 1, 2, 3, 12 if key < 8 else 1])):
                        weight = 2.0 if steady else chance.choice([1.0, 1.0, 2.0, 50.0])
                        lane = "in" if steady else chance.choice(["in", "out", "side", None])
                        speed = None if key % 7 == 0 else chance.choice([10, 20, 35, -5, None])
                        time = chance.randrange(start, end, 1_800_000) + chance.choice([0, 0, 1])
                        local = datetime.fromtimestamp(time // 1000, ZONE)
                        kind, clock = (
                            [None, "bus", "car", "van"][key % 4],
                            (local.hour, local.isoweekday()),
                        )
                        yield name, f"k{key}", time, weight, kind, lane, speed, *clock

    def view(self, sampling):
        view, panes = MemoryView(sampling, Grid(DAY, ZONE.key)), defaultdict(list)
        for name, key, time, weight, kind, lane, speed, *_ in self.events:
            period = view.grid.floor(time // 1000)
            attrs = {"kind": kind, "lane": lane, "speed": speed}
            panes[name, period].append((key, weight, attrs, 1 + time - 1000 * period))
        for (name, period), sightings in panes.items():
            view.add_sightings(name, sightings, period)
        return view

    def table(self, sql):
        self._tables += 1
        self._database.execute(f"create table t{self._tables} as {sql}")
        return f"t{self._tables}"

    def rows(self, sql):
        return self._database.execute(sql).fetchall()

    def window(self):
        """Whole days, or hours that cut panes. The clock neither skips nor repeats these hours."""
        chance = self.chance
        if chance.random() < 0.6:
            first, last = (
                self._first + timedelta(days=d)
                for d in sorted(chance.choices(range(self.days), k=2))
            )
            text, end = f"{first:%Y-%m-%d}..{last:%Y-%m-%d}", last + timedelta(days=1)
        else:
            hours = [24 * day + hour for day in range(self.days) for hour in (4, 9, 17, 22)]
            first, last = (
                self._first + timedelta(hours=h) for h in sorted(chance.choices(hours, k=2))
            )
            text, end = f"{first:%Y-%m-%dT%H}..{last:%Y-%m-%dT%H}", last + timedelta(hours=1)
        return text, f"time >= {_ms(first)} and time < {_ms(end)}"

    def condition(self, depth):
        """The text of a condition, and its SQL."""
        chance = self.chance
        if depth:
            (a, x), (b, y) = (self.condition(chance.randrange(depth)) for _ in "ab")
            form = chance.choice(["not ({0})", "({0} and {1})", "({0} or {1})"])
            return form.format(a, b), form.format(x, y)
        order, no = chance.choice(["=", "!=", "<", "<=", ">", ">="]), chance.choice(["", "not "])
        field = chance.choice(["kind", "lane", "speed"])
        text = chance.choice(
            [
                f"speed {order} {chance.choice([10, 20, 30])}",
                f'lane {order} "{chance.choice(["in", "out"])}"',
                f'lane {no}in ("in", "side")',
                f'lane {no}like "%i%"',
                f'kind {order} "car"',
                f'key {no}like "k1%"',
                f"weight {order} 2",
                f"{field} is {no}null",
                chance.choice(
                    [f"hour(time) {order} {chance.choice([1, 3, 12])}", f"weekday(time) {order} 6"]
                ),
            ]
        )
        if text.endswith("null"):
            return text, f"({no}count({field}) over (partition by key) = 0)"
        sql = text.replace('"', "'").replace("(time)", "")
        return text, sql.replace("weight", "max(weight) over (partition by key)")

    def expression(self, depth):
        """The text of an expression, and the table of its sightings."""
        chance = self.chance
        if not depth:
            name, (window, during) = chance.choice([*SIZES, "c/*"]), self.window()
            return f"{name}[{window}]", self.table(
                f"from events where name glob '{name}' and {during}"
            )
        form = chance.choice(["|", "&", "-", "where", "where", "atleast", "then", "repeated"])
        if form == "then":
            text, gaps = self.journeys(depth)
            return f"({text})", self.table(f"select * exclude (gap) from {gaps}")
        count = {"where": 1, "repeated": 1, "atleast": 3}.get(form, 2)
        texts, tables = zip(
            *(self.expression(chance.randrange(depth)) for _ in range(count)), strict=True
        )
        if form == "where":
            text, sql = self.condition(chance.randrange(3))
            sql = f"from {tables[0]} qualify count(*) over () > 0 and {sql}"
            return f"({texts[0]} where {text})", self.table(sql)
        if form == "repeated":
            least = chance.choice([2, 3, 9])
            sql = f"from {tables[0]} qualify count(*) over (partition by key) >= {least}"
            return f"repeated({least}, {texts[0]})", self.table(sql)
        if form == "-":
            sql = f"from {tables[0]} where key not in (select key from {tables[1]})"
        else:
            united = " union ".join(f"from {table}" for table in tables)
            times = " + ".join(f"(key in (select key from {table}))::int" for table in tables)
            sql = f"from ({united}) where {times} >= {1 if form == '|' else 2}"
        text = f"atleast(2, {', '.join(texts)})" if form == "atleast" else f" {form} ".join(texts)
        return f"({text})", self.table(sql)

    def journeys(self, depth):
        """The text of a `then`, and its sightings, each with the time since the one before."""
        (a, x), (b, y) = (self.expression(self.chance.randrange(depth)) for _ in "ab")
        minutes = self.chance.choice([30, 240, 1500, None])
        latest = f"(select max(time) from {x} a where a.key = b.key and a.time < b.time)"
        longest = 60_000 * (minutes or 10**6)
        sql = f"from (select *, time - {latest} as gap from {y} b) where gap <= {longest}"
        return f"{a} then {b}" + (f" within {minutes}m" if minutes else ""), self.table(sql)

    def argument(self):
        return self.expression(self.chance.randrange(4))

    def measure(self, names):
        return self.chance.choice([*names, "count", "count"])

    def questions(self):
        """As `question`, with the answers under the day of their rows, which is None."""
        text, by, truth = self.question()
        return text, by, {None: truth}

    def question(self):
        """A query, whether it is grouped, and its true answer for each label."""
        chance = self.chance
        (a, x), (b, y) = (self.argument() for _ in "ab")
        forms = {
            "count": f"count({a})",
            "weight": f"weight({a})",
            "sum": f"sum(speed, {a})",
            "avg": f"avg(speed, {a})",
            "jaccard": f"jaccard({a}, {b})",
            "hamming": f"hamming({a}, {b})",
            "share": f"share({a} given {b})",
            "unweighted": f"share({a} given {b}) unweighted",
            "overlap": f"overlap({a}, {b})",
            "sightings": f"sightings({a})",
            "total": f"total(speed, {a})",
            "bytes": f"total(weight, {a})",
            "travel": None,
        }
        measure = self.measure(forms)
        if measure == "overlap":
            inside = ", ".join(f"key in (select key from {table})" for table in (x, y))
            found = Counter(
                self.rows(f"select {inside} from (select key from {x} union select key from {y})")
            )
            return (
                forms[measure],
                False,
                dict(enumerate(found[r] for r in [(1, 0), (0, 1), (1, 1)])),
            )
        if measure == "travel":
            a, x = self.journeys(2)
            forms[measure] = f"travel({a}, 0.75)"
        fields = ["kind", "lane", "speed", "hour(time)", "key"]
        by = chance.sample(fields, chance.choice([0, 0, 1, 1, 2]))
        text = forms[measure] + (f" by {', '.join(by)}" if by else "")
        return text, bool(by), self._truths(measure, x, y, [_FIELDS.get(f, f) for f in by])

    def _truths(self, measure, x, y, by):
        source = x
        if measure in ("jaccard", "share", "hamming", "unweighted"):
            source = f"(from {x} union from {y})"
            x, y = (f"(key in (select key from {table}))" for table in (x, y))
        labels = ", ".join(f"{field} as g{n}" for n, field in enumerate(by or ["null"]))
        groups = ", ".join(f"g{n}" for n in range(len(by) or 1))
        valued = [f"({f} is not null or count({f}) over (partition by key) = 0)" for f in by]
        rows = f"select *, {labels} from {source}" + (
            f" qualify {' and '.join(valued)}" if by else ""
        )
        greatest = "weight desc, kind desc nulls last, lane desc nulls last, speed desc"
        value = f"first(speed order by {greatest}) filter (speed is not null)"
        keys = f"select {groups}, key, max(weight) as w, {value} as v from ({rows}) group by all"
        total, among, over = {
            "count": ("count(*)", "true", keys),
            "weight": ("sum(w)", "true", keys),
            "sum": ("coalesce(sum(v), 0)", "true", keys),
            "avg": ("avg(v)", "true", keys),
            "hamming": ("sum(w)", f"{x} != {y}", keys),
            "jaccard": (f"sum(w * ({x} and {y})::int) / sum(w)", "true", keys),
            "share": (f"sum(w * {x}::int) / sum(w)", y, keys),
            "unweighted": (f"avg({x}::int)", y, keys),
            "sightings": ("count(*)", "true", rows),
            "total": ("coalesce(sum(speed), 0)", "true", rows),
            "bytes": ("sum(weight)", "true", rows),
            "travel": ("quantile_cont(gap / 1000, 0.75)", "true", rows),
        }[measure]
        found = self.rows(f"select {groups}, {total} from ({over}) where {among} group by {groups}")
        found = {tuple(row[:-1]) if len(by) > 1 else row[0]: row[-1] for row in found}
        has_none = measure in ("avg", "jaccard", "share", "unweighted", "travel")
        return found if by or found or has_none else {None: 0}


class MovingWorld(World):
    """Its questions have a row for each day, and windows that move with the row."""

    days = 6

    def window(self):
        day = self._first + timedelta(days=self._day)
        text, first, end = self.chance.choice(
            [
                ("trailing 1d", 0, 1),
                ("trailing 3d", -2, 1),
                ("before", -99, 0),
                ("before 4d", -4, 0),
                ("after 3d", 1, 4),
            ]
        )
        first, end = (_ms(day + timedelta(days=days)) for days in (first, end))
        return text, f"time >= {first} and time < {end}"

    def argument(self):
        """Mostly the forms in which a row builds on running totals."""
        if self.chance.random() < 0.3:
            return super().argument()
        text, table = self._maybe_filtered(*self.expression(0))
        if self.chance.random() < 0.6:
            return text, table
        other, rest = self._maybe_filtered(*self.expression(0))
        operator, test = self.chance.choice([("-", "not in"), ("&", "in")])
        rows = f"from {table}" if operator == "-" else f"from {table} union from {rest}"
        sql = f"from ({rows}) where key in (select key from {table}) and key {test} "
        table = self.table(f"{sql} (select key from {rest})")
        return self._maybe_filtered(f"({text} {operator} {other})", table)

    def _maybe_filtered(self, text, table):
        if self.chance.random() < 0.5:
            return text, table
        condition, sql = self.condition(self.chance.choice([0, 0, 1]))
        return f"({text} where {condition})", self.table(
            f"from {table} qualify count(*) over () > 0 and {sql}"
        )

    def measure(self, names):
        return self.chance.choice(["count", super().measure(names)])

    def questions(self):
        """A query, whether it is grouped, and its true answers on each day."""
        state, truths = self.chance.getstate(), {}
        for day in range(self.days):
            self._day = day
            self.chance.setstate(state)
            text, by, truth = self.question()
            truths[f"{self._first + timedelta(days=day):%Y-%m-%d}"] = truth
        return f"{text} during {min(truths)}..{max(truths)} every 1d", by, truths
