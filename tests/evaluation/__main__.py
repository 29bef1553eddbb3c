"""`python -m tests.evaluation [PART...]` measures accuracy and rewrites docs/accuracy.md.

Everything is seeded. The exit status is 1 if a target is missed.
"""

import argparse
import math
import sys
from dataclasses import replace

import numpy as np

from tests.evaluation import coverage, experiments, journeys, page, plots
from tests.evaluation.experiments import CPC, HLL, THETA, THETA_WHOLE
from tests.evaluation.worlds import FORMAT_1, worse_beyond_noise

_COMPARED = ("perkey", FORMAT_1, THETA, THETA_WHOLE, HLL, CPC)
_IN_FIGURES = ("perkey", FORMAT_1, THETA_WHOLE, HLL, CPC)
# For each k, the seeds of the samples and of the register sketches. The table is of k = 128.
_FIGURE_SEEDS = {32: (200, 60), 128: (1000, 150), 512: (200, 60)}
_OF_A_PAIR = ("a union", "an intersection", "a difference")
_LEAST_GAIN_ON_UNIONS = 1.3


def pairs():
    outcomes = {}
    for both, signs in {9000: "A|&-", 2000: "|&", 200: "|&"}.items():
        panes = experiments.two_panes(both)
        outcomes |= experiments.run([panes[sign] for sign in signs], 256, 1000, 400, _COMPARED)
        for sign, least in experiments.LEAST_GAINS.items() if both == 9000 else ():
            yield from _small_gain(panes[sign], outcomes[panes[sign]], least)
    for experiment, outcome in outcomes.items():
        yield from _undercoverage(experiment.title, np.mean(outcome.held["perkey"]))
    yield from _comparison_table("pairs", outcomes)


def comparison():
    outcomes = experiments.run(experiments.airports(), 64, 400, 400, _COMPARED)
    outcomes |= experiments.run(experiments.uneven_sets(), 1024, 400, 200, _COMPARED)
    for experiment, outcome in outcomes.items():
        if experiment.form == "union":
            yield from _small_gain(experiment, outcome, _LEAST_GAIN_ON_UNIONS)
    yield from _comparison_table("comparison", outcomes)


def figures():
    rows = []
    for number, title, groups in [
        (4, "Jaccard of two sets of 10,000 keys", [[e] for e in experiments.figure_4()]),
        (6, "Union of sets of 5,000 keys, 1,000 of them common", [experiments.figure_6()]),
        (7, "A union of 49,530 keys", [[e] for e in experiments.figure_7()]),
    ]:
        outcomes = {
            (experiment, k): outcome
            for group in groups
            for k, seeds in _FIGURE_SEEDS.items()
            for experiment, outcome in experiments.run(group, k, *seeds).items()
        }
        plots.draw(page.DOCS / "images" / f"figure-{number}.png", title, outcomes)
        for (experiment, k), outcome in outcomes.items():
            yield from _losses(f"{experiment.title}, k = {k}", outcome)
            if k == 128:
                gain, expected = plots.improvement(outcome), math.sqrt(plots.growth(outcome))
                errors = [f"{outcome.mean_error(method):.1%}" for method in _IN_FIGURES]
                rows.append([f"{number}: {experiment.title}", f"{gain:.2f}", f"{expected:.2f}"])
                rows[-1] += errors
                if abs(gain / expected - 1) > 0.1:
                    yield f"{experiment.title}: improvement {gain:.2f}, not {expected:.2f}"
    header = ["Figure", "Improvement", "√(keys used / k)", *_IN_FIGURES]
    page.replace_table("figures", page.table(header, rows))


def intervals():
    usual = {
        "Equal weights": coverage.EQUAL,
        "Pareto weights": coverage.PARETO,
        "Pareto, exponential ranks": coverage.EXPONENTIAL,
        "Pareto, fixed threshold": coverage.POISSON,
    }
    yield from _coverage_table("coverage", usual, coverage.USUAL_QUESTIONS)


