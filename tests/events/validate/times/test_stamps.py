"""Both parsers of times against stated values.

The seconds agree with GNU `date -d TEXT +%s` for each date and time that it accepts.
"""

from datetime import UTC, date, datetime

import msgpack
import numpy as np
import pyarrow as pa
import pytest

from tests.events.plain import NOW, as_arrow, as_json, as_msgpack, decode, moment, rows_of
from vennd.events.validate.times.stamps import instant, plain_instants
from vennd.grid import Grid

NEW_YORK = "America/New_York"

# The usual forms, which the fast parser must settle by itself.
USUAL = {
    "2024-07-04T00:00:00Z": 1720051200,
    "2024-07-04T23:59:59Z": 1720137599,
    "2024-07-04 23:59:59.999999999Z": 1720137599,
    "2024-07-04T09:30:00-04:00": 1720099800,
    "2024-07-04T09:30:00.5+05:45": 1720064700,
    "2024-07-04T00:00:00+23:59": 1719964860,
    "2024-07-04T00:00:00-23:59": 1720137540,
    "2024-07-04T00:00:00-00:30": 1720053000,
    "2024-02-29T12:00:00Z": 1709208000,
    "2000-02-29T12:00:00Z": 951825600,
    "2023-12-31T23:59:59Z": 1704067199,
    "1969-12-31T23:59:59.9Z": -1,
    "1900-01-01T00:00:00Z": -2208988800,
    "2024-07-04T09:30:00": 1720099800,
    "2024-01-04T09:30:00": 1704378600,
    "2024-11-03T01:30:00": 1730611800,  # shown twice: the first
    "1720099800": 1720099800,
    "1720099800999": 1720099800,
    "1720099800999999": 1720099800,
    "1720099800999999999": 1720099800,
}
UNUSUAL = {
    "2024-07-04T24:00:00Z": 1720137600,  # the end of the day
    "2024-12-31T24:00:00-05:00": 1735707600,
    "2024-03-10T24:00:00": 1710129600,  # of a day of 23 hours
    "2016-12-31T23:59:60Z": 1483228799,  # a leap second stays in its minute
    "2024-03-10T02:30:00": 1710054000,  # skipped: the moment of the jump
    "1899-12-31T23:59:59Z": -2208988801,
    "2024-07-04": 1720065600,
    "2024-07-04T09:30:00+0545": 1720064700,
    "2024-07-04T09:30:00-04": 1720099800,
    "2024/07/04 12:00 AM": 1720065600,
    "2024/07/04 12:00 PM": 1720108800,
}
UNUSUAL |= {
    "20240704": 1720065600,
    "2024-07-04Z": 1720051200,
    "2024-07-04T00": 1720065600,
    "2024-07-04T09:30:00,0789Z": 1720085400,
    "1720099800.0019": 1720099800,
    "1720099800123.9": 1720099800,
    "1.720099800123e9": 1720099800,
    "-0.0001": -1,
}
# The milliseconds of those times that are not on a second, and None for the bare dates.
MILLISECONDS = {
    "2024-07-04 23:59:59.999999999Z": 999,
    "2024-07-04T09:30:00.5+05:45": 500,
    "1969-12-31T23:59:59.9Z": 900,
    "1720099800999": 999,
    "1720099800999999": 999,
    "1720099800999999999": 999,
    "2016-12-31T23:59:60Z": 999,
    "2024-07-04T09:30:00,0789Z": 78,
    "1720099800.0019": 1,
    "1720099800123.9": 123,
    "1.720099800123e9": 123,
    "-0.0001": 999,
    **dict.fromkeys(["2024-07-04", "20240704", "2024-07-04Z"]),
}
USUAL, UNUSUAL = (
    {text: (seconds, MILLISECONDS.get(text, 0)) for text, seconds in times.items()}
    for times in (USUAL, UNUSUAL)
)
IMPOSSIBLE = [
    *(
        f"2024-07-04T{clock}{zone}"
        for clock in (
            *("24:00:01", "24:01:00", "24:30:00", "25:00:00", "99:00:00"),
            *("09:60:00", "09:30:61", "09:3x:00", "09-30-00", "09:30:00.", "09:30:00.5x"),
        )
        for zone in ("Z", "+01:00", "")
    ),
    *(
        f"{day}T09:30:00{zone}"
        for day in (
            *("2024-04-31", "2024-06-31", "2024-09-31", "2024-11-31", "2024-01-32", "2024-12-32"),
            *("2024-02-30", "2023-02-29", "1900-02-29", "2100-02-29"),
            *("2024-00-10", "2024-13-10", "2024-07-00"),
        )
        for zone in ("Z", "")
    ),
    *(f"2024-07-04T09:30:00{zone}" for zone in ("+24:00", "-24:00", "+05:60", "*05:00", "Y")),
    "2024-07-04X09:30:00Z",
    "2024/07/04 13:00 PM",
    "2024/07/04 0:30 AM",
]


def fast(text, zone=NEW_YORK):
    """What the fast parser makes of a text, or None if it leaves that to the plain one."""
    [stamp], [doubt] = plain_instants(np.array([text.encode()]), Grid(timezone=zone))
    return None if doubt else moment(*divmod(stamp, 1024))


