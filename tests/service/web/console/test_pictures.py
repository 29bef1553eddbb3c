"""What is drawn, against values that are known."""

import math
import re
from datetime import date, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.console import ask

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
    "travel(each(big/*) then each(big/*) within 2d)": ".directed td",
    "count(big/b then big/a then big/b)": ".funnel .whisker",
    "share(big/a given each(big/a[2020-01-01..], 1d)) every 1d": ".cohorts .whisker",
}


def cells_of(table):
    return table.evaluate("t => [...t.rows].map(r => [...r.cells].map(c => c.textContent))")


def widths(bars):
    return bars.evaluate_all("all => all.map(bar => bar.getBoundingClientRect().width)")


def heats(answer):
    script = "all => all.map(cell => +cell.style.getPropertyValue('--heat'))"
    return answer.locator(".heat tbody td").evaluate_all(script)


def heights(shape):
    return [float(point.split(",")[1]) for point in shape.get_attribute("points").split()]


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
    answer = ask(page, "count(toll) by lane, pass, hour(time)")
    expect(answer.locator("th.label")).to_have_text(["lane", "pass", "hour(time)"])
    expect(answer.locator("td.label")).to_have_text(["1", "true", "12", "(none)", "day", "12"])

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
    answer.locator(".lines").press("End")
    expect(answer.locator(".readout")).to_contain_text("0 (exact), partial")
    expect(answer).to_contain_text("1 row is partial")


def test_ten_thousand_rows(visit, stocked):
    page, days = visit(stocked), "during 2000-01-01..2027-05-18 every 1d"
    answer = ask(page, f"count(small) {days}")
    expect(answer).to_contain_text("10,000 rows, all exact")
    expect(answer.locator(".line").first).to_be_attached()
    assert sum(len(heights(line)) for line in answer.locator(".line").all()) == 10_000
    answer.get_by_text("As a table").click()
    answer.get_by_role("button", name="Show more").click()
    expect(answer.locator("tbody tr")).to_have_count(200)


def test_a_chain_is_a_funnel(visit, stocked):
    page, chain = visit(stocked), "app/view then app/cart within 1h then app/buy"
    answer = ask(page, f"count({chain}) during 2020-01-01..")
    assert cells_of(answer.locator(".funnel tbody")) == [
        ["app/view", "", "40", "exact", ""],
        ["then app/cart within 1h", "", "21", "exact", "52.50%"],
        ["then app/buy", "", "7", "exact", "33.33%"],
    ]
    first, *others = widths(answer.locator(".funnel .bar"))
    assert [40 * width / first for width in others] == pytest.approx([21, 7], abs=0.1)

    figures = answer.locator(".funnel td.figure:not(.faint, .share)")
    ask(page, f'count({chain} where "paid by" = "cash")')  # which tests only the last step
    expect(figures).to_have_text(["40", "21", "3"])
    ask(page, f"count((({chain})[2020-01-01T12:00..2020-01-01T12:05]))")  # which bounds them all
    expect(figures).to_have_text(["40", "5", "0"])


def test_an_answer_stands_when_its_funnel_is_refused(visit, stocked):
    condition = " or ".join(['"paid by" = "cash"'] * 50)  # twice this is past limits.query_size
    answer = ask(visit(stocked), f"count((app/buy where {condition}) then active)")
    expect(answer.locator(".headline")).to_have_text("3 (exact)")
    expect(answer.locator("footer")).to_contain_text("limits.query_size")
    expect(answer.locator(".funnel")).to_have_count(0)


def test_origins_are_rows_and_destinations_columns(visit, stocked):
    answer = ask(visit(stocked), "count(each(app/*) then each(app/*))")
    assert cells_of(answer.locator(".directed")) == [
        ["To →\nFrom ↓", "app/buy", "app/cart", "app/view"],
        ["app/buy", "0", "0", "0"],
        ["app/cart", "7", "0", "5"],
        ["app/view", "7", "21", "0"],
    ]
    expect(answer.get_by_title("app/cart → app/view: 5 (exact)")).to_be_visible()
    expect(answer.locator(".figures th.label")).to_have_text(["From", "To"])


def test_a_set_matched_with_itself_does_not_set_the_scale(visit, stocked):
    page = visit(stocked)
    answer = ask(page, "count(each(app/*) & each(app/*))")
    expect(answer.locator("td.self")).to_have_text(["7", "26", "40"])
    assert [26 * heat for heat in heats(answer)] == pytest.approx([0, 7, 7, 7, 0, 26, 7, 26, 0])

    ask(page, "jaccard(app/buy, each(app/*))")  # 1, 7/26 and 7/40, on a scale to 0.3
    whole = widths(answer.locator(".track"))[0]
    lengths = [0.3 * width / whole for width in widths(answer.locator(".bar"))]
    assert lengths == pytest.approx([0.3, 7 / 26, 7 / 40], abs=0.002)
    expect(answer.locator(".bar.self.beyond")).to_have_count(1)
    expect(answer.locator("td.figure:not(.faint)")).to_have_text(["1.000", "0.269", "0.175"])