def extremes():
    worlds = {
        "20 keys in two sets of 20,000": coverage.NEARLY_DISJOINT,
        "50 keys against 20,000": coverage.TINY_AND_HUGE,
        "Just above k = 64": coverage.NEARLY_EXACT,
        "Just above k = 256": coverage.JUST_FULL,
        "Nearly equal sets": coverage.NEARLY_EQUAL,
    }
    questions = [f"count of {set}" for set in _OF_A_PAIR]
    yield from _coverage_table("extremes", worlds, [*questions, "jaccard", "share"])


def widths():
    cases = [(question, "perkey") for question in coverage.WIDTH_QUESTIONS]
    findings = coverage.measure(coverage.WIDE, cases)
    findings |= coverage.measure(coverage.SIX, [("count of at least 4 of 6", "perkey")])
    rows = []
    for (question, _), found in findings.items():
        rows.append([question, f"{found.samples:.0f}", *_interval_cells(found)])
        yield from _undercoverage(question, found.coverage)
        if found.width > coverage.MOST_WIDTH:
            yield f"{question}: the interval has width {found.width:.2f}"
    page.replace_table("widths", page.table(["Question", "Keys used", "Coverage", "Width"], rows))


def bias():
    """The bias that calibration gives a small difference. Only its coverage has a target."""
    rows, cases = [], [("count of a difference", name) for name in ("perkey", FORMAT_1)]
    for only in (100, 300, 1000):
        sets = {"a": np.arange(10_000), "b": np.arange(only, 10_000 + only)}
        found, plain = coverage.measure(replace(coverage.NEARLY_EQUAL, sets=sets), cases).values()
        cells = f"{found.bias:+.1%}", f"{found.error:.1%}", f"{found.coverage:.1%}"
        rows.append([f"{only:,}", f"{found.samples:.1f}", *cells, f"{plain.error:.1%}"])
        yield from _undercoverage(f"a difference of {only} keys", found.coverage)
    header = ["Keys in `A - B`", "Sampled", "Bias", "Error", "Coverage", "Error in format 1"]
    page.replace_table("bias", page.table(header, rows))


def skew():
    rows = []
    cases = [(f"{of} of a union", by) for of in ("count", "weight") for by in ("perkey", FORMAT_1)]
    for k in (64, 512):
        equal = None
        for title, world in {"equal": coverage.UNSKEWED, **coverage.SKEWED}.items():
            count, old_count, weight, old = coverage.measure(replace(world, k=k), cases).values()
            equal, case = equal or count, f"{title}, k = {k}"
            cells = [f"{f.error:.2%} ({f.coverage:.1%})" for f in (count, old_count, weight, old)]
            rows.append([title, k, *cells])
            yield from _undercoverage(f"count, {case}", count.coverage)
            yield from _undercoverage(f"weight, {case}", weight.coverage)
            if count.error > coverage.MOST_COST_OF_WEIGHTS * equal.error:
                yield f"count, {case}: {count.error / equal.error:.2f} times the usual error"
            if worse_beyond_noise(weight.errors, old.errors):
                yield f"weight, {case}: more error than in format 1"
    header = ["Weights", "k", "Count", "in format 1", "Weight", "in format 1"]
    page.replace_table("skew", page.table(header, rows))


def unlike():
    """Only counts have a target: a measure of weight is biased here, and must warn."""
    questions = [f"{of} of {set}" for of in ("count", "weight") for set in _OF_A_PAIR]
    rows = {question: [question] for question in [*questions, "jaccard"]}
    for title, world in coverage.UNLIKE.items():
        findings = coverage.measure(world, [(question, "perkey") for question in rows])
        for (question, _), found in findings.items():
            rows[question].append(_bias_cell(found))
            if question.startswith("count"):
                yield from _undercoverage(f"{question}, {title}", found.coverage)
                yield from _bias(f"{question}, {title}", found)
            elif found.warned < 1:
                yield f"{question}, {title}: only {found.warned:.1%} of answers warned"
    page.replace_table("unlike", page.table(["Question", *coverage.UNLIKE], rows.values()))


