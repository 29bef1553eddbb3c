import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vennd.cli.render.figures import phrase

FLOATS = st.floats(allow_nan=False, allow_infinity=False)


def estimated(estimate, lower, upper, confidence=0.95):
    bounds = {"lower": lower, "upper": upper, "confidence": confidence}
    return phrase({"estimate": estimate, "exact": False, **bounds})


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((641.2, 566.0, 724.9), "641 (566 to 725, 95%)"),
        ((641.2, 566.9, 724.1, 0.999), "641 (566 to 725, 99.9%)"),
        ((0.32871, 0.29012, 0.37001), "0.329 (0.290 to 0.371, 95%)"),
        ((0.0, 0.0, 46.2), "0 (0 to 47, 95%)"),
        ((-12.3, -20.5, -4.2), "-12 (-21 to -4, 95%)"),
        ((2.5e20, 2.1e20, 3.04e20), "2.5e+20 (2.1e+20 to 3.04e+20, 95%)"),
        ((None, 0.0, 1.0), "unknown (0 to 1, 95%)"),
        ((None, None, None), "unknown (no bounds)"),
        ((120.4, 98.7, None), "120 (at least 98, 95%)"),
        ((120.4, None, 150.2), "120 (at most 151, 95%)"),
    ],
)
def test_an_estimate(numbers, text):
    assert estimated(*numbers) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (226.0, "226"),
        (12345678901.0, "12345678901"),
        (99.85, "99.85"),
        (0.1 + 0.2, "0.3"),
        (1 / 3, "0.333333"),
        (0.99999999, "0.99999999"),
        (1e-12, "1e-12"),
    ],
)
def test_an_exact_answer(value, text):
    assert phrase({"estimate": value, "exact": True}) == f"{text} (exact)"


@given(st.lists(FLOATS, min_size=3, max_size=3).map(sorted))
def test_the_interval_shown_contains_the_one_computed(numbers):
    lower, estimate, upper = numbers
    shown = re.fullmatch(r"(\S+) \((\S+) to (\S+), 95%\)", estimated(estimate, lower, upper))
    middle, low, high = map(float, shown.groups())
    assert low <= lower and upper <= high and low <= middle <= high


@given(FLOATS)
def test_an_exact_answer_keeps_six_digits(value):
    shown = phrase({"estimate": value, "exact": True}).removesuffix(" (exact)")
    assert float(shown) == pytest.approx(value, rel=5e-6, abs=0)
