import os
import re
import shlex
import signal
import subprocess
import tempfile
import urllib.request
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.support import readme
from tests.support.daemon import VENND, run_vennd, until
from vennd import Client
from vennd.demo.city import TIMEZONE, City
from vennd.demo.questions import QUESTIONS


@contextmanager
def started(socket=""):
    """The demo, with a state folder and temporary folder that hold nothing else."""
    with tempfile.TemporaryDirectory(prefix="vennd-") as folder:
        env = os.environ | {"XDG_STATE_HOME": folder, "TMPDIR": folder, "VENND_SOCKET": str(socket)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*VENND, "demo"], env=env, **pipes) as process:
            try:
                yield SimpleNamespace(process=process, folder=Path(folder), env=env)
            finally:
                process.terminate()


def read_through(demo, words):
    text = ""
    while words not in text:
        line = demo.process.stdout.readline()
        assert line, text + demo.process.stderr.read()
        text += line
    return text


def leftovers(demo):
    return [path for path in demo.folder.rglob("*") if path != demo.folder / "vennd"]


def test_the_demo_from_start_to_end():
    with started() as demo, Client(demo.folder / "vennd/vennd.sock") as client:
        text = read_through(demo, "Ctrl-C")
        assert "simulated" in text.splitlines()[0] and "\x1b" not in text

        shown = re.findall(
            r"query +(.*)\n +estimate +(\d+) \((\d+) to (\d+), 95%\)\n.*?(\d+)", text
        )
        assert [query for query, *_ in shown] == [question.query for question in QUESTIONS]
        for query, *numbers in shown:
            estimate, lower, upper, exact = map(int, numbers)
            assert estimate == round(client.query(query)["estimate"])
            assert lower <= exact <= upper < 1.1 * lower  # the city is seeded

        for step in readme.DEMO_QUERIES:
            query = shlex.split(step.command)[-1]
            [(estimate, lower, upper, exact)] = [rest for each, *rest in shown if each == query]
            assert step.output == f"{estimate} ({lower} to {upper}, 95%)\n"
            assert f" {int(exact):,}" in re.search(r"true answers are .*?\. ", readme.TEXT)[0]
        for step in readme.QUICK_START:  # its queries suit the demo's sets too
            if step.command.startswith("vennd query"):
                answer = client.query(shlex.split(step.command)[-1])
                assert answer.get("rows") or answer["estimate"] > 0, step.command

        def run(*args, **options):
            return run_vennd(*args, env=demo.env, cwd=demo.folder, **options)

        sent = run("ingest", "-", input="set,key\nmine,1\n")
        assert sent.returncode == 0 and "warning: this daemon is the demo" in sent.stderr
        refused = run("serve", "--http", "off")
        assert refused.returncode == 1 and "the demo is running" in refused.stderr

        suggested = [shlex.split(line) for line in text.splitlines() if "vennd query" in line]
        assert len(suggested) == 5
        for command in suggested:
            assert "95%)" in subprocess.check_output(command, env=demo.env, text=True)

        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(re.search(r"console at (http://127\.0\.0\.1:\d+/)", text)[1]) as page:
            assert page.headers.get_content_type() == "text/html"

        status = client.status()
        until(lambda: client.status()["accepted"] > status["accepted"], "more traffic")
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(90) == 0
        assert demo.process.stderr.read() == "\nThe demo has stopped, and its data is deleted.\n"
        assert not leftovers(demo) and not psutil.pid_exists(status["pid"])


def test_it_leaves_a_running_daemon_alone_and_cleans_up_after_a_kill(daemon):
    with started(daemon.socket) as demo:
        read_through(demo, "exact ")
        assert daemon.client.status()["accepted"] == 0
        [child] = psutil.Process(demo.process.pid).children()
        assert leftovers(demo)
        demo.process.kill()
        until(lambda: not list(demo.folder.iterdir()), "the folder to go")
        until(lambda: has_ended(child), "its daemon to stop")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_exact_answers_are_those_of_a_daemon_that_keeps_every_key(new_daemon):
    client, city = new_daemon(f'[time]\ntimezone = "{TIMEZONE}"').client, City(2000, seed=1)
    asked = sorted({day for question in QUESTIONS for _, day in question.parts})
    days = {day: city.drive(city.arrivals(day, 1500)) for day in asked}
    for traffic in days.values():
        for message in city.messages(traffic):
            assert not client.ingest(message)["rejected"]
    for question in QUESTIONS:
        answer = client.query(question.query)
        assert answer["exact"] and answer["estimate"] > 0, question.query
        assert answer["estimate"] == pytest.approx(question.exact(days), rel=1e-9), question.query

    night, rush = (
        client.query(f"travel(hudson/* then east/* within 1h) during {hours}")["estimate"]
        for hours in ("2008-07-04T20..2008-07-04T23", "2008-07-04T07..2008-07-04T08")
    )
    assert 5 * 60 < night < rush < 3600


def test_a_day_that_has_no_trips_yet():
    city = City(10, seed=1)
    assert not list(city.messages(city.drive(city.arrivals(date(2008, 7, 4), 0))))
