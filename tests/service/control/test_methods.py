"""`sets`, `drop`, snapshots and Theta sketches, on real daemons."""

from itertools import count

import datasketches
import pytest

from vennd import QueryError, VenndError


def export(daemon):
    for part in count():
        result = daemon.client.call("export", part=part)
        yield result["data"]
        if result["last"]:
            return


def import_(daemon, parts):
    for part, data in enumerate(parts):
        result = daemon.client.call("import", data=data, part=part, last=part == len(parts) - 1)
    return result


def test_sets_and_drop(daemon):
    client = daemon.client
    days = ["2020-01-01", "2020-01-02", "2020-02-01"]
    client.ingest([{"set": s, "key": 1, "time": day} for s in ("a/1", "a/2", "b") for day in days])
    assert client.sets("a/*", limit=1) == {
        "sets": [{"name": "a/1", "panes": 3, "first": "2020-01-01", "last": "2020-02-01"}],
        "total": 2,
        "attributes": [],
    }
    before = daemon.digest()
    for wrong in ("a/3", "b[2020-01-01T09]", "a/1 | b", "b) by (x", "b) during 2020 by length(key"):
        with pytest.raises(QueryError):
            client.drop(wrong)
    dropped = {"sets": 2, "panes": 4, "gaps": 0}
    assert client.call("drop", set="a/*[2020-01]", dry_run=True) == dropped
    assert daemon.digest() == before
    assert client.drop("a/*[2020-01]") == dropped
    client.drop("b")
    daemon.kill()
    listed = daemon.start().client.sets()["sets"]
    assert [(each["name"], each["panes"]) for each in listed] == [("a/1", 1), ("a/2", 1)]


def test_an_export_shows_one_moment_and_its_import_is_durable(new_daemon):
    source, target = new_daemon(), new_daemon()
    for number in range(60):
        source.client.ingest({"set": f"s{number:02}", "key": [*range(10**6, 10**6 + 5000)]})
    digest, exporting = source.digest(), export(source)
    parts = [next(exporting)]
    source.client.ingest({"set": ["s59", "z"], "key": [1, 2], "weight": 1e9})
    parts += exporting
    assert len(parts) > 3

    with pytest.raises(VenndError, match="cut short"):
        import_(target, parts[:2])
    assert target.client.sets()["total"] == 0
    assert import_(target, parts) == {"panes": 60, "expired": 0}
    target.kill()
    assert target.start().digest() == digest != source.digest()


def test_an_import_leaves_out_what_retention_would_delete(new_daemon):
    source, target = new_daemon(), new_daemon('[time]\nretention = "7d"')
    source.client.ingest([{"set": "a", "key": 1, "time": "2020-01-01"}, {"set": "a", "key": 2}])
    assert import_(target, [*export(source)]) == {"panes": 1, "expired": 1}


def test_theta_sketches_both_ways(new_daemon):
    daemon = new_daemon("[sketch]\nk = 64")
    client, union = daemon.client, datasketches.theta_union(12)
    for day in (1, 2):
        keys = [f"k{key}" for key in range(day * 500, day * 500 + 1000)]
        theta = datasketches.update_theta_sketch(6)
        for key in keys:
            theta.update(key)
        theta.trim()
        union.update(theta)
        client.ingest({"set": "sent", "key": keys, "time": f"2020-01-0{day}", "attrs": {"n": 1}})
        data = theta.compact().serialize(compress=day == 2)
        client.call("import_theta", set=f"imported[2020-01-0{day}]", data=data)

    for name in ("sent", "imported[2020-01]"):
        data = client.call("export_theta", set=name)["data"]
        read = datasketches.compact_theta_sketch.deserialize(data)
        assert read.serialize() == union.get_result().serialize()
    imported, sent = (client.query(f"count({name}) using union") for name in ("imported", "sent"))
    assert imported == sent
    # Without registers, the default estimator has the same samples to go on too.
    bare = new_daemon("[sketch]\nk = 64\nregisters = false")
    bare.client.call("import", data=client.call("export")["data"])
    assert bare.client.query("count(sent)") == client.query("count(imported)")
    assert daemon.estimate("jaccard(imported, sent)") == 1
    with pytest.raises(QueryError):
        client.query("count(imported where n = 1)")
    with pytest.raises(QueryError, match="one pane"):
        client.call("import_theta", set="imported[2020-01]", data=data)

    client.ingest({"set": "mixed", "key": [1, 2], "weight": [1, 2]})
    client.ingest({"set": "sent", "key": 1, "weight": 1e-9})
    exported = client.call("export_theta", set="mixed")
    assert datasketches.compact_theta_sketch.deserialize(exported["data"]).get_estimate() == 2
    assert "the weights are left behind" in exported["warnings"][0]


def test_weights_change_nothing_in_a_theta_export(new_daemon):
    client, keys = new_daemon("[sketch]\nk = 64").client, [*range(3000)]
    for day, part in (("2020-01-01", keys[:2000]), ("2020-01-02", keys[1500:])):
        client.ingest({"set": "equal", "key": part, "time": day})
        weights = [1000 ** (key % 3) for key in part]
        client.ingest({"set": "weighted", "key": part, "weight": weights, "time": day})
    equal, weighted = (client.call("export_theta", set=name) for name in ("equal", "weighted"))
    assert weighted["data"] == equal["data"]
    assert (len(equal["warnings"]), len(weighted["warnings"])) == (0, 1)
