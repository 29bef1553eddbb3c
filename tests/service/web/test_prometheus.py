"""Prometheus's API, asked by promtool and by plain HTTP, against counts of the raw events."""

import json
import random
import shutil
import subprocess
import time
import urllib.error
import urllib.request
from bisect import bisect_left
from collections import Counter
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import pytest
import yaml

from tests.support.daemon import Daemon

TOKEN = "correct-horse-battery-staple"
ZONE = ZoneInfo("America/New_York")
HOUR, DAY = 3600, 86400
SETTINGS = """
[time]
timezone = "America/New_York"
[console]
token_env = "TOKEN"
[limits]
query_rows = 400
"""
GRAFANA = Path(__file__).parents[3] / "deploy/grafana"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Event(NamedTuple):
    set: str
    key: str
    time: int
    kind: str


def at(text):
    """The instant of a time on New York's clock, in 2025."""
    return int(datetime.fromisoformat(f"2025-{text}").replace(tzinfo=ZONE).timestamp())


def midnights(first, count, days=1):
    start = datetime.fromisoformat(f"2025-{first}").replace(tzinfo=ZONE)
    return [int((start + timedelta(days=n * days)).timestamp()) for n in range(count)]


def traffic():
    """Ten days around each change of the clocks. Buses do not run on Sundays."""
    rng, events = random.Random(5), []
    for start in (at("03-04"), at("10-28")):
        for name, count in {"cam/a": 1500, "cam/b": 900, "cam/c": 300, "far gate": 40}.items():
            for _ in range(count):
                second = start + rng.randrange(10 * DAY)
                sunday = datetime.fromtimestamp(second, ZONE).weekday() == 6
                kind = rng.choice(["car", "car", "car", "van", "van", "van" if sunday else "bus"])
                events.append(Event(name, f"k{rng.randrange(400)}", second, kind))
    # It leaves before a midnight, and arrives after it.
    return [
        *events,
        Event("cam/a", "late", at("03-07") - 60, "car"),
        Event("cam/b", "late", at("03-07") + 60, "car"),
    ]


EVENTS = traffic()


def keys(name, start, end, kind=None):
    found = (e for e in EVENTS if e.set == name and start <= e.time < end)
    return {e.key for e in found if kind in (None, e.kind)}


def counts(name, edges, kind=None):
    return {start: len(keys(name, start, end, kind)) for start, end in pairwise(edges)}


@pytest.fixture(scope="module")
def served():
    with Daemon(SETTINGS, {"TOKEN": TOKEN}) as daemon:
        ingest = daemon.start().client.ingest
        ingest([e._asdict() | {"attrs": {"kind": e.kind}} for e in EVENTS])
        ingest([{"set": "dated", "key": n, "time": f"2025-03-0{6 + n % 3}"} for n in range(10)])
        ingest({"set": "big", "key": list(range(20_000)), "time": at("03-05T12:00")})
        odd = [{"bound": value, "a b": "x"} for value in (1, "1", True)]
        ingest([{"set": "odd", "key": 1, "time": at("03-05"), "attrs": attrs} for attrs in odd])
        ingest({"set": "live", "key": [1, 2, 3], "time": int(time.time()) - 5})
        yield daemon
        assert "Traceback" not in daemon.log, daemon.log


def call(daemon, path, params=(), *, post=True, headers=None):
    form, url = urlencode(params, doseq=True), f"http://{daemon.http}/api/v1/{path}"
    headers = {"Authorization": f"Bearer {TOKEN}"} | (headers or {})
    request = urllib.request.Request(
        url if post else f"{url}?{form}", form.encode() if post else None, headers
    )
    try:
        with DIRECT.open(request, timeout=60) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def chart(daemon, query, start, end, step):
    params = {"query": query, "start": start, "end": end, "step": step}
    status, reply = call(daemon, "query_range", params)
    assert (status, reply["status"]) == (200, "success"), reply
    assert reply["data"]["resultType"] == "matrix"
    return reply["data"]["result"], reply["warnings"]


def lines(result, bound="estimate"):
    """The points of each series, by its other labels' values."""
    return {
        tuple(value for name, value in sorted(each["metric"].items()) if name != "bound"): {
            time: float(value) for time, value in each.get("values") or [each["value"]]
        }
        for each in result
        if each["metric"]["bound"] == bound
    }


