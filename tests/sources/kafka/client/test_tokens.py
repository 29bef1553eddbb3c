"""OAUTHBEARER: getting and renewing tokens in process, and logging in to the real broker."""

import asyncio
import base64
import json
import re
import time
import tomllib
import uuid
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote_plus

import psutil
import pytest

from tests.support.daemon import until
from tests.support.json_server import JsonServer
from tests.support.streams import SMALL, digest_of, reaches, reading
from vennd.config import parse
from vennd.config.kafka import KafkaConfig, SaslConfig
from vennd.errors import ConfigError
from vennd.service import sources
from vennd.sources.kafka.client import tokens as module
from vennd.sources.kafka.client.cluster import Cluster, UnavailableError
from vennd.sources.kafka.client.tokens import Tokens

SECRET = "s3cret:with+odd/signs"
DEBUG = '[log]\nlevel = "debug"\n'
ROOT = Path(__file__).parents[4]


def jwt(life):
    """An unsigned token, of the kind that Kafka's default validator takes."""
    now = time.time()
    claims = {"sub": "reader", "iat": min(now, now + life) - 1, "exp": now + life}
    parts = [json.dumps(p).encode() for p in ({"alg": "none"}, claims | {"jti": uuid.uuid4().hex})]
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


class Issuer(JsonServer):
    """A token endpoint for the client credentials grant."""

    def __init__(self, life, ca_file=None):
        super().__init__(ca_file)
        self.life, self.issued = life, []

    def answer(self, request):
        if [unquote_plus(part) for part in request.login.split(":")] != ["vennd", SECRET]:
            return 401, {"error": "invalid_client", "error_description": request.login}
        if parse_qs(request.body.decode())["grant_type"] != ["client_credentials"]:
            return 400, {"error": "unsupported_grant_type"}
        self.issued.append(jwt(self.life))
        return 200, {"access_token": self.issued[-1], "expires_in": self.life}

    def sasl(self):
        client = {"client_id": "vennd", "client_secret_env": "SECRET"}
        return {"mechanism": "OAUTHBEARER", "token_url": f"{self.url}/token"} | client


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)


@pytest.fixture
def clock(monkeypatch):
    """The time as tokens.py sees it, which a test moves on."""
    clock = SimpleNamespace(now=0.0, time=time.time, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


def failure(**settings):
    with pytest.raises(ConfigError) as refusal:
        asyncio.run(Tokens(SaslConfig(**{"mechanism": "OAUTHBEARER"} | settings)).token())
    return refusal.value.message


def test_a_token_is_shared_renewed_halfway_and_kept_through_an_outage(clock, caplog):
    async def run(issuer):
        tokens = Tokens(SaslConfig(**issuer.sasl(), scope="kafka read"))

        async def at(now):
            clock.now = now
            [token] = set(await asyncio.gather(*(tokens.token() for _ in range(5))))
            return issuer.issued.index(token)

        assert [await at(0), await at(49), await at(51)] == [0, 0, 1]
        issuer.fault = 503, b"down"
        assert [await at(102), await at(150)] == [1, 1]
        with pytest.raises(ConfigError, match="token_url answered HTTP 503"):
            await at(152)
        issuer.fault = None
        assert await at(154) == 2
        tokens.refused()
        assert [await at(154.5), await at(156)] == [2, 3]

    with Issuer(100) as issuer:
        asyncio.run(run(issuer))
    assert len(issuer.requests) == 7
    assert parse_qs(issuer.requests[0].body.decode())["scope"] == ["kafka read"]
    assert caplog.text.count("the last token is used until it expires") == 1


@pytest.mark.parametrize(("token", "life"), [(lambda: jwt(1000), 1000), (lambda: "opaque", 60)])
def test_a_commands_token_lasts_as_long_as_it_says(clock, tmp_path, token, life):
    async def run():
        tokens = Tokens(SaslConfig("OAUTHBEARER", token_command=f"cat '{path}'"))
        path.write_text(f"{(first := token())}\r\n")
        assert await tokens.token() == first
        path.write_text("second")
        clock.now = 0.45 * life
        assert await tokens.token() == first
        clock.now = 0.55 * life
        assert await tokens.token() == "second"

    path = tmp_path / "a token"
    asyncio.run(run())


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo hunter2; echo hunter2 >&2; exit 3", "exited with status 3"),
        ("""echo '{"access_token":"hunter2"}'""", "must print only the token"),
        (r"printf 'hunter2\001a=b'", "must print only the token"),
        ("true", "must print only the token"),
        ("yes hunter2", "printed 65,536 bytes or more"),
    ],
)
def test_a_bad_command_is_explained_without_its_output(script, cause):
    message = failure(token_command=("sh", "-c", script))
    assert cause in message and "hunter2" not in message


def test_a_command_that_hangs_is_killed_with_its_children(monkeypatch, tmp_path):
    monkeypatch.setattr(module, "_COMMAND_TIMEOUT", 0.5)
    script = f"sleep 100 & echo $! > {tmp_path}/child; wait"
    assert "did not end within" in failure(token_command=("sh", "-c", script))

    def gone():
        try:
            return psutil.Process(int((tmp_path / "child").read_text())).status() == "zombie"
        except psutil.NoSuchProcess:
            return True

    until(gone)


