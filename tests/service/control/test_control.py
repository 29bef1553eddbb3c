import asyncio
import base64
import io
import json
import random
import socket
from datetime import UTC, datetime

import msgpack
import numpy as np
import psutil
import pyarrow as pa
import pytest

from tests.support.daemon import until
from vennd import AsyncClient, Client, QueryError, VenndError, quote
from vennd.client.blocking import pipeline
from vennd.service.control import rpc
from vennd.service.query_pool import QueryParams


def exchange(daemon, data):
    """All that the daemon says to these bytes and a half-close, as `socat` would see it."""
    with daemon.connect() as connection:
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def replies(daemon, *lines):
    data = b"\n".join(
        line if isinstance(line, bytes) else json.dumps(line).encode() for line in lines
    )
    return [json.loads(line) for line in exchange(daemon, data).splitlines()]


def call(method, number=1, **params):
    return {"jsonrpc": "2.0", "id": number, "method": method, "params": params}


def test_json_requests_take_effect_and_are_answered_in_order(shared_daemon):
    events = [{"set": "order", "key": "a"}, {"set": "order"}, {"set": "order", "key": "b"}]
    first, second = replies(
        shared_daemon, call("ingest", "x", events=events), call("query", 2, q="count(order)")
    )
    assert first == {
        "jsonrpc": "2.0",
        "id": "x",
        "result": {"accepted": 2, "rejected": {"no_key": 1}},
    }
    assert second["id"] == 2
    assert second["result"] == {
        "estimate": 2,
        "lower": 2,
        "upper": 2,
        "confidence": 0.95,
        "exact": True,
        "calibrated": False,
        "estimator": "perkey",
        "samples": 2,
        "panes": 1,
        "warnings": [],
    }


def test_msgpack_requests(shared_daemon):
    requests = [
        call("ingest", events={"set": "packed", "key": [1, 2]}),
        call("query", q="count(packed)"),
    ]
    data = exchange(shared_daemon, b"".join(map(msgpack.packb, requests)))
    first, second = msgpack.Unpacker(io.BytesIO(data))
    assert (first["result"]["accepted"], second["result"]["estimate"]) == (2, 2)


def test_a_bare_line_is_a_query(shared_daemon):
    shared_daemon.client.ingest({"set": "bare", "key": 1})
    good, bad = replies(shared_daemon, b"count(bare)\r", b"", b"count(bare &)")
    assert good["estimate"] == 1
    assert bad["error"]["data"] == {"code": "bad_query", "position": 12}


def test_batches_and_notifications(shared_daemon):
    quiet = {"jsonrpc": "2.0", "method": "ingest", "params": {"events": {"set": "quiet", "key": 1}}}
    loud = call("ingest", 7, events={"set": "quiet", "key": 2})
    (batch,) = replies(
        shared_daemon, quiet, [quiet], [quiet, loud, call("query", q="count(quiet)"), 5]
    )
    assert [reply["id"] for reply in batch] == [7, 1, None]
    assert batch[1]["result"]["estimate"] == 2


def test_a_nan_weight_costs_only_its_event(shared_daemon):
    events = [{"set": "nan", "key": 1, "weight": float("nan")}, {"set": "nan", "key": 2}]
    (reply,) = replies(shared_daemon, call("ingest", events=events))
    assert reply["result"] == {"accepted": 1, "rejected": {"bad_weight": 1}}


def test_arrow_messages(shared_daemon):
    table, sink = pa.table({"set": ["arrow"] * 3, "key": [1, 2, 3]}), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    (reply,) = replies(
        shared_daemon, call("ingest", events=base64.b64encode(sink.getvalue()).decode())
    )
    assert reply["result"] == shared_daemon.client.ingest(sink.getvalue())
    assert reply["result"]["accepted"] == shared_daemon.estimate("count(arrow)") == 3


