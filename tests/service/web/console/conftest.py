"""One real browser and one stocked daemon, for all the console's tests."""

import shutil
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.console import MARKUP, TOKEN
from tests.support.daemon import Daemon

DAYS = [f"2020-01-0{day}T12:00:00Z" for day in range(1, 6)]
NOON = 1577880000  # of the first day

expect.set_options(timeout=60_000)


@pytest.fixture(scope="package")
def browser():
    path = shutil.which("chromium") or pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--no-proxy-server", only_loopback]
        )


def stock_journeys(ingest):
    """Few enough keys for every answer to be exact."""
    # Keys 0 to 39 view at noon. Key n of the first 21 carts n + 1 minutes later, and 7 buy.
    # Five more cart before they view, and are no part of the funnel.
    ingest({"set": "app/view", "key": list(range(40)), "time": NOON})
    carts = [NOON + 60 * (key + 1) for key in range(21)] + [NOON - 60] * 5
    ingest({"set": "app/cart", "key": list(range(26)), "time": carts})
    attrs = {"paid by": ["card"] * 4 + ["cash"] * 3}
    ingest({"set": "app/buy", "key": list(range(7)), "time": NOON + 7200, "attrs": attrs})
    # Each day, 16 keys join. Each day after, half of those who are left come back.
    for day in range(9):
        keys = [100 * day + key for key in range(16)]
        ingest({"set": "joined", "key": keys, "time": NOON + day * 86400})
        for age in range(min(5, 9 - day)):
            ingest({"set": "active", "key": keys[: 16 >> age], "time": NOON + (day + age) * 86400})


@pytest.fixture(scope="package")
def stocked():
    with Daemon(
        "[sketch]\nk = 128\n[console]\nshow_keys = true\n[limits]\nquery_size = 2000"
    ) as daemon:
        ingest = daemon.start().client.ingest
        for day, time in enumerate(DAYS):
            for name, first in (("big/a", 0), ("big/b", 300)):
                keys = list(range(first + 50 * day, first + 50 * day + 600))
                attrs = {"colour": [("red", "blue")[key % 2] for key in keys], "size": 1}
                ingest({"set": name, "key": keys, "time": time, "attrs": attrs})
        ingest({"set": "small", "key": list(range(12)), "time": DAYS[0]})
        ingest({"set": "dated", "key": "x", "time": "2020-01-01"})
        times = ["2020-01-01T12:00:20Z", "2020-01-01T12:00:40Z", "2020-01-01T12:00:50Z"]
        attrs = {"lane": [1, None, None], "pass": [True, "day", "day"]}
        ingest({"set": "toll", "key": [1, 2, 3], "time": times, "attrs": attrs})
        ingest({"set": "lone", "key": "x", "time": DAYS[0], "attrs": {"rare": 5}})
        ingest({"set": MARKUP, "key": MARKUP, "time": DAYS[0], "attrs": {MARKUP: MARKUP}})
        ingest({"set": "wide", "key": 1, "time": DAYS[0], "attrs": {"size": 2**53 + 1}})
        ingest({"set": "small", "key": 1, "time": MARKUP})
        stock_journeys(ingest)
        yield daemon
        assert "Traceback" not in daemon.log


@pytest.fixture(scope="package")
def tab(browser):
    """One for all the tests, since opening another costs more than most of them."""
    return browser.new_page(
        http_credentials={"username": "anyone", "password": TOKEN},
        timezone_id="Asia/Kolkata",  # which is no store's, and must make no difference
    )


@pytest.fixture
def visit(tab):
    """Opens a daemon's console. A script error, a dialog or a request to elsewhere fails."""
    faults, homes = [], []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "dialog": lambda dialog: (faults.append(dialog), dialog.dismiss()),
        "request": lambda sent: sent.url.startswith(tuple(homes)) or faults.append(sent),
        "console": lambda said: "Failed to load" in said.text or faults.append(said.text),
    }

    def open_page(daemon, query=None, width=1100):
        homes.append(f"http://{daemon.http}/")
        tab.set_viewport_size({"width": width, "height": 700})
        tab.goto(homes[-1] + (f"#q={quote(query)}" if query else ""))
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.goto("about:blank")
    assert not faults
