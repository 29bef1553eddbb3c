import os
import socket
import sys
from pathlib import Path

import pytest

from vennd.config import Config


@pytest.fixture
def unit(deploy, tmp_path):
    """The unit, pointed at a vennd that exists."""
    text = (deploy / "systemd/vennd.service").read_text()
    path = tmp_path / "vennd.service"
    path.write_text(text.replace("/opt/vennd/bin", str(Path(sys.executable).parent)))
    return path


def settings(unit):
    return dict(line.split("=", 1) for line in unit.read_text().splitlines() if "=" in line)


def test_systemd_has_no_complaint(unit, check):
    # An unknown directive is only a warning, so the exit status is not enough.
    assert "vennd.service" not in check("systemd-analyze", "verify", unit)


def test_the_unit_is_hardened(unit, check):
    report = check("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "Overall exposure level" in report


def test_systemd_outwaits_the_daemon(unit):
    assert int(settings(unit)["TimeoutStopSec"]) > Config().shutdown_timeout


def test_a_bad_configuration_is_not_restarted(unit, new_daemon):
    status, _ = new_daemon("no_such_setting = 1", start=False).refusal()
    assert settings(unit)["RestartPreventExitStatus"] == str(status)


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness_is_announced_once_the_daemon_answers(new_daemon, abstract):
    daemon = new_daemon(start=False)
    name = f"@vennd-test-{os.getpid()}" if abstract else str(daemon.folder / "notify")
    daemon.env = {"NOTIFY_SOCKET": name}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0"))
        systemd.settimeout(90)
        daemon.launch()
        assert systemd.recv(100) == b"READY=1"
        daemon.http = daemon.client.status()["http"]
        assert daemon.fetch("/readyz") == (200, "ok")
        assert daemon.stop() == 0
        assert systemd.recv(100) == b"STOPPING=1"