@pytest.fixture
def promtool(served):
    program = shutil.which("promtool") or pytest.skip("promtool is not installed")

    def run(kind, query, **flags):
        options = [f"--{name}={value}" for name, value in flags.items()]
        url = f"http://grafana:{TOKEN}@{served.http}"
        command = [program, "query", kind, "--format=json", *options, url, query]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, env={})
        return json.loads(done.stdout) if done.returncode == 0 else done.stderr

    return run


@pytest.mark.parametrize("first", ["03-06", "10-30"])
@pytest.mark.parametrize("offset", [-5 * HOUR, -4 * HOUR, 0])
def test_days_are_the_stores_whatever_offset_grafana_rounds_with(promtool, first, offset):
    edges = midnights(first, 8)
    start = int(datetime.fromisoformat(f"2025-{first}").replace(tzinfo=UTC).timestamp()) - offset
    result = promtool("range", "count(cam/a)", start=start, end=start + 6 * DAY, step="24h")
    assert {end - start for start, end in pairwise(edges)} > {DAY}
    assert [each["metric"] for each in result] == [
        {"bound": bound} for bound in ("estimate", "lower", "upper")
    ]
    for bound in ("estimate", "lower", "upper"):
        assert lines(result, bound) == {(): counts("cam/a", edges)}


@pytest.mark.parametrize("day", ["03-09", "11-02"])
@pytest.mark.parametrize("step", [HOUR, 900])
def test_steps_finer_than_a_pane_are_each_drawn_once_as_the_clocks_change(promtool, day, step):
    start, end = midnights(day, 2)
    result = promtool("range", "count(cam/a)", start=start, end=end - step, step=f"{step}s")
    assert lines(result) == {(): counts("cam/a", range(start, end + 1, step))}


def test_a_span_that_the_clocks_stretch_says_so(served):
    edges = [at("11-01T18:00"), at("11-02"), at("11-02T06:00"), at("11-02T12:00")]
    result, warnings = chart(served, "count(cam/a)", edges[0] + HOUR, edges[2], "6h")
    assert lines(result) == {(): counts("cam/a", edges)}
    assert warnings == [
        "the clocks changed, so the span from 2025-11-02T00:00:00-04:00 lasts 7h, not 6h"
    ]


@pytest.mark.parametrize("step", [2419, 36 * HOUR])
def test_a_step_with_no_round_times_counts_from_start(served, step):
    edges = range(at("03-05T09:30"), at("03-08T22:00"), step)
    result, warnings = chart(served, "count(cam/a)", edges[0], edges[-2], step)
    assert (lines(result), warnings) == ({(): counts("cam/a", edges)}, [])


def test_a_span_that_the_clocks_shorten_adds_no_point_after_the_range(served):
    edges = [at("03-08T20:00"), at("03-09T01:00"), at("03-09T06:00"), at("03-09T11:00")]
    result, _ = chart(served, "count(cam/a)", edges[0], edges[0] + 10 * HOUR, "5h")
    assert lines(result) == {(): counts("cam/a", edges)}


def test_a_range_that_ends_with_a_day_gets_no_point_after_it(served):
    result, _ = chart(served, "count(cam/a)", at("03-07"), at("03-10T23:59:59"), "1d")
    assert lines(result) == {(): counts("cam/a", midnights("03-07", 5))}


def test_a_step_under_a_second_is_a_second(served):
    second = at("03-07") - 60
    result, warnings = chart(served, "count(cam/a)", second, second + 1.5, 0.5)
    assert lines(result) == {(): counts("cam/a", range(second, second + 3))}
    assert "each point covers 1s" in warnings[0]


def test_a_step_widens_to_a_pane_where_sightings_have_no_time(served):
    result, warnings = chart(served, "count(dated)", at("03-06T15:00"), at("03-08T03:00"), "1h")
    assert lines(result) == {(): dict(zip(midnights("03-06", 3), [4, 3, 3], strict=True))}
    assert [text[:42] for text in warnings] == ["each point covers 1d, not the step of 1h, "]
    params = {"query": "count(dated) every 1h", "start": at("03-06"), "end": at("03-07"), "step": 1}
    assert "use a multiple of 1d" in call(served, "query_range", params)[1]["error"]


