"""What can be checked of the Dockerfile, Compose and Kubernetes files without running them."""

import json
import re
from pathlib import Path

import pytest
import yaml

from vennd import config
from vennd.cli.commands.serve import serve
from vennd.service import daemon
from vennd.units import parse_size, parse_span


@pytest.fixture
def compose(deploy):
    return yaml.safe_load((deploy / "container/compose.yaml").read_text())


@pytest.fixture
def manifests(deploy):
    folder = deploy / "kubernetes"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    return [each for name in names for each in yaml.safe_load_all((folder / name).read_text())]


def serve_options(arguments):
    assert arguments[0] == "serve"
    return serve.make_context("serve", arguments[1:]).params


def test_every_configuration_passes_check_config(deploy, monkeypatch):
    monkeypatch.setenv("VENND_TOKEN", "0123456789abcdef")
    paths = list(deploy.rglob("*.toml"))
    assert len(paths) == 3
    for path in paths:
        daemon.check(config.load(path))


def test_the_image_serves_on_its_port_and_not_as_root(dockerfile):
    last = dict(dockerfile)
    assert int(last["USER"].partition(":")[0]) > 0
    assert serve_options(json.loads(last["CMD"]))["http"] == f"0.0.0.0:{last['EXPOSE']}"


def test_what_the_image_copies_exists_and_is_not_ignored(deploy, dockerfile):
    kept = re.findall(r"^!([^/\n]+)", (deploy.parent / ".dockerignore").read_text(), re.MULTILINE)
    copies = [rest.split() for word, rest in dockerfile if word == "COPY" and "--from" not in rest]
    sources = {source for copy in copies for source in copy[:-1]}
    assert sources == set(kept)
    assert all((deploy.parent / source).exists() for source in sources)


def test_compose_mounts_what_exists_and_publishes_on_loopback(deploy, compose):
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (deploy / "container" / source).is_file()


def test_compose_and_its_configuration_agree(deploy, compose):
    vennd, kafka = compose["services"]["vennd"], compose["services"]["kafka"]
    settings = config.load(deploy / "container/vennd.toml")
    assert f"./vennd.toml:{serve_options(vennd['command'])['path']}:ro" in vennd["volumes"]
    assert f"//{settings.kafka[0].servers}" in kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert settings.console.token_env in vennd["environment"]
    assert parse_span(vennd["stop_grace_period"]) > settings.shutdown_timeout


def test_grafana_can_reach_the_daemon_with_its_token(deploy, compose):
    grafana, settings = compose["services"]["grafana"], config.load(deploy / "container/vennd.toml")
    sources = yaml.safe_load((deploy / "grafana/datasource.yml").read_text())["datasources"]
    assert f"http://vennd:{settings.http_address()[1]}" in [each["url"] for each in sources]
    assert settings.console.token_env in grafana["environment"]
    mounted = {Path(volume.partition(":")[0]).name for volume in grafana["volumes"]}
    assert mounted == {path.name for path in (deploy / "grafana").iterdir()}


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_a_pod_and_its_configuration_agree(deploy, manifests, dockerfile, kind):
    [spec] = [each["spec"] for each in manifests if each["kind"] == kind]
    pod = spec["template"]["spec"]
    [container] = pod["containers"]
    name = Path(serve_options(container["args"])["path"]).name
    kustomization = yaml.safe_load((deploy / "kubernetes/kustomization.yaml").read_text())
    assert name in kustomization["configMapGenerator"][0]["files"]
    settings = config.load(deploy / "kubernetes" / name)

    assert (settings.worker is not None) == (kind == "Deployment")
    assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
    assert settings.http_address() == ("0.0.0.0", container["ports"][0]["containerPort"])
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert container[probe]["httpGet"] == {"path": "/readyz", "port": "http"}
    assert settings.console.token_env in [None, *(v["name"] for v in container.get("env", []))]
    assert pod["terminationGracePeriodSeconds"] > settings.shutdown_timeout
    assert str(pod["securityContext"]["runAsUser"]) in dict(dockerfile)["USER"]
    memory = parse_size(container["resources"]["limits"]["memory"] + "B")
    assert memory > 2 * settings.store.memory_budget
    volumes = [*pod["volumes"], *(c["metadata"] for c in spec.get("volumeClaimTemplates", []))]
    assert {m["name"] for m in container["volumeMounts"]} == {v["name"] for v in volumes}


def test_services_lead_to_query_daemons(manifests):
    [daemons] = [each["spec"] for each in manifests if each["kind"] == "StatefulSet"]
    services = {m["metadata"]["name"]: m["spec"] for m in manifests if m["kind"] == "Service"}
    assert daemons["serviceName"] in services
    for service in services.values():
        assert service["selector"] == daemons["template"]["metadata"]["labels"]


def test_query_daemons_can_merge_what_workers_publish(deploy):
    worker = config.load(deploy / "kubernetes/worker.toml")
    merger = config.load(deploy / "kubernetes/query-daemon.toml")
    assert (worker.sketch, worker.time) == (merger.sketch, merger.time)
    assert merger.kafka[0].topics == (worker.worker.sketch_topic,)
