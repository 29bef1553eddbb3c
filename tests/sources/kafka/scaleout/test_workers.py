"""What workers do with their topics, their memory and their offsets."""

import random
import tomllib

import pytest

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.reference import as_reference, reference_sketch
from tests.support.stores import opened
from tests.support.streams import SMALL, as_event, digest_of, gaps, reaches, reading, source
from vennd import VenndError
from vennd.grid import Pane

DAY_MS = 86_400_000


def test_a_worker_keeps_nothing_answers_nothing_and_sends_no_key_twice(fleet):
    worker, replica = fleet.worker(), fleet.query_daemon()
    fleet.send()
    fleet.agree(replica)
    fleet.drained()
    with pytest.raises(VenndError, match=f"ask a query daemon.*{fleet.sketches}") as refusal:
        worker.client.query("count(*)")
    assert refusal.value.code == "is_worker"
    assert not worker.data_dir.exists()

    records = [r for r in fleet.broker.records(fleet.sketches) if r.key != b"notice"]
    assert len({record.key for record in records}) == 16
    assert len({(record.key, record.partition) for record in records}) == 16
    fleet.broker.produce(fleet.topic, fleet.sent)
    fleet.drained()
    assert worker.metric("vennd_worker_deltas_total") == len(records)
    until(lambda: replica.metric("vennd_sketch_deltas_total") == len(records))
    segments = (fleet.broker.segment(fleet.sketches, number) for number in range(6))
    stored = sum(segment.stat().st_size for segment in segments)
    assert worker.metric("vennd_worker_published_bytes_total") == pytest.approx(stored, abs=300)
    assert worker.metric("vennd_kafka_lag_records") == 0


@pytest.mark.soak
def test_a_key_is_erased_on_the_query_daemon_and_no_delta_brings_it_back(fleet):
    worker, replica = fleet.worker(), fleet.query_daemon()
    with pytest.raises(VenndError, match="ask a query daemon") as refusal:
        worker.client.erase(["SECRET"])
    assert refusal.value.code == "is_worker"
    replica.client.erase(["SECRET"])
    late = [{"set": name, "key": "SECRET", "time": 0} for name in ("alone", "shared")]
    fleet.sent += [{"set": "shared", "key": "public", "time": 0}]
    fleet.broker.produce(fleet.topic, late + fleet.sent)
    fleet.drained()
    until(lambda: replica.metric("vennd_sketch_deltas_total") >= 2)
    fleet.agree(replica)


