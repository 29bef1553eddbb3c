"""Faults of the process and the disk. Those of Kafka are under tests/sources/kafka."""

import random
import resource
import threading
import time
from contextlib import suppress

import pytest

from tests.support.daemon import until
from vennd import VenndError
from vennd.client.blocking import pipeline


def message(number):
    rng = random.Random(number)
    keys = [rng.randrange(200_000) for _ in range(2000)]
    return {
        "set": [f"s{rng.randrange(40)}" for _ in keys],
        "key": keys,
        "weight": [rng.choice([1, 2, 5]) for _ in keys],
        "attrs": {"class": [rng.choice("abc") for _ in keys]},
        "time": "2020-01-01",
    }


@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=pytest.mark.soak)])
@pytest.mark.timeout(1200)
def test_kill_9_loses_nothing_that_was_acknowledged(new_daemon, kills):
    # The small budget makes it write between checkpoints too.
    config = '[sketch]\nk = 512\n[store]\nmemory_budget = "1MiB"\ncheckpoint_interval = "50ms"'
    victim, undisturbed = new_daemon(config, start=False), new_daemon("[sketch]\nk = 512")
    rng, acknowledged, sent = random.Random(9), 0, 0

    def calls(first):
        nonlocal sent
        for number in range(first, 10**6):
            sent = max(sent, number + 1)
            yield {"events": message(number)}

    for _ in range(kills):
        killer = threading.Timer(rng.uniform(0.05, 0.6), victim.start().kill)
        killer.start()
        with suppress(VenndError):
            for _ in pipeline(victim.client, "ingest", calls(acknowledged)):
                acknowledged += 1
        killer.join()
    for daemon, first in ((victim.start(), acknowledged), (undisturbed, 0)):
        rest = ({"events": message(number)} for number in range(first, sent))
        assert len([*pipeline(daemon.client, "ingest", rest)]) == sent - first
    assert acknowledged > 0
    assert victim.digest() == undisturbed.digest()


def test_a_full_disk_acknowledges_nothing_and_recovers_by_itself(new_daemon):
    daemon, undisturbed = new_daemon('[store]\nmemory_budget = "1MiB"'), new_daemon()
    daemon.client.ingest({"set": "before", "key": [1, 2]})
    # A limit on file size fails writes as a full disk does, and needs no mount.
    size = (daemon.data_dir / "store.sqlite-wal").stat().st_size
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    for number in range(30):
        with pytest.raises(VenndError, match="check that the disk has room") as failure:
            daemon.client.ingest(message(number))
        assert failure.value.code == "store_failed"
    assert daemon.estimate("count(before)") == 2
    assert daemon.client.status()["memory_bytes"] < 2**20
    status, text = daemon.fetch("/healthz")
    assert status == 503 and "checkpoints are failing" in text
    assert daemon.metric("vennd_checkpoint_failures_total") > 0

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: daemon.fetch("/healthz")[0] == 200, "recovery")
    undisturbed.client.ingest({"set": "before", "key": [1, 2]})
    for number in range(30):
        for each in (daemon, undisturbed):
            each.client.ingest(message(number))
    daemon.kill()
    assert daemon.start().digest() == undisturbed.digest()


def test_stopping_on_a_full_disk_is_a_failure(daemon):
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
    with pytest.raises(VenndError):
        daemon.client.ingest(message(0))
    assert daemon.stop() == 1
    assert daemon.start().client.status()["sets"] == 0


def test_damage_is_loud_and_can_be_repaired(daemon):
    daemon.client.ingest({"set": ["a", "b"], "key": ["MARKED-KEY", "x"]})
    digest, snapshot = daemon.digest(), daemon.client.call("export")["data"]
    daemon.stop()
    path = daemon.data_dir / "store.sqlite"
    path.write_bytes(path.read_bytes().replace(b"MARKED-KEY", b"MANGLEDKEY"))

    client = daemon.start().client
    with pytest.raises(VenndError, match=r"the pane of 'a' for .* is damaged"):
        client.query("count(*)")
    assert daemon.estimate("count(b)") == 1
    assert [pane["set"] for pane in client.status()["damaged"]] == ["a"]
    assert (daemon.fetch("/healthz")[0], daemon.metric("vennd_damaged_panes")) == (503, 1)

    assert client.call("drop", damaged=True)["panes"] == 1
    assert "history is incomplete" in client.query("count(*)")["warnings"][0]
    client.call("import", data=snapshot)
    assert client.call("drop", gaps=True)["gaps"] == 1
    assert (daemon.digest(), daemon.fetch("/healthz")[0]) == (digest, 200)
    assert client.query("count(*)")["warnings"] == []

    daemon.stop()
    path.write_bytes(b"garbage" * 1000)
    status, log = daemon.refusal()
    assert status == 1 and f"{path} is damaged" in log


def test_panes_expire_while_the_daemon_runs(new_daemon):
    daemon = new_daemon(
        '[time]\npane = "1s"\nretention = "3s"\n[store]\ncheckpoint_interval = "100ms"'
    )
    century = time.time() + 100 * 365 * 86400
    receipt = daemon.client.ingest({"set": "a", "key": [1, 2, 3], "time": [None, century, 1e9]})
    assert receipt == {"accepted": 1, "rejected": {"too_new": 1, "too_old": 1}}
    until(lambda: daemon.client.status()["sets"] == 0, "expiry")
    assert daemon.metric("vennd_panes") == 0
