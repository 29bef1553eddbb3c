"""What version 2 wrote opens whole. formats/2/make.py says how it was written."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgpack
import pytest

from tests.support.streams import gaps, reaches, source
from vennd import Sketch, answer

SAMPLES = Path(__file__).parent / "formats" / "2"
RECORDED = json.loads((SAMPLES / "recorded.json").read_text())


def require_answers(ask, recorded):
    """Logarithms may round differently on another processor, so floats need only be close."""
    for q, expected in recorded.items():
        result = ask(q)
        for row, was in zip(result.get("rows", [result]), expected, strict=True):
            for field, value in was.items():
                close = pytest.approx(value, rel=1e-6) if isinstance(value, float) else value
                assert row[field] == close, (q, field)


def require_whole(daemon, recorded):
    """The erasure must have come too, so that sending the key again changes nothing."""
    daemon.client.ingest(RECORDED["erased"])
    assert daemon.digest() == recorded["digest"]
    require_answers(daemon.client.query, recorded["answers"])


@pytest.mark.parametrize("sample", ["stopped", "killed"])
def test_a_store_has_its_digest_its_numbers_and_its_erasure(new_daemon, sample):
    daemon = new_daemon(RECORDED["config"], start=False)
    shutil.copytree(SAMPLES / sample, daemon.data_dir)
    require_whole(daemon.start(), RECORDED[sample])


def test_the_killed_store_has_a_journal_to_read(tmp_path):
    folder = shutil.copytree(SAMPLES / "killed", tmp_path / "data")
    with closing(sqlite3.connect(folder / "store.sqlite")) as connection:
        assert connection.execute("SELECT count(*) FROM journal").fetchone()[0] > 0


def test_a_snapshot_imports(new_daemon):
    daemon = new_daemon(RECORDED["config"])
    daemon.run("import", SAMPLES / "snapshot.msgpack", check=True)
    require_whole(daemon, RECORDED["killed"])


def test_a_sketch_topic_is_read(broker, new_daemon):
    records, topic = (
        msgpack.unpackb((SAMPLES / "topic.msgpack").read_bytes()),
        broker.create_topic(),
    )
    assert {msgpack.unpackb(record)["vennd"] for record in records} == {2}
    broker.produce(topic, records)
    replica = new_daemon(RECORDED["config"] + source(broker, topic, format="sketches"))
    reaches(replica, RECORDED["topic"])
    assert (gaps(replica), replica.client.status()["rejected"]) == ([], {})


def test_bytes_and_pickles_give_their_numbers_and_their_bytes():
    data, pickled = (SAMPLES / "a.sketch").read_bytes(), (SAMPLES / "b.pickle").read_bytes()
    sets = {"a": Sketch.from_bytes(data), "b": pickle.loads(pickled)}
    require_answers(lambda q: answer(q, sets), RECORDED["library"])
    assert sets["a"].to_bytes() == data
    assert sets["b"].to_bytes() in pickled