def test_journey_times_have_a_unit_and_a_band(visit, stocked):
    page, journeys = visit(stocked), "travel(app/view then app/cart within 1h)"  # 1 to 21 minutes
    answer = ask(page, journeys)
    expect(answer.locator(".headline")).to_have_text("11 minutes (exact)")
    expect(answer.locator("td.figure:not(.faint)")).to_have_text(["3", "11", "19"])

    ask(page, f"{journeys} during 2020-01-01T12:00..2020-01-01T12:21 every 11m")
    expect(answer.locator(".readout")).to_contain_text("16.0 minutes (exact)")
    first, second = heights(answer.locator(".line"))  # the medians of 1..10 and of 11..21
    per_pixel = (16 - 5.5) / (second - first)
    band = [5.5 + (y - first) * per_pixel for y in heights(answer.locator(".spread"))]
    assert band == pytest.approx([1.9, 12, 20, 9.1], abs=0.05)


def test_cohorts_are_a_triangle_that_leaves_none_out(visit, stocked):
    page, days = visit(stocked), "2020-01-01..2020-01-09"
    counts = ["16", "8", "4", "2", "1", "0", "0", "0", "0"]
    triangle = [[f"2020-01-0{n + 1}", *counts[: 9 - n], *[""] * n] for n in range(9)]
    for query in (
        f"count(each(joined[{days}], 1d) & active) during {days} every 1d",
        f"count(each(joined, 1d) & each(active, 1d)) during {days}",
    ):
        answer = ask(page, query)
        heading, *body = cells_of(answer.locator(".cohorts"))
        assert (heading[1:], body) == ([f"+{age}d" for age in range(9)], triangle)
        assert heats(answer)[:4] == [0, 1, 0.5, 0.25]

    # A triangle would hide that those active on a day had joined before it.
    ask(
        page,
        "count(each(active[2020-01-01..2020-01-02], 1d) & joined) during ..2020-01-02 every 1d",
    )
    assert [row[1:] for row in cells_of(answer.locator(".heat"))] == [
        ["2020-01-01", "2020-01-02"],
        ["16", "0"],
        ["8", "16"],
    ]


def test_an_unfinished_span_is_not_joined_to_the_line(visit, stocked):
    page, query = visit(stocked), "count(small) during 1921..2070 every 50y"
    answer = ask(page, query)
    expect(answer.locator(".line")).to_have_count(2)
    finished, unfinished = answer.locator(".line").all()
    assert (len(heights(finished)), len(heights(unfinished))) == (2, 1)
    hatched = answer.locator(".hatched").bounding_box()
    dots = [dot.bounding_box()["x"] for dot in answer.locator("circle").all()]
    assert [x > hatched["x"] for x in dots] == [False, False, True]
    expect(answer.locator(".readout")).to_contain_text("12 (exact)")
    expect(ask(page, f"{query} top 3").locator(".bar.unfinished")).to_have_count(1)


def test_ticks_fall_on_round_times(visit, stocked):
    def days(first, count, step=1):
        return [str(date.fromisoformat(first) + timedelta(step * n)) for n in range(count)]

    spring = [f"2020-03-08T0{hour}:00:00-0{5 if hour < 2 else 4}:00" for hour in (0, 1, 3, 4, 5)]
    odd = [f"2020-01-01T{hour:02}:30:00+05:30" for hour in range(5, 20)]
    cases = [
        (days("2013-07-03", 28), 5, {5: "Jul 8 2013", 12: "Jul 15", 19: "Jul 22", 26: "Jul 29"}),
        (days("2012-11-20", 100), 5, {11: "Dec 2012", 42: "Jan 2013", 73: "Feb"}),
        (days("2013-05-25", 10, 7), 3, {1: "Jun 2013", 5.29: "Jul"}),
        (spring, 3, {0: "00:00 Mar 8", 3: "04:00"}),  # there was no 02:00
        (odd, 3, {0.5: "06:00 Jan 1", 6.5: "12:00", 12.5: "18:00"}),
        (["2013-07-04"], 9, {0: "Jul 4 2013"}),
    ]
    script = """async cases => {
        const { timeTicks } = await import('/console/pictures/ticks.js');
        return cases.map(([times, most]) => timeTicks(times, most));
    }"""
    found = visit(stocked).evaluate(script, [[times, most] for times, most, _ in cases])
    for ticks, (*_, wanted) in zip(found, cases, strict=True):
        assert {round(tick["at"], 2): " ".join(tick["texts"]) for tick in ticks} == wanted


def test_a_table_has_one_precision_that_hides_nothing(visit, stocked):
    tables = [
        {
            (641.2, 566.9, 724.1): "641 (566 to 725)",
            (90.44, 70.2, 110.1): "90 (70 to 111)",
            (0.31, 0, 14.21): "<1 (0 to 15)",
            (7,) * 3: "7 (exact)",
        },
        {
            (0.2,) * 3: "0.200 (exact)",
            (0.19341,) * 3: "0.193 (exact)",
            (0.9999999,) * 3: ">0.999 (exact)",
            (1e-7,) * 3: "<0.001 (exact)",
            (0,) * 3: "0.000 (exact)",
        },
        {(0, 0, 0.00049): "0.00000 (0.00000 to 0.00049)"},
        {(1200,) * 3: "1,200.0 (exact)", (300,) * 3: "300.0 (exact)", (12.5,) * 3: "12.5 (exact)"},
    ]
    script = """async rows => {
        const words = await import('/console/words.js');
        return words.alike(rows).map(words.withInterval);
    }"""
    page = visit(stocked)
    for table in tables:
        rows = [{"estimate": e, "lower": a, "upper": b, "exact": a == b} for e, a, b in table]
        assert page.evaluate(script, rows) == list(table.values())
