"""Fifteen minutes of a daemon's life, with panes and retention short enough to turn over."""

import random
import statistics
import sys
import time
from itertools import count

import msgpack
import psutil
import pytest

from tests.support.daemon import until
from tests.support.streams import source

SECONDS = 900
CONFIG = """
[sketch]
k = 1024
[time]
pane = "5s"
retention = "1m"
[store]
checkpoint_interval = "1s"
memory_budget = "32MiB"
[watch]
both = "count(road/1 & road/2) during last 30s"
[watching]
interval = "1s"
"""
QUERIES = [
    "count(road/* - road/1) during last 30s",
    'weight(road/1 | road/2 where class = "bus") every 5s during last 30s',
    "count(road/*) by class",
    "jaccard(road/*, each(road/*)) top 3",
]


def message(draw, began):
    """Beside lasting sets, ones that come and go; and one bad event.

    There are 35 new sets each 5 seconds, however many messages a busy machine sends in that time.
    """
    turn = int(time.monotonic() - began) // 5
    keys = [draw.randrange(10**7) for _ in range(2000)]
    names = [f"road/{key % 50}" if key % 20 else f"van/{turn}/{key // 20 % 35}" for key in keys]
    return {
        "set": names,
        "key": [None, *keys[1:]],
        "weight": [1 + key % 9 for key in keys],
        "attrs": {"class": [("bus", "car", "taxi")[key % 3] for key in keys]},
    }


@pytest.mark.soak
@pytest.mark.timeout(SECONDS + 300)
def test_memory_and_disk_level_off(broker, new_daemon, capsys):
    topic = broker.create_topic(partitions=3)
    daemon = new_daemon(CONFIG + source(broker, topic))
    client, process, draw = daemon.client, psutil.Process(daemon.process.pid), random.Random(5)
    samples, sent, began = [], 0, time.monotonic()
    for second in count():
        if time.monotonic() - began > SECONDS:
            break
        broker.produce(topic, [msgpack.packb(message(draw, began)) for _ in range(15)])
        client.ingest(message(draw, began))
        sent += 16
        client.close()  # so that connections come and go too
        answer = client.query(QUERIES[second % len(QUERIES)])
        assert any(row["upper"] > 0 for row in answer.get("rows", [answer]))
        assert daemon.fetch("/metrics")[0] == daemon.fetch("/healthz")[0] == 200
        status = client.status()
        samples.append(
            {
                "memory": process.memory_info().rss,
                "disk": sum(path.stat().st_size for path in daemon.data_dir.iterdir()),
                "descriptors": process.num_fds(),
                "sets": status["sets"],
                "panes": status["panes"],
            }
        )
        time.sleep(max(began + second + 1 - time.monotonic(), 0))

    until(lambda: client.status()["accepted"] == 1999 * sent, "the last events")
    assert client.status()["rejected"] == {"no_key": sent}
    fifth = len(samples) // 5
    for name in samples[0]:
        early, late = (
            statistics.median(sample[name] for sample in part)
            for part in (samples[fifth : 2 * fifth], samples[-fifth:])
        )
        figures = f"{name}: {early:,.0f} in the second fifth, {late:,.0f} in the last"
        with capsys.disabled():  # xdist discards a worker's standard output
            print(f"\n{figures}", end="", file=sys.stderr, flush=True)
        assert late <= 1.1 * early, figures
