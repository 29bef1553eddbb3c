import hashlib
import io
import random
import shutil
from pathlib import Path

import msgpack
import pytest

from tests.support.stores import DAY, NOW, opened
from vennd.errors import FormatError, MismatchError, VenndError
from vennd.store import Gap, snapshot

FORMATS = Path(__file__).parent / "formats"
SETTINGS = {"sketch": {"k": 16}, "time": {"timezone": "America/New_York"}}


def events():
    """What the kept files of each format hold. Every form of key, weight and value is here."""
    values = ["taxi", 3, 2.5, True, None]
    return [
        *({"set": "plain", "key": f"{i:04}", "time": NOW - i % 2 * DAY} for i in range(100)),
        *(
            {"set": "rich", "key": i, "weight": 1 + i % 3 / 2, "attrs": {"v": values[i % 5]}}
            for i in range(100)
        ),
        *({"set": "uneven", "key": "é" * size, "weight": 2} for size in (1, 2, 3, 30)),
        *({"set": "long", "key": "x" * size} for size in (1, 100)),
    ]


def export(store):
    with store.view(NOW) as view:
        return b"".join(snapshot.write(view))


def absorb(store, data):
    found = snapshot.Snapshot(io.BytesIO(data), store.sampling, store.grid)
    store.absorb(found, found.ledger)


def resealed(body):
    return body + msgpack.packb(hashlib.sha256(body).digest())


@pytest.fixture
def whole(tmp_path):
    with opened(tmp_path / "whole", **SETTINGS) as store:
        store.feed(events())
        yield store


@pytest.fixture
def in_format_1(tmp_path, whole):
    """The digest that format 1 gave for the same events."""
    with opened(tmp_path / "format 1", **SETTINGS) as store:
        sketches = [(pane, sketch.weighted_sample()) for pane, sketch in whole.sketches().items()]
        store.absorb(sketches, whole.ledger)
        return store.digest()


@pytest.fixture
def empty(tmp_path):
    with opened(tmp_path / "empty", **SETTINGS) as store:
        yield store


def test_halves_merge_to_the_whole_whatever_their_k_and_twice_is_once(tmp_path, whole, empty):
    with opened(tmp_path / "half", **SETTINGS | {"sketch": {"k": 40}}) as half:
        half.feed(events()[::3])
        half.add_gap(Gap("topic", "lost", NOW))
        data = export(half)
    empty.feed(events()[1::3] + events()[2::3])
    for _ in range(2):
        absorb(empty, data)
        assert empty.digest() == whole.digest()
        assert empty.ledger.gaps == [Gap("topic", "lost", NOW)]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("seed", {"sketch": {"seed": 1}}),
        ("ranks", {"sketch": {"ranks": "exponential"}}),
        ("key_type", {"sketch": {"key_type": "integer"}}),
        ("pane", {"time": {"pane": "1h", "timezone": "America/New_York"}}),
        ("timezone", {"time": {}}),
    ],
)
def test_another_shape_is_refused_by_name(tmp_path, whole, name, settings):
    with opened(tmp_path / "other", **SETTINGS | settings) as other:
        with pytest.raises(MismatchError, match=f"the snapshot was made with {name} ="):
            absorb(other, export(whole))
        assert other.set_count == 0


def test_a_bad_last_pane_imports_nothing(whole, empty):
    before = empty.digest()
    body = export(whole)[:-34] + msgpack.packb(["z", empty.grid.floor(NOW), b"not a sketch"])
    with pytest.raises(FormatError):
        absorb(empty, resealed(body))
    assert (empty.digest(), empty.set_count, empty.ledger.attributes) == (before, 0, {})
    absorb(empty, export(whole))
    assert empty.digest() == whole.digest()


def test_passing_a_limit_imports_nothing(tmp_path, whole):
    with opened(tmp_path / "small", **SETTINGS, limits={"sets": 3}) as small:
        with pytest.raises(VenndError, match=r"limits\.sets"):
            absorb(small, export(whole))
        assert small.sizes() == {}


def test_a_daemon_that_keeps_no_keys_imports_none(tmp_path, whole):
    with opened(tmp_path / "bare", **SETTINGS | {"sketch": {"keep_keys": False}}) as bare:
        absorb(bare, export(whole))
        assert [sketch.entries.keys for sketch in bare.sketches().values()] == [None] * 5


def test_a_newer_format_is_refused(whole, empty):
    data = bytearray(export(whole))
    data[15] = 3
    with pytest.raises(FormatError, match="has format 3, and this vennd reads formats up to 2"):
        absorb(empty, bytes(data))


def test_any_change_or_cut_is_refused(whole, empty):
    data = export(whole)
    for at in range(len(data)):
        for mutant in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            with pytest.raises(FormatError):
                snapshot.Snapshot(io.BytesIO(mutant), empty.sampling, empty.grid)


def test_forgeries_with_a_valid_checksum_are_refused_or_readable(whole, empty):
    body, rng, refused = export(whole)[:-34], random.Random(2), 0
    for _ in range(600):
        mutant = bytearray(body)
        mutant[rng.randrange(rng.choice([200, len(body)]))] = rng.randrange(256)
        try:
            absorb(empty, resealed(bytes(mutant)))
        except (FormatError, MismatchError):
            refused += 1
    assert refused > 300
    absorb(whole, export(empty))


def test_a_store_too_large_to_rebuild_opens_as_it_is(tmp_path, in_format_1, monkeypatch, caplog):
    monkeypatch.setattr("vennd.store.disk.schema._LARGEST_REBUILT", 1000)
    with opened(shutil.copytree(FORMATS / "1", tmp_path / "old"), **SETTINGS) as old:
        assert old.digest() == in_format_1
    assert "will reuse freed space, but not give it back" in caplog.text
    assert not [*(tmp_path / "old").glob("*.new*")]


def test_format_1_opens_whole(tmp_path, in_format_1, empty):
    """The files in formats/ are never regenerated: a new format gets a new folder."""
    absorb(empty, (FORMATS / "1" / "snapshot.msgpack").read_bytes())
    with opened(shutil.copytree(FORMATS / "1", tmp_path / "old"), **SETTINGS) as old:
        assert old.durable_bookmarks == {"example": {"offset": 206}}
        for store in (old, empty):
            assert store.digest() == in_format_1
            assert store.ledger.gaps == [Gap("example", "lost", NOW)]
            assert [*store.ledger.attributes] == ["v"]
        old.feed({"set": "plain", "key": "0000"})
        old.checkpoint()
        assert old.digest() == in_format_1


def test_a_daemon_that_keeps_no_sightings_imports_no_times(tmp_path, whole):
    whole.feed({"set": "car", "key": [1, 1], "time": [NOW - 60, NOW - 30]})
    assert any(s.entries.times is not None and s.rows > len(s) for s in whole.sketches().values())
    with opened(tmp_path / "bare", **SETTINGS | {"sketch": {"sightings": 0}}) as bare:
        absorb(bare, export(whole))
        assert all(s.entries.times is None and s.rows == len(s) for s in bare.sketches().values())
