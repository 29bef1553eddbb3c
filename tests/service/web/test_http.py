import base64
import http.client
import json
import socket
from contextlib import ExitStack, suppress

import pytest

from tests.support.daemon import Daemon
from vennd import config
from vennd.errors import ConfigError
from vennd.service.web import server
from vennd.service.web.access import Access, is_loopback

TOKEN = "correct-horse-battery-staple"
GUARDED = [("/", None), ("/console/main.js", None), ("/api/status", None), ("/api/sets", None)]
GUARDED += [(f"/api/{name}", {"q": "count(a)"}) for name in ("query", "answer", "complete")]
OPEN = ["/metrics", "/healthz", "/readyz"]
# The resolver reads this as 127.0.0.1, but the daemon takes it for a name like any other. So the
# rules for other addresses are tested with nothing listening beyond loopback.
ELSEWHERE = ("--http", "127.1:0")
POST = b"POST /api/query HTTP/1.1\r\nHost: localhost\r\n"


@pytest.fixture(scope="module")
def served():
    with Daemon('[limits]\nconnections = 8\n[log]\nlevel = "debug"') as daemon:
        daemon.start().client.ingest({"set": ["a", "a", "Bé"], "key": ["k1", "k2", "k2"]})
        daemon.client.ingest({"set": "a", "key": "k3", "time": "private-detail"})
        yield daemon
        assert "Traceback" not in daemon.log


def ask(daemon, body, headers=None):
    status, text = daemon.fetch("/api/query", body, headers)
    return status, json.loads(text)


def connect(daemon):
    return socket.create_connection(("127.0.0.1", int(daemon.http.rpartition(":")[2])), 60)


def reply_to(connection, data):
    connection.sendall(data)
    response = http.client.HTTPResponse(connection)
    response.begin()
    response.read()
    return response


def test_a_query_gives_what_the_socket_gives(served):
    params = {"q": "overlap(a, Bé)", "confidence": 0.9, "now": "2030-01-01"}
    assert ask(served, params) == (200, served.client.query(**params))


@pytest.mark.parametrize(
    ("body", "status", "data"),
    [
        ({"q": "count(a &)"}, 400, {"code": "bad_query", "position": 9}),
        ({"q": "count(c)"}, 400, {"code": "unknown_set", "position": 6}),
        ({"query": "count(a)"}, 400, {"code": "bad_params"}),
        ({"q": "count(a)", "confidence": 2}, 400, {"code": "bad_params"}),
        ({}, 400, {"code": "bad_params"}),
        (["count(a)"], 400, {"code": "parse_error"}),
        ({"q": "x" * 70_000}, 400, {"code": "limit_exceeded"}),
        ({"q": "x" * 500_000}, 413, {"code": "too_large"}),
        (None, 405, {"code": "bad_method"}),
        ({"q": "sample(a, 1)"}, 403, {"code": "keys_not_allowed", "position": 0}),
        ({"q": "count(a) by key"}, 403, {"code": "keys_not_allowed", "position": 12}),
        ({"q": 'count(a where key = "k1")'}, 403, {"code": "keys_not_allowed", "position": 14}),
    ],
)
def test_a_refusal_has_a_status_and_a_code(served, body, status, data):
    found, answer = ask(served, body)
    assert (found, answer["error"]["data"]) == (status, data)


def test_nothing_can_be_written(served):
    before = served.digest()
    for method in ("ingest", "drop", "checkpoint", "import"):
        assert served.fetch(f"/api/{method}", {"set": "a"})[0] == 404
    assert served.digest() == before


def test_sets_are_searched_in_any_case_and_form(served):
    found = json.loads(served.fetch("/api/sets?search=bE%CC%81")[1])
    assert ([each["name"] for each in found["sets"]], found["total"]) == (["Bé"], 1)


def test_keys_and_the_details_of_rejections_need_show_keys(served, new_daemon):
    assert "private-detail" in json.dumps(served.client.status())
    status = served.fetch("/api/status")[1]
    assert json.loads(status)["rejected"] == {"bad_time": 1}
    assert "private-detail" not in status and str(served.folder) not in status

    daemon = new_daemon("[console]\nshow_keys = true")
    daemon.client.ingest({"set": "a", "key": ["k1", "k2"], "time": [None, "private-detail"]})
    assert "private-detail" in daemon.fetch("/api/status")[1]
    assert ask(daemon, {"q": "sample(a, 5)"})[1]["rows"][0]["key"] == "k1"


def test_the_consoles_routes_show_no_keys(served):
    for q in ("sample(a, 5)", "count(a) by key", 'count((a where key = "k1") then a)'):
        assert served.fetch("/api/answer", {"q": q})[0] == 403
    for q in ("count(a where key = ", "count(a where key in (", 'count(a where "key" = '):
        assert json.loads(served.fetch("/api/complete", {"q": q})[1])["candidates"] == []


def test_loopback_answers_only_to_its_own_names(served):
    for host in ("localhost", "LOCALHOST:8080", "127.0.0.1:1", "[::1]:9477"):
        assert served.fetch("/", headers={"Host": host})[0] == 200
    for host in ("other.example", "localhost.example", "127.0.0.1.example:80", "a@localhost", ""):
        for path, body in [*GUARDED, ("/metrics", None)]:
            assert served.fetch(path, body, {"Host": host})[0] in (400, 403)
    with connect(served) as connection:
        assert reply_to(connection, b"GET /readyz HTTP/1.0\r\n\r\n").status == 200


