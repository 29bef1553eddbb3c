"""The Dockerfile's own commands, run without a container, with its folders in a temporary one."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.daemon import until


@pytest.fixture
def root():
    with tempfile.TemporaryDirectory(prefix="vennd-") as folder:  # short, for the socket
        yield Path(folder)


@pytest.fixture
def steps(dockerfile, root):
    """The instructions, with each absolute path moved under `root`."""
    return [(word, re.sub(r"(?<=[ =])/|^/", f"{root}/", rest)) for word, rest in dockerfile]


def serves_and_stops(steps, root):
    last = dict(steps)
    variables = last["ENV"].replace("$PATH", os.defpath).split()
    image = {"env": dict(each.split("=", 1) for each in variables), "cwd": root}
    (root / "tmp").mkdir()
    health = json.loads(last["HEALTHCHECK"].partition("CMD")[2])
    # Tests listen on loopback only.
    arguments = last["CMD"].replace(f"0.0.0.0:{last['EXPOSE']}", "127.0.0.1:0")
    assert arguments != last["CMD"]

    def healthy():
        return subprocess.run(health, capture_output=True, **image).returncode == 0

    assert not healthy()
    with subprocess.Popen(json.loads(last["ENTRYPOINT"]) + json.loads(arguments), **image) as vennd:
        try:
            until(lambda: vennd.poll() is not None or healthy(), "the health check to pass")
            status = json.loads(subprocess.check_output([*health, "--json"], **image))
        finally:
            vennd.terminate()
    assert (status["data_dir"], vennd.returncode) == (last["VOLUME"], 0)


def test_the_start_command_passes_the_health_check(steps, root):
    (root / "opt").mkdir()
    (root / "opt/vennd").symlink_to(sys.prefix)
    serves_and_stops(steps, root)


@pytest.mark.soak  # it downloads every dependency
@pytest.mark.timeout(900)
def test_the_install_command_gives_a_daemon_that_starts(deploy, steps, root):
    build = steps[: [word for word, _ in steps].index("FROM", 1)]
    source = Path(dict(build)["WORKDIR"])
    source.mkdir()
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for word, rest in build:
        if word == "COPY":
            *names, target = rest.split()
            for origin in (deploy.parent / name for name in names):
                (shutil.copytree if origin.is_dir() else shutil.copy)(origin, source / target)
        elif word == "RUN":
            subprocess.run(
                rest, shell=True, check=True, cwd=source, env=os.environ | {"PATH": path}
            )
    shutil.rmtree(source)
    serves_and_stops(steps, root)
    assert list(
        root.glob("opt/vennd/lib/*/site-packages/vennd/service/web/console/page/index.html")
    )
