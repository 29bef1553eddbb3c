"""`vennd erase`, from outside a real daemon."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemon import until
from vennd import Client, VenndError

DAY = 86400
HOLDING = '[store]\ncheckpoint_interval = "1h"\n'


def holders(daemon, text):
    files = [*daemon.data_dir.iterdir(), daemon.folder / "log"]
    return [path.name for path in files if text.encode() in path.read_bytes()]


def test_an_erasure_outlasts_replays_and_travels_in_snapshots(new_daemon, tmp_path):
    settings = HOLDING + '[sketch]\nkey_form = "plate"\n'
    daemon, replica = new_daemon(settings), new_daemon(settings)
    now = time.time()
    events = [
        {"set": name, "key": key, "time": now - days * DAY}
        for name in ("north", "south")
        for key in ("secret 1", "ABC1", "ABC2")
        for days in (1, 2)
    ]
    events.append({"set": "only", "key": "SECRET1", "time": now - DAY})
    for each in (daemon, replica):
        each.client.ingest(events)
    old, new, digest = tmp_path / "old", tmp_path / "new", daemon.digest()
    daemon.run("export", old, check=True)

    done = daemon.run("erase", "Secret-1", "SECRET 1", "ZZ9", "--dry-run")
    assert done.stdout.startswith("would erase 2 keys from 5 panes of 3 sets; events from 20")
    refused = daemon.run("erase", "ABC1", "SECRET#1")
    assert "key 2 of 2 is not valid under key_form = 'plate', so nothing" in refused.stderr
    assert refused.returncode and "SECRET" not in refused.stderr
    for keys in ([], "SECRET1", [None], [["SECRET1"]], [" "], [True]):
        with pytest.raises(VenndError) as refusal:
            daemon.client.erase(keys)
        assert refusal.value.code == "bad_params" and "SECRET" not in refusal.value.message
    assert daemon.digest() == digest and holders(daemon, "SECRET1")

    result = json.loads(daemon.run("erase", "Secret-1", "--json").stdout)
    assert result == {"keys": 1, "sets": 3, "panes": 5, "until": result["until"]}
    assert holders(daemon, "SECRET") == holders(daemon, "Secret") == []
    assert daemon.estimate("count(*)") == 2 and daemon.client.sets()["total"] == 2
    assert daemon.client.status()["erasures"] == {"keys": 1, "unfinished": False}

    digest = daemon.digest()
    daemon.client.ingest(events)
    assert daemon.run("import", old).stdout == "merged 5 panes\n"
    assert daemon.digest() == digest and holders(daemon, "SECRET") == []

    daemon.run("export", new, check=True)
    assert b"SECRET" not in new.read_bytes()
    assert "1 erased key, now also erased from 5 panes" in replica.run("import", new).stdout
    replica.client.ingest(events)
    assert replica.digest() == digest and holders(replica, "SECRET") == []


def test_ingestion_goes_on_and_a_killed_daemon_finishes_by_itself(new_daemon):
    daemon, names = new_daemon(HOLDING), [f"s{number}" for number in range(3000)]
    for key in ("SECRET", "public"):
        daemon.client.ingest({"set": names, "key": key, "time": time.time() - DAY})

    def unfinished():
        return daemon.client.status()["erasures"]["unfinished"]

    with ThreadPoolExecutor(1) as thread, Client(daemon.socket) as other:
        call = thread.submit(other.erase, ["SECRET"])
        until(unfinished)
        assert daemon.client.ingest({"set": "s1", "key": "new"})["accepted"] == 1
        daemon.kill()
        assert isinstance(call.exception(), VenndError)
    assert holders(daemon, "SECRET")
    daemon.start()
    assert daemon.estimate("count(*)") == 2
    until(lambda: not unfinished() and not holders(daemon, "SECRET"), "the erasure to finish")
    assert daemon.estimate("count(*)") == 2 and daemon.client.sets(limit=0)["total"] == 3000
