"""`sets`, `status`, `digest`, `checkpoint` and `drop`."""

import json
import re
import socket

import pytest

from tests.cli.shell.screen import ENTER, Screen
from tests.cli.town import TITLE, fill
from vennd.cli.render.status import status_lines


def names(daemon):
    return {each["name"] for each in daemon.client.sets()["sets"]}


def test_sets(town):
    table, attributes = town.run("sets", "*th").stdout.split("\n\n")
    assert table.splitlines() == [
        "set    panes  first       last",
        "north      2  2013-07-04  2013-07-05",
        "south      1  2013-07-04  2013-07-04",
    ]
    assert attributes.startswith("attributes: =note, class, ")
    assert json.loads(town.run("sets", "--json").stdout) == town.client.sets()


def test_sets_suggests_a_wider_glob(town):
    done = town.run("sets", "Canal")
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr == "no stored set matches 'Canal'; did you mean '*Canal*'?\n"


def test_sets_lists_more_than_the_sockets_default(shared_daemon):
    daemon = shared_daemon
    daemon.client.ingest({"set": "any", "key": "a"})
    daemon.client.drop("*")
    assert "no sets yet" in daemon.run("sets").stderr
    daemon.client.ingest({"set": [f"s{n}" for n in range(1200)], "key": ["a"] * 1200})
    assert len(daemon.run("sets").stdout.splitlines()) == 1 + 1200


def test_digest_and_checkpoint(town):
    assert json.loads(town.run("digest", "--json").stdout) == {"digest": town.digest()}
    assert town.run("checkpoint").stdout == "checkpoint done: the store holds 10 panes of 9 sets\n"
    assert json.loads(town.run("checkpoint", "--json").stdout) == {"sets": 9, "panes": 10}


def test_status_of_a_healthy_daemon(town):
    text = town.run("status").stdout
    shown = dict(line.split(maxsplit=1) for line in text.splitlines())
    assert (shown["health"], shown["socket"]) == ("ok", str(town.socket))
    assert shown["http"] == f"http://{town.http}/"
    assert shown["events"] == "1,023 accepted and 0 rejected since the start"
    assert shown["store"].startswith("9 sets, 10 panes, ")
    assert json.loads(town.run("status", "--json").stdout)["pid"] == town.process.pid


@pytest.mark.parametrize("worker", ["", '[worker]\nsketch_topic = "sketches"\n'], ids=len)
def test_status_does_not_call_an_absent_broker_ok_or_its_lag_zero(new_daemon, worker):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        servers = f"127.0.0.1:{refusing.getsockname()[1]}"
        daemon = new_daemon(f'{worker}[[kafka]]\nbootstrap_servers = "{servers}"\ntopics = ["t"]')
        text = daemon.run("status").stdout
        assert daemon.client.status()["kafka"][0]["lag"] is None
    assert re.search(r"(?m)^problem +Kafka: ", text) and "health" not in text
    assert re.search(rf"(?s)Kafka {servers}\n +state +down\n.* lag +unknown\n", text)


def test_status_shows_lag_gaps_and_damage(town):
    partitions = [{"topic": "t", "partition": n, "lag": lag} for n, lag in enumerate([0, 5, 1200])]
    source = {"bootstrap_servers": "b:9092", "topics": ["t"], "group": "g", "gaps": 1}
    source |= {"up": True, "problem": None, "lag": 1205, "partitions": partitions}
    faults = {
        "kafka": [source],
        "gaps": [{"source": "t partition 1", "detail": "offsets 3 to 9", "until": 0}],
        "damaged": [{"set": "north", "time": "2013-07-04"}] * 23,
    }
    lines = [" ".join(line.split()) for line in status_lines(town.client.status() | faults)]
    at = lines.index("lag 1,205 messages")
    assert lines[at + 1 : at + 3] == ["1,200 in t partition 2", "5 in t partition 1"]
    assert "problem 1 gap in the data: see below" in lines and "health ok" not in lines
    assert any(line.endswith("t partition 1 offsets 3 to 9") for line in lines)
    assert lines[-2:] == ["north 2013-07-04", "and 3 more, which --json lists"]


@pytest.mark.parametrize(
    ("held_back", "shown"),
    [(0, []), (1200, ["held back 1,200 messages of the lag, behind an open transaction"])],
)
def test_status_shows_what_an_open_transaction_holds_back(town, held_back, shown):
    source = {"bootstrap_servers": "b:9092", "topics": ["t"], "group": "g", "gaps": 0}
    source |= {"up": True, "problem": None, "lag": 1205, "partitions": [], "held_back": held_back}
    lines = status_lines(town.client.status() | {"kafka": [source]})
    assert [" ".join(line.split()) for line in lines if "held back" in line] == shown


def test_status_shows_rejected_events_as_text(shared_daemon):
    daemon = shared_daemon
    events = [{"set": "a", "key": "b"}, {"set": "a", "key": "c", "weight": TITLE}]
    daemon.client.call("ingest", events=events, source=f"in{TITLE}.json", lines=[7, 8])
    heading, example = daemon.run("status").stdout.splitlines()[-2:]
    assert heading == "Rejected as bad_weight: 1"
    assert r"in\x1b]0;owned\x07.json line 8" in example and example.isprintable()


def test_drop(daemon):
    before = names(fill(daemon))
    assert daemon.run("drop", "*th", "--dry-run").stdout == "would drop 3 panes of 2 sets\n"
    for refused in (
        ["nroth"],
        ["north[2013-07-04T09]"],
        ["north | south"],
        ["north", "--gaps"],
        [],
    ):
        done = daemon.run("drop", *refused)
        assert (done.returncode, done.stdout) == (2, ""), refused
    assert (names(daemon), daemon.estimate("count(north)")) == (before, 4)

    assert daemon.run("drop", "north[2013-07-04]", input="").stdout == "dropped 1 pane of 1 set\n"
    assert (names(daemon), daemon.estimate("count(north)")) == (before, 2)
    assert daemon.run("drop", "--gaps").stdout == "dropped 0 gaps\n"
    assert json.loads(daemon.run("drop", "--damaged", "--json").stdout)["panes"] == 0

    env = {"VENND_SOCKET": str(daemon.socket)}
    for reply, status in (("", 1), ("y", 0)):
        assert names(daemon) == before
        with Screen("drop", "south", env=env) as screen:
            screen.expect("Drop 1 pane of 1 set? This cannot be undone.")
            screen.type(reply, ENTER)
            assert screen.exit_status() == status
    with Screen("drop", '"Canal Street"', "--yes", env=env) as screen:
        assert screen.exit_status() == 0
    assert names(daemon) == before - {"south", "Canal Street"}
