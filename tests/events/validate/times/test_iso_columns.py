"""The reader of ISO columns, against the standard library."""

import random
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from vennd.events.validate.times.iso_columns import read_iso

FORM = re.compile(r"(19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:[0-5]\d)?")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def some_text(rng):
    wall = datetime(1890, 1, 1) + timedelta(seconds=rng.randrange(320 * 365 * 86400))
    fraction = f"{rng.random():.12f}"[1 : rng.choice([1, 2, 3, 5, 5, 8, 11])]
    text = wall.isoformat(rng.choice("T ")) + fraction + rng.choice(["", "Z", "-04:00", "+23:59"])
    at = rng.randrange(2 * len(text))
    return text[:at] + rng.choice([*"0123456789:-+.Z/", ""]) * (at < len(text)) + text[at + 1 :]


def expected(text):
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH
    parts = since // timedelta(seconds=1), moment.microsecond // 1000, moment.tzinfo is None
    return parts if FORM.fullmatch(text) else None


@pytest.mark.parametrize("longest", [3, 19, 20, 25, 64])
def test_exactly_the_common_forms_are_read(longest):
    rng = random.Random(longest)
    texts = [some_text(rng)[:longest] for _ in range(4000)]
    texts += [f"{year}-02-29T00:00:00"[:longest] for year in (1900, 2000, 2024, 2026)]
    found = zip(*(part.tolist() for part in read_iso(np.array(texts, "S"))), strict=True)
    assert [row[:3] if row[3] else None for row in found] == list(map(expected, texts))


@pytest.mark.parametrize("seed", range(3))
def test_columns_of_one_day(seed):
    rng = random.Random(seed)
    for _ in range(150):
        text = some_text(rng)
        clocks = [
            f"{rng.randrange(25):02}:{rng.randrange(61):02}:{second:02}" for second in (0, 59)
        ]
        texts = [text, *(text[:11] + clock + text[19:] for clock in clocks)]
        at = rng.randrange(2 * len(text))
        texts.append(text[:at] + rng.choice("059:/") * (at < len(text)) + text[at + 1 :])
        column = np.array(texts, rng.choice(["S", "S40"]))
        found = zip(*(part.tolist() for part in read_iso(column)), strict=True)
        assert [row[:3] if row[3] else None for row in found] == list(map(expected, texts))
