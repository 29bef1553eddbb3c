"""Events as a running daemon counts them."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from tests.events.plain import as_arrow


def test_a_number_and_its_text_are_one_key(daemon):
    daemon.client.ingest({"set": "A", "key": 42})
    daemon.client.ingest(as_arrow({"set": ["B"], "key": ["42"]}))
    assert daemon.estimate("count(A & B)") == 1
    assert daemon.client.ingest(as_arrow({"set": ["B"], "key": [1]})[:-12]) == {
        "accepted": 0,
        "rejected": {"bad_message": 1},
    }
    assert daemon.estimate("count(B)") == 1


def test_wrong_clocks_expire_nothing(new_daemon):
    daemon, now = new_daemon('[time]\nretention = "7d"'), time.time()
    times = [now - 86400, now + 100 * 365 * 86400, now - 8 * 86400, now]
    receipt = daemon.client.ingest({"set": "s", "key": list("abcd"), "time": times})
    assert receipt == {"accepted": 2, "rejected": {"too_new": 1, "too_old": 1}}
    assert daemon.estimate("count(s)") == 2
    examples = {each["reason"]: each for each in daemon.client.status()["recent_rejections"]}
    assert examples["too_new"]["where"].endswith("event 1")
    assert "time.retention" in examples["too_old"]["detail"]


@pytest.mark.parametrize("pane", ["1h", "1d"])
@pytest.mark.parametrize(
    ("zone", "days"),
    [
        ("America/New_York", {"2025-03-09": ("05:00", 23), "2025-11-02": ("04:00", 25)}),
        ("Australia/Adelaide", {"2025-04-06": ("-10:30", 25), "2025-07-04": ("-09:30", 24)}),
    ],
)
def test_days_on_which_clocks_change(new_daemon, zone, days, pane):
    """A key for each minute, from an hour before the day to an hour after it."""
    daemon = new_daemon(f'[time]\ntimezone = "{zone}"\npane = "{pane}"')
    for day, (midnight, hours) in days.items():
        shift = timedelta(hours=int(midnight[-5:-3]), minutes=int(midnight[-2:]))
        start = datetime.fromisoformat(day).replace(tzinfo=UTC)
        start += -shift if midnight[0] == "-" else shift
        minutes = range(-60, 60 * hours + 60)
        times = [(start + timedelta(minutes=minute)).isoformat() for minute in minutes]
        daemon.client.ingest({"set": "s", "key": list(minutes), "time": times})
        answer = daemon.client.query(f"count(s) during {day}")
        assert (answer["estimate"], answer["panes"]) == (60 * hours, hours if pane == "1h" else 1)
        if pane == "1h":
            rows = daemon.client.query(f"count(s) during {day} every 1h")["rows"]
            assert [row["estimate"] for row in rows] == [60] * hours
