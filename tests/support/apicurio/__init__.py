"""Apicurio Registry, built once with Maven into the user's cache folder, and run on loopback."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
SETTINGS = Path(__file__).with_name("settings.xml")


def program():
    """The path of the jar to run. The first call takes a few minutes."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "vennd" / f"apicurio-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _build(folder.with_suffix(".partial")).rename(folder)
    return folder / "target" / "quarkus-app" / "quarkus-run.jar"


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
