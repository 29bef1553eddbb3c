"""Real `vennd` processes."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from vennd import Client, VenndError

VENND = [sys.executable, "-m", "vennd"]
_LOOPBACK_ONLY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(condition, what="the condition", timeout=90):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return value


def run_vennd(*args, env=None, **options):
    """A finished command, with its output as text unless `text=False`."""
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return subprocess.run([*VENND, *map(str, args)], env=os.environ | (env or {}), **options)


class Daemon:
    """A daemon with a folder, socket and HTTP port of its own. `config` is TOML.

    It can be stopped and started again on the same data. `close` removes everything.
    """

    def __init__(self, config="", env=None):
        self.folder = Path(tempfile.mkdtemp(prefix="vennd-"))  # short, as socket paths must be
        self.data_dir = self.folder / "data"
        self.socket = self.folder / "vennd.sock"
        self.config = self.folder / "vennd.toml"
        self.config.write_text(config)
        self.env = env or {}
        self.wrapper = []  # a command that sets something up, and then becomes the daemon
        self.client = Client(self.socket, timeout=120, wait=0)
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def launch(self, *args):
        """Starts the process without waiting for it."""
        self.client.close()
        places = ["--config", self.config, "--data-dir", self.data_dir, "--socket", self.socket]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*self.wrapper, *VENND, "serve", *places, "--http", "127.0.0.1:0", *args],
                stdout=log,
                stderr=log,
                env=os.environ | self.env,
            )
        return self

    def start(self, *args):
        self.launch(*args)
        self.http = until(self._status_once_up, "the daemon to start")["http"]
        return self

    def refusal(self, *args):
        """The exit status and the new log of a daemon that must not start."""
        before = len(self.log)
        return self.launch(*args).process.wait(120), self.log[before:]

    def stop(self):
        """Sends SIGTERM, and gives the exit status."""
        self.process.terminate()
        return self.process.wait(120)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.client.close()
        if self.process:
            self.kill()
        shutil.rmtree(self.folder)

    @property
    def log(self):
        path = self.folder / "log"
        return path.read_text() if path.exists() else ""

    def digest(self):
        return self.client.digest()["digest"]

    def estimate(self, q):
        return self.client.query(q)["estimate"]

    def run(self, *args, **options):
        """A client command, aimed at this daemon."""
        return run_vennd(*args, env={"VENND_SOCKET": str(self.socket)}, **options)

    def connect(self):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(60)
        connection.connect(str(self.socket))
        return connection

    def fetch(self, path, body=None, headers=None):
        """The status and text of a GET, or of a POST of `body` as JSON."""
        data = None if body is None else json.dumps(body).encode()
        headers = ({"Content-Type": "application/json"} if data else {}) | (headers or {})
        request = urllib.request.Request(f"http://{self.http}{path}", data, headers)
        try:
            with _LOOPBACK_ONLY.open(request, timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metric(self, name, /, **labels):
        """The sum of a metric's samples with these labels, or None if there are none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.fetch("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def _status_once_up(self):
        assert self.process.poll() is None, f"the daemon exited:\n{self.log}"
        try:
            return self.client.status()
        except VenndError:
            return None
