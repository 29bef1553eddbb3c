"""A record that touches very many panes is added in steps, so that other clients do not wait."""

import json

import numpy as np

from tests.support.streams import JULY_4
from vennd.config import parse
from vennd.events import Decoder

SETS = 16_000
LARGE = json.dumps([{"set": f"s{n}", "key": n} for n in range(SETS)]).encode()


def steps_of(messages):
    times = (JULY_4 + np.arange(len(messages))) * 1000
    return list(Decoder(parse({})).decode_stream_in_steps(messages, JULY_4 + 10**6, times))


def test_steps_keep_each_records_time_and_rejections():
    steps = steps_of([b'{"set": "first", "key": 1}', b"{bad", LARGE])
    assert len(steps) > 4
    assert [step.last for step in steps] == [False] * (len(steps) - 1) + [True]
    parts = [part for step in steps for part in step.parts]
    found = [
        (part.batch.names[number].decode(), int(second))
        for part in parts
        for number, second in zip(part.batch.sets, part.batch.seconds, strict=True)
    ]
    expected = [("first", JULY_4), *((f"s{n}", JULY_4 + 2) for n in range(SETS))]
    assert sorted(found) == sorted(expected)
    assert [each.message for part in parts for each in part.rejections] == [1]


def test_small_records_are_one_step_however_many_panes_they_touch():
    [step] = steps_of([b'{"set": "s%d", "key": 1}' % n for n in range(SETS)])
    assert [part.accepted for part in step.parts] == [SETS]
