import re
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).parents[2] / "deploy"


@pytest.fixture
def dockerfile(deploy):
    text = (deploy / "container/Dockerfile").read_text().replace("\\\n", "")
    return re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE)


@pytest.fixture(scope="session")
def find():
    """The path of a program. Without the program, the test is skipped."""
    return lambda name: shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture(scope="session")
def check(find):
    """Runs a program that must succeed, and gives all that it printed."""

    def run(name, *arguments, **options):
        done = subprocess.run([find(name), *arguments], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run
