import math
import signal
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.daemon import Daemon, until
from vennd import config
from vennd.errors import ConfigError
from vennd.service import watches

QUICK = '[watching]\ninterval = "100ms"\nmax_rows = 4\n[watch]\n'
WATCHES = {
    "both": "count(a & b)",
    "large": "count(large)",
    "pairs": "count(each(?) & each(?))",
    "regions": "overlap(a, b)",
    "days": "count(a) during 2020-01-01..2020-01-02 every 1d",
    "groups": "count(large) by size",
    "alike": "count(odd) by kind",
    "no_evidence": "share(a given b[1999])",
    "unbounded": "sum(rare, large | lone)",
    "cut_window": "count(dated) during 2020-01-01T09",
    "two_fields": "count(toll) by lane, paid",
    "commas": "count(toll) by left, right",
    "quarters": "sightings(toll) during 2020-01-01T12:00..2020-01-01T12:29 every 15m",
    "takings": "total(lane, toll)",
    "journey": "travel(a then toll within 1h)",
    "no_journey": "travel(toll then a within 1h)",
    "unfinished": "count(a) during 2020..2999 every 500y",
    "failing": "count(absent)",
    "chosen_keys": 'count(a where key like "1%")',
}


def rows(daemon, watch, *labels, metric="vennd_watch"):
    return {
        tuple(sample.labels[label] for label in labels): sample.value
        for family in text_string_to_metric_families(daemon.fetch("/metrics")[1])
        for sample in family.samples
        if sample.name == metric and sample.labels["name"] == watch
    }


def reload(daemon, text, logged):
    before = daemon.log.count(logged)
    daemon.config.write_text(text)
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: daemon.log.count(logged) > before, f"{logged!r} in the log")


@pytest.fixture(scope="module")
def watched():
    entries = "".join(f"{name} = '{text}'\n" for name, text in WATCHES.items())
    with Daemon("[sketch]\nk = 256\n" + QUICK + entries) as daemon:
        ingest = daemon.start().client.ingest
        ingest({"set": "a", "key": list(range(30)), "time": "2020-01-01T12:00:00Z"})
        ingest({"set": "b", "key": list(range(20, 60)), "time": "2020-01-01T12:00:00Z"})
        sizes = [min(key % 20, 9) for key in range(5000)]
        ingest({"set": "large", "key": list(range(5000)), "attrs": {"size": sizes}})
        ingest({"set": "odd", "key": [1, 2, 3, 4], "attrs": {"kind": [1, "1", None, "null"]}})
        ingest({"set": "lone", "key": "x", "attrs": {"rare": 5}})
        ingest({"set": "dated", "key": "x", "time": "2020-01-01"})
        attrs = {"lane": [1, 2, 2], "paid": [True, None, None]}
        attrs |= {"left": ["a,b", "a", "a"], "right": ["c", "b,c", "b,c"]}
        times = [f"2020-01-01T12:{minute}:00Z" for minute in (10, 20, 25)]
        ingest({"set": "toll", "key": [1, 2, 3], "time": times, "attrs": attrs})
        for _ in range(2):  # so that a whole round has seen every event
            now, age = time.time(), "vennd_watch_last_success_timestamp_seconds"
            until(lambda now=now, age=age: daemon.metric(age, name="chosen_keys") > now)
        yield daemon
        assert "Traceback" not in daemon.log


def test_an_answer_is_exported_with_its_interval(watched):
    assert watched.metric("vennd_watch", name="both") == 10
    answer = watched.client.query("count(large)")
    assert answer["lower"] < answer["estimate"] < answer["upper"]
    for suffix, field in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper")):
        assert watched.metric(f"vennd_watch{suffix}", name="large") == answer[field]


def test_rows_are_labelled(watched):
    pairs = {("a,a",): 30, ("a,b",): 10, ("b,a",): 10, ("b,b",): 40}
    assert rows(watched, "pairs", "sets") == pairs
    assert rows(watched, "regions", "region") == {("a",): 20, ("b",): 30, ("a,b",): 10}
    assert rows(watched, "days", "time") == {("2020-01-01",): 30, ("2020-01-02",): 0}
    assert watched.metric("vennd_watch_omitted_rows", name="pairs") == 0


def test_values_that_read_alike_stay_apart(watched):
    assert rows(watched, "alike", "group") == {("1",): 1, ('"1"',): 1, ("null",): 1, ('"null"',): 1}


def test_a_group_of_several_fields_is_one_label(watched):
    assert rows(watched, "two_fields", "group") == {("1,true",): 1, ("2,null",): 2}
    assert rows(watched, "commas", "group") == {('["a,b", "c"]',): 1, ('["a", "b,c"]',): 2}


def test_measures_of_sightings(watched):
    quarters = {("2020-01-01T12:00:00+00:00",): 1, ("2020-01-01T12:15:00+00:00",): 2}
    assert rows(watched, "quarters", "time") == quarters
    assert watched.metric("vennd_watch", name="takings") == 5
    assert watched.metric("vennd_watch", name="journey") == 1200
    assert watched.metric("vennd_watch", name="no_journey") is None
    assert watched.metric("vennd_watch_error", name="no_journey") == 0


