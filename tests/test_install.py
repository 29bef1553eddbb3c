"""The package as users get it, run away from the checkout with only its declared dependencies."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from tests.support.daemon import until

ROOT = Path(__file__).parents[1]


def test_an_install_from_git_does_the_main_job(tmp_path_factory):
    """pip builds a wheel from the repository and installs that, so this covers both."""
    folder = tmp_path_factory.mktemp("i")
    repository, venv = folder / "repository", folder / "venv"
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["VENND_SOCKET"] = str(folder / "vennd.sock")

    def run(*words, **options):
        options = {"cwd": folder, "env": env, "stdout": subprocess.PIPE, "text": True} | options
        return subprocess.run(words, check=True, **options).stdout

    shutil.copytree(ROOT / "daemon", repository / "daemon")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    git = ("git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@invalid")
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]):
        run(*git, *words)
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", "--no-compile")
    run(*pip, "--constraint", ROOT / "constraints.txt", f"git+file://{repository}")

    (installed,) = venv.glob("lib/*/site-packages/vennd")
    shipped = run(*git, "ls-files", "daemon/vennd").splitlines()
    assert [n for n in shipped if not (installed.parent / n.removeprefix("daemon/")).exists()] == []

    vennd = venv / "bin/vennd"
    serve = [vennd, "serve", "--data-dir", folder / "data", "--http", "127.0.0.1:0"]
    with subprocess.Popen(serve, cwd=folder, env=env) as daemon:
        try:
            until(lambda: daemon.poll() is not None or (folder / "vennd.sock").exists(), "serve")
            run(vennd, "ingest", "-", input="set,key\nA,1\nA,2\nB,2\nB,3\n")
            # A missing extra is named with a command that works, with no clone at hand.
            book = openpyxl.Workbook()
            for row in (["set", "key"], ["A", "3"]):
                book.active.append(row)
            book.save(folder / "more.xlsx")
            shutil.rmtree(repository)
            with pytest.raises(subprocess.CalledProcessError) as refusal:
                run(vennd, "ingest", "more.xlsx", stderr=subprocess.PIPE)
            program, *advice = shlex.split(refusal.value.stderr.rpartition(": ")[2])
            run(sys.executable, "-m", program, *advice)
            run(vennd, "ingest", "more.xlsx")
            answer = json.loads(run(vennd, "query", "--json", "count(A & B)"))
        finally:
            daemon.terminate()
    assert (answer["estimate"], answer["exact"], daemon.returncode) == (2, True, 0)