@pytest.mark.parametrize(
    ("request_", "number", "words"),
    [
        (b'{"jsonrpc": ', -32700, "a request is like"),
        (b'{"a": "\xff"', -32700, "a request is like"),
        (b"[" * 100_000, -32700, "a request is like"),
        (b"42", -32600, "a request is like"),
        (b"[]", -32600, "a batch has"),
        ({"jsonrpc": "1.0", "id": 1, "method": "status"}, -32600, "jsonrpc"),
        (call("qeury"), -32601, "did you mean 'query'"),
        (call("query"), -32602, "'q'"),
        (call("query", q=1), -32602, "parameter 'q'"),
        (call("query", q="count(*)", confidense=0.9), -32602, "did you mean 'confidence'"),
        (call("query", q="count(*)", confidence=95), -32602, "confidence"),
        (call("query", q="count(*)", now="soon"), -32602, "ISO 8601"),
        (call("query", q="count(*)", now=1e300), -32602, "ISO 8601"),
        (call("drop"), -32602, "one of"),
        (call("export", part=3), -32602, "start again"),
        (call("import", data="", part=3), -32602, "start again"),
        ({"id": 1, "method": "query", "params": ["count(*)"]}, -32602, "must be an object"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_a_bad_request_is_explained_and_the_connection_goes_on(
    shared_daemon, request_, number, words
):
    bad, good = replies(shared_daemon, request_, call("status"))
    assert bad["error"]["code"] == number
    assert words in bad["error"]["message"]
    assert good["result"]["role"] == "standalone"


@pytest.mark.parametrize("binary", [False, True])
def test_mutated_requests_are_answered(binary):
    request, rng = call("query", q="count(a)", now=5, totals={"a": 2.5}), random.Random(4)
    data, faults = msgpack.packb(request) if binary else json.dumps(request).encode(), 0
    for _ in range(5000):
        mutant = bytearray(data)
        for _ in range(rng.randint(1, 3)):
            mutant[rng.randrange(len(mutant))] = rng.choice([rng.randrange(256), *b'"\\{[N'])
        parsed = rpc.parse(bytes(mutant), binary=binary)
        try:
            if parsed.fault:
                raise parsed.fault
            parsed.params(QueryParams)
        except VenndError as error:
            reply = parsed.error(error)
            faults += bool(reply and (msgpack.unpackb if binary else json.loads)(reply)["error"])
    assert faults > 3000


def test_hostile_clients_cost_only_themselves(new_daemon):
    daemon = new_daemon('[limits]\nmessage_size = "1MiB"')
    daemon.client.ingest({"set": "a", "key": [*range(4000)]})
    process = psutil.Process(daemon.process.pid)
    memory, files = process.memory_info().rss, process.num_fds()

    deaf = daemon.connect()
    deaf.settimeout(1)
    with pytest.raises(TimeoutError):
        for _ in range(100_000):
            deaf.sendall(b"sample(a, 4000)\n" * 100)
    for request in (call("ingest", events={"set": "b", "key": 1}), call("export"), call("digest")):
        with daemon.connect() as hasty:
            hasty.sendall(json.dumps(request).encode() + b"\n")
    for opening in (b"{", b"\x81\xa1a\xdb\xff\xff\xff\xff", b"\x81\xa1a\xdd\xff\xff\xff\xff"):
        with daemon.connect() as endless:
            endless.sendall(opening + b"x" * 3 * 2**20)
            assert b"larger than limits.message_size" in endless.recv(1000)
    assert b"not valid msgpack" in exchange(daemon, b"\x81\xc1")
    assert b"not valid msgpack" in exchange(daemon, b"\x81\xa1a" * 5000)
    rng = random.Random(0)
    for _ in range(40):
        exchange(daemon, rng.randbytes(2000))

    assert daemon.estimate("count(a)") == 4000
    assert process.memory_info().rss - memory < 100 * 2**20
    deaf.close()
    until(lambda: process.num_fds() <= files + 10, "connections to be released")
    with pytest.raises(VenndError, match=r"limits\.message_size"):
        daemon.client.ingest({"set": "a", "key": [*range(10**6)]})
    assert daemon.estimate("count(a)") == 4000


def test_the_limit_on_connections(new_daemon):
    daemon = new_daemon("[limits]\nconnections = 2")
    second, third = Client(daemon.socket), Client(daemon.socket)
    second.status()
    with pytest.raises(VenndError, match=r"limits\.connections"):
        third.status()
    second.close()
    until(lambda: replies(daemon, call("status"))[0].get("result"), "a free connection")


def test_a_slow_query_is_cancelled_while_the_rest_goes_on(new_daemon):
    daemon = new_daemon('[limits]\nquery_time = "1s"')
    for number in range(100):
        daemon.client.ingest({"set": f"s{number}", "key": [*range(number, number + 5000)]})
    with daemon.connect() as slow:
        slow.sendall(b"count(atleast(2, each(s*)) & (each(s*) - each(s*)))\n")
        assert daemon.client.ingest({"set": "quick", "key": 1})["accepted"] == 1
        assert daemon.estimate("count(quick)") == 1
        error = json.loads(slow.makefile().readline())["error"]
    assert error["data"]["code"] == "limit_exceeded" and "query_time" in error["message"]
    process = psutil.Process(daemon.process.pid)
    until(lambda: process.cpu_percent(0.2) < 5, "its thread to stop", timeout=10)


def test_pipelined_ingests_share_checkpoints(daemon):
    before = daemon.client.status()["checkpoints"]["attempts"]
    calls = ({"events": {"set": "a", "key": key}} for key in range(200))
    assert [result["accepted"] for result in pipeline(daemon.client, "ingest", calls)] == [1] * 200
    assert daemon.client.status()["checkpoints"]["attempts"] - before < 200
    assert daemon.estimate("count(a)") == 200


def test_the_client_takes_ordinary_python_values(shared_daemon):
    client, when = shared_daemon.client, datetime(2020, 5, 6, 7, tzinfo=UTC)
    client.ingest({"set": "values", "key": np.arange(3), "weight": np.float32(2), "time": when})
    client.ingest(
        [{"set": "values", "key": key, "time": when.date()} for key in (2**70, 2**70 + 1)]
    )
    assert client.query("weight(values) during today", now=when)["estimate"] == 8
    receipt = client.ingest({"set": "values", "key": ["\ud800", "fine"]})
    assert (receipt["accepted"], sum(receipt["rejected"].values())) == (1, 1)


@pytest.mark.parametrize(
    "name", ["a b", 'say "hi"', "star*", "star?", "back\\", "count", "x\ny", "é"]
)
def test_a_quoted_name_means_that_set_alone(shared_daemon, name):
    shared_daemon.client.ingest({"set": [name, "starX"], "key": [1, 2]})
    assert shared_daemon.estimate(f"count({quote(name)})") == 1


def test_the_clients_report_errors_and_outlive_a_restart(daemon):
    async def use(client):
        await asyncio.gather(*(client.ingest({"set": "a", "key": key}) for key in range(5)))
        with pytest.raises(QueryError) as refusal:
            await client.query("count(aa)")
        assert (refusal.value.code, refusal.value.position) == ("unknown_set", 6)
        blocking = Client(daemon.socket)
        blocking.status()
        daemon.stop()
        for code in ("disconnected", "no_daemon"):
            with pytest.raises(VenndError) as awaited:
                await client.status()
            with pytest.raises(VenndError) as blocked:
                blocking.status()
            assert awaited.value.code == blocked.value.code == code
        daemon.start()
        async with client:
            assert await client.query("count(a)") == blocking.query("count(a)")
        blocking.close()

    asyncio.run(use(AsyncClient(daemon.socket)))
    assert daemon.estimate("count(a)") == 5