def test_shared_repeated_and_interrupted_work_gives_the_reference(fleet, tmp_path):
    settings = '[sketch]\nk = 8\nsightings = 3\n[store]\ncheckpoint_interval = "100ms"\n'
    draw = random.Random(1)
    seen = {
        Pane(name, day * 86400): [
            (
                f"k{draw.randrange(keys)}",
                draw.choice([0.5, 1.0, 1.0, 40.0]),
                {"class": draw.choice(["taxi", "bus", None]), "axles": draw.randrange(2, 5)},
                draw.choice([0, 1, draw.randrange(DAY_MS)]),
            )
            for _ in range(600)
        ]
        for name, keys in (("exact", 6), ("capped", 40), ("sparse", 2000))
        for day in (18262, 18263)
    }
    events = [as_event(*pane, sighting) for pane in seen for sighting in seen[pane]]
    stream = events + draw.sample(events, len(events) // 2)
    draw.shuffle(stream)

    first, second = fleet.worker(settings), fleet.worker(settings)
    replica = fleet.query_daemon(settings)
    fleet.shared_by(first, second)
    for turn in range(6):
        fleet.broker.produce(fleet.topic, stream[turn::6], per_batch=draw.randrange(5, 80))
        if turn == 2:
            first.kill()
        elif turn < 2:
            fleet.drained()
    fleet.drained()
    with opened(tmp_path, **tomllib.loads(settings)) as store:
        store.feed(events)
        reaches(replica, store.digest())
        found = {pane: as_reference(sketch) for pane, sketch in store.sketches().items()}
        assert found == {pane: reference_sketch(store.sampling, seen[pane]) for pane in seen}


def test_deltas_are_split_to_fit_and_panes_forgotten_to_fit(fleet):
    fleet.broker.create_topic(fleet.sketches, 2, {"max.message.bytes": "4000"})
    sampling = '[sketch]\nk = 2000\nranks = "exponential"\n'
    budget = '[store]\nmemory_budget = "1MiB"\ncheckpoint_interval = "200ms"\n'
    worker, replica = fleet.worker(sampling + budget), fleet.query_daemon(sampling)
    for turn in range(2):
        events = [
            {"set": f"s{n % 20}", "key": n, "weight": 1 + (n + turn) % 3, "time": "2020-01-01"}
            for n in range(turn * 20_000, turn * 20_000 + 50_000)
        ]
        fleet.sent += events
        fleet.broker.produce(fleet.topic, (events[n : n + 500] for n in range(0, 50_000, 500)))
        fleet.drained()
    reaches(replica, digest_of(fleet.sent, sampling))
    assert worker.metric("vennd_worker_forgotten_panes_total") > 0
    assert worker.metric("vennd_worker_memory_bytes") < 2**20


def test_nothing_is_committed_until_its_deltas_are_acknowledged(fleet):
    fleet.broker.create_topic(fleet.sketches)
    worker = fleet.worker()
    fleet.drained()
    fleet.broker.configure_topic(fleet.sketches, {"max.message.bytes": "10"})
    fleet.send()
    until(lambda: "MESSAGE_SIZE_TOO_LARGE" in (reading(worker)["problem"] or ""))
    assert not any(fleet.committed().values())
    fleet.broker.configure_topic(fleet.sketches, {"max.message.bytes": "1000000"})
    fleet.drained()
    fleet.agree(fleet.query_daemon())


@pytest.mark.parametrize(
    ("time", "kept"), [("", -1), ('[time]\nretention = "90d"\n', 93 * DAY_MS)], ids=["all", "90d"]
)
def test_a_missing_sketch_topic_is_created_to_outlive_retention(fleet, time, kept):
    worker = fleet.worker(time)
    fleet.shared_by(worker)
    wanted = {"cleanup.policy": "delete", "retention.ms": str(kept), "retention.bytes": "-1"}
    assert wanted.items() <= fleet.broker.topic_settings(fleet.sketches).items()
    assert reading(worker)["advice"] == []


def test_both_roles_refuse_a_compacted_sketch_topic_and_warn_of_a_brief_one(fleet):
    fleet.broker.create_topic(fleet.sketches, settings={"cleanup.policy": "compact,delete"})
    settings = '[time]\nretention = "90d"\n'
    daemons = fleet.worker(settings, start=False), fleet.query_daemon(settings, start=False)
    for daemon in daemons:
        status, log = daemon.refusal()
        assert status == 2
        assert "set its cleanup.policy to 'delete'" in log
    fleet.broker.configure_topic(fleet.sketches, {"retention.ms": str(7 * DAY_MS)})
    for daemon in daemons:
        daemon.start()
        [advice] = until(lambda: reading(daemon)["advice"])  # noqa: B023
        assert f"only 7d: set its retention.ms to {92 * DAY_MS} or more" in advice
        assert advice in daemon.log


def test_a_deleted_sketch_topic_is_filled_again_from_the_events(fleet):
    fleet.worker()
    fleet.send()
    fleet.drained()
    fleet.broker.admin(lambda admin: admin.delete_topics([fleet.sketches]))
    fleet.send()
    fleet.agree(fleet.query_daemon())


def test_workers_do_not_resume_where_a_standalone_daemon_of_their_group_stopped(fleet, new_daemon):
    fleet.send()
    standalone = new_daemon(SMALL + source(fleet.broker, fleet.topic, group=fleet.group))
    fleet.drained()
    standalone.stop()
    fleet.worker()
    fleet.agree(fleet.query_daemon())


def test_a_gap_that_a_worker_meets_stops_it_or_reaches_every_answer(fleet):
    worker, replica = fleet.worker(on_gap="stop"), fleet.query_daemon()
    fleet.drained()
    worker.stop()
    fleet.broker.produce(fleet.topic, [{"set": "A", "key": n} for n in range(10)], partition=0)
    fleet.broker.delete_records(fleet.topic, before=4)
    status, log = worker.refusal()
    assert (status, fleet.committed()[0]) == (1, 0)
    assert "offsets 0 to 3" in log

    worker = fleet.worker()
    until(lambda: reading(replica)["deltas"])
    assert gaps(replica) == [f"{fleet.topic}/0: Kafka deleted offsets 0 to 3 before they were read"]
    answer = replica.client.query("count(A)")
    assert answer["estimate"] == 6
    assert "history is incomplete" in " ".join(answer["warnings"])
    assert [daemon.metric("vennd_kafka_gaps_total") for daemon in (worker, replica)] == [1, 1]


@pytest.mark.parametrize("away", [False, True], ids=["running", "stopped"])
def test_an_event_topic_created_again_is_read_from_its_start_and_reported(fleet, away):
    worker, replica = fleet.worker(), fleet.query_daemon()
    fleet.send()
    fleet.drained()
    if away:
        worker.stop()
    fleet.broker.delete_topic(fleet.topic)
    fleet.broker.create_topic(fleet.topic, 6)
    fleet.send(6000)
    if away:
        worker.start()
    reaches(replica, digest_of(fleet.sent))
    until(lambda: any("deleted and created again" in gap for gap in gaps(replica)))


def test_a_worker_waits_for_its_topic_and_keeps_dead_letters(fleet):
    fleet.topic, letters = unique("late"), unique("letters")
    worker, replica = fleet.worker(dead_letter_topic=letters), fleet.query_daemon()
    until(lambda: "does not exist" in (reading(worker)["problem"] or ""))
    assert fleet.topic not in fleet.broker.topics()
    fleet.broker.produce(fleet.broker.create_topic(fleet.topic), [b"{bad"])
    fleet.send()
    fleet.agree(replica)
    assert [letter.value for letter in fleet.broker.records(letters)] == [b"{bad"]
    assert worker.client.status()["rejected"] == {"bad_message": 1}