@pytest.mark.parametrize("steps", [4100, pytest.param(11_000, marks=pytest.mark.soak)])
def test_one_series_may_have_more_points_than_the_limit_on_rows(served, steps):
    start = at("03-05")
    result, _ = chart(served, "count(cam/c)", start, start + steps, 1)
    seen = Counter(second for second, _ in {(e.time, e.key) for e in EVENTS if e.set == "cam/c"})
    assert lines(result) == {(): {t: seen[t] for t in range(start, start + steps + 1)}}


@pytest.mark.parametrize(
    ("query", "step", "edges"),
    [
        ("count(cam/a) every 1d", "5m", midnights("03-08", 5)),
        ("count(cam/a) every 1w", "5m", midnights("03-03", 3, days=7)),
        ("count(cam/a) every 1mo", "5m", [at("03-01"), at("04-01")]),
        ("count(cam/a) during 2025-03-05.. every 2d", "5m", midnights("03-07", 4, days=2)),
        ("count(cam/a) during 2025-03-09..2025-03-10 every 1d", "1h", midnights("03-09", 3)),
        ("count(cam/a[2025-03-09..2025-03-20]) every 1d", "1h", midnights("03-09", 4)),
        ("count(cam/a) during 2025-03-10", "1h", range(at("03-10"), at("03-11") + 1, HOUR)),
        ("count(cam/a[2025-03-10])", "1h", range(at("03-10"), at("03-11") + 1, HOUR)),
    ],
)
def test_a_querys_own_every_and_during_hold(served, query, step, edges):
    result, warnings = chart(served, query, at("03-08T10:00"), at("03-11T10:00"), step)
    assert lines(result) == {(): counts("cam/a", edges)}
    assert len(warnings) == ("every" not in query)


def test_an_every_finer_than_the_step_fills_the_last_step(served):
    result, _ = chart(served, "count(cam/a) every 1h", at("03-05"), at("03-06"), "1d")
    assert lines(result) == {(): counts("cam/a", range(at("03-05"), at("03-07") + 1, HOUR))}


def test_a_moving_window_reads_before_the_range(served):
    days = midnights("03-06", 7)
    result, _ = chart(served, "count(cam/c[trailing 3d])", days[2], days[5], "1d")
    assert lines(result) == {
        (): {days[n]: len(keys("cam/c", days[n - 2], days[n + 1])) for n in range(2, 6)}
    }


@pytest.mark.parametrize(("within", "seconds"), [(" within 2h", 2 * HOUR), ("", 1000 * DAY)])
def test_a_journey_may_start_before_the_range(served, within, seconds):
    edges, left = midnights("03-07", 4), {}
    for event in EVENTS:
        left.setdefault((event.set, event.key), []).append(event.time)
    arrivals = [
        e
        for e in EVENTS
        if e.set == "cam/b"
        and any(0 < e.time - t <= seconds for t in left.get(("cam/a", e.key), ()))
    ]
    expected = {a: len({e.key for e in arrivals if a <= e.time < b}) for a, b in pairwise(edges)}
    result, _ = chart(served, f"count(cam/a then cam/b{within})", edges[0], edges[-2], "1d")
    assert "late" in {event.key for event in arrivals}
    assert lines(result) == {(): expected}


def test_a_group_is_zero_where_it_is_known_to_be_absent(served):
    edges = midnights("03-07", 5)
    result, _ = chart(served, "count(each(cam/*)) by kind", edges[0], edges[-2], "1d")
    assert lines(result) == {
        (kind, name): counts(name, edges, kind)
        for name in ("cam/a", "cam/b", "cam/c")
        for kind in ("car", "van", "bus")
    }
    assert lines(result)["bus", "cam/a"][at("03-09")] == 0


def test_a_group_that_sampling_could_miss_is_not_called_zero(served):
    result, warnings = chart(served, "count(big | cam/a) by kind", at("03-05"), at("03-10"), "1d")
    assert at("03-09") not in lines(result)["bus",]
    assert any("no sampled key has no row" in text for text in warnings)


