"""Requests that ask much of the daemon, and what they may cost its other clients."""

import json
import re
import select
import tracemalloc
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import pytest

from tests.service.control.test_control import call, replies
from tests.support.daemon import until
from vennd import QueryError, VenndError
from vennd.service.control import rpc

MIB = 2**20
OPENING = b'{"id": 1, "method": "ingest", "params": {"events": {"set": "slow", "key": 1}}'
ONE_MIB_OF_EVENTS = {"set": "quick", "key": [f"{number:0100}" for number in range(10_000)]}


def peak_memory(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024


def answered(connections):
    return select.select(connections, [], [], 0)[0]


def test_accents_and_lists_of_sets_are_refused_by_name(shared_daemon):
    client, accents = shared_daemon.client, "a" + "\u0301" * 80_000 + "\u0316" * 80_000
    fat = {f"{number}" * 500: "v" * 1000 for number in range(10, 42)}
    for event, setting in [
        ({"set": "s", "key": accents}, "key_size"),
        ({"set": accents, "key": 1}, "name_size"),
        ({"set": "s", "key": 1, "attrs": {accents: 1}}, "name_size"),
        ({"set": "s", "key": 1, "attrs": {"a": accents}}, "value_size"),
        ({"set": [*range(20_000)], "key": "k" * 4000, "attrs": fat}, "event_sets"),
        ({"set": [*range(5000)], "key": "k" * 4000, "attrs": fat}, "message_size"),
    ]:
        receipt = client.call("ingest", events=event, examples=True)
        assert receipt["accepted"] == 0
        assert f"limits.{setting}" in receipt["examples"][0]["detail"]
    assert client.sets("s")["total"] == client.sets("1*")["total"] == 0
    with pytest.raises(QueryError, match=r"limits\.query_size"):
        client.query(f"count({accents})")


def test_others_are_served_while_a_message_of_many_panes_goes_in(daemon):
    count = 14_000
    times = [1_700_000_000 + number // 200 * 86400 for number in range(count)]
    events = {"set": [n % 200 for n in range(count)], "key": [None, *[1] * (count - 1)]}
    with daemon.connect() as large:
        large.sendall(msgpack.packb(call("ingest", events=events | {"time": times})))
        durable = []
        while not answered([large]):
            durable.append(daemon.client.checkpoint()["panes"])
        receipt = msgpack.unpackb(large.recv(1000))["result"]
    assert receipt == {"accepted": count - 1, "rejected": {"no_key": 1}}
    assert any(0 < panes < count - 1 for panes in durable)
    daemon.kill()
    assert daemon.start().client.status()["panes"] == count - 1


def test_a_batch_of_large_replies_is_not_held_in_memory(daemon):
    daemon.client.ingest({"set": "a", "key": [f"{number:04}" * 1000 for number in range(250)]})
    batch = [call("query", number, q="sample(a, 250)") for number in range(100)]
    [first] = replies(daemon, batch[0])
    before = peak_memory(daemon)
    answers, after = replies(daemon, batch, call("status"))
    assert answers == [first | {"id": number} for number in range(100)]  # 100 MB
    assert after["result"]["role"] == "standalone"
    assert peak_memory(daemon) - before < 50 * MIB


def test_senders_that_trickle_hold_up_nobody_and_may_finish(shared_daemon):
    with ExitStack() as stack:
        slow = [stack.enter_context(shared_daemon.connect()) for _ in range(8)]
        for connection in slow:
            connection.settimeout(20)  # less than the daemon's patience with a silent sender
            connection.sendall(OPENING + b" " * 2 * MIB)
        assert shared_daemon.client.ingest(ONE_MIB_OF_EVENTS)["accepted"] == 10_000
        assert not answered(slow)
        for connection in slow:
            connection.sendall(b"}\n")
            assert json.loads(connection.recv(1000))["result"]["accepted"] == 1


def test_senders_that_trickle_give_up_memory_that_others_wait_for(shared_daemon):
    with ExitStack() as stack:
        slow = [stack.enter_context(shared_daemon.connect()) for _ in range(4)]
        for connection in slow:
            connection.sendall(OPENING + b" " * (16 * MIB - 1000))
        with shared_daemon.connect() as quick:
            quick.setblocking(False)
            unsent = memoryview(msgpack.packb(call("ingest", events=ONE_MIB_OF_EVENTS)))

            def trickle_and_send():
                nonlocal unsent
                for connection in slow:
                    with suppress(OSError):
                        connection.send(b" ")
                with suppress(BlockingIOError):
                    unsent = unsent[quick.send(unsent) :]
                return answered([quick])

            until(trickle_and_send, "the quick sender's receipt", timeout=20)
            assert msgpack.unpackb(quick.recv(1000))["result"]["accepted"] == 10_000
        assert b"too slowly" in answered(slow)[0].recv(1000)


def test_large_messages_that_overfill_the_budget_together_all_arrive(shared_daemon):
    message = OPENING + b" " * 15 * MIB + b"}\n"
    with ExitStack() as stack:
        connections = [stack.enter_context(shared_daemon.connect()) for _ in range(8)]
        unsent = {connection: memoryview(message) for connection in connections}
        for connection in connections:
            connection.setblocking(False)
        while busy := [connection for connection, rest in unsent.items() if rest]:
            ready = select.select([], busy, [], 60)[1]
            assert ready
            for connection in ready:
                unsent[connection] = unsent[connection][connection.send(unsent[connection]) :]
        for connection in connections:
            connection.settimeout(60)
            assert json.loads(connection.recv(1000))["result"]["accepted"] == 1


@pytest.mark.parametrize(
    "message",
    [
        b"[%b0]" % (b"0," * MIB),
        b'{"id": 1, "method": "status", "params": [%b0]}' % (b"0," * MIB),
        b'{"id": 1, "method": "ingest", "params": {"events": [%bNaN]}}' % (b"[]," * MIB),
        json.dumps(call("status", **dict.fromkeys(map(str, range(200_000)), 1))).encode(),
    ],
    ids=["batch", "listed params", "NaN", "named params"],
)
def test_reading_a_request_makes_no_object_for_each_item(message):
    tracemalloc.start()
    try:
        rpc.parse(message, binary=False)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(message)
    finally:
        tracemalloc.stop()


def test_a_request_with_nan_keeps_its_text_as_sent(shared_daemon):
    keys = ["NaN", "Infinity", "111", "😀", "\\ud83d", "\ud800"]
    events = {"set": "NaN", "key": keys, "attrs": {"a": float("nan")}}
    [reply] = replies(shared_daemon, call("ingest", "NaN 😀", events=events))
    assert reply["id"] == "NaN 😀"
    assert reply["result"] == {"accepted": 5, "rejected": {"bad_key": 1}}
    shared_daemon.client.ingest({"set": "plain", "key": keys[:5]})
    assert shared_daemon.estimate("count(NaN & plain)") == 5


def test_a_huge_id_is_refused(shared_daemon):
    [reply] = replies(shared_daemon, call("status", "x" * MIB))
    assert (reply["id"], reply["error"]["data"]["code"]) == (None, "bad_request")


def test_huge_totals_are_refused_unread(shared_daemon):
    totals = dict.fromkeys(map(str, range(300_000)), 1.5)
    [reply] = replies(shared_daemon, call("query", q="count(*) using ml", totals=totals))
    assert "a map of more than" in reply["error"]["message"]
    with pytest.raises(VenndError, match="a map of more than"):
        shared_daemon.client.query("count(*) using ml", totals=totals)