def test_a_bad_endpoint_is_explained_without_a_secret(monkeypatch, tmp_path):
    with Issuer(100, tmp_path / "ca.pem") as issuer:
        assert "certificate verify failed" in failure(**issuer.sasl())
        settings = issuer.sasl() | {"token_ca_file": str(tmp_path / "ca.pem")}
        monkeypatch.setenv("SECRET", "hunter2")
        for issuer.fault, cause in [
            (None, "HTTP 401 (invalid_client)"),
            ((200, b"<html>hunter2"), "HTTP 200 and no access_token"),
            ((200, {"access_token": "hunter2 x"}), "only the token"),
            ((302, b""), "HTTP 302"),
            ("hang up", "the exchange failed"),
        ]:
            message = failure(**settings)
            assert cause in message and "hunter2" not in message


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("", "needs one of token_file, token_command and token_url"),
        (', token_file = "a", token_command = "b"', "needs one of"),
        (', token_file = "absent"', "token_file: cannot read absent"),
        (', token_command = "hunter2 --now"', "not a program that can be run"),
        (', token_command = "get \'hunter2"', "not closed"),
        (', token_file = "a", username = "u"', "username is used only with PLAIN"),
        (', token_file = "a", scope = "s"', "scope is used only with token_url"),
        (', token_file = "a", extensions = { auth = "x" }', "must be letters"),
        (', token_url = "http://127.0.0.1/"', "needs client_id"),
        (', token_url = "http://u:hunter2@127.0.0.1/"', "no user or password"),
        (', token_url = "127.0.0.1/token"', "begins with http"),
        (
            ', token_url = "http://127.0.0.1/", client_id = "c", client_secret_env = "hunter2"',
            "client_secret_env must name an environment variable",
        ),
    ],
)
def test_a_mistake_in_the_settings_is_explained_without_a_secret(settings, cause):
    text = '[[kafka]]\nbootstrap_servers = "127.0.0.1:1"\ntopics = ["t"]\n'
    text += f'sasl = {{ mechanism = "OAUTHBEARER"{settings} }}'
    with pytest.raises(ConfigError, match=cause) as refusal:
        sources.check(parse(tomllib.loads(text)))
    assert "hunter2" not in refusal.value.message


def test_the_broker_refuses_a_bad_token_and_a_new_one_is_taken_up(broker, tmp_path):
    async def run():
        sasl = SaslConfig("OAUTHBEARER", token_file=str(path), extensions={"logicalCluster": "c-1"})
        cluster = Cluster(KafkaConfig(broker.addresses["SASL"], ("t",), sasl=sasl), [])
        try:
            for token in (jwt(-100), "not-a-jwt"):
                path.write_text(token)
                with pytest.raises(UnavailableError, match="refused the OAuth token") as refusal:
                    await cluster.refresh()
                assert "(invalid_token)" in refusal.value.message
                assert token not in refusal.value.message
            path.write_text(jwt(100) + "\n")
            assert (await cluster.refresh()).brokers
        finally:
            cluster.close()

    path = tmp_path / "token"
    asyncio.run(run())


def test_the_example_reads_and_a_worker_outlives_its_tokens(fleet, new_daemon, tmp_path):
    broker, life = fleet.broker, 3
    (tmp_path / "secret").write_text(SECRET)
    with Issuer(life) as issuer:
        secure = {"bootstrap_servers": broker.addresses["SASLTLS"], "sasl": issuer.sasl()}
        worker = fleet.worker(SMALL + DEBUG, tls={"ca_file": broker.folder / "ca.pem"}, **secure)
        changes = {
            "kafka.example.com:9093": broker.addresses["SASLTLS"],
            "https://login.example.com": issuer.url,
            "/etc/vennd/client-secret": str(tmp_path / "secret"),
            "tls = true": f'tls = {{ ca_file = "{broker.folder}/ca.pem" }}',
            '"sightings"': f'"{fleet.topic}"',
        }
        example = (ROOT / "config/oauth.toml").read_text()
        example = re.sub("|".join(changes), lambda found: changes[found[0]], example)
        standalone = new_daemon(SMALL + DEBUG + example)
        fleet.shared_by(worker)
        rebalances, logged = reading(worker)["rebalances"], len(worker.log)
        with fleet.flowing():
            time.sleep(life + 0.5)
        fleet.drained()
        reaches(standalone, digest_of(fleet.sent))
        assert reading(worker)["rebalances"] == rebalances
        assert "warning" not in worker.log[logged:].lower()
        assert "closed" not in worker.log + standalone.log
        for daemon in (worker, standalone):
            shown = daemon.log + json.dumps(daemon.client.status()) + daemon.fetch("/metrics")[1]
            assert not [secret for secret in (SECRET, *issuer.issued) if secret in shown]
    assert len(issuer.issued) >= 4
