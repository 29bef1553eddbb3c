"""`python -m tests.evaluation [PART...]` measures accuracy and rewrites docs/accuracy.md.

Everything is seeded. The exit status is 1 if a target is missed.
"""

import argparse
import math
import sys
from dataclasses import replace

from tests.evaluation import coverage, experiments, page, plots
from tests.evaluation.experiments import HLL, METHODS, THETA, THETA_WHOLE

_KS = (32, 128, 512)
_LEAST_GAIN_ON_UNIONS = 1.3


def comparison():
    outcomes = experiments.run(experiments.airports(), [64], 400, 400)
    outcomes |= experiments.run(experiments.uneven_sets(), [1024], 400, 400)
    rows = []
    for (experiment, k), outcome in outcomes.items():
        errors = {method: outcome.rmse(method) for method in METHODS}
        gain = errors[THETA_WHOLE] / errors["perkey"]
        cells = [
            f"**{e:.1%}**" if e == min(errors.values()) else f"{e:.1%}" for e in errors.values()
        ]
        rows.append([experiment.title, k, *cells, f"{gain:.2f}"])
        if experiment.form == "union" and gain < _LEAST_GAIN_ON_UNIONS:
            yield f"{experiment.title}: only {gain:.2f} times less error than Theta"
    page.replace_table("comparison", page.table(["Count", "k", *METHODS, "Gain"], rows))
    yield from _losses_to_theta(outcomes)


def figures():
    rows = []
    for number, title, groups in [
        (4, "Jaccard of two sets of 10,000 keys", [[e] for e in experiments.figure_4()]),
        (6, "Union of sets of 5,000 keys, 1,000 of them common", [experiments.figure_6()]),
        (7, "A union of 49,530 keys", [[e] for e in experiments.figure_7()]),
    ]:
        outcomes = {}
        for group in groups:
            outcomes |= experiments.run(group, _KS, 1000, 150)
        plots.draw(page.DOCS / "images" / f"figure-{number}.png", title, outcomes)
        yield from _losses_to_theta(outcomes)
        for (experiment, k), outcome in outcomes.items():
            if k == 128:
                gain, expected = plots.improvement(outcome), math.sqrt(plots.growth(outcome))
                errors = [f"{outcome.mean_error(m):.1%}" for m in ("perkey", THETA_WHOLE, HLL)]
                rows.append([f"{number}: {experiment.title}", f"{gain:.2f}", f"{expected:.2f}"])
                rows[-1] += errors
                if abs(gain / expected - 1) > 0.1:
                    yield f"{experiment.title}: improvement {gain:.2f}, not {expected:.2f}"
    header = ["Figure", "Improvement", "√(keys used / k)", "perkey", THETA_WHOLE, HLL]
    page.replace_table("figures", page.table(header, rows))


def intervals():
    questions = [question for question in coverage.QUESTIONS if "totals" not in question]
    usual = {
        "Equal weights": coverage.EQUAL,
        "Pareto weights": coverage.PARETO,
        "Pareto, exponential ranks": coverage.EXPONENTIAL,
        "Pareto, fixed threshold": coverage.POISSON,
    }
    yield from _coverage_table("coverage", usual, questions, 1000)
    extreme = {
        "20 keys in two sets of 20,000": coverage.NEARLY_DISJOINT,
        "50 keys against 20,000": coverage.TINY_AND_HUGE,
        "Sets just above k": coverage.NEARLY_EXACT,
    }
    questions = [f"count of {set}" for set in ("a union", "an intersection", "a difference")]
    yield from _coverage_table("extremes", extreme, [*questions, "jaccard", "share"], 3000)

    rows, cases = [], [(question, "perkey") for question in coverage.WIDTH_QUESTIONS]
    for (question, _), found in coverage.measure(coverage.WIDE, cases).items():
        rows.append([question, f"{found.samples:.0f}", *_interval_cells(found)])
        yield from _undercoverage(question, found)
        if found.width > coverage.MOST_WIDTH:
            yield f"{question}: the interval has width {found.width:.2f}"
    page.replace_table("widths", page.table(["Question", "Keys used", "Coverage", "Width"], rows))


def skew():
    """Where the intervals of counts fail, so there is no target."""
    rows, cases = [], [("count of a union", "perkey"), ("weight of a union", "perkey")]
    for title, world in coverage.SKEWED.items():
        for k in (64, 512):
            count, weight = coverage.measure(replace(world, k=k), cases).values()
            cells = count.error, count.coverage, weight.error, weight.coverage
            rows.append([title, k, *(f"{cell:.1%}" for cell in cells)])
    header = ["Weights", "k", "Count: error", "coverage", "Weight: error", "coverage"]
    page.replace_table("skew", page.table(header, rows))
    return ()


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
    for (question, name), found in coverage.measure(world, cases).items():
        rows.append([question, f"`{name}`", f"{found.error:.1%}", *_interval_cells(found)])
        yield from _undercoverage(f"{question}, using {name}", found)
    header = ["Question", "Estimator", "Error", "Coverage", "Width"]
    page.replace_table("estimators", page.table(header, rows))


def _coverage_table(name, worlds, questions, seeds):
    rows = {question: [question] for question in questions}
    for title, world in worlds.items():
        findings = coverage.measure(world, [(question, "perkey") for question in questions], seeds)
        for (question, _), found in findings.items():
            rows[question].append("{} ({})".format(*_interval_cells(found)))
            yield from _undercoverage(f"{question}, {title}", found)
    page.replace_table(name, page.table(["Question", *worlds], rows.values()))


def _interval_cells(found):
    return f"{found.coverage:.1%}", f"{found.width:.2f}"


def _undercoverage(case, found):
    if found.coverage < coverage.LEAST_COVERAGE:
        yield f"{case}: the interval held the truth in {found.coverage:.1%} of runs"


def _losses_to_theta(outcomes):
    for (experiment, k), outcome in outcomes.items():
        for rival in (THETA, THETA_WHOLE):
            if outcome.worse_beyond_noise("perkey", rival):
                yield f"{experiment.title}, k = {k}: more error than {rival}"


def main():
    parts = {part.__name__: part for part in (comparison, figures, intervals, skew, estimators)}
    parser = argparse.ArgumentParser(prog="python -m tests.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(sorted(unknown))}")
    missed = []
    for name in chosen:
        print(f"measuring {name}", file=sys.stderr)
        missed += parts[name]()
    return "\n".join(f"missed: {target}" for target in missed) or 0


if __name__ == "__main__":
    sys.exit(main())
