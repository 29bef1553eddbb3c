import re
import tomllib
from pathlib import Path

import pytest
from msgspec import inspect

from vennd import config
from vennd.config.loading import _settings
from vennd.errors import ConfigError
from vennd.service import daemon

ROOT = Path(__file__).parents[1]
KAFKA = '[[kafka]]\nbootstrap_servers = "localhost"\ntopics = ["a"]\n'


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "config").iterdir()))
def test_examples_load(name):
    daemon.check(config.load(ROOT / "config" / name))


def test_the_main_example_shows_the_defaults():
    assert config.load(ROOT / "config" / "vennd.toml") == config.load(None)


def test_every_setting_is_documented():
    pages = "".join((ROOT / "docs" / page).read_text() for page in ("configuration.md", "kafka.md"))
    quoted = {
        word for text in re.findall("`([^`\n]+)`", pages) for word in re.findall(r"\w+", text)
    }
    names = {name.rpartition(".")[2] for name, _ in _settings(inspect.type_info(config.Config))}
    assert names - quoted == set()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("datadir = 'x'", "unknown setting 'datadir'; did you mean 'data_dir'"),
        ("k = 64", "did you mean 'sketch.k'"),
        ("[time]\nzzz = 1", "expected one of pane, timezone"),
        ("[sketch]\nk = 1", "k must be from 2"),
        ("[sketch]\nk = '64'", "sketch.k: Expected `int`"),
        ("[sketch]\nranks = 'fast'", "'exponential', 'priority', not 'fast'"),
        ("[sketch]\nthreshold = nan", "threshold must be a number above 0"),
        ("[time]\npane = '7h'", "divide a day"),
        ("[time]\npane = '0s'", "divide a day"),
        ("[time]\nretention = 90", "time.retention: expected a span like"),
        ("[time]\nretention = '0d'", "leave it out"),
        ("[time]\ntimezone = 'America/NewYork'", "did you mean 'America/New_York'"),
        ("[time]\ntimezone = '../etc'", "not an IANA name"),
        ("[store]\nmemory_budget = 512", "at least '1MiB'"),
        ("[store]\nmemory_budget = '512M'", "expected a size like"),
        ("[limits]\nsets = 0", "limits.sets"),
        ("http = '9477'", "like '127.0.0.1:9477'"),
        ("[kafka]\ntopics = ['a']", "double brackets"),
        ("[[kafka]]\ntopics = ['a']", "kafka[0]: bootstrap_servers must be set"),
        (KAFKA + "fields = { keys = 'plate' }", "did you mean 'key'"),
        ("[worker]", "needs a [[kafka]] source"),
    ],
)
def test_a_fault_names_the_setting_and_the_remedy(text, words):
    with pytest.raises(ConfigError) as failure:
        config.parse(tomllib.loads(text))
    assert words in failure.value.message


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_any_editor_saves_it(tmp_path, encoding, newline):
    path = tmp_path / "vennd.toml"
    path.write_text('data_dir = "données"\n[sketch]\nk = 64\n', encoding, newline=newline)
    loaded = config.load(path)
    assert (loaded.data_dir, loaded.sketch.k) == ("données", 64)


def test_an_unreadable_file_is_named(tmp_path):
    path = tmp_path / "vennd.toml"
    with pytest.raises(ConfigError, match="cannot read"):
        config.load(path)
    for data, words in ((b"\n# donn\xe9es", "line 2 is not UTF-8"), (b"k = ", "not valid TOML")):
        path.write_bytes(data)
        with pytest.raises(ConfigError, match=words):
            config.load(path)


def test_options_override_the_file_setting_by_setting(tmp_path):
    path = tmp_path / "vennd.toml"
    path.write_text('http = "off"\n[log]\nlevel = "debug"')
    loaded = config.load(path, {"http": "[::1]:1", "log": {"format": "json"}})
    assert (loaded.http_address(), loaded.log.level, loaded.log.format) == (
        ("::1", 1),
        "debug",
        "json",
    )
