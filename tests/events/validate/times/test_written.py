"""Times as logs and languages print them, by a `time_format`, and in 1970."""

import email.utils
import random
import time
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import msgpack
import numpy as np
import pyarrow as pa
import pytest

from tests.events.plain import NOW, as_arrow, as_json, as_msgpack, decode, mutate, rows_of
from vennd.config import Fields
from vennd.events import UNDATED
from vennd.events.validate.times.zones import ABBREVIATIONS

# Each is NOW, 2026-07-04T13:30:00Z, under timezone = "Europe/Paris".
WRITTEN = [
    "[04/Jul/2026:09:30:00 -0400]",  # Apache and nginx
    "04/Jul/2026:13:30:00 +0000",
    "[Sat Jul 04 15:30:00.000123 2026]",  # Apache's error log
    "04/Jul/2026:15:30:00.000",  # HAProxy
    "Sat, 04 Jul 2026 13:30:00 GMT",  # HTTP
    "Saturday, 04-Jul-26 13:30:00 GMT",
    "Sat Jul  4 15:30:00 2026",
    "Sat, 4 Jul 2026 06:30:00 -0700 (PDT)",  # mail
    "4 Jul 2026 13:30 UT",
    "Sat, 04 Jul 26 09:30:00 EDT",
    "Sat Jul 04 09:30:00 EDT 2026",  # Java
    "Sat Jul 04 19:00:00 GMT+05:30 2026",
    "Jul 4, 2026, 3:30:00\u202fPM",
    "2026-07-04T09:30-04:00[America/New_York]",
    "2026-07-04T09:30:00[America/New_York]",
    "Sat Jul 04 2026 09:30:00 GMT-0400 (Eastern Daylight Time)",  # JavaScript
    "Sat Jul 04 2026 21:30:00 GMT+0800 (中国标准时间)",
    "2026-07-04 08:30:00.000000001 -0500 CDT m=+0.000012",  # Go
    "2026-07-04 19:15:00 +0545 +0545",
    "2026-07-04 13:30:00 +0000 UTC",
    "2026-07-04 15:30:00,000",  # Python
    "2026-07-04 09:30:00 -0400",  # Ruby
    "Sat, 04 Jul 2026 08:30:00.000000000 CDT -05:00",
    "2026-07-04T09:30:00.0000000-04:00",  # .NET
    "Saturday, July 4, 2026 3:30:00 PM",
    "/Date(1783171800000-0400)/",
    "2026-07-04 09:30:00-04",  # PostgreSQL
    "2026-07-04 15:30:00.000 CEST",
    "Sat Jul  4 10:30:00 -03 2026",  # date
    "Sat Jul  4 10:30:00 PM JST 2026",
    "Sat 04 Jul 2026 01:30:00 PM UTC",
    "Sat  4 Jul 23:30:00 AEST 2026",
    "Sat Jul 4 09:30:00 2026 -0400",  # git
    "Jul  4 2026  3:30PM",  # SQL Server
    "2026-07-04 09:30:00.000 America/New_York",
    "July 4th, 2026 at 3:30 pm",
    "04JUL2026:15:30:00",
    "2026-Jul-04 15:30:00",
    "2026:07:04 15:30:00",  # Exif
    "04-JUL-2026 03.30.00.000000 PM",  # Oracle
    "2026-07-04-15.30.00.000000",  # Db2
    "2026-07-04-15-30-00",
    "2026-07-04_15-30-00",
    "2026年7月4日 15:30",
]
REFUSED = {
    "7/4/2026 9:30:00 AM": "never guessed",
    "[04/07/2026:09:30:00 -0400]": "never guessed",
    "13.07.2026": "never guessed",
    "04-Jul-26": "either number may be the year",
    "Jul  4 09:30:00": "no year",
    "Sat 4 Jul 09:10:00": "expected ISO 8601",
    "Fri, 04 Jul 2026 13:30:00 GMT": "2026-07-04 is a Saturday",
    "31 June 2026": "day is out of range",
    "Jul 4, 2026 13:30 PM": "from 1 to 12",
    "4 Jul 2026 09:30 and later": "expected ISO 8601",
    "2026-01-04 09:30:00 EDT": "out of season",
    "2026-07-04T09:30:00[Mars/Olympus]": "unknown",
    **{
        f"Sat Jul 04 09:30:00 {name} 2026": "several meanings"
        for name in ("IST", "BST", "CST", "CDT", "PST", "AST")
    },
}


