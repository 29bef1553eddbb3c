"""The page as a whole: its address, lists, status and errors."""

import re
import shutil
import socket
from pathlib import Path

from playwright.sync_api import expect

from tests.support.console import MARKUP, TOKEN, ask, settle


def test_examples_fit_the_stored_sets(visit, stocked):
    page = visit(stocked)
    expect(page.locator("#examples a")).to_have_count(10)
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
        f"count({name} then {name})",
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
    expect(page.locator("#examples a")).to_have_count(10)
    expect(page.locator("#query")).to_be_focused()
    for _ in range(13):  # past Run, the examples and the reference
        press("Tab")
    page.keyboard.type("SMA")
    expect(page.locator("#sets bdi")).to_have_text(["small"])
    press("ArrowDown")
    press("Enter")
    settle(page, "count(small)")
    page.keyboard.type(" during 2020-01-01..2020-01-02 every 1d\n")
    expect(page.locator(".readout")).to_have_text("2020-01-020 (exact)")
    for _ in range(40):  # how many stops the picker's dates have is up to the browser
        press("Tab")
        if page.locator(".lines:focus").count():
            break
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
        expect(page.locator(".unfinished .line")).to_be_attached()
        expect(ask(page, "sample(*, 1)").get_by_role("alert")).to_contain_text("show_keys")

        daemon.kill()
        expect(page.locator("#problems")).to_contain_text("does not answer")
        expect(page.locator("#accepted")).to_have_text("\N{EN DASH}")


def test_a_download_is_the_command_lines_csv(visit, stocked):
    page, query = visit(stocked), f'count(big/a | "{MARKUP}") by colour, "{MARKUP}"'
    with page.expect_download() as download:
        ask(page, query).get_by_role("button", name="Download CSV").click()
    printed = stocked.run("query", "--csv", query, text=False).stdout
    assert printed.count(b"\n") >= 3
    assert download.value.path().read_bytes() == printed


def test_held_panes_are_announced_and_ticks_follow_the_stores_zone(visit, new_daemon):
    settings = '[sketch]\nk = 16\n[time]\ntimezone = "America/New_York"\nretention = "6m"'
    daemon = new_daemon(settings, start=False)
    shutil.copytree(Path(__file__).parents[3] / "store/formats/1", daemon.data_dir)
    page = visit(daemon.start())
    expect(page.locator("#held")).to_contain_text(re.compile("5 panes on hold.*vennd expire"))
    expect(page.locator("#zone")).to_have_text("America/New_York")

    daemon.client.ingest({"set": "a", "key": 1})
    answer = ask(page, "count(a) during 2020-10-31T05..2020-11-02T04 every 1h")  # clocks go back
    days = ["06:00Oct 31", "12:00", "18:00", "00:00Nov 1", "06:00", "12:00", "18:00", "00:00Nov 2"]
    expect(answer.locator(".tick")).to_have_text(days)
    places = answer.locator(".tick line").evaluate_all("all => all.map(l => l.x1.baseVal.value)")
    hour = (places[1] - places[0]) / 6
    assert [round((x - places[0]) / hour, 1) for x in places] == [0, 6, 12, 18, 25, 31, 37, 43]

    daemon.client.call("expire")
    expect(page.locator("#held")).to_be_hidden()