@pytest.mark.parametrize(("text", "seconds"), USUAL.items())
def test_usual_times(text, seconds):
    assert moment(*divmod(instant(text, Grid(timezone=NEW_YORK)), 1024)) == seconds
    assert fast(text) == seconds


@pytest.mark.parametrize(("text", "seconds"), UNUSUAL.items())
def test_unusual_times(text, seconds):
    assert moment(*divmod(instant(text, Grid(timezone=NEW_YORK)), 1024)) == seconds
    assert fast(text) in (None, seconds)


@pytest.mark.parametrize("text", IMPOSSIBLE)
def test_impossible_times(text):
    for zone in ("UTC", NEW_YORK):
        with pytest.raises(ValueError):
            instant(text, Grid(timezone=zone))
        assert fast(text, zone) is None


def test_the_stated_times_in_every_shape():
    valid = USUAL | UNUSUAL
    texts = [*valid, *IMPOSSIBLE] * 3  # enough for the scanners of records and of columns
    columns = {"set": ["s"] * len(texts), "key": texts, "time": texts}
    events = [{"set": "s", "key": text, "time": text} for text in texts]
    shapes = [[as_arrow(columns)]]
    for encode in (as_json, as_msgpack):
        shapes += [[encode(columns)], [encode(events)], list(map(encode, events))]
    for messages in shapes:
        decoded = decode(*messages, time={"timezone": NEW_YORK})
        assert {key: seconds for _, key, _, seconds, _ in rows_of(decoded)} == valid
        assert decoded.rejected == {"bad_time": 3 * len(IMPOSSIBLE)}


def moments(*messages, **settings):
    decoded = decode(*messages, **settings)
    assert not decoded.rejected
    return {int(key): when for _, key, _, when, _ in rows_of(decoded)}


SECOND = 1720099800
NANOSECONDS = [n * 10**6 + past for n in range(1000) for past in (0, 999_999)]
WHOLE = [n for n in NANOSECONDS if not n % 10**6]


@pytest.mark.parametrize(
    ("written", "fractions"),
    [
        (lambda n: float(f"{SECOND}.{n // 1000:06}"), NANOSECONDS),
        (lambda n: float(SECOND * 10**9 + n), WHOLE),
        (lambda n: (SECOND * 10**9 + n) // 1000 / 1000, NANOSECONDS),
        (
            lambda n: (SECOND * 10**9 + n) // 10 ** (n // 10**6 % 3 * 3) if n else SECOND,
            NANOSECONDS,
        ),
        (lambda n: f"2024-07-04T13:30:00.{n:09}Z", NANOSECONDS),
        (lambda n: msgpack.Timestamp(SECOND, n), NANOSECONDS),
        (lambda n: msgpack.Timestamp(SECOND, n), WHOLE),
    ],
)
def test_every_millisecond_is_rounded_down(written, fractions):
    times = list(map(written, fractions))
    expected = {n: (SECOND, n // 10**6) for n in fractions}
    events = [{"set": "s", "key": n, "time": t} for n, t in zip(fractions, times, strict=True)]
    assert moments(as_msgpack({"set": "s", "key": fractions, "time": times})) == expected
    assert moments(*map(as_msgpack, events)) == expected
    by_rule = [moment(*divmod(instant(time, Grid()), 1024)) for time in times]
    assert by_rule == list(expected.values())


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("second", [SECOND, 5, -5])
@pytest.mark.parametrize(("unit", "scale"), [("s", 10**9), ("ms", 10**6), ("us", 1000), ("ns", 1)])
def test_arrow_timestamps_keep_their_milliseconds(zone, second, unit, scale):
    times = pa.array([(second * 10**9 + n) // scale for n in NANOSECONDS], pa.timestamp(unit, zone))
    found = moments(as_arrow({"set": ["s"] * len(times), "key": NANOSECONDS, "time": times}))
    assert found == {n: (second, n // scale * scale // 10**6) for n in NANOSECONDS}


def test_arrow_dates_have_no_time_even_beside_midnights():
    columns = [
        pa.array([date(2024, 7, 4)], pa.date32()),
        pa.array([date(2024, 7, 4)], pa.date64()),
        pa.array([datetime(2024, 7, 4)]),
        pa.array([datetime(2024, 7, 4, 4, tzinfo=UTC)]),
    ]
    messages = [as_arrow({"set": ["s"], "key": [n], "time": c}) for n, c in enumerate(columns)]
    found = moments(*messages, time={"timezone": NEW_YORK})
    assert found == {n: (1720065600, time) for n, time in enumerate([None, None, 0, 0])}


def test_a_record_gives_a_time_and_arrival_only_a_pane():
    events = [{"set": "s", "key": n} for n in range(3)] + [
        {"set": "s", "key": 3, "time": "2024-07-04"}
    ]
    found = moments(*events, times=np.array([SECOND * 1000 + 7, SECOND * 1000, -1, 5]))
    assert found == {0: (SECOND, 7), 1: (SECOND, 0), 2: (NOW, None), 3: (1720051200, None)}
    assert decode(events[0], times=np.array([2**63 - 1])).rejected == {"too_new": 1}
