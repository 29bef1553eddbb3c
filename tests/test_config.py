import random
import re
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from msgspec import inspect

from tests.support.tolls import descriptors
from vennd import config
from vennd.config.loading import _settings
from vennd.errors import ConfigError
from vennd.service import daemon

ROOT = Path(__file__).parents[1]
KAFKA = '[[kafka]]\nbootstrap_servers = "localhost"\ntopics = ["a"]\n'


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "config").iterdir()))
def test_examples_load(name, monkeypatch, tmp_path):
    text = (ROOT / "config" / name).read_text()
    for variable in re.findall(r'(?m)^token_env = "(\w+)"', text):
        monkeypatch.setenv(variable, f"the-token-in-{variable}")
    (tmp_path / "client-secret").write_text("a-secret")
    flow = 'syntax = "proto3"; package flow; message Flow { bytes src_addr = 1; }'
    (tmp_path / "flow.desc").write_bytes(descriptors({"flow.proto": flow}))
    (tmp_path / name).write_text(text.replace("/etc/vennd/", f"{tmp_path}/"))
    daemon.check(config.load(tmp_path / name))


def test_the_main_example_shows_the_defaults():
    assert config.load(ROOT / "config" / "vennd.toml") == config.load(None)


def test_every_setting_is_documented():
    manual = ("configuration.md", "kafka.md", "mqtt.md", "schemas.md", "webhooks.md")
    pages = "".join((ROOT / "docs" / page).read_text() for page in manual)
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
        ("[sketch]\nk = '4k'", "sketch.k: expected a whole number, not '4k'"),
        ("[sketch]\nk = '4.096'", "expected a whole number"),
        ("[sketch]\nk = 64.5", "expected a whole number, not 64.5"),
        ("[sketch]\nk = true", "expected a whole number, not true"),
        ("[sketch]\nkeep_keys = 'maybe'", "expected true or false, not 'maybe'"),
        ("[sketch]\nkey_form = 'ip'\nkey_type = 'integer'", "leave out key_type"),
        ("[sketch]\nkey_secret_file = '/nowhere'", "key_secret_file names: No such file"),
        ("[sketch]\nkey_secret_file = '/dev/null'", "must hold 16 to 4096 bytes"),
        ("[sketch]\nkey_secret_file = '/dev/zero'", "must hold 16 to 4096 bytes"),
        ("[time]\nretention = '6M'", "expected a span like"),
        ("http = 'localhost:9477\u00a0'", "it holds a no-break space (U+00A0)"),
        ("[[kafka]]\nbootstrap_servers = 'a'\ntopics = 'a, b'", "expected a list in square"),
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


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("[log]\nlevel = 'INFO'\nformat = ' Json'", "[log]\nformat = 'json'"),
        ("[log]\nlevel = 'WARN'", "[log]\nlevel = 'warning'"),
        ("[sketch]\nk = '64'\nseed = 7.0", "[sketch]\nk = 64\nseed = 7"),
        ("[limits]\nsets = '2,000,000'", "[limits]\nsets = 2_000_000"),
        ("[sketch]\nthreshold = '0.01'", "[sketch]\nthreshold = 0.01"),
        ("[sketch]\nkeep_keys = 'False'", "[sketch]\nkeep_keys = false"),
        ("[sketch]\nregisters = 0", "[sketch]\nregisters = false"),
        ("[time]\nretention = '90\u00a0Days'", "[time]\nretention = '90d'"),
        ("[time]\npane = '1H'\nmax_future = '5 min'", "[time]\npane = '1h'\nmax_future = '5m'"),
        ("[time]\ntimezone = 'america/new york'", "[time]\ntimezone = 'America/New_York'"),
        ("[store]\nmemory_budget = '64 mib'", "[store]\nmemory_budget = '64MiB'"),
        ("[limits]\nkey_size = '128'", "[limits]\nkey_size = 128"),
        *((f"socket_mode = {mode}", "socket_mode = '0660'") for mode in ("660", "'660'", "0o660")),
        ("http = false", "http = 'off'"),
        (KAFKA.replace('["a"]', '"a"') + "tls = 'yes'", KAFKA + "tls = true"),
        (KAFKA + "fields.attrs = 'Class'", KAFKA + "fields.attrs = ['Class']"),
        (KAFKA + "fields.time_format = 'Days'", KAFKA + "fields.time_format = 'days'"),
    ],
)
def test_settings_as_people_type_them(typed, meant):
    assert config.parse(tomllib.loads(typed)) == config.parse(tomllib.loads(meant))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("k\u00a0= 64", "(at line 2, column 2): that is a no-break space (U+00A0); replace it"),
        ("k = 64\u200b", "a zero width space (U+200B); delete it"),
        ("ranks = \u201cpriority\u201d", "left double quotation mark (U+201C)"),
        ('ranks = "priority\u201d', "right double quotation mark (U+201D)"),
        ("ranks = priority", "put text in quotes"),
        ("keep_keys = False", "true and false"),
        ("k: 64", "name = value"),
        ("k =", "give it a value"),
        ("; k = 64", "starts with #"),
        ("```", "backticks"),
        ('key_secret_file = "C:\\vennd"', "single quotes"),
    ],
)
def test_a_syntax_error_names_its_cause(tmp_path, line, words):
    path = tmp_path / "vennd.toml"
    for ending in ("", "\n"):
        path.write_text(f"[sketch]\n{line}{ending}")
        with pytest.raises(ConfigError, match=re.escape(words)):
            config.load(path)


def test_an_invisible_character_in_a_value_is_warned_of():
    loaded = config.parse(tomllib.loads(KAFKA + "fields.key = 'plate\u00a0no'"))
    [warning] = loaded.warnings()
    assert warning.startswith("kafka[0].fields.key holds a no-break space (U+00A0)")
    assert config.load(None).warnings() == []


def test_a_damaged_file_gives_settings_or_an_error(tmp_path):
    rng, path, loaded = random.Random(0), tmp_path / "vennd.toml", 0
    whole = re.sub(" *#.*", "", (ROOT / "config" / "vennd.toml").read_text() + KAFKA)
    for _ in range(300):
        at = rng.randrange(len(whole))
        piece = rng.choice([*"\u00a0\u201c\"'=[].\\\n0aM ", "", "[1]", "{a=1}"])
        path.write_text(whole[:at] + piece + whole[at + rng.choice([0, 1, 5]) :])
        with suppress(ConfigError):
            config.load(path).warnings()
            loaded += 1
    assert 10 < loaded < 290