def test_top_chooses_whole_series(served):
    edges = midnights("03-07", 5)
    result, _ = chart(served, "count(each(cam/*)) by kind top 3", edges[0], edges[-2], "1d")
    pairs = [(kind, f"cam/{name}") for name in "abc" for kind in ("car", "van", "bus")]
    pairs.sort(key=lambda pair: -len(keys(pair[1], edges[0], edges[-1], pair[0])))
    assert lines(result) == {(kind, name): counts(name, edges, kind) for kind, name in pairs[:3]}

    result, _ = chart(served, "count(each(cam/*) - each(cam/*)) top 1", edges[0], edges[0], "1d")
    only_a = keys("cam/a", *edges[:2]) - keys("cam/c", *edges[:2])
    assert lines(result) == {("cam/a,cam/c",): {edges[0]: len(only_a)}}

    days = counts("cam/a", edges)
    result, _ = chart(served, "count(cam/a) every 1d top 1", edges[0], edges[-2], "1h")
    assert lines(result) == {(): {max(days, key=days.get): max(days.values())}}


def test_regions_are_series(served):
    start, end = midnights("03-05", 2)
    a, b = keys("cam/a", start, end), keys("cam/b", start, end)
    result, _ = chart(served, "overlap(cam/a, cam/b)", start, start, "1d")
    sizes = {"cam/a": a - b, "cam/b": b - a, "cam/a,cam/b": a & b}
    assert lines(result) == {(name,): {start: len(found)} for name, found in sizes.items()}


def test_no_attribute_can_spoil_a_label(promtool):
    result = promtool(
        "range", 'count(odd) by bound, "a b"', start=at("03-05"), end=at("03-06"), step="24h"
    )
    assert all(each["metric"].keys() == {"bound", "group"} for each in result)
    assert lines(result).keys() == {(f'[{v}, "x"]',) for v in ("1", '"1"', "true")}


def test_an_estimate_has_its_interval(served):
    result, _ = chart(served, "count(big)", at("03-05"), at("03-05"), "1d")
    answer = served.client.query("count(big) during 2025-03-05")
    assert answer["lower"] < 20_000 < answer["upper"]
    for bound in ("estimate", "lower", "upper"):
        assert lines(result, bound) == {(): {at("03-05"): answer[bound]}}


def test_an_unbounded_end_is_infinite_and_a_rows_warning_is_passed_on(served, promtool):
    query = "weight(big & (odd | cam/c)) using scs"
    result, warnings = chart(served, query, at("03-05"), at("03-05"), "1d")
    answer = served.client.query(f"{query} during 2025-03-05")
    assert warnings == [f"at 2025-03-05T00:00:00-05:00: {text}" for text in answer["warnings"]]
    assert warnings
    result = promtool("instant", "sightings(big & odd)")
    assert [each["value"][1] for each in result][2] == "+Inf"


def test_a_ratio_with_no_evidence_has_no_point(served):
    result, _ = chart(served, "share(cam/a given cam/b)", at("03-13"), at("03-16"), "1d")
    for bound in ("estimate", "lower", "upper"):
        assert max(lines(result, bound)[()]) <= at("03-14")


def test_there_are_no_points_before_the_first_pane_or_after_now(served):
    result, _ = chart(served, "count(cam/a)", at("02-25"), at("03-17"), "1d")
    assert lines(result) == {(): counts("cam/a", midnights("03-04", 15))}
    result, warnings = chart(served, "count(cam/a)", at("01-01"), at("02-01"), "1d")
    assert (result, warnings) == ([], ["the range ends before the first pane of the query's sets"])
    result, warnings = chart(
        served, "count(cam/a) during 2024 every 1d", at("03-05"), at("03-06"), 1
    )
    assert result == [] and "outside the query's during" in warnings[0]

    result, warnings = chart(served, "count(live)", time.time() - DAY, time.time() + DAY, "1h")
    points = lines(result)[()]
    assert sum(points.values()) == 3 and time.time() - HOUR - 60 < max(points) <= time.time()
    assert "unfinished" in warnings[0]


def test_an_instant_query_is_asked_as_of_its_time(promtool):
    noon = at("03-10T12:00")
    for query, window in {
        "count(cam/c)": (0, noon),
        "count(cam/c) during yesterday": midnights("03-09", 2),
        "count(cam/c) during last 21600s": (noon - 6 * HOUR, noon),
    }.items():
        result = promtool("instant", query, time=noon)
        assert lines(result) == {(): {noon: len(keys("cam/c", *window))}}
    result = promtool("instant", "count(cam/c) during 2025-03-09..2025-03-10 every 1d")
    assert {labels: [*points.values()] for labels, points in lines(result).items()} == {
        ("2025-03-09",): [len(keys("cam/c", *midnights("03-09", 2)))],
        ("2025-03-10",): [len(keys("cam/c", *midnights("03-10", 2)))],
    }


