"""An answer's numbers as text: `641 (566 to 725, 95%)` or `226 (exact)`.

An interval is rounded outwards, so the one shown always contains the one computed.
"""

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any

_ANY_FLOAT = Context(prec=700)
_PLAIN = range(-7, 16)  # the powers of ten that are written without an exponent


def phrase(answer: Mapping[str, Any]) -> str:
    return " ".join(parts(answer))


def parts(answer: Mapping[str, Any]) -> tuple[str, str]:
    """The estimate, and what follows it: how certain it is, and whether it is partial."""
    estimate, certainty = _with_certainty(answer)
    return estimate, f"{certainty}, partial" if answer.get("partial") else certainty


def _with_certainty(answer: Mapping[str, Any]) -> tuple[str, str]:
    if answer["exact"]:
        return number(answer["estimate"]), "(exact)"
    estimate, lower, upper = (
        None if answer[name] is None else Decimal(repr(answer[name]))
        for name in ("estimate", "lower", "upper")
    )
    last = _last_place(estimate, lower, upper)
    middle = "unknown" if estimate is None else _rounded(estimate, last, ROUND_HALF_EVEN)
    low = "" if lower is None else _rounded(lower, last, ROUND_FLOOR)
    high = "" if upper is None else _rounded(upper, last, ROUND_CEILING)
    if not (low or high):
        return middle, "(no bounds)"
    span = f"{low} to {high}" if low and high else f"at least {low}" if low else f"at most {high}"
    return middle, f"({span}, {answer['confidence'] * 100:.14g}%)"


def number(value: float) -> str:
    """An exact number, to six significant digits or four decimals, whichever shows more."""
    if value == int(value):
        return repr(value).removesuffix(".0") if value else "0"
    digits = Decimal(f"{value:.15g}")  # beyond these is the noise of adding floats
    shown = _rounded(digits, min(-4, digits.adjusted() - 5), ROUND_HALF_EVEN)
    if Decimal(shown) == Decimal(shown).to_integral_value():  # a share of 0.9999999 is not 1
        return f"{value:.15g}"
    return shown if "e" in shown else shown.rstrip("0")


def _last_place(estimate: Decimal | None, lower: Decimal | None, upper: Decimal | None) -> int:
    """The power of ten to round to, so that the estimate and the width each show two digits."""
    if lower is None or upper is None:
        sizes = [size.scaleb(-1) for size in (estimate or lower or upper,) if size]
    elif lower == upper:
        return min(0, int(lower.normalize().as_tuple().exponent))
    else:
        sizes = [size for size in (estimate, upper - lower) if size]
    if estimate is None or not sizes:
        ends = [end.adjusted() - 1 for end in (lower, upper) if end and end != int(end)]
        return min([0, *ends])
    last = min(size.adjusted() for size in sizes) - 1
    return last if estimate.adjusted() >= _PLAIN.stop else min(0, last)


def _rounded(value: Decimal, last: int, rounding: str) -> str:
    rounded = value.quantize(Decimal(1).scaleb(last), rounding, _ANY_FLOAT)
    if not rounded:
        return "0"
    return f"{rounded:f}" if rounded.adjusted() in _PLAIN else f"{rounded.normalize(_ANY_FLOAT):e}"
