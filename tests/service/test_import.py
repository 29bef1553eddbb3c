"""Importing a snapshot that takes many transactions, seen from outside the daemon."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest

from tests.service.test_store_files import export
from tests.support.daemon import Daemon, until
from vennd import Client, VenndError

PANES = 2400
DAY = 86400
FIRST = 11_000 * DAY


@pytest.fixture(scope="module")
def source():
    """A snapshot of 40 sets over 60 days, and the digest of the store that it came from."""
    with Daemon() as daemon:
        names = [f"s{i % 40:02}" for i in range(PANES)]
        times = [FIRST + i // 40 * DAY for i in range(PANES)]
        daemon.start().client.ingest({"set": names, "key": [*range(PANES)], "time": times})
        return export(daemon.client), daemon.digest()


def with_last_pane(snapshot, *pane):
    body = snapshot[:-34] + msgpack.packb(pane)
    return body + msgpack.packb(hashlib.sha256(body).digest())


def test_ingestion_is_answered_in_the_middle_of_an_import(daemon, source):
    snapshot, digest = source
    with Client(daemon.socket) as other, ThreadPoolExecutor() as pool:
        importing, stored = pool.submit(other.call, "import", data=snapshot), set()
        while not importing.done():
            daemon.client.ingest({"set": "live", "key": time.time(), "time": FIRST})
            stored.add(daemon.client.status()["panes"])
        assert importing.result() == {"panes": PANES, "expired": 0}
    assert len([panes for panes in stored if 1 < panes < PANES]) >= 3
    daemon.client.drop("live")
    daemon.kill()
    assert (daemon.start().digest(), daemon.client.status()["gaps"]) == (digest, [])


def test_an_interrupted_import_is_a_gap_until_it_is_repeated(daemon, source):
    snapshot, digest = source
    with Client(daemon.socket) as other, ThreadPoolExecutor() as pool:
        importing = pool.submit(other.call, "import", data=snapshot)
        until(lambda: daemon.client.status()["panes"], "the first batch")
        daemon.kill()
        assert isinstance(importing.exception(), VenndError)
    client = daemon.start().client
    assert 0 < client.status()["panes"] < PANES
    assert [gap["source"] for gap in client.status()["gaps"]] == ["import"]
    last_day = time.strftime("%F", time.gmtime(FIRST + 59 * DAY))
    for query in ("count(*)", f"count(*) during {last_day}"):
        assert "import it again" in client.query(query)["warnings"][0]

    client.call("import", data=snapshot)
    assert (daemon.digest(), client.query("count(*)")["warnings"]) == (digest, [])


def test_a_refusal_at_the_last_pane_changes_nothing(new_daemon, source):
    daemon, (snapshot, _) = new_daemon("[limits]\nsets = 39"), source
    empty = daemon.digest()
    with pytest.raises(VenndError, match=r"nothing was imported.*limits\.sets"):
        daemon.client.call("import", data=snapshot)
    with pytest.raises(VenndError, match="not a valid sketch"):
        daemon.client.call("import", data=with_last_pane(snapshot, "s39", 0, b"junk"))
    name = "a" + "\u0301" * 80_000 + "\u0316" * 80_000
    with pytest.raises(VenndError, match=r"limits\.name_size"):
        daemon.client.call("import", data=with_last_pane(snapshot, name, 0, b"junk"))
    assert (daemon.digest(), daemon.client.status()["gaps"]) == (empty, [])


def test_a_limit_reached_during_an_import_stops_it_loudly(new_daemon, source):
    daemon = new_daemon("[limits]\nsets = 40")
    with Client(daemon.socket) as other, ThreadPoolExecutor() as pool:
        importing = pool.submit(other.call, "import", data=source[0])
        until(lambda: daemon.client.status()["panes"], "the first batch")
        assert daemon.client.ingest({"set": "rival", "key": 1})["accepted"] == 1
        with pytest.raises(VenndError, match=r"stopped part way.*limits\.sets"):
            importing.result()
    status = daemon.client.status()
    assert status["sets"] <= 40 and len(status["gaps"]) == 1


def test_an_attribute_that_only_a_lesser_sighting_has_is_imported(tmp_path):
    events = [
        {"set": "a", "key": "x", "weight": 2},
        {"set": "a", "key": "x", "attrs": {"lane": 3}},
    ]
    with Daemon() as source, Daemon() as target:
        source.start().client.ingest(events)
        source.run("export", tmp_path / "snapshot", check=True)
        target.start().run("import", tmp_path / "snapshot", check=True)
        assert target.estimate("count(a where lane = 3)") == 1
        assert target.client.query("sample(a, 1)")["rows"][0]["attrs"] == {"lane": 3}
