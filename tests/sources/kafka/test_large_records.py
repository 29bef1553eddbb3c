"""A record that touches very many panes is added in steps, so that other clients do not wait."""

import json

import numpy as np

from tests.support.daemon import until
from tests.support.record_batches import batch, record
from tests.support.streams import JULY_4, produce_batch, read_to, source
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


def test_the_position_passes_a_large_record_only_after_its_last_step(broker, new_daemon):
    topic = broker.create_topic()
    daemon = new_daemon('[store]\ncheckpoint_interval = "1h"\n' + source(broker, topic))
    read_to(daemon, {0: 0})
    produce_batch(broker, topic, batch([record(0, LARGE)], time_ms=JULY_4 * 1000))

    def once_on_disk():
        status = daemon.client.status()
        return status["panes"] and status

    midway = until(once_on_disk, "the first step's checkpoint", timeout=30)
    daemon.kill()
    assert midway["accepted"] < SETS
    assert midway["kafka"][0]["partitions"][0]["offset"] == 0
    read_to(daemon.start(), {0: 1})
    assert daemon.client.status()["accepted"] == SETS
    assert daemon.estimate(f"count(s0 | s{SETS - 1}) during 2020-07-04") == 2


def test_a_worker_publishes_every_step_of_a_large_record(fleet):
    fleet.worker()
    produce_batch(fleet.broker, fleet.topic, batch([record(0, LARGE)]))
    fleet.drained()
    deltas = {each.key for each in fleet.broker.records(fleet.sketches)} - {b"notice"}
    assert deltas == {b"s%d@%d" % (n, JULY_4 - 12 * 3600) for n in range(SETS)}


def test_small_records_are_one_step_however_many_panes_they_touch():
    [step] = steps_of([b'{"set": "s%d", "key": 1}' % n for n in range(SETS)])
    assert [part.accepted for part in step.parts] == [SETS]