def moments(*times, zone="UTC", time_format=None):
    """The seconds and milliseconds of each time, or None, once every shape has agreed on them."""
    columns = {"set": "s", "key": list(range(len(times))), "time": list(times)}
    events = [{"set": "s", "key": key, "time": time} for key, time in enumerate(times)]
    found = []
    for messages in ([as_json(columns)], [as_msgpack(events)], list(map(as_json, events))):
        settings = {"timezone": zone, "max_future": "100y"}
        decoded = decode(*messages, time=settings, fields=Fields(time_format=time_format))
        by_key = {int(key): when for _, key, _, when, _ in rows_of(decoded)}
        found.append([by_key.get(key) for key in columns["key"]])
    assert found[0] == found[1] == found[2]
    return found[0]


def test_what_programs_print():
    found = dict(zip(WRITTEN, moments(*WRITTEN, zone="Europe/Paris"), strict=True))
    assert found == dict.fromkeys(WRITTEN, (NOW, 0))


def test_a_written_date_has_only_a_pane():
    dates = ["4 July 2026", "Sat Jul 04 2026", "Jul. 4, 2026", "04-JUL-2026", "4th of July 2026"]
    assert moments(*dates) == [(NOW - 48600, None)] * len(dates)


@pytest.mark.parametrize(("text", "words"), REFUSED.items())
def test_what_is_not_guessed(text, words):
    [rejection] = decode({"set": "s", "key": "k", "time": text}).rejections
    assert rejection.reason == "bad_time"
    assert words in rejection.detail


def test_the_daemons_own_zone_settles_an_abbreviation_and_a_repeated_hour():
    twice = ["Sun Nov  2 01:30:00 CDT 2025", "Sun Nov  2 01:30:00 CST 2025"]
    assert moments(*twice, zone="America/Chicago") == [(1762065000, 0), (1762068600, 0)]
    assert moments(*twice, zone="Asia/Shanghai") == [None, (1762018200, 0)]


def test_each_abbreviation_has_one_meaning_in_the_zone_database():
    offsets = {name: set() for name in ABBREVIATIONS}
    for zone in map(ZoneInfo, available_timezones()):
        for moment in (datetime(2025, month, 15, tzinfo=zone) for month in (1, 7)):
            offsets.get(moment.tzname(), set()).add(moment.utcoffset())
    assert {name for name, found in offsets.items() if len(found) != 1} == set()


def test_random_instants_as_the_standard_library_writes_them():
    rng, texts, expected = random.Random(1), [], []
    zones = [ZoneInfo(name) for name in ("America/New_York", "Europe/Berlin", "Pacific/Auckland")]
    for _ in range(200):
        second = rng.randrange(10**9, 2 * 10**9)
        local = datetime.fromtimestamp(second, rng.choice(zones))
        written = [email.utils.format_datetime(local), time.asctime(time.gmtime(second))]
        written += [f"{local:%a %b %e %H:%M:%S %Z %Y}", f"{local:[%d/%b/%Y:%H:%M:%S %z]}"]
        written += [f"{local:%A, %B %d, %Y %I:%M:%S %p %z}", f"{local:%F %T %z %Z}"]
        texts, expected = texts + written, expected + [(second, 0)] * len(written)
    assert moments(*texts) == expected


@pytest.mark.parametrize("time_format", [None, "%d/%b/%Y:%H:%M:%S %z", "days", "spreadsheet"])
def test_damaged_times_are_read_or_rejected(time_format):
    rng = random.Random(2)
    whole = [text.encode() for text in [*WRITTEN, *REFUSED, "46207.5625", "20638"]]
    times = [mutate(rng, rng.choice(whole).ljust(11)).decode(errors="replace") for _ in range(1000)]
    times += [text.decode() for text in whole]
    times += ["4 Jul 2026 9:30" + " " * 10**6 + "x", "9" * 10**6, "Dec 31 9999 24:00:00", [], True]
    times += ["1 Jan 0001 00:00 JST", "/Date(999999999999999)/", 2**63, 1e300]
    found = moments(*times, time_format=time_format)
    assert any(found) and found[-9:] == [None] * 9