def sightings():
    rows = {question: [f"`{question}`"] for question in journeys.QUESTIONS}
    for title, world in journeys.WORLDS.items():
        for question, found in journeys.measure(world).items():
            rows[question].append(_bias_cell(found))
            yield from _undercoverage(f"{question}, {title}", found.coverage)
            if world is not journeys.CAPPED:
                yield from _bias(f"{question}, {title}", found)
    page.replace_table("sightings", page.table(["Count of", *journeys.WORLDS], rows.values()))


def estimators():
    choices = {
        "weight of a union": ("union", "scs", "ml", "lcs", "perkey"),
        "weight of a union, totals known": ("ml",),
        "weight of an intersection": ("union", "scs", "ml", "perkey"),
        "weight of an intersection, totals known": ("ml", "ml_lcs"),
        "jaccard": ("union", "mimic_wsr", "mimic_wsrd", "mimic_wsrc", "ml", "perkey"),
        "jaccard, totals known": ("ml", "ml_lcs"),
    }
    cases = [(question, name) for question, names in choices.items() for name in names]
    rows, world = [], replace(coverage.EXPONENTIAL, attrs={})
    olds = {question: (question, FORMAT_1) for question, name in cases if name == "perkey"}
    findings = coverage.measure(world, [*cases, *olds.values()])
    for question, name in cases:
        found = findings[question, name]
        rows.append([question, f"`{name}`", f"{found.error:.1%}", *_interval_cells(found)])
        yield from _undercoverage(f"{question}, using {name}", found.coverage)
        if name == "perkey" and worse_beyond_noise(found.errors, findings[olds[question]].errors):
            yield f"{question}: more error than in format 1"
    header = ["Question", "Estimator", "Error", "Coverage", "Width"]
    page.replace_table("estimators", page.table(header, rows))


def _comparison_table(name, outcomes):
    rows = []
    for experiment, outcome in outcomes.items():
        best, cells = min(_COMPARED, key=outcome.rmse), []
        for method in _COMPARED:
            error = ("**{:.1%}**" if method == best else "{:.1%}").format(outcome.rmse(method))
            cells.append(f"{error} ({outcome.bytes[method]:,.0f})")
        rows.append([experiment.title, *cells, f"{_gain(outcome):.2f}"])
        yield from _losses(experiment.title, outcome)
    page.replace_table(name, page.table(["Count", *_COMPARED, "Gain"], rows))


def _coverage_table(name, worlds, questions):
    rows = {question: [question] for question in questions}
    for title, world in worlds.items():
        findings = coverage.measure(world, [(question, "perkey") for question in questions])
        for (question, _), found in findings.items():
            rows[question].append("{} ({})".format(*_interval_cells(found)))
            yield from _undercoverage(f"{question}, {title}", found.coverage)
    page.replace_table(name, page.table(["Question", *worlds], rows.values()))


def _interval_cells(found):
    return f"{found.coverage:.1%}", f"{found.width:.2f}"


def _bias_cell(found):
    return f"{found.bias:+.1%} ± {np.nanstd(found.errors):.1%} ({found.coverage:.1%})"


def _gain(outcome):
    return outcome.rmse(THETA_WHOLE) / outcome.rmse("perkey")


def _small_gain(experiment, outcome, least):
    if _gain(outcome) < least:
        yield f"{experiment.title}: only {_gain(outcome):.2f} times less error than Theta"


def _undercoverage(case, share):
    if share < coverage.LEAST_COVERAGE:
        yield f"{case}: the interval held the truth in {share:.1%} of runs"


def _bias(case, found):
    if found.is_biased:
        yield f"{case}: a bias of {found.bias:+.1%}"


def _losses(case, outcome):
    for rival in (FORMAT_1, THETA, THETA_WHOLE):
        if outcome.worse_beyond_noise("perkey", rival):
            yield f"{case}: more error than {rival}"


def main():
    errors = (pairs, comparison, figures, skew, unlike, sightings, bias, estimators)
    parts = {part.__name__: part for part in (*errors, widths, intervals, extremes)}
    parser = argparse.ArgumentParser(prog="python -m tests.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(sorted(unknown))}")
    status = 0
    for name in chosen:
        print(f"measuring {name}", file=sys.stderr)
        for target in parts[name]():
            print(f"missed: {target}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