def test_rows_whose_span_has_not_ended_are_marked(watched):
    assert list(rows(watched, "days", "time", metric="vennd_watch_partial").values()) == [0, 0]
    marks = rows(watched, "unfinished", "time", metric="vennd_watch_partial")
    assert marks == dict.fromkeys(rows(watched, "unfinished", "time"), 1) != {}


def test_the_largest_rows_are_kept_and_the_others_counted(watched):
    kept = rows(watched, "groups", "group")
    top = watched.client.query("count(large) by size top 4")["rows"]
    assert kept == {(str(row["group"]),): row["estimate"] for row in top}
    assert rows(watched, "groups", "group", metric="vennd_watch_upper").keys() == kept.keys()
    assert watched.metric("vennd_watch_omitted_rows", name="groups") == 6


def test_no_evidence_is_no_value_and_no_error(watched):
    assert watched.metric("vennd_watch", name="no_evidence") is None
    assert watched.metric("vennd_watch_error", name="no_evidence") == 0


def test_an_end_that_nothing_bounds_is_infinite(watched):
    assert watched.client.query(WATCHES["unbounded"])["upper"] is None
    assert watched.metric("vennd_watch_upper", name="unbounded") == math.inf


def test_warnings_are_counted_and_logged(watched):
    assert watched.metric("vennd_watch_warnings", name="cut_window") == 1
    assert watched.metric("vennd_watch_warnings", name="both") == 0
    assert watched.log.count("watch cut_window: ") == 1


def test_a_failure_loses_the_value_until_it_is_mended(new_daemon):
    daemon = new_daemon(QUICK + 'w = "count(a)"')
    until(lambda: daemon.metric("vennd_watch_error", name="w"))
    assert daemon.metric("vennd_watch_last_success_timestamp_seconds", name="w") == 0
    daemon.client.ingest({"set": "a", "key": [1, 2]})
    until(lambda: daemon.metric("vennd_watch", name="w") == 2)
    assert daemon.metric("vennd_watch_error", name="w") == 0

    daemon.client.drop("a")
    until(lambda: daemon.metric("vennd_watch_error", name="w"))
    for suffix in ("", "_lower", "_upper"):
        assert daemon.metric(f"vennd_watch{suffix}") is None
    errors = daemon.metric("vennd_query_errors_total")
    until(lambda: daemon.metric("vennd_query_errors_total") > errors + 2)
    assert daemon.log.count("watch w failed") == 2


def test_sighup_reloads_watches_and_the_log_level_but_not_from_a_bad_file(new_daemon):
    slow = '[watching]\ninterval = "1d"\n[watch]\n'
    daemon = new_daemon(slow + 'gone = "count(a)"\nchanged = "count(a)"')
    until(lambda: daemon.metric("vennd_watch_error") == 2)
    daemon.client.ingest({"set": ["a", "b", "b"], "key": [1, 2, 3]})
    assert daemon.metric("vennd_watch") is None  # a scrape evaluates nothing

    reload(daemon, slow + 'changed = "count(b)"\nnew = "count(*)"', "reloaded")
    until(lambda: daemon.metric("vennd_watch", name="new") == 3)
    assert daemon.metric("vennd_watch_error", name="gone") is None

    quiet = '[log]\nlevel = "warning"\n'
    for bad in (
        "not toml",
        quiet + slow + 'new = "count("',
        quiet + "[console]\nshow_keys = true\n" + slow + 'new = "count(a) by key"',
    ):
        reload(daemon, bad, "the old settings stay in force")
        assert daemon.metric("vennd_watch", name="changed") == 2
        assert daemon.metric("vennd_watch", name="new") == 3

    reload(daemon, quiet + slow + 'last = "count(absent)"', "watch last failed")
    assert daemon.metric("vennd_watch") is None
    assert daemon.log.count("reloaded") == 1
    reload(daemon, "", "reloaded")
    assert "vennd_watch" not in daemon.fetch("/metrics")[1]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("count(a &)", "watch.w at character 10: expected"),
        ("sample(a, 5)", "no number"),
        ("explain count(a)", "no number"),
        ("count(a) by key", "show_keys"),
        ("count(a) by class, key", "show_keys"),
        ("count(a) by cidr(key, 32)", "show_keys"),
    ],
)
def test_a_watch_that_cannot_be_a_metric_is_refused(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        watches.check(config.parse({"watch": {"w": text}}))


def test_keys_are_labels_only_when_enabled(new_daemon):
    daemon = new_daemon("[console]\nshow_keys = true\n" + QUICK + 'w = "count(a) by key"')
    daemon.client.ingest({"set": "a", "key": "N123"})
    assert until(lambda: rows(daemon, "w", "group")) == {("N123",): 1}