@pytest.mark.parametrize(
    ("time_format", "times"),
    [
        (
            "%d/%m/%Y %H:%M",
            {"04/07/2026 13:30": (NOW, 0), "2026-07-04": None, "7/13/2026 1:00": None},
        ),
        ("%m/%d/%y", {"7/4/26": (NOW - 48600, None), "": (NOW, None)}),
        ("%Y%m%d%H%M", {202607041330: (NOW, 0)}),
        ("days", {20638: (NOW - 48600, None), "20638.5625": (NOW, 0), "nan": None, NOW: None}),
        ("spreadsheet", {46207: (NOW - 48600, None), "46207,5625": (NOW, 0)}),
        ("epoch", {NOW: (NOW, 0), f"{NOW}250": (NOW, 250)}),
    ],
)
def test_time_formats(time_format, times):
    assert moments(*times, time_format=time_format) == list(times.values())


def test_a_timestamp_needs_no_format():
    columns = events_at(msgpack.Timestamp(NOW))
    for message in (as_msgpack(columns), as_arrow(events_at(datetime(2026, 7, 4, 13, 30)))):
        for time_format in ("%d/%m/%Y", "days"):
            [row] = rows_of(decode(message, fields=Fields(time_format=time_format)))
            assert row[3] == (NOW, 0)


def events_at(*times):
    return {"set": ["s"] * len(times), "key": list(range(len(times))), "time": list(times)}


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (events_at(NOW, 20638), "to days, which gives 2026-07-04"),
        (events_at(NOW, "46207.5"), "to spreadsheet, which gives 2026-07-04"),
        (events_at(NOW, NOW / 1000), "1,000 times too small"),
        (events_at(NOW, NOW // 60), "minutes"),
        (events_at(NOW, 0), "`missing`"),
        (events_at(NOW, 512), "the sender's clock"),
        (events_at(NOW, "1970-01-21T15:19:31.800Z"), "which gives 2026-07-04"),
        (events_at(NOW, "Wed Dec 31 19:00:00 EST 1969"), "1970-01-01T00:00:00Z"),
        (as_msgpack(events_at(NOW, msgpack.Timestamp(NOW // 1000))), "which gives 2026-07-04"),
        *(
            (as_arrow(events_at(0, 0) | {"time": pa.array(times, kind)}), "reads as 1970-01")
            for times, kind in [
                ([NOW * 1000, NOW], pa.timestamp("ms", "UTC")),
                ([NOW * 10**9, NOW], pa.timestamp("ns")),
                ([date(2026, 7, 4), date(1970, 1, 1)], pa.date32()),
            ]
        ),
    ],
)
def test_a_time_in_1970_is_kept_with_a_warning(message, words):
    decoded = decode(message)
    [notice] = decoded.notices
    assert (decoded.accepted, notice.kind, notice.event) == (2, "time_1970", 1)
    assert words in notice.detail
    expired = decode(message, time={"retention": "1y"})
    assert (expired.rejected, list(expired.notices)) == ({"too_old": 1}, [])
    assert words in expired.rejections[0].detail


def test_other_old_times_get_no_warning():
    assert not decode(events_at("1969-07-20T20:17Z", "1971-01-01", NOW)).notices


def test_a_records_time_is_read_in_the_unit_that_it_must_be_in():
    last_week = NOW - timedelta(7) // timedelta(seconds=1)
    sent = [*(last_week * 1000**power for power in range(4)), 1000, UNDATED, UNDATED]
    events = [{"set": "s", "key": key} for key in range(len(sent))]
    events[-1]["time"] = NOW
    decoded = decode(*events, times=np.array(sent))
    found = {int(key): when[0] for _, key, _, when, _ in rows_of(decoded)}
    assert found == {**dict.fromkeys(range(4), last_week), 4: 1, 6: NOW}
    assert [(notice.message, notice.detail[:23]) for notice in decoded.notices] == [
        (4, "the Kafka record's time")
    ]
    assert [(fault.message, fault.reason) for fault in decoded.rejections] == [(5, "bad_time")]
