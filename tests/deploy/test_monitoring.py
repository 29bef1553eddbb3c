"""The rules, the dashboard and the manual, against what real daemons export."""

import json
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.support.broker import free_ports
from tests.support.daemon import Daemon, until

NAME = re.compile(r"\b(?:vennd|process)_\w+")
WEBHOOK = '[[webhook]]\nname = "w"\ntoken_env = "TOKEN"'
WATCHES = """
[watching]
interval = "100ms"
[watch]
all = "count(*)"
regions = "overlap(each(*)) by colour"
failing = "count(absent)"
"""


@pytest.fixture(scope="module")
def daemons():
    """A query daemon and a worker. Their metrics exist whether or not Kafka answers."""
    with ExitStack() as stack:
        refusing = stack.enter_context(socket.socket())
        refusing.bind(("127.0.0.1", 0))
        kafka = f'[[kafka]]\nbootstrap_servers = "127.0.0.1:{refusing.getsockname()[1]}"\n'
        settings = kafka + 'topics = ["deltas"]\nformat = "sketches"' + WATCHES + WEBHOOK
        merger = Daemon(settings, {"TOKEN": "token-of-the-webhook"})
        worker = Daemon(kafka + 'topics = ["events"]\n[worker]')
        for daemon in (merger, worker):
            stack.enter_context(daemon).start()
        merger.client.ingest({"set": ["a", 'b"\n\\'], "key": [1, 2], "attrs": {"colour": "red"}})
        until(lambda: merger.metric("vennd_watch", name="regions"))
        until(lambda: merger.metric("vennd_watch", name="all"))
        yield merger, worker


@pytest.fixture(scope="module")
def exported(daemons):
    """The metrics' names, each with its type."""
    text = "".join(daemon.fetch("/metrics")[1] for daemon in daemons)
    return dict(re.findall(r"^# TYPE (\w+) (\w+)", text, re.MULTILINE))


@pytest.fixture(scope="module")
def alerts(deploy):
    [group] = yaml.safe_load((deploy / "prometheus/rules.yml").read_text())["groups"]
    return {rule["alert"] for rule in group["rules"]}


def test_alerts_fire_when_they_should(check, alerts):
    cases = Path(__file__).with_name("rules_test.yml")
    check("promtool", "test", "rules", cases)
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == alerts


def test_metrics_follow_the_conventions(check, daemons):
    for daemon in daemons:
        text = daemon.fetch("/metrics")[1]
        assert "vennd_kafka_up{" in text
        assert check("promtool", "check", "metrics", input=text) == ""


@pytest.mark.parametrize("file", ["prometheus/rules.yml", "grafana/dashboard.json"])
def test_every_metric_named_exists(deploy, exported, file):
    histograms = [name for name, kind in exported.items() if kind == "histogram"]
    parts = {f"{name}_{part}" for name in histograms for part in ("bucket", "count", "sum")}
    named = set(NAME.findall((deploy / file).read_text()))
    assert named and named <= (exported.keys() - histograms) | parts


def test_the_manual_has_every_metric_and_alert(deploy, exported, alerts):
    docs = deploy.parent / "docs"
    listed = set(re.findall(r"`(vennd_\w+)`", (docs / "metrics.md").read_text()))
    assert listed == {name for name in exported if name.startswith("vennd_")}
    assert set(re.findall(r"`(Vennd\w+)`", (docs / "deployment.md").read_text())) == alerts


@pytest.fixture
def prometheus(deploy, daemons, find, tmp_path):
    """Asks a Prometheus that has the Compose file's configuration, aimed at the daemons."""
    settings = yaml.safe_load((deploy / "container/prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = [d.http for d in daemons]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    shutil.copy(deploy / "prometheus/rules.yml", tmp_path)
    address = f"127.0.0.1:{free_ports(1)[0]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(query):
        form = urllib.parse.urlencode({"query": query})
        try:
            with direct.open(f"http://{address}/api/v1/query?{form}", timeout=60) as response:
                return [float(each["value"][1]) for each in json.load(response)["data"]["result"]]
        except OSError as error:
            assert getattr(error, "code", 503) == 503, f"{query}: {error.read()}"
            assert server.poll() is None, "Prometheus exited"
            return None

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command = [find("prometheus"), *options, f"--web.listen-address={address}"]
    with subprocess.Popen(command, cwd=tmp_path) as server:
        try:
            yield ask
        finally:
            server.kill()


def test_prometheus_scrapes_alerts_and_answers_the_dashboard(deploy, prometheus):
    until(lambda: prometheus("up") == [1, 1], "both daemons to be scraped")
    assert prometheus('vennd_watch{name="all"}') == [2]
    until(lambda: prometheus('ALERTS{alertname="VenndKafkaUnreachable"}') == [1, 1])
    until(lambda: prometheus('ALERTS{alertname="VenndWatchFailing",name="failing"}'))
    for panel in json.loads((deploy / "grafana/dashboard.json").read_text())["panels"]:
        for target in panel["targets"]:
            query = target["expr"].replace("$instance", ".+").replace("$__rate_interval", "1m")
            assert prometheus(query) is not None
