"""A mistaken retention or clock hides panes, but must not erase them."""

import shutil
import time
from pathlib import Path

import pytest

from tests.support.clock import FakeClock
from tests.support.daemon import run_vennd, until
from vennd import config

HOUR, DAY = 3600, 86400
YEAR = 365 * DAY


def settings(retention):
    return f'[time]\nretention = "{retention}"\n[store]\ncheckpoint_interval = "50ms"'


def fill(daemon):
    """Eighty panes, from two days old, with a key each. Gives the digest."""
    if (left := -time.time() % DAY) < 60:  # One more pane would pass retention during the test.
        time.sleep(left + 1)
    days = range(2, 82)
    times = [time.time() - day * DAY for day in days]
    events = {"set": "a", "key": [f"plate-{day}" for day in days], "time": times}
    assert daemon.client.ingest(events | {"attrs": {"colour": "red"}})["accepted"] == 80
    return daemon.digest()


def restart(daemon, retention):
    assert daemon.stop() == 0
    daemon.config.write_text(settings(retention))
    daemon.start()


def held(daemon):
    return until(lambda: daemon.client.status()["held"], "a hold")


def test_six_minutes_meant_as_six_months(new_daemon):
    daemon = new_daemon(settings("90d"))
    digest = fill(daemon)
    restart(daemon, "6m")
    answer = daemon.client.query("count(a)")
    assert answer["estimate"] == 0
    assert "retention was shortened from 90d" in answer["warnings"][0]
    assert not any("hidden" in w for w in daemon.client.query("count(a[2001])")["warnings"])
    assert held(daemon)["panes"] == daemon.metric("vennd_held_panes") == 80
    until(lambda: "80 panes past retention are hidden" in daemon.log)
    assert "time.retention (6m) is shorter than a pane (1d)" in daemon.log
    assert "80 panes past retention" in daemon.run("status").stdout
    assert "panes past retention are hidden" in daemon.run("export", daemon.folder / "out").stderr
    assert daemon.fetch("/healthz")[0] == 200
    late = {"set": "a", "key": "late", "time": time.time() - DAY}
    assert daemon.client.ingest(late)["rejected"] == {"too_old": 1}

    daemon.client.checkpoint()
    daemon.kill()
    assert held(daemon.start())["panes"] == 80
    restart(daemon, "6mo")
    assert daemon.digest() == digest
    assert daemon.estimate('count(a where colour = "red")') == 80
    status = daemon.client.status()
    assert (status["held"], daemon.metric("vennd_held_panes")) == (None, 0)
    assert [gap["detail"] for gap in status["gaps"]] == [
        "1 event(s) were refused as too_old before retention was lengthened again"
    ]


def test_expire_and_drop_delete_held_panes(new_daemon):
    daemon = new_daemon(settings("90d"))
    fill(daemon)
    restart(daemon, "41d")
    assert held(daemon)["panes"] == 40
    oldest = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 80 * DAY))
    assert daemon.client.drop(f"a[{oldest}]")["panes"] == 1
    assert daemon.client.call("expire", dry_run=True) == {"panes": 39}
    assert daemon.run("expire").stdout == "deleted 39 panes past retention\n"
    status = daemon.client.status()
    assert (status["held"], status["panes"]) == (None, 40)
    assert daemon.client.query("count(a)")["warnings"] == []
    stored = b"".join(path.read_bytes() for path in daemon.data_dir.iterdir())
    assert b"plate-30" in stored and b"plate-70" not in stored


def test_a_wrong_clock_deletes_nothing_and_its_refusals_are_gaps(new_daemon, tmp_path):
    clock = FakeClock(tmp_path)
    daemon = new_daemon(settings("90d"), env=clock.env)
    digest = fill(daemon)
    good = {"set": "a", "key": [1, 2, 3], "time": time.time()}
    assert daemon.client.ingest(good | {"time": 1e9})["rejected"] == {"too_old": 3}

    clock.set(YEAR)
    assert "the clock jumped ahead by 365d" in daemon.client.query("count(a)")["warnings"][0]
    assert daemon.client.ingest(good)["rejected"] == {"too_old": 3}
    assert held(daemon)["panes"] == 80
    assert daemon.client.status()["gaps"] == []
    clock.set(0)
    assert daemon.digest() == digest
    [warning] = daemon.client.query("count(a)")["warnings"]
    assert "3 event(s) were refused as too_old before the clock was set back by 365d" in warning
    assert daemon.client.status()["held"] is None

    daemon.client.call("drop", gaps=True)
    clock.set(-YEAR)
    assert daemon.client.ingest(good)["rejected"] == {"too_new": 3}
    assert daemon.stop() == 0
    clock.set(0)
    [gap] = daemon.start().client.status()["gaps"]
    assert "3 event(s) were refused as too_new" in gap["detail"]
    assert daemon.digest() == digest


def test_a_long_stop_holds_panes_for_a_day_of_running(new_daemon, tmp_path):
    clock = FakeClock(tmp_path, monotonic=True)
    daemon = new_daemon(settings("90d"), env=clock.env)
    fill(daemon)
    clock.set(10 * DAY)  # time that passes while it runs needs no hold
    until(lambda: daemon.client.status()["panes"] == 79, "ordinary expiry")
    assert daemon.stop() == 0
    assert "hidden" not in daemon.log

    clock.set(YEAR)
    assert "while vennd was stopped" in held(daemon.start())["cause"]
    clock.set(YEAR + 23 * HOUR)
    assert daemon.client.status()["held"]["seconds_left"] <= HOUR
    restart(daemon, "90d")
    hold = held(daemon)
    assert hold["panes"] == 79 and 0 < hold["seconds_left"] <= HOUR
    clock.set(YEAR + 24 * HOUR)
    until(lambda: daemon.client.status()["panes"] == 0, "the end of the hold")
    assert daemon.client.status()["held"] is None


def test_a_store_of_format_1_is_held_and_gives_space_back(new_daemon):
    shape = '[sketch]\nk = 16\n[time]\ntimezone = "America/New_York"\n'
    daemon = new_daemon(shape + 'retention = "6m"', start=False)
    shutil.copytree(Path(__file__).parents[1] / "store/formats/1", daemon.data_dir)
    assert held(daemon.start())["panes"] == 5
    assert daemon.stop() == 0
    daemon.config.write_text(shape)
    digest = daemon.start().digest()
    assert daemon.client.status()["gaps"][0]["source"] == "example"
    daemon.client.call("import", data=(daemon.data_dir / "snapshot.msgpack").read_bytes())
    assert daemon.digest() == digest

    daemon.client.ingest({"set": [f"new{i}" for i in range(2000)], "key": "x" * 1000})
    assert daemon.client.status()["disk_bytes"] > 2_000_000
    daemon.client.drop("new*")
    assert daemon.client.status()["disk_bytes"] < 200_000
    assert daemon.digest() == digest


@pytest.mark.parametrize(("text", "seconds"), [("6m", 360), ("6mo", 186 * DAY), ("2y", 732 * DAY)])
def test_minutes_months_and_years(text, seconds):
    assert config.parse({"time": {"retention": text}}).time.retention == seconds


@pytest.mark.parametrize(("retention", "warns"), [("6m", True), ("1d", False)])
def test_check_config_warns_of_a_retention_shorter_than_a_pane(tmp_path, retention, warns):
    (tmp_path / "vennd.toml").write_text(settings(retention))
    done = run_vennd("check-config", tmp_path / "vennd.toml")
    assert (done.returncode, "shorter than a pane" in done.stderr) == (0, warns)
