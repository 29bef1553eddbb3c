"""Waiting for a daemon that is starting. The clients' other tests are with the socket's."""

import asyncio
import signal
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.support.daemon import until
from vennd import AsyncClient, Client, VenndError
from vennd.client.starting import is_announced


def blocking(path, **options):
    with Client(path, **options) as client:
        return client.status()


def awaited(path, **options):
    async def ask():
        async with AsyncClient(path, **options) as client:
            return await client.status()

    return asyncio.run(ask())


def test_both_wait_for_a_daemon_that_starts_after_a_crash(new_daemon):
    daemon = new_daemon(start=False)
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(daemon.socket))
    with ThreadPoolExecutor() as pool:
        asked = [pool.submit(ask, daemon.socket, wait=90) for ask in (blocking, awaited)]
        daemon.launch()
        assert [each.result()["pid"] for each in asked] == [daemon.process.pid] * 2


def test_a_daemon_that_is_slow_to_get_ready_is_waited_for_longer(new_daemon):
    daemon = new_daemon(start=False).launch()
    until(lambda: is_announced(str(daemon.socket)), "the daemon to announce itself")
    daemon.process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        asked = [pool.submit(ask, daemon.socket, wait=0.01) for ask in (blocking, awaited)]
        assert not wait(asked, timeout=0.5).done
        daemon.process.send_signal(signal.SIGCONT)
        assert [each.result()["pid"] for each in asked] == [daemon.process.pid] * 2
    daemon.kill()
    assert not is_announced(str(daemon.socket))


@pytest.mark.parametrize("ask", [blocking, awaited])
@pytest.mark.parametrize(
    "options", [{"wait": 0}, {"wait": 0.1}, {"wait": 1e6, "timeout": 0.2}], ids=str
)
def test_the_wait_ends(ask, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(VenndError) as failure:
        ask("none.sock", **options)
    assert failure.value.code == "no_daemon"
