"""A real Mosquitto on a loopback port, and a publisher for it."""

import getpass
import json
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.broker import free_ports
from tests.support.daemon import until

PROGRAM = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


class Mosquitto:
    """It has the default limits, unless `settings` change them. They follow its one listener."""

    def __init__(self, settings="allow_anonymous true"):
        self.folder = Path(tempfile.mkdtemp(prefix="mosquitto-"))
        (self.port,) = free_ports(1)
        self.url, self.settings, self.process = f"mqtt://127.0.0.1:{self.port}", settings, None

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\npersistence_location {self.folder}/\n"
            f"listener {self.port} 127.0.0.1\n{self.settings}\n"
        )
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen([PROGRAM, "-c", config], stdout=log, stderr=log)
        until(self._listening, "Mosquitto to start")
        return self

    def stop(self):
        """With `persistence true`, it saves its state first."""
        self.process.terminate()
        self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def section(self, *topics, **settings):
        """An `[[mqtt]]` section. A setting's value is TOML if it is bytes."""
        settings = {"url": self.url, "topics": topics} | settings
        values = (v.decode() if isinstance(v, bytes) else json.dumps(v) for v in settings.values())
        return "[[mqtt]]\n" + "".join(f"{n} = {v}\n" for n, v in zip(settings, values, strict=True))

    def publish(self, topic, messages, *, qos=1, retain=False, rate=None, prepare=None):
        """Returns once the broker has them all. `rate` is in messages a second."""
        with self._publisher(prepare) as client:
            began, sent = time.monotonic(), []
            for number, message in enumerate(messages):
                if rate and (early := began + number / rate - time.monotonic()) > 0:
                    time.sleep(early)
                payload = message if isinstance(message, bytes) else json.dumps(message)
                sent.append(client.publish(topic, payload, qos, retain))
                if number % 10_000 == 9_999:  # The client has only so many packet ids.
                    sent[-1].wait_for_publish(60)
            until(lambda: all(each.is_published() for each in sent), "the broker to take them")

    @contextmanager
    def _publisher(self, prepare):
        client, connected = Client(CallbackAPIVersion.VERSION2), threading.Event()
        client.on_connect = lambda *_: connected.set()
        client.max_inflight_messages = 0
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            assert connected.wait(60)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def _listening(self):
        assert self.process.poll() is None, f"Mosquitto exited:\n{self.log}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
