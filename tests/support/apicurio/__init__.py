"""Apicurio Registry, built once with Maven into the user's cache folder, and run on loopback."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import tempfile
import urllib.request
from pathlib import Path

from tests.support.broker import free_ports
from tests.support.daemon import until

POM = Path(__file__).with_name("pom.xml")
SETTINGS = Path(__file__).with_name("settings.xml")


class Apicurio:
    """A registry that lasts from `__enter__` to `__exit__`. `url` is that of Confluent's API."""

    def __enter__(self):
        [port] = free_ports(1)
        self.url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        options = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "-Dregistry.enable.sentry=false"]
        options += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
        self._log = tempfile.TemporaryFile("w+")
        command = ["java", *options, "-jar", program()]
        self.process = subprocess.Popen(command, stdout=self._log, stderr=self._log)
        # The pipe closes however this process ends, even by SIGKILL.
        self._watchdog = subprocess.Popen(
            ["sh", "-c", f"trap '' INT TERM; read _ || kill -9 {self.process.pid}"],
            stdin=subprocess.PIPE,
        )
        try:
            until(self._serving, "Apicurio to start", 180)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._watchdog.communicate(b"\n")
        self._log.close()

    def _serving(self):
        if self.process.poll() is not None:
            self._log.seek(0)
            raise RuntimeError(f"Apicurio stopped:\n{self._log.read()[-4000:]}")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"{self.url}/subjects", timeout=30):
                return True
        except OSError:
            return False


def unavailable():
    """Why Apicurio cannot run on this machine, or None if it can."""
    missing = [name for name in ("java", "mvn") if not shutil.which(name)]
    return f"Apicurio needs `{missing[0]}` on the PATH" if missing else None


def program():
    """The path of the jar to run. The first call takes a few minutes."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "vennd" / f"apicurio-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _build(folder.with_suffix(".partial")).rename(folder)
    return folder / "target" / "test-registry-1-runner.jar"


def _build(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    shutil.copy(POM, folder)
    # As global settings they leave the user's own, such as a proxy or a mirror, in force.
    command = ["mvn", "-B", "-q", "--global-settings", SETTINGS, "jar:jar", "quarkus:build"]
    maven = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if maven.returncode:
        raise RuntimeError(f"Maven could not build Apicurio:\n{maven.stdout}{maven.stderr}")
    return folder
