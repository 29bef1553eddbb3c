"""Three workers, six partitions and two query daemons end as one standalone daemon does."""

import random
import shutil
import signal
import time

import pytest

from tests.sources.kafka.scaleout.fleet import HOLDING
from tests.support.daemon import until
from tests.support.streams import reading

# Loaded as `sitecustomize`, so that a worker dies at one step once it has sampled events.
FATAL_STEP = """
import os, signal
from vennd.sources.kafka.client import offsets
from vennd.sources.kafka.client import producer

def fatal(step, when):
    async def wrapped(self, work, *rest):
        if when(work):
            os.kill(os.getpid(), signal.SIGKILL)
        return await step(self, work, *rest)
    return wrapped

if os.environ["FATAL_STEP"] == "commit":
    moved = lambda new: any(each.offset for each in new.values())
    offsets.GroupOffsets.commit = fatal(offsets.GroupOffsets.commit, moved)
else:
    deltas = lambda records: records[0].key != b"notice"
    producer.Producer.write = fatal(producer.Producer.write, deltas)
"""


@pytest.fixture
def replicas(fleet):
    return fleet.query_daemon(), fleet.query_daemon()


@pytest.mark.parametrize("step", ["publish", "commit"])
def test_a_worker_is_killed_just_before_it_would(fleet, replicas, tmp_path, step):
    (tmp_path / "sitecustomize.py").write_text(FATAL_STEP)
    doomed = fleet.worker(env={"PYTHONPATH": str(tmp_path), "FATAL_STEP": step})
    others = fleet.worker(), fleet.worker()
    fleet.shared_by(doomed, *others)
    fleet.send()
    assert doomed.process.wait(90) == -signal.SIGKILL
    fleet.agree_with_standalone(*replicas)
    assert sum(other.client.status()["accepted"] for other in others) >= len(fleet.sent)


def test_a_worker_is_frozen_past_its_session_and_resumed(fleet, replicas):
    others, frozen = (fleet.worker(), fleet.worker()), fleet.worker(HOLDING)
    fleet.shared_by(frozen, *others)
    fleet.send()
    until(lambda: frozen.client.status()["accepted"])
    frozen.process.send_signal(signal.SIGSTOP)
    fleet.send()
    fleet.shared_by(*others)
    fleet.drained()
    committed = fleet.committed()

    frozen.process.send_signal(signal.SIGCONT)
    fleet.shared_by(frozen, *others)
    assert reading(frozen)["deltas"] > 0  # stale ones, which must change nothing
    assert fleet.committed() == committed
    fleet.send()
    assert frozen.stop() == 0
    fleet.agree_with_standalone(*replicas)


def test_workers_join_and_leave_mid_stream(fleet, replicas):
    # With so long an interval, only rebalances and stopping make them publish.
    with fleet.flowing():
        workers = []
        for _ in range(3):
            workers.append(fleet.worker(HOLDING))
            fleet.shared_by(*workers)
        leaving = workers.pop(0)
        assert leaving.metric("vennd_worker_rebalances_total") >= 3
        assert leaving.stop() == 0
        fleet.shared_by(*workers)
        fleet.broker.add_partitions(fleet.topic, 9)
        workers.append(leaving.start())
        fleet.shared_by(*workers)
    fleet.send()
    ends = fleet.broker.end_offsets(fleet.topic)

    def offsets():
        return {p["partition"]: p["offset"] for w in workers for p in reading(w)["partitions"]}

    until(lambda: offsets() == ends)
    assert [worker.stop() for worker in workers] == [0, 0, 0]
    fleet.agree_with_standalone(*replicas)


def test_the_broker_restarts(fleet, replicas):
    workers = [fleet.worker(), fleet.worker(), fleet.worker(HOLDING)]
    fleet.shared_by(*workers)
    fleet.send()
    until(lambda: workers[-1].client.status()["accepted"])
    fleet.broker.stop()
    until(lambda: not any(d.metric("vennd_kafka_up") for d in (*workers, *replicas)))
    fleet.broker.start()
    fleet.send()
    fleet.shared_by(*workers)
    assert workers[-1].stop() == 0
    fleet.agree_with_standalone(*replicas)


def test_a_query_daemon_is_wiped_and_rebuilt(fleet, replicas):
    fleet.shared_by(*(fleet.worker() for _ in range(3)))
    wiped = replicas[0]
    with fleet.flowing():
        until(lambda: wiped.client.status()["panes"])
        wiped.kill()
        shutil.rmtree(wiped.data_dir)
        wiped.start()
    fleet.agree_with_standalone(*replicas)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_any_process_is_killed_at_random_moments(fleet, replicas):
    daemons, draw = [*replicas, *(fleet.worker() for _ in range(3))], random.Random(6)
    with fleet.flowing():
        for _ in range(50):
            time.sleep(draw.uniform(0, 5))
            victim = draw.choice(daemons)
            victim.kill()
            victim.start()
    fleet.agree_with_standalone(*replicas)
