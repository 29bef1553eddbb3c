"""The example configurations, and settings that must be refused."""

import re
import tomllib
from pathlib import Path

import pytest

from tests.support.broker import unique
from tests.support.daemon import until
from vennd.config import parse
from vennd.errors import ConfigError
from vennd.service import sources

ROOT = Path(__file__).parents[3]
SOURCE = '[[kafka]]\nbootstrap_servers = "127.0.0.1:1"\ntopics = ["t"]\n'


def test_the_examples_work_together(broker, new_daemon):
    topic, sketches = broker.create_topic(), unique("sketches")
    broker.produce(topic, [{"set": "hudson/holland", "key": "ABC1234"}])
    changes = {"localhost:9092": broker.address, "vennd.sketches": sketches}
    changes['"sightings"'] = f'"{topic}"'  # in quotes, as a setting has the same name

    def started(name):
        text = (ROOT / "config" / name).read_text().replace('l = "10s"', 'l = "100ms"')
        return new_daemon(re.sub("|".join(changes), lambda found: changes[found[0]], text))

    standalone, _, replica = map(started, ["kafka.toml", "worker.toml", "query-daemon.toml"])
    until(lambda: standalone.client.status()["sets"] and replica.digest() == standalone.digest())
    assert replica.estimate("count(hudson/*)") == 1


def test_the_manuals_examples_and_those_in_comments_load():
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("kafka.md", "schemas.md"))
    blocks = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    commented = (ROOT / "config/kafka.toml").read_text()
    blocks.append(re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", commented))
    sections = [each for block in blocks for each in parse(tomllib.loads(block)).kafka]
    assert len(sections) == 6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SOURCE.replace("127", "kafka://user:hunter2@127"), "no scheme or user"),
        (SOURCE.replace('"t"', '"a b"'), "not a topic's name"),
        (SOURCE * 2, "read twice"),
        (SOURCE + 'dead_letter_topic = "t"', "must not be one of the topics"),
        (SOURCE + '[worker]\nsketch_topic = "t"', "a topic of its own"),
        (SOURCE + 'format = "sketches"\n[worker]', "is for query daemons"),
        (SOURCE + 'tls = { ca_file = "absent.pem" }', "not a readable PEM certificate"),
        (
            SOURCE + 'sasl = { mechanism = "PLAIN", username = "u", password_env = "hunter2" }',
            "must name an environment variable",
        ),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_explained_without_a_secret(text, cause):
    with pytest.raises(ConfigError, match=cause) as refusal:
        sources.check(parse(tomllib.loads(text)))
    assert "hunter2" not in refusal.value.message
