"""The console, in a real browser."""

import math
import re
import shutil
import socket
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.daemon import Daemon

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "correct-horse-battery-staple"
DAYS = [f"2020-01-0{day}T12:00:00Z" for day in range(1, 6)]
PICTURES = {
    "count(big/a)": ".single .whisker",
    "count(each(big/*)) every 1d": ".lines .band",
    "count(each(big/a, 1d))": ".lines .band",
    "count(big/a) by colour": ".bars .whisker",
    "count(big/a) every 1d top 2": ".bars .whisker",
    "overlap(big/a, big/b, small)": ".upset .whisker",
    "overlap(big/a, big/b) by colour every 1d": ".upset .whisker",
    "count(each(big/*) & each(big/*))": ".heat .whisker",
    "count(each(big/a, 1d) & each(big/a, 1d))": ".heat .whisker",
    "share(each(big/*) given big/a) during 2020-01-04..2020-01-08 every 1d": ".lines .band",
    "sum(rare, big/a | lone)": ".whisker.open-right",
    "sample(*, 5)": ".sample td",
    "explain count(big/*)": ".panes td",
    "count(small[1999]) by colour": "text=No rows",
    "count(dated) during 2020-01-01T09": ".warning",
    "count(big/a) by colour, size": ".bars .whisker",
    "sightings(big/a) by colour, size every 1d": ".lines .band",
    "total(size, big/a) during 2020-01-01 every 6h": ".lines .band",
    "travel(big/b then big/a within 2d) every 1d": ".lines .band",
    "travel(each(big/*) then each(big/*) within 2d)": ".heat td",
}

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--no-proxy-server", only_loopback]
        )


@pytest.fixture(scope="module")
def stocked():
    with Daemon("[sketch]\nk = 128\n[console]\nshow_keys = true") as daemon:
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
        yield daemon
        assert "Traceback" not in daemon.log


@pytest.fixture(scope="module")
def tab(browser):
    """One for all the tests, since opening another costs more than most of them."""
    return browser.new_page(http_credentials={"username": "anyone", "password": TOKEN})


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


def settle(page, query):
    expect(page).to_have_title(f"{query} · vennd")
    page.wait_for_selector("#answer[aria-busy=false]")
    return page.locator("#answer")


def ask(page, query):
    page.fill("#query", query)
    page.keyboard.press("Enter")
    return settle(page, query)


def test_each_kind_of_answer_has_its_picture_even_when_narrow(visit, stocked):
    page = visit(stocked, width=360)
    for query, picture in PICTURES.items():
        answer = ask(page, query)
        expect(answer.locator(picture).first).to_be_attached()
        assert not re.search("NaN|undefined|Infinity|object Object", answer.inner_html()), query
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, query
        for table in answer.locator(".bars, .upset").all():
            assert table.evaluate("t => t.parentNode.scrollWidth <= t.parentNode.clientWidth"), (
                query
            )


def test_figures_and_intervals_are_the_daemons(visit, stocked):
    page = visit(stocked)
    expect(ask(page, "count(small)").locator(".headline")).to_have_text("12 (exact)")
    expect(ask(page, "share(small given big/a[1999])")).to_contain_text("no evidence (0 to 1, 95%)")
    expect(ask(page, "sample(wide, 1)")).to_contain_text(str(2**53 + 1))

    wanted, answer = stocked.client.query("count(big/a)"), ask(page, "count(big/a)")
    ends = f"{math.floor(wanted['lower']):,} to {math.ceil(wanted['upper']):,}"
    headline = f"{wanted['estimate']:,.0f} ({ends}, 95%)"
    expect(answer.locator(".headline")).to_have_text(headline)
    bar, whisker = (answer.locator(part).bounding_box() for part in (".bar", ".whisker"))
    per_pixel, lower = wanted["estimate"] / bar["width"], whisker["x"] - bar["x"]
    assert lower * per_pixel == pytest.approx(wanted["lower"], abs=2 * per_pixel)
    upper = lower + whisker["width"]
    assert upper * per_pixel == pytest.approx(wanted["upper"], abs=2 * per_pixel)