def test_only_a_page_must_say_that_it_sends_json(served):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert ask(served, {"q": "count(a)"}, form)[0] == 200
    assert ask(served, {"q": "count(a)"}, form | {"Origin": "http://other.example"})[0] == 400


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "vennd.example", "127.1"])
def test_any_other_address_is_closed_without_a_token(host):
    assert not is_loopback(host)
    assert "token_file" in Access(host, None).closed


def test_without_a_token_only_metrics_and_health_are_served_elsewhere(new_daemon):
    daemon = new_daemon(start=False).start(*ELSEWHERE)
    for path, body in GUARDED:
        status, text = daemon.fetch(path, body, {"Authorization": "Bearer "})
        assert status == 403 and "token_file" in text
    for path in OPEN:
        assert daemon.fetch(path, headers={"Host": "vennd.example"})[0] == 200


@pytest.mark.parametrize("place", [ELSEWHERE, ()])
def test_a_token_opens_the_console_and_is_never_logged(new_daemon, tmp_path, place):
    (tmp_path / "token").write_text(TOKEN + "\n")
    source = 'token_env = "TOKEN"' if place else f'token_file = "{tmp_path}/token"'
    settings = f'[log]\nlevel = "debug"\n[console]\n{source}'
    daemon = new_daemon(settings, start=False, env={"TOKEN": TOKEN}).start(*place)
    daemon.client.ingest({"set": "a", "key": 1})
    basic = base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    for path, body in GUARDED:
        for right in (f"Bearer {TOKEN}", f"Basic {basic}"):
            assert daemon.fetch(path, body, {"Authorization": right})[0] == 200
        for wrong in ("", TOKEN, f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", "Basic é", "Basic a"):
            assert daemon.fetch(path, body, {"Authorization": wrong})[0] == 401
    assert [daemon.fetch(path)[0] for path in OPEN] == [200] * 3
    with connect(daemon) as connection:
        malformed = f"GET / HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\x01\r\n\r\n"
        assert reply_to(connection, malformed.encode()).status == 400
    assert TOKEN not in daemon.log + json.dumps(daemon.client.status())


@pytest.mark.parametrize(
    ("console", "complaint"),
    [
        ({"token_file": "/no/such/file"}, "cannot read"),
        ({"token_env": TOKEN}, "environment variable that is set"),
        ({"token_env": "SHORT"}, "16 to 1024"),
        ({"token_env": "SHORT", "token_file": "token"}, "not both"),
    ],
)
def test_an_unusable_token_is_a_configuration_error(monkeypatch, console, complaint):
    monkeypatch.setenv("SHORT", "hunter2")
    with pytest.raises(ConfigError, match=complaint) as caught:
        server.check(config.parse({"console": console}))
    assert TOKEN not in caught.value.message and "hunter2" not in caught.value.message


def test_a_worker_serves_metrics_and_says_where_to_ask(new_daemon):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        kafka = f'bootstrap_servers = "127.0.0.1:{refusing.getsockname()[1]}"\ntopics = ["t"]'
        worker = new_daemon(f"[[kafka]]\n{kafka}\n[worker]")
        assert [worker.fetch(path)[0] for path in OPEN] == [200] * 3
        for path, body in GUARDED:
            status, text = worker.fetch(path, body)
            assert status == 501 and "ask a query daemon" in text


def test_the_page_may_load_nothing_from_elsewhere(served):
    with connect(served) as connection:
        page = reply_to(connection, b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
    policy = page.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    assert served.fetch("/console/../routes.py")[0] == 404


@pytest.mark.parametrize(
    "garbage",
    [
        b"\x16\x03\x01\x02\x00\x01\x00\r\n\r\n",
        b"GET http://[::1 HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET http://localhost:99999/ HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET /%ff%00 HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: \xff\xfe\r\n\r\n",
        b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\n\r\n",
        b"OPTIONS * HTTP/1.1\r\nHost: localhost\r\n\r\n",
        POST + b"Content-Length: -1\r\n\r\n",
        POST + b"Content-Length: 99999999999\r\n\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\n80000\r\n" + b" " * 0x80000,
        POST + b"Content-Encoding: gzip\r\nContent-Length: 3\r\n\r\nabc",
        POST + b'Content-Length: 9\r\n\r\n{"q":"\xff"}',
        POST + b'Content-Length: 14\r\n\r\n{"q":"\\ud800"}',
        POST + b'Content-Length: 50005\r\n\r\n{"q":' + b"[" * 50_000,
    ],
    ids=lambda garbage: repr(garbage.removeprefix(POST)[:40]),
)
def test_garbage_is_refused_quietly(served, garbage):
    with connect(served) as connection:
        assert 400 <= reply_to(connection, garbage).status < 500
    assert served.fetch("/healthz") == (200, "ok")
    assert "Traceback" not in served.log


def test_a_client_may_ask_before_sending_its_body_or_leave_halfway(served):
    head = POST + b"Expect: 100-continue\r\nContent-Length: 16\r\n\r\n"
    for body in (b"", b'{"q":"count(a)"}'):
        with connect(served) as connection:
            connection.sendall(head)
            assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
            assert not body or reply_to(connection, body).status == 200


def test_idle_connections_give_way(served):
    with ExitStack() as stack:
        idlers = [stack.enter_context(connect(served)) for _ in range(20)]
        assert served.fetch("/healthz") == (200, "ok")
        for idler in idlers[:12]:
            with suppress(ConnectionResetError):
                assert idler.recv(1) == b""
        assert reply_to(idlers[-1], b"GET /readyz HTTP/1.0\r\n\r\n").status == 200
