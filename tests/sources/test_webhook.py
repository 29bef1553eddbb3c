"""Posts over real HTTP, with the daemon's parts in this process."""

import base64
import gzip
import http.client
import json
import logging
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import msgpack
import pyarrow as pa
import pytest

from tests.support.daemon import until
from tests.support.in_process import InProcess
from tests.support.streams import SMALL, digest_of, traffic

TOKEN, OTHER, CONSOLE = "token-of-the-cameras", "token-of-the-counters", "token-of-the-console"
HOOKS = """
[console]
token_env = "CONSOLE"
[[webhook]]
name = "cameras"
token_env = "TOKEN"
[[webhook]]
name = "wifi"
token_env = "OTHER"
fields = { each = "data.seen", set = "{data.point}", key = "mac", only = { type = "probe" } }
"""
HEAD = f"POST /ingest/cameras HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nHost: h\r\n".encode()


@pytest.fixture
def serve(tmp_path, monkeypatch):
    for name, value in {"TOKEN": TOKEN, "OTHER": OTHER, "CONSOLE": CONSOLE}.items():
        monkeypatch.setenv(name, value)
    with ExitStack() as stack:
        yield lambda more="": stack.enter_context(InProcess(SMALL + HOOKS + more, tmp_path))


def post(daemon, body, path="/ingest/cameras", token=TOKEN, method="POST", **headers):
    """The status, the decoded body and the headers of the response."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    body = json.dumps(body) if isinstance(body, dict | list) else body
    with closing(http.client.HTTPConnection(daemon.service.http, timeout=60)) as connection:
        connection.request(method, path, body, {"Authorization": f"Bearer {token}"} | headers)
        response = connection.getresponse()
        text = response.read()
        return response.status, json.loads(text) if text[:1] == b"{" else text, response.headers


def connect(daemon):
    host, port = daemon.service.http.split(":")
    return socket.create_connection((host, int(port)), 60)


def lines(events, end="\n"):
    return "".join(json.dumps(event) + end for event in events).encode()


def arrow(events):
    rows = [
        {"weight": None, "attrs": None} | event | {"key": str(event["key"])} for event in events
    ]
    table = pa.Table.from_pylist(rows)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize("count", [100, 1500], ids=["small", "large"])
def test_every_form_of_body_gives_the_digest_of_its_events(serve, count):
    forms = [
        (lambda events: json.dumps(events), {}),
        (lambda events: json.dumps(events, indent=2) + "\n", {}),
        (lambda events: "[\n" + ",\n".join(map(json.dumps, events)) + "\n]", {}),
        (msgpack.packb, {}),
        (lines, {}),
        (lambda events: b"\xef\xbb\xbf\r\n" + lines(events, "\r\n\r\n").rstrip(), {}),
        (lambda events: lines([events[:7], events[7:]]), {"Content_Type": "application/x-ndjson"}),
        (lambda events: gzip.compress(lines(events)), {"Content_Encoding": "gzip"}),
        (lambda events: gzip.compress(lines(events[:5])) + gzip.compress(lines(events[5:])), {}),
        (lambda events: iter([lines(events[:5]), lines(events[5:])]), {}),  # chunked
        (arrow, {}),
    ]
    daemon, sent = serve(), []
    for seed, (encode, headers) in enumerate(forms):
        sent += (events := traffic(seed, count))
        answer = post(daemon, encode(events), **headers)[:2]
        assert answer == (200, {"accepted": count, "rejected": {}}), seed
    assert daemon.digest() == digest_of(sent)


@pytest.mark.parametrize("good", [2, 2000])
def test_a_bad_line_costs_only_itself_and_is_named(serve, good):
    daemon, event = serve(), b'{"set": "a", "key": 1, "time": "2020-07-04"}\n'
    body = b'{"set": \n' + event * good + b'\n{"set": "a"}\n' + event
    receipt = post(daemon, body, "/ingest/cameras?examples=true")[1]
    assert (receipt["accepted"], receipt["rejected"]) == (good + 1, {"bad_message": 1, "no_key": 1})
    assert [each["event"] for each in receipt["examples"]] == [0, good + 1]
    assert receipt["examples"][0]["detail"].startswith("line 1 is not valid JSON")
    assert daemon.status()["recent_rejections"][-1]["where"] == f"webhook cameras, event {good + 1}"


def test_a_warning_does_not_quote_another_post(serve):
    daemon = serve()
    receipts = [post(daemon, {"set": "a", "key": key})[1] for key in ("ABC-1234", "abc1234")]
    assert "key_spellings" in str(receipts[1]["warnings"]) and "ABC" not in str(receipts[1])
    assert "ABC-1234" in str(daemon.status()["warnings"])


@pytest.mark.parametrize("limits", ["", "[limits]\nsets = 1"], ids=["roomy", "no new set"])
def test_posts_share_a_checkpoint_and_each_gets_its_own_receipt(serve, limits):
    daemon, rng = serve(limits), random.Random(3)
    scheduler = daemon.service.stored.scheduler

    def send(point, good=0, keyless=0, other=0):
        seen = [{"type": "probe", "mac": f"m{n}"} for n in range(good)]
        seen += [{"type": "probe"}] * keyless + [{"type": "beacon", "mac": "m"}] * other
        body = {"data": {"point": point, "seen": seen}}
        receipt = post(daemon, body, "/ingest/wifi?examples=true", OTHER)[1]
        refused = good if limits and point != "hall" else 0
        rejected = {"no_key": keyless, "too_many_sets": refused}
        assert receipt["rejected"] == {reason: n for reason, n in rejected.items() if n}
        assert (receipt["accepted"], receipt.get("skipped", 0)) == (good - refused, other)
        places = [each["event"] for each in receipt["examples"] if each["reason"] == "no_key"]
        assert places == [*range(good, good + keyless)][:5]

    send("hall", 1)
    cases = [(rng.choice(["hall", "yard"]), *rng.choices([0, 1, 2, 7], k=3)) for _ in range(30)]
    cases[0] = ("hall", 1, 0, 0)
    webhook = daemon.service.sources.webhooks[1]
    with ThreadPoolExecutor(len(cases)) as threads:
        with daemon.upkeep_held():
            posts = [threads.submit(send, *cases[0])]
            until(lambda: daemon.status()["accepted"] == 2)
            posts += [threads.submit(send, *case) for case in cases[1:]]
            until(lambda: len(webhook._queue) == len(cases) - 1)
            assert not any(each.done() for each in posts)  # Nothing is durable yet.
            before = scheduler.checkpoints.attempts
        for each in posts:
            each.result()
    assert scheduler.checkpoints.attempts - before < 10


def test_a_token_writes_only_to_its_webhook_and_reads_nothing(serve, caplog):
    caplog.set_level(logging.DEBUG)
    daemon, event = serve(), {"set": "a", "key": 1}
    for token in ("", OTHER, CONSOLE, TOKEN + "x"):
        status, refusal, headers = post(daemon, event, token=token)
        assert (status, refusal["error"]["data"]["code"]) == (401, "unauthorized")
        assert headers["WWW-Authenticate"].startswith("Basic")
    assert post(daemon, event, f"/ingest/cameras?token={TOKEN}", token="")[0] == 401
    assert post(daemon, {"q": "count(*)"}, "/api/query")[0] == 401
    for path in ("/", "/api/sets", "/api/status"):
        assert post(daemon, None, path, method="GET")[0] == 401
    assert post(daemon, event, "/ingest/absent")[0] == 404
    status, _, headers = post(daemon, None, method="GET")
    assert (status, headers["Allow"], daemon.status()["accepted"]) == (405, "POST", 0)

    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    assert post(daemon, event, Authorization=basic, Host="vennd.example.com")[0] == 200
    assert post(daemon, None, "/metrics", method="GET", Host="vennd.example.com")[0] == 403
    metrics = post(daemon, None, "/metrics", method="GET")[1].decode()
    assert 'vennd_webhook_responses_total{name="cameras",status="401"} 5.0' in metrics
    assert "token-of" not in caplog.text + metrics + json.dumps(daemon.status())


@pytest.mark.parametrize("limit", [1000, 100_000])
def test_the_size_limit_holds_once_decompressed(serve, limit):
    daemon = serve(f"[limits]\nmessage_size = {limit}")
    fits = b'{"set": "a", "key": 1}'.ljust(limit)
    for encode in (bytes, gzip.compress, lambda data: iter([data])):
        assert post(daemon, encode(fits))[:2] == (200, {"accepted": 1, "rejected": {}})
        status, refusal, _ = post(daemon, encode(fits + b" "))
        assert status == 413 and "limits.message_size" in refusal["error"]["message"]
    assert daemon.status()["rejected"] == {"too_large": 3}


def test_a_damaged_or_unknown_encoding_adds_nothing(serve):
    daemon, body = serve(), lines(traffic(1, 50))
    assert post(daemon, gzip.compress(body)[:-9])[0] == 400
    assert post(daemon, body, Content_Encoding="gzip")[0] == 400
    assert post(daemon, body, Content_Encoding="br")[0] == 415
    assert post(daemon, b"")[:2] == (200, {"accepted": 0, "rejected": {"bad_message": 1}})
    assert post(daemon, body, token="", Content_Encoding="br")[0] == 401
    status = daemon.status()
    assert (status["accepted"], status["rejected"]) == (0, {"bad_message": 4})
    assert {each["where"] for each in status["recent_rejections"]} == {"webhook cameras"}


@pytest.mark.parametrize("size", [0, 100_000], ids=["small", "large"])
def test_a_store_that_is_too_slow_gives_503_and_answers_warn(serve, monkeypatch, size):
    daemon, body = serve(), b'{"set": "a", "key": 1}'.ljust(size)
    with daemon.upkeep_held(), monkeypatch.context() as patch:
        patch.setattr("vennd.sources.webhook._PATIENCE", 0.05)
        status, _, headers = post(daemon, body)
        assert (status, headers["Retry-After"], daemon.source()["current"]) == (503, "5", False)
    assert "webhook cameras may be missing" in daemon.query("count(*)")["warnings"][0]
    assert post(daemon, body)[0] == 200
    assert daemon.query("count(*)")["warnings"] == []


def test_slow_and_idle_senders_give_way(serve):
    daemon = serve("[limits]\nconnections = 8")
    for opening in (b"", HEAD, HEAD + b"Content-Length: 100\r\n\r\n{"):
        with ExitStack() as stack:
            for _ in range(20):
                stack.enter_context(connect(daemon)).sendall(opening)
                time.sleep(0.002)
            assert post(daemon, {"set": "a", "key": 1})[1]["accepted"] == 1


def test_a_stalled_body_is_given_up(serve, monkeypatch):
    monkeypatch.setattr("vennd.service.web.uploads._BODY_TIME", 0.05)
    with connect(serve()) as connection:
        connection.sendall(HEAD + b"Content-Length: 900000\r\n\r\n" + b" " * 800_000)
        assert connection.recv(12) == b"HTTP/1.1 408"


def test_slow_large_bodies_cannot_hold_the_memory_that_fast_ones_need(serve):
    daemon = serve('[limits]\nmessage_size = "1MB"')
    uploads = daemon.service.sources.webhooks[0].responses
    with ExitStack() as stack:
        slow = [stack.enter_context(connect(daemon)) for _ in range(12)]
        for connection in slow:
            connection.sendall(HEAD + b"Content-Length: 1000000\r\n\r\n" + b" " * 999_000)
        until(lambda: uploads[503] == 4)
        time.sleep(0.2)
        assert post(daemon, b'{"set": "a", "key": 1}'.ljust(10**6))[1]["accepted"] == 1
        refusal = slow[0].recv(1000)
        assert refusal.startswith(b"HTTP/1.1 503") and b"Retry-After" in refusal
    until(lambda: post(daemon, b" " * 10**6)[0] == 200)
    assert uploads[503] == 5
