"""Apache Kafka's class path, fetched once with Maven into the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

POM = Path(__file__).with_name("kafka-pom.xml")
CURRENT, OLDEST = "4.1.1", "3.9.1"


def unavailable(version=CURRENT):
    """Why no broker can run on this machine, or None if one can."""
    if not shutil.which("java"):
        return "Kafka needs Java 17 or later, and there is no `java` on the PATH"
    if not _folder(version).exists() and not shutil.which("mvn"):
        return "Kafka is fetched with Maven, and there is no `mvn` on the PATH"
    return None


def class_path(version=CURRENT):
    folder = _folder(version)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _fetch(version, folder.with_suffix(".partial")).rename(folder)
    return f"{folder}/*"


def _folder(version):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    contents = hashlib.sha256(POM.read_bytes() + version.encode()).hexdigest()[:12]
    return cache / "vennd" / f"kafka-{contents}"


def _fetch(version, folder):
    shutil.rmtree(folder, ignore_errors=True)
    goal = ["dependency:copy-dependencies", f"-DoutputDirectory={folder}"]
    goal.append(f"-Dkafka.version={version}")
    maven = subprocess.run(["mvn", "-B", "-q", "-f", POM, *goal], capture_output=True, text=True)
    if maven.returncode:
        raise RuntimeError(f"Maven could not fetch Kafka:\n{maven.stdout}{maven.stderr}")
    return folder
