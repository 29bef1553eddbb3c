import os
import re
import shlex
import signal
import subprocess
import tempfile
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.support.daemon import VENND, until
from vennd import Client
from vennd.demo.city import City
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

        suggested = [shlex.split(line) for line in text.splitlines() if "vennd query" in line]
        assert len(suggested) == 4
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


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.query)
def test_the_exact_answer_is_that_of_a_daemon_that_keeps_every_key(shared_daemon, question):
    city = City(2000, seed=1)
    days = {day: city.drive(1500) for day in sorted({day for _, day in question.parts})}
    for day, seen in days.items():
        for message in city.messages(seen, day):
            assert not shared_daemon.client.ingest(message)["rejected"]
    answer = shared_daemon.client.query(question.query)
    assert answer["exact"] and answer["estimate"] == question.exact(days) > 0
