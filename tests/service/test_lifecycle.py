import json
import os
import socket
import subprocess

from tests.support.daemon import VENND, run_vennd, until
from vennd import Client


def test_serve_needs_no_configuration(tmp_path_factory):
    state = tmp_path_factory.mktemp("s")
    env = {"XDG_STATE_HOME": str(state), "VENND_SOCKET": ""}
    path = state / "vennd" / "vennd.sock"
    with subprocess.Popen([*VENND, "serve", "--http", "off"], env=os.environ | env) as process:
        try:
            until(lambda: run_vennd("status", env=env).returncode == 0, "the daemon to start")
            assert path.stat().st_mode & 0o777 == 0o600
            with Client(path) as client:
                assert client.status()["data_dir"] == str(state / "vennd")
        finally:
            process.terminate()
    assert process.returncode == 0
    assert not path.exists()


def test_a_live_daemon_keeps_its_socket_folder_and_port(daemon, new_daemon):
    other = new_daemon(start=False)
    for option, taken, words in (
        ("--socket", daemon.socket, "is in use by another daemon"),
        ("--data-dir", daemon.data_dir, "is in use by another daemon"),
        ("--http", daemon.http, "--http"),
        ("--socket", daemon.config, "is not a socket"),
        ("--socket", other.folder / ("x" * 200), "too long"),
    ):
        status, log = other.refusal(option, str(taken))
        assert status == 1 and str(taken) in log and words in log
    with Client(daemon.socket) as client:
        assert client.status()["pid"] == daemon.process.pid


def test_a_stale_socket_is_replaced(new_daemon):
    daemon = new_daemon(start=False)
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(daemon.socket))
    assert daemon.start().client.status()["sets"] == 0


def test_sigterm_answers_what_it_took_in_and_is_not_held_up_by_clients(daemon):
    idle, partial, busy = (daemon.connect() for _ in range(3))
    partial.sendall(b'{"jsonrpc": ')
    for key in range(100):
        request = {"id": key, "method": "ingest", "params": {"events": {"set": "a", "key": key}}}
        busy.sendall(json.dumps(request).encode() + b"\n")
    lines = busy.makefile()
    acknowledged = [json.loads(lines.readline())]
    assert daemon.stop() == 0
    acknowledged += map(json.loads, lines)
    assert all(reply["result"]["accepted"] == 1 for reply in acknowledged)
    assert daemon.start().estimate("count(a)") >= len(acknowledged)
    assert idle.recv(1) == b""


def test_logs_are_one_line_each_as_text_or_json(new_daemon):
    for arguments in ((), ("--log-format", "json")):
        daemon = new_daemon(start=False).start(*arguments)
        daemon.client.call("ingest", events={"set": "a"}, source="\x1b[2J\nforged")
        daemon.stop()
        lines = daemon.log.splitlines()
        assert len(lines) == 4 and "\x1b" not in daemon.log
    assert [json.loads(line)["level"] for line in lines] == ["info", "info", "warning", "info"]


def test_a_bad_configuration_exits_with_2(new_daemon):
    daemon = new_daemon("[sketch]\nkeep_key = false", start=False)
    status, log = daemon.refusal()
    assert status == 2 and "did you mean 'keep_keys'" in log
    checked = run_vennd("check-config", daemon.config)
    assert (checked.returncode, checked.stderr) == (2, log)
    assert not daemon.data_dir.exists()


def test_metrics(daemon):
    daemon.client.ingest({"set": ["a", "b", "b"], "key": [1, 2, None]})
    daemon.client.query("count(a)")
    expected = {
        "vennd_events_accepted_total": 2,
        "vennd_events_rejected_total": 1,
        "vennd_sets": 2,
        "vennd_panes": 2,
        "vennd_query_duration_seconds_count": 1,
        "vennd_checkpoint_failures_total": 0,
    }
    assert {name: daemon.metric(name) for name in expected} == expected
    assert daemon.metric("vennd_events_rejected_total", reason="bad_weight") == 0
    for name in (
        "checkpoint_attempts_total",
        "checkpoint_duration_seconds_count",
        "checkpoint_last_success_timestamp_seconds",
        "memory_bytes",
    ):
        assert daemon.metric(f"vennd_{name}") > 0
