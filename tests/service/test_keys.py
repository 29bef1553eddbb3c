"""`key_form`, `key_secret_file` and warnings about values, in running daemons."""

import io
import json
import time

import datasketches
import pytest

from tests.support.broker import unique
from tests.support.streams import read_to, source
from vennd import Sketch, VenndError
from vennd.config import parse
from vennd.errors import MismatchError
from vennd.grid import Pane
from vennd.sketch import merge
from vennd.sources.kafka.scaleout.deltas import Codec
from vennd.store import Store
from vennd.store.snapshot import Snapshot


@pytest.fixture
def secrets(tmp_path):
    paths = [tmp_path / name for name in ("ours", "theirs")]
    for path in paths:
        path.write_text(f"the secret that is {path.name}\n")
    return paths


def test_a_store_and_a_delta_are_bound_to_their_form_and_secret(tmp_path, secrets):
    sections = [{}, {"key_form": "plate"}, *({"key_secret_file": str(path)} for path in secrets)]
    configs = [parse({"sketch": section}) for section in sections]
    for number, made in enumerate(configs):
        Store(folder := tmp_path / str(number), made).close()
        [delta] = Codec(made).records(Pane("s", 0), merge(made.sampling, []), 2**20)
        for other in configs:
            if other is made:
                Store(folder, other).close()
                assert Codec(other).read(delta.value)[0] == Pane("s", 0)
                continue
            with pytest.raises(MismatchError, match=r"key_form|key_secret_file"):
                Store(folder, other)
            with pytest.raises(MismatchError, match=r"key_form|key_secret_file"):
                Codec(other).read(delta.value)


def test_no_raw_key_is_kept_under_a_secret(broker, new_daemon, secrets):
    topic, letters = broker.create_topic(), unique("letters")
    events = [{"set": "A", "key": key} for key in ("zqx-1001", "ZQX 1001", "ZQX1002", "ZQX/1003")]
    events.append({"set": "A", "key": "b", "weight": "ZQX1004"})
    broker.produce(topic, [*(json.dumps(event).encode() for event in events), b'{"key": "ZQX1005'])
    settings = f'[sketch]\nkey_form = "plate"\nkey_secret_file = "{secrets[0]}"\n'
    daemon = new_daemon(settings + source(broker, topic, dead_letter_topic=letters))
    read_to(daemon, {0: 6})
    client = daemon.client
    receipt = client.call("ingest", events={"set": "B", "key": ["zqx1002", "ZQX?"]}, examples=True)
    assert "ZQX?" in receipt["examples"][0]["detail"]
    assert (daemon.estimate("count(A)"), daemon.estimate("count(A & B)")) == (2, 1)

    [row] = client.query('sample(A where key = "Zqx-1002", 5)')["rows"]
    assert daemon.estimate(f'count(B where key in ("{row["key"]}"))') == 1
    assert daemon.estimate('count(A where key != "zqx1002")') == 1
    assert row["key"] in str(client.query("count(B) by key top 1")["rows"])
    for test in ('key like "Z%"', 'key > "A"', "length(key) = 7", 'key in cidr("10.0.0.0/8")'):
        with pytest.raises(VenndError, match="pseudonyms"):
            client.query(f"count(A where {test})")
    with pytest.raises(VenndError, match="pseudonyms"):
        client.query("count(A) by cidr(key, 8)")

    theta, snapshot = client.call("export_theta", set="A"), client.call("export")["data"]
    seed = int(theta["warnings"][-1].split()[-1])
    assert datasketches.compact_theta_sketch.deserialize(theta["data"], seed).get_estimate() == 2
    assert "key_form" in client.call("import_theta", set="C", data=theta["data"])["warnings"][0]
    assert daemon.estimate("count(A & C)") == 2
    assert client.call("import", data=snapshot)["panes"] == 2
    with pytest.raises(VenndError, match="key_secret_file"):
        client.call("import_theta", set="D", data=Sketch(["ZQX1001"]).to_theta())
    with pytest.raises(VenndError, match="key_secret_file"):
        Sketch.from_theta(theta["data"])

    status, copies = client.status(), broker.records(letters)
    assert status["rejected"] == {"bad_key": 2, "bad_weight": 1, "bad_message": 1}
    assert [dict(copy.headers)["vennd.offset"] for copy in copies] == [b"3", b"4", b"5"]
    daemon.stop()
    kept = [path.read_bytes() for path in daemon.data_dir.iterdir()]
    kept += [snapshot, *(repr(each).encode() for each in (status, daemon.log, copies))]
    assert not [data for data in kept if b"zqx" in data.lower() or b"secret that is" in data]


def test_a_warning_is_logged_once_and_shown_in_status_and_receipts(broker, new_daemon):
    topic, yesterday = broker.create_topic(), int(time.time()) - 86400
    values = [
        json.dumps({"set": "A", "key": key}).encode() for key in ("AB-123", "ab123", "AB 123")
    ]
    broker.produce(topic, values[:1], time_ms=yesterday)  # seconds, in place of milliseconds
    daemon = new_daemon(source(broker, topic))
    for count in (1, 2):
        read_to(daemon, {0: count})
        broker.produce(topic, values[count:][:1], time_ms=5)
    read_to(daemon, {0: 3})
    assert daemon.estimate("count(A) during last 3d") == 1
    warnings = {each["kind"]: each["where"] for each in daemon.client.status()["warnings"]}
    assert warnings == dict.fromkeys(["key_spellings", "time_1970"], f"{topic}/0 offset 2")

    [warning] = daemon.client.ingest({"set": "A", "key": "x", "time": 20638})["warnings"]
    assert (warning["kind"], warning["event"]) == ("time_1970", 0)
    assert [daemon.log.count(f"({kind})") for kind in warnings] == [1, 1]
    assert 'key_form = "plate"' in daemon.run("status").stdout

    with pytest.raises(VenndError, match="key_form = 'text', but this daemon has key_form = 'ip'"):
        ip = parse({"sketch": {"key_form": "ip"}})
        Snapshot(io.BytesIO(daemon.client.call("export")["data"]), ip.sampling, ip.grid)
