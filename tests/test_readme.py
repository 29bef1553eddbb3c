"""README.md, pasted into one shell from top to bottom. tests/demo checks its first answers."""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
import pytest

from tests.support.readme import DEMO_QUERIES, MAKE, QUICK_START, ROOT, TEXT

INSTALLING = ("python3 -m venv ", ". venv/", "pip install ")
# The one change to what is pasted: a port that is free.
PRELUDE = """set -e
vennd() { [ "$1" = serve ] && exec vennd "$@" --http 127.0.0.1:0; command vennd "$@"; }
"""


@pytest.fixture
def home():
    with tempfile.TemporaryDirectory(prefix="vennd-") as folder:  # short, as socket paths must be
        (Path(folder) / "clone").mkdir()
        yield Path(folder)


@contextmanager
def shell(script, home, env):
    """bash in the clone, with a default socket of its own. All that it starts ends with it."""
    env = {name: value for name, value in env.items() if name != "VENND_SOCKET"}
    with subprocess.Popen(
        ["bash", "-c", PRELUDE + script],
        cwd=home / "clone",
        env=env | {"XDG_STATE_HOME": str(home), "TMPDIR": str(home)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def paste(steps, home, env, then=""):
    """Runs the steps with no pause between them, and checks each output that the README shows."""
    script = "".join(f"{step.command}\nprintf '\\0'\n" for step in steps)
    # Not a pipe, which a daemon left behind by a failure would keep open.
    with shell(f"exec >../output\n{script}{then}", home, env) as process:
        status = process.wait()
    *outputs, _ = (home / "output").read_text().split("\0")
    assert status == 0, steps[len(outputs) :]
    for step, output in zip(steps, outputs, strict=True):
        assert step.output in (None, output), step.command
    return outputs


def test_the_quick_start_once_installed(home):
    shutil.copytree(ROOT / "examples", home / "clone/examples")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    steps = [step for step in QUICK_START if not step.command.startswith(INSTALLING)]
    outputs = paste(steps, home, os.environ | {"PATH": path}, then="wait $!")
    rows = len((ROOT / "examples/sightings.csv").read_text().splitlines()) - 1
    assert f"{rows} accepted, 0 rejected\n" in outputs


def test_the_quick_start_shows_the_answers_that_sql_gives():
    database = duckdb.connect()
    database.read_csv(str(ROOT / "examples/sightings.csv")).create("seen")
    database.execute("""
        CREATE MACRO soon(a, b) AS b > a AND b <= a + INTERVAL 1 HOUR;
        CREATE VIEW h AS FROM seen WHERE area = 'hudson';
        CREATE VIEW m AS FROM seen WHERE area = 'manhattan';
        CREATE VIEW e AS FROM seen WHERE area = 'east';
    """)
    questions = [
        "SELECT count(DISTINCT plate) FROM h JOIN e USING (plate)",
        """SELECT median(epoch(e.seen_at - h.seen_at)) FROM e ASOF JOIN h
           ON e.plate = h.plate AND e.seen_at > h.seen_at WHERE soon(h.seen_at, e.seen_at)""",
        """SELECT count(DISTINCT plate) FROM h JOIN m USING (plate) JOIN e USING (plate)
           WHERE soon(h.seen_at, m.seen_at) AND soon(m.seen_at, e.seen_at)""",
        "SELECT sum(tonnes) FROM (SELECT DISTINCT plate, tonnes FROM h WHERE class = 'truck')",
        """SELECT count(DISTINCT plate) FROM e JOIN e AS first USING (plate)
           WHERE day(first.seen_at) = 3 AND day(e.seen_at) > 3
           GROUP BY day(e.seen_at) ORDER BY day(e.seen_at)""",
    ]
    shown = [step.output for step in QUICK_START if step.output]
    for output, sql in zip(shown, questions, strict=True):
        truth = [value for (value,) in database.sql(sql).fetchall()]
        assert list(map(float, re.findall(r"(\S+) \(exact\)", output))) == pytest.approx(truth)


def test_the_make_targets_exist():
    for step in MAKE:
        subprocess.run(step.command.replace("make", "make -n", 1), shell=True, cwd=ROOT, check=True)


def test_every_page_and_extra_is_listed_and_every_link_leads_to_a_file():
    manual = TEXT.partition("## Manual")[2]
    assert [p.name for p in ROOT.glob("docs/*.md") if f"(docs/{p.name})" not in manual] == []
    assert [link for link in re.findall(r"\]\(([^)#]+)", TEXT) if not (ROOT / link).exists()] == []
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ",".join(sorted(project["optional-dependencies"].keys() - {"dev"}))
    assert f"pip install '.[{extras}]'" in TEXT


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_all_of_it_in_a_new_clone_on_the_systems_python(home):
    """Only `make test` is left out, since it would run the whole suite."""
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    for name in filter(None, listed.split("\0")):
        (home / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, home / "clone" / name)
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["PATH"] = os.pathsep.join([os.defpath, os.environ["PATH"]])
    usable = "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))"
    if subprocess.run(["python3", "-c", usable], env=env).returncode:
        env["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), env["PATH"]])

    with shell(MAKE[0].command, home, env | {"PYTHONUNBUFFERED": "1"}) as demo:
        assert any("Ctrl-C" in line for line in demo.stdout)
        paste(DEMO_QUERIES, home, env | {"PATH": f"{home}/clone/.venv/bin:{env['PATH']}"})
        os.killpg(demo.pid, signal.SIGINT)
        demo.communicate()
    modules = "fastavro, paho.mqtt, grpc_tools, pyarrow, openpyxl"
    paste(QUICK_START, home, env, then=f"wait $!; python -c 'import {modules}'")