def test_promtool_reads_grafanas_test_and_an_error(promtool):
    assert promtool("instant", "1+1", time=4) == [4, "2"]
    assert "bad_data: at character 7: there is no set named 'cam/z'" in promtool(
        "instant", "count(cam/z)"
    )


CAMERAS = ["cam/a", "cam/b", "cam/c"]


@pytest.mark.parametrize("post", [True, False])
@pytest.mark.parametrize(
    ("path", "params", "data"),
    [
        ("labels", {}, ["__name__", "bound", "group", "region", "sets", "time"]),
        ("labels", {"match[]": "count(cam/a) by kind"}, ["bound", "group"]),
        ("label/bound/values", {}, ["estimate", "lower", "upper"]),
        ("label/job/values", {}, []),
        ("label/__name__/values", {"limit": 2}, ['"far gate"', "big"]),
        ("label/sets/values", {"match[]": ["cam/*", '"far gate"']}, [*CAMERAS, "far gate"]),
        ("label/sets/values", {"match[]": '{__name__=~".*am/.*"}'}, CAMERAS),
        ("label/group/values", {"match[]": "count(cam/*) by kind"}, ["bus", "car", "van"]),
        (
            "label/group/values",
            {"match[]": "count(cam/*) by kind", "start": at("03-09"), "end": at("03-09T20:00")},
            ["car", "van"],
        ),
        ("series", {"match[]": '{sets="big"}'}, [{"__name__": "big", "sets": "big"}]),
        ("metadata", {}, {}),
        ("rules", {}, {"groups": []}),
        ("query_exemplars", {"query": "test"}, []),
    ],
)
def test_what_grafana_completes_from(served, path, params, data, post):
    status, reply = call(served, path, params, post=post)
    assert (status, reply["status"], reply["data"]) == (200, "success", data)
    assert bool(reply["warnings"]) == ("limit" in params)


def test_build_information_has_the_version(served):
    data = call(served, "status/buildinfo", post=False)[1]["data"]
    assert data["version"] == served.client.status()["version"]


@pytest.mark.parametrize(
    ("changes", "status", "text"),
    [
        ({"query": "count(cam/a &)"}, 400, "at character 14: expected"),
        ({"query": "count(none)", "start": 0, "end": 1}, 400, "no set named 'none'"),
        ({"query": "explain count(cam/a)"}, 400, "no number to draw"),
        ({"query": "sample(cam/a, 1)"}, 403, "show_keys"),
        ({"query": "count(cam/a) by key"}, 403, "show_keys"),
        ({"query": 'count(cam/a where key = "k1")', "start": 0, "end": 1}, 403, "show_keys"),
        ({"query": ""}, 400, "query is missing"),
        ({"query": b"\xff"}, 400, "UTF-8"),
        ({"start": "2025-03-05T00:00:00"}, 400, "start: expected seconds"),
        ({"start": "nan"}, 400, "start: expected seconds"),
        ({"end": at("03-06") * 1000}, 400, "end: expected seconds"),
        ({"end": 0}, 400, "end is before start"),
        ({"step": 0}, 400, "step: expected"),
        ({"step": "1 day"}, 400, "step: expected"),
        ({"query": "count(cam/a[2025])", "step": 60}, 400, "during in place of the windows"),
        ({"step": "200y"}, 400, "step: expected"),
        ({"step": 1}, 400, "more than 11,000 points"),
        ({"query": "count(each(*) & each(*))", "step": 60}, 400, "more than 4,000 points together"),
    ],
)
def test_an_error_has_prometheuss_shape(served, changes, status, text):
    params = {"query": "count(cam/a)", "start": at("03-05"), "end": at("03-06"), "step": "1h"}
    found, reply = call(served, "query_range", params | changes)
    kind = {400: "bad_data", 403: "forbidden"}[status]
    assert (found, reply["status"], reply["errorType"]) == (status, "error", kind)
    assert text in reply["error"]