def test_intervals_are_rounded_outwards_and_exact_figures_are_not_made_whole(visit, stocked):
    cases = {
        (641.2, 566.9, 724.1): "641 (566 to 725)",
        (0.2004, 0.1829, 0.2211): "0.200 (0.182 to 0.222)",
        (0.31, 0, 14.21): "0.31 (0 to 14.21)",
        (-5.04, -9.91, -0.01): "-5.0 (-10.0 to 0.0)",
        (12.34, 1.239, None): "12.3 (at least 1.23)",
        (5, None, None): "5 (no bounds)",
        (0.9999999,) * 3: "0.9999999 (exact)",
        (1234567.5,) * 3: "1,234,567.5 (exact)",
        (0.1 + 0.2,) * 3: "0.3 (exact)",
    }
    answers = [{"estimate": e, "lower": a, "upper": b, "exact": e == a == b} for e, a, b in cases]
    script = "async all => all.map((await import('/console/words.js')).withInterval)"
    assert visit(stocked).evaluate(script, answers) == list(cases.values())


def test_cells_and_regions_are_in_their_places(visit, stocked):
    page = visit(stocked)
    cells = ask(page, "count(each(sma*) - each(wid*))").locator(".heat tbody tr > *")
    expect(cells).to_have_text(["small", "11"])
    largest = ask(page, "overlap(wide, small)").locator(".upset tbody tr").first
    expect(largest.get_by_role("img", name="not in wide")).to_be_visible()
    expect(largest.locator(".figure")).to_have_text(["11", "exact"])


def test_groups_of_several_fields_short_spans_and_journeys(visit, stocked):
    page = visit(stocked)
    labels = ask(page, "count(toll) by lane, pass").locator("td.label")
    expect(labels).to_have_text(["1, true", "(none), day"])

    journey = "travel(small then toll within 1h)"
    expect(ask(page, journey).locator(".headline")).to_have_text("40 seconds (exact)")
    answer = ask(page, f"{journey} during 2020-01-01T12:00..2020-01-01T12:01 every 30s")
    expect(answer).to_contain_text("4 rows, in seconds")
    times = ["2020-01-01 12:00", "2020-01-01 12:00:30", "2020-01-01 12:01", "2020-01-01 12:01:30"]
    expect(answer.locator("td.label")).to_have_text(times)
    figures = answer.locator("td.figure:not(.faint)")
    expect(figures).to_have_text(["20", "45", re.compile("no evidence"), re.compile("no evidence")])


def test_answers_whose_time_has_not_ended_are_marked(visit, stocked):
    page = visit(stocked)
    headline = ask(page, "count(small[after 500y]) during 2019").locator(".headline")
    expect(headline).to_have_text("12 (exact), partial")
    answer = ask(page, "count(small) during 2019..2999 every 1y top 1")
    expect(answer).not_to_contain_text("partial")
    answer = ask(page, "count(small) during 1971..2070 every 50y")
    expect(answer.locator("td.faint")).to_have_text(["exact", "exact, partial"])
    expect(answer.locator(".readout")).to_contain_text("0 (exact), partial")
    expect(answer).to_contain_text("1 row is partial")


def test_ten_thousand_rows(visit, stocked):
    page, days = visit(stocked), "during 2000-01-01..2027-05-18 every 1d"
    answer = ask(page, f"count(small) {days}")
    expect(answer).to_contain_text("10,000 rows, all exact")
    assert len(answer.locator(".line").get_attribute("points").split()) == 10_000
    answer.get_by_text("As a table").click()
    answer.get_by_role("button", name="Show more").click()
    expect(answer.locator("tbody tr")).to_have_count(200)


def test_examples_fit_the_stored_sets(visit, stocked):
    page = visit(stocked)
    expect(page.locator("#examples a")).to_have_count(6)
    for example in page.locator("#examples a").all():
        example.click()
        expect(settle(page, example.get_attribute("title")).locator(".bad")).to_have_count(0)


