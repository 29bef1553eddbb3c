"""Writing a query: completion, the time picker, attributes and the reference."""

import re

from playwright.sync_api import expect

from tests.support.console import ask, settle
from vennd.query import KEYWORDS
from vennd.query.syntax.ast import ESTIMATORS


def test_a_query_is_written_by_completion(visit, stocked):
    page = visit(stocked)
    keys, options = page.keyboard, page.locator("#completions bdi")

    keys.type("cou")
    keys.press("Tab")  # before the list has come
    expect(page.locator("#query")).to_have_value("count")
    keys.type("(app/")
    expect(options).to_have_text(["app/buy", "app/cart", "app/view"])
    for key in ("ArrowUp", "ArrowDown", "Enter"):
        keys.press(key)
    keys.type(" where pai")
    expect(options).to_have_text(['"paid by"'])
    keys.press("Tab")
    keys.type(" = ")
    expect(options).to_have_text(['"card"', '"cash"'])
    options.last.click()
    keys.type(") ")
    expect(options.first).to_have_text("during")
    keys.press("Enter")  # runs, as none is chosen
    answer = settle(page, 'count(app/buy where "paid by" = "cash")')
    expect(answer.locator(".headline")).to_have_text("3 (exact)")
    expect(page.locator("#completions")).to_be_hidden()


def test_completion_within_a_query_and_the_way_out(visit, stocked):
    page = visit(stocked)
    box = page.locator("#query")
    box.fill('count("😀" | "")')
    for _ in range(2):
        box.press("ArrowLeft")
    page.keyboard.type("sma")
    box.press("Control+Space")
    expect(box).to_have_value('count("😀" | "small")')
    page.keyboard.type(" | app")
    expect(page.locator("#completions")).to_be_visible()
    box.press("Escape")
    box.press("Tab")
    expect(page.get_by_role("button", name="Run")).to_be_focused()


def test_the_time_picker_rewrites_the_query_and_follows_it(visit, stocked):
    page, measure = visit(stocked), "count(app/cart)"
    ask(page, f"{measure} DURING last 2d top 9")
    expect(page.locator("#during")).to_have_value("last 2d")
    page.select_option("#during", "yesterday")
    settle(page, f"{measure} during yesterday top 9")

    page.select_option("#during", "dates")
    page.fill("#from-date", "2020-01-01")
    page.select_option("#every", "1d")
    answer = settle(page, f"{measure} during 2020-01-01.. top 9 every 1d")
    expect(answer.locator("td.figure").first).to_have_text("26")
    for name, value in (("from-time", "12:00"), ("to-date", "2020-01-01"), ("to-time", "12:10")):
        page.fill(f"#{name}", value)
    settle(page, f"{measure} during 2020-01-01T12:00..2020-01-01T12:09 top 9 every 1d")
    expect(answer.locator("td.figure").first).to_contain_text("9")  # of 12:01 to 12:09

    page.reload()
    expect(page.locator("#to-time")).to_have_value("12:10")
    page.select_option("#during", "")
    page.select_option("#every", "")
    settle(page, f"{measure} top 9")


def test_only_a_real_clause_is_replaced(visit, stocked):
    cases = {
        'count(during | ") during x") during 2020': 'count(during | ") during x") during today',
        "count(a) by during, every top 3": "count(a) by during, every top 3 during today",
        "count(a) by by during last month every 1d": "count(a) by by during today every 1d",
        "count(a) by cidr(key, 8)\nduring 2020..": "count(a) by cidr(key, 8) during today",
    }
    script = """async texts => {
        const { withClause } = await import('/console/editor/clauses.js');
        return texts.map(text => withClause(text, 'during', 'today'));
    }"""
    assert visit(stocked).evaluate(script, list(cases)) == list(cases.values())


def test_an_attribute_groups_the_query(visit, stocked):
    page = visit(stocked)
    ask(page, "count(app/buy) during 2020")
    page.locator("#attributes").get_by_text("paid by").click()
    answer = settle(page, 'count(app/buy) during 2020 by "paid by"')
    expect(answer.locator("td.figure:not(.faint)")).to_have_text(["4", "3"])
    page.locator("#attributes").get_by_text("lane").click()
    settle(page, 'count(app/buy) during 2020 by "paid by", lane')


def test_the_reference_has_every_keyword(visit, stocked):
    page = visit(stocked)
    page.get_by_text("The language in brief").click()
    shown = re.findall(r"\w+", page.locator("#reference").inner_text())
    assert set(KEYWORDS) - {*shown, *ESTIMATORS} == set()