def test_the_consoles_rules_apply_everywhere(served):
    params = {"query": "count(cam/a)", "match[]": "count(cam/a) by key"}
    for path in ("query", "query_range", "labels", "label/sets/values", "series", "metadata"):
        assert call(served, path, params, headers={"Authorization": "Bearer no"})[0] == 401
    for path in ("labels", "label/group/values", "series"):
        assert call(served, path, params)[0] == 403
    assert call(served, "query", {"query": "count(cam/a) by key"})[0] == 403
    assert call(served, "query", params, headers={"Sec-Fetch-Site": "cross-site"})[0] == 403
    assert call(served, "query", params, headers={"Sec-Fetch-Site": "same-origin"})[0] == 200
    assert call(served, "targets")[1]["errorType"] == "not_found"
    assert call(served, "series", {"match[]": '{sets=~"(a+)+"}'})[0] == 400


def test_the_provisioned_dashboard_draws_the_truth(served):
    dashboard = json.loads((GRAFANA / "queries.json").read_text())
    sources = yaml.safe_load((GRAFANA / "datasource.yml").read_text())["datasources"]
    [source] = [each for each in sources if each.get("uid") == "vennd"]
    assert source["secureJsonData"]["httpHeaderValue1"] == "Bearer $VENND_TOKEN"
    [variable] = dashboard["templating"]["list"]
    assert variable["query"] == "label_values(sets)"
    assert "far gate" in call(served, "label/sets/values", post=False)[1]["data"]

    edges, drawn = midnights("03-08", 4), {}
    for panel in dashboard["panels"]:
        assert panel["datasource"]["uid"] == source["uid"]
        [target] = panel["targets"]
        query = target["expr"].replace("${set:raw}", "far gate")
        drawn[panel["id"]] = lines(chart(served, query, edges[0], edges[-2], "1d")[0])
    days = counts("far gate", edges)
    assert drawn[1] == {(): days}
    new = {a: len(keys("far gate", a, b) - keys("far gate", 0, a)) for a, b in pairwise(edges)}
    assert drawn[2] == {(): new}
    assert drawn[3] == {(name,): counts(name, edges) for name in [*CAMERAS, "far gate"]} | {
        ("dated",): dict(zip(edges, [3, 0, 0], strict=False))
    }


@pytest.mark.soak
@pytest.mark.parametrize(
    ("zone", "pane", "change"),
    [
        ("America/New_York", "1h", "2025-03-09"),
        ("America/Havana", "1d", "2025-03-09"),  # It skips midnight.
        ("America/Havana", "6h", "2025-11-02"),  # It repeats midnight.
        ("Australia/Lord_Howe", "1h", "2025-04-06"),  # It moves by half an hour.
        ("Asia/Kolkata", "1d", "2025-04-06"),
    ],
)
def test_any_request_is_covered_by_points_that_hold_what_follows_them(
    new_daemon, zone, pane, change
):
    rng = random.Random(zone + pane)
    middle = int(datetime.fromisoformat(change).replace(tzinfo=ZoneInfo(zone)).timestamp())
    times = sorted(middle + rng.randrange(-15 * DAY, 15 * DAY) for _ in range(6000))
    daemon = new_daemon(f'[time]\ntimezone = "{zone}"\npane = "{pane}"')
    daemon.client.ingest({"set": "a", "key": list(range(len(times))), "time": times})
    steps = [300, 420, 1800, HOUR, 5400, 2 * HOUR, 5 * HOUR, 12 * HOUR, DAY, 36 * HOUR, 2 * DAY]
    for _ in range(60):
        step, offset = rng.choice(steps), rng.randrange(-24, 25) * 1800
        start = middle + rng.randrange(-3 * step - HOUR, 4 * HOUR)
        if rng.random() < 0.7:
            start -= (start + offset) % step
        end = start + step * rng.randrange(1, 30 if step < HOUR else 5)
        every = rng.choice(["", "", " every 2h", " every 45m", " every 1d", " every 3d"])
        every += rng.choice(["", "", " during 2025-02-03T05.."]) if every else ""
        points = lines(chart(daemon, "count(a)" + every, start, end, step)[0])[()]
        case = (every, start, end, step)
        assert min(points) <= start + step / 2 + HOUR / 2, case
        assert every or end - step - HOUR < max(points) <= end + step / 2 + HOUR, case
        for left, right in pairwise(points):
            assert points[left] == bisect_left(times, right) - bisect_left(times, left), case
