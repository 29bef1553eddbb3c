"""`limits.sets` and `limits.attribute_names`: receipts, and getting the names back."""

import random
from collections import Counter

from vennd.client import quote


def test_what_is_stored_is_counted_and_durable(new_daemon):
    daemon = new_daemon('[limits]\nsets = 1\n[store]\ncheckpoint_interval = "1h"')
    daemon.client.checkpoint()
    events = [{"set": "a", "key": "x"}, {"set": ["b", "c"], "key": "y"}]
    assert daemon.client.ingest(events) == {"accepted": 1, "rejected": {"too_many_sets": 1}}
    receipt = daemon.client.ingest([{"set": ["a", "b"], "key": "z", "attrs": {"unused": 1}}])
    assert receipt == {"accepted": 0, "rejected": {"too_many_sets": 1}}
    assert daemon.client.sets()["attributes"] == []
    daemon.kill()
    assert daemon.start().estimate("count(*)") == 1


def test_each_event_is_taken_whole_or_refused_whole(new_daemon):
    daemon, rng = new_daemon("[limits]\nsets = 6\nattribute_names = 3"), random.Random(1)
    for trial in range(12):
        stored, attributes, keys = {}, set(), iter(range(10**6))
        for size in (1, 3, 5, 5000 if trial == 0 else 40):
            offered, events, rejected = rng.sample("uvwxyz", 3), [], Counter()
            for _ in range(size):
                sets = rng.choices("abcdefghi", k=rng.randint(1, 4))
                attrs = dict.fromkeys(rng.sample(offered, rng.choice([0, 0, 1, 2])), 1)
                events.append({"set": sets, "key": next(keys), "attrs": attrs})
                if len(attributes | attrs.keys()) > 3:
                    rejected["too_many_attributes"] += 1
                elif len(stored.keys() | sets) > 6:
                    rejected["too_many_sets"] += 1
                else:
                    attributes |= attrs.keys()
                    for name in sets:
                        stored.setdefault(name, set()).add(events[-1]["key"])
            expected = {"accepted": size - rejected.total(), "rejected": rejected}
            assert daemon.client.ingest(events) == expected
        listing = daemon.client.sets()
        assert (listing["total"], set(listing["attributes"])) == (len(stored), attributes)
        for name, members in stored.items():
            assert daemon.estimate(f"count({quote(name)})") == len(members)
        daemon.client.drop("*")


def test_a_drop_frees_attribute_names(daemon):
    def send(name, attribute):
        return daemon.client.ingest({"set": name, "key": 1, "attrs": {attribute: 1}})["rejected"]

    def junk(count):
        events = [{"set": "junk", "key": i, "attrs": {f"junk{i}": 1}} for i in range(count)]
        assert daemon.client.ingest(events)["accepted"] == count

    junk(256)
    assert send("good", "colour") == {"too_many_attributes": 1}
    daemon.client.drop("*")
    assert send("good", "colour") == {}
    junk(255)
    assert send("good", "size") == {"too_many_attributes": 1}
    daemon.client.drop("junk")
    daemon.kill()
    assert daemon.start().client.sets()["attributes"] == ["colour"]
    assert send("good", "size") == {}
