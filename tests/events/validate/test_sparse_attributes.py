"""`limits.attributes` counts the values that an event has, whatever shape it comes in."""

import math

import pyarrow as pa
import pytest

from tests.events.plain import as_arrow, as_json, as_msgpack, decode, rows_of


def shapes(attrs, names, missing=None):
    """Events with these attributes, in each way that can spell out the missing ones or not."""
    keys = [f"k{number}" for number in range(len(attrs))]
    full = [{name: own.get(name, missing) for name in names} for own in attrs]
    columns = {"set": ["s"] * len(keys), "key": keys}
    for encode in (as_json, as_msgpack):
        for maps in (attrs, full):
            events = [{"set": "s", "key": k, "attrs": a} for k, a in zip(keys, maps, strict=True)]
            yield [encode(events)]
            yield list(map(encode, events))
        yield [encode(columns | {"attrs": {name: [a[name] for a in full] for name in names}})]
    if missing is None:
        yield [as_arrow(columns | {"attrs": full})]
        pairs = pa.array([list(own.items()) for own in full], pa.map_(pa.string(), pa.int64()))
        yield [as_arrow(columns | {"attrs": pairs})]


@pytest.mark.parametrize("missing", [None, "", " ", math.nan])
def test_events_with_one_attribute_each(missing):
    names = [f"a{number}" for number in range(33)]
    for messages in shapes([{name: 7} for name in names], names, missing):
        decoded = decode(*messages)
        assert (decoded.accepted, decoded.rejected) == (33, {})
        found = {key: attrs for _, key, _, _, attrs in rows_of(decoded)}
        assert found == {f"k{number}": f"{{'a{number}': 7}}" for number in range(33)}


@pytest.mark.parametrize("width", [40, 1100])
def test_only_the_event_with_too_many_values_is_rejected(width):
    names = [f"a{number}" for number in range(width)]
    attrs = [dict.fromkeys(names[:count], 0) for count in (0, 32, 33, 1)]
    for messages in shapes(attrs, names):
        decoded = decode(*messages)
        assert sorted(row[1] for row in rows_of(decoded)) == ["k0", "k1", "k3"]
        assert [r.detail for r in decoded.rejections] == ["33 is more than limits.attributes (32)"]


def test_thousands_of_names_that_are_null_cost_no_event():
    events = [{"set": "s", "key": n, "attrs": {f"a{n}": None}} for n in range(2000)]
    assert decode(events).accepted == 2000