def test_an_error_marks_its_place_in_code_points(visit, stocked):
    page = visit(stocked)
    answer = ask(page, 'count((small where colour = "😀😀") & smal)')
    expect(answer.get_by_role("alert")).to_contain_text("did you mean 'small'")
    expect(answer.locator("mark")).to_have_text("smal")
    page.keyboard.type("small")  # over the selection
    expect(page.locator("#query")).to_have_value('count((small where colour = "😀😀") & small)')
    expect(ask(page, "count(small").locator("mark")).to_be_visible()


def test_the_address_holds_the_query(visit, stocked):
    query = 'count(small & small where not key like "+%#")'
    page = visit(stocked, query)
    expect(settle(page, query)).to_contain_text("12 (exact)")
    ask(page, "count(wide & small)")
    page.reload()
    expect(page.locator(".headline")).to_have_text("1 (exact)")
    page.go_back()
    expect(page.locator("#query")).to_have_value(query)


def test_markup_in_names_stays_text(visit, stocked):
    page, name = visit(stocked), f'"{MARKUP}"'
    page.locator("#sets").get_by_text(MARKUP).click()
    expect(settle(page, f"count({name})")).to_contain_text("1 (exact)")
    expect(page.locator("#rejections")).to_contain_text(MARKUP)
    for query in (
        f"count({name}) by {name}",
        'count(each("<*")) every 1d',
        'count(each("<*") & each("<*"))',
        f"overlap({name}, small)",
        f"sample({name}, 1)",
        f"explain count({name})",
        f'count("{MARKUP}!")',
    ):
        expect(ask(page, query)).to_contain_text(MARKUP)
        expect(page.locator("img")).to_have_count(1)  # the logo


def test_it_works_by_keyboard(visit, stocked):
    page = visit(stocked)
    press = page.keyboard.press
    expect(page.locator("#examples a")).to_have_count(6)
    expect(page.locator("#query")).to_be_focused()
    for _ in range(8):  # past Run and the examples
        press("Tab")
    page.keyboard.type("SMA")
    expect(page.locator("#sets bdi")).to_have_text(["small"])
    press("ArrowDown")
    press("Enter")
    settle(page, "count(small)")
    page.keyboard.type(" during 2020-01-01..2020-01-02 every 1d\n")
    expect(page.locator(".readout")).to_have_text("2020-01-020 (exact)")
    for _ in range(8):
        press("Tab")
    press("ArrowLeft")
    expect(page.locator(".readout")).to_have_text("2020-01-0112 (exact)")
    press("/")
    expect(page.locator("#query")).to_be_focused()


def test_it_follows_the_colour_scheme(visit, stocked):
    page = visit(stocked)
    for scheme, light in (("light", True), ("dark", False)):
        page.emulate_media(color_scheme=scheme)
        for part, bright in (("backgroundColor", light), ("color", not light)):
            colour = page.evaluate(f"getComputedStyle(document.body).{part}")
            assert all((int(level) > 128) == bright for level in re.findall(r"\d+", colour))


def test_it_follows_a_daemon_with_a_token_from_empty_to_gone(visit, new_daemon):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        kafka = f'bootstrap_servers = "127.0.0.1:{refusing.getsockname()[1]}"\ntopics = ["t"]'
        settings = f'[time]\npane = "5m"\n[console]\ntoken_env = "TOKEN"\n[[kafka]]\n{kafka}'
        daemon = new_daemon(settings, env={"TOKEN": TOKEN})
        page = visit(daemon)
        expect(page.locator("#sets")).to_contain_text("None yet")
        expect(page.locator("#lag")).to_have_text("unreachable")

        daemon.client.ingest({"set": "only one", "key": [1, 2, 3, None]})
        expect(page.locator("#accepted")).to_have_text("3")
        expect(page.locator("#rate")).to_have_text(re.compile("[1-9]"))
        expect(page.locator("#rejections")).to_contain_text("no_key1")
        page.get_by_role("link", name="Over time").click()
        expect(page.locator(".line")).to_be_attached()
        expect(ask(page, "sample(*, 1)").get_by_role("alert")).to_contain_text("show_keys")

        daemon.kill()
        expect(page.locator("#problems")).to_contain_text("does not answer")
        expect(page.locator("#accepted")).to_have_text("\N{EN DASH}")
