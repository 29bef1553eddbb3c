"""Files with many columns of attributes, many panes, or much to store for each row."""

import io
import json
import random

import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.events.plain import as_arrow
from vennd.sources.files.job import Job

TIME = 1783171800


def as_file(format, events, names):
    """The events, with every one of these attributes spelled out even where it is missing."""
    full = [e | {"attrs": {name: e["attrs"].get(name) for name in names}} for e in events]
    if format == "jsonl":
        return "\n".join(map(json.dumps, full))
    if format == "csv":
        header = ["set", "key", "time", *(f"attrs.{name}" for name in names)]
        rows = ([e["set"], e["key"], e["time"], *e["attrs"].values()] for e in full)
        return "\n".join(",".join(str(cell or "") for cell in row) for row in (header, *rows))
    if format == "arrow":
        return as_arrow(pa.Table.from_pylist(full))
    parquet.write_table(pa.Table.from_pylist(full), sink := io.BytesIO())
    return sink.getvalue()


@pytest.mark.parametrize("format", ["csv", "jsonl", "arrow", "parquet"])
def test_more_columns_of_attributes_than_one_event_may_have(ingest, digest_of, format):
    names = [f"wide{number}" for number in range(33)]
    events = [{"set": "s", "key": name, "time": TIME, "attrs": {name: 7}} for name in names]
    outcome = ingest(as_file(format, events, names))
    assert outcome.summary == "33 accepted, 0 rejected"
    assert outcome.digest == digest_of(events)


def test_a_history_of_many_sensors_in_any_order(daemon, tmp_path):
    rows = [(f"s{n}", n % 7, TIME - day * 86400) for n in range(130) for day in range(100)]
    random.Random(5).shuffle(rows)
    table = pa.table(list(zip(*rows, strict=True)), names=["set", "key", "time"])
    parquet.write_table(table, tmp_path / "history")
    assert daemon.run("ingest", tmp_path / "history").stdout == "13,000 accepted, 0 rejected\n"
    assert daemon.client.checkpoint() == {"sets": 130, "panes": 13_000}


@pytest.mark.parametrize("format", ["jsonl", pytest.param("parquet", marks=pytest.mark.soak)])
def test_a_message_that_would_expand_too_far_is_cut_to_fit(new_daemon, tmp_path, format):
    daemon = new_daemon("[sketch]\nk = 16")
    sets = [f"s{number}" for number in range(500)]
    events = [{"set": sets, "key": f"{number:04}" * 1000} for number in range(80)]
    events[70]["key"] = None
    path = tmp_path / "data"
    if format == "jsonl":
        path.write_text("\n".join(map(json.dumps, events)))
    else:
        parquet.write_table(pa.Table.from_pylist(events), path)
    assert daemon.client.ingest(events)["rejected"] == {"too_large": 1}
    done = daemon.run("ingest", path)
    assert done.stdout == "79 accepted, 1 rejected (1 no_key)\n"
    assert " 71: the key is absent" in done.stderr
    # The one too_large is that of the direct call above.
    assert daemon.client.status()["rejected"] == {"too_large": 1, "no_key": 1}
    daemon.client.ingest([event | {"set": "direct"} for event in events])
    assert daemon.estimate("count(s499)") == daemon.estimate("count(direct)")


@pytest.mark.parametrize("format", ["jsonl", pytest.param("parquet", marks=pytest.mark.soak)])
def test_a_message_that_is_still_refused_is_sent_again_in_halves(
    ingest, files_daemon, monkeypatch, format
):
    monkeypatch.setattr(Job, "fits_store", lambda *_: True)
    sets = [*range(100)] * 9
    events = [{"set": sets, "key": f"{n:04}" * 1000, "attrs": {"a": 1}} for n in range(40)]
    before = files_daemon.client.status()["rejected"].get("too_large", 0)
    if format == "parquet":  # in 8 bits, so that the rows fit one message
        schema = pa.schema({"set": pa.list_(pa.int8()), "key": pa.string()})
        parquet.write_table(pa.Table.from_pylist(events, schema), sink := io.BytesIO())
    contents = sink.getvalue() if format == "parquet" else as_file(format, events, ["a"])
    assert ingest(contents).summary == "40 accepted, 0 rejected"
    assert files_daemon.client.status()["rejected"]["too_large"] == before + 1
