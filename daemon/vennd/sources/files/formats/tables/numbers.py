"""Numbers in the cells of a table, with either decimal mark and with thousands separators."""

import math
import re
from typing import Any, TypeAlias

_Meanings: TypeAlias = dict[str, float]  # the value under each decimal mark; "" if it has none

_GAPS = "\u00a0\u202f\u2009'\u2019"  # no-break and thin spaces, and Swiss apostrophes
_MINUS = "\u2212"  # as Swedish and Finnish spreadsheets write it
# Accounts write -3 so. But "(3)" may be a footnote and "3-" a grade, so they stay text.
_NEGATIVE = re.compile(r"\([0-9][0-9.,]{0,24}\)|[0-9][0-9.,]{0,24}-")
_TRUTHS = {"true": True, "false": False}


def _pattern(mark: str, is_weight: bool) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark.

    It is stricter for attributes, where 007, +1555 and 212 555 123 are codes and not numbers.
    """
    separators = ",."[mark == ","] + _GAPS + " " * is_weight
    sign, plain = ("[+-]?", r"\d{1,400}") if is_weight else ("-?", r"0|[1-9]\d{0,17}")
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{separators}])(?:\d{{2,3}}(?P=gap)){{0,4}}\d{{3}}"
    if mark == "," and not is_weight:  # 192.168.100.200 is an address
        grouped = rf"(?!(?:\d+\.){{3}}\d+$){grouped}"
    return re.compile(
        rf"(?P<whole>{sign}(?:{plain}|{grouped}|(?=[{mark}]\d)))"
        rf"(?:[{mark}](?P<fraction>\d+))?(?P<exponent>[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )


def _read(pattern: re.Pattern[str], text: str) -> int | float | None:
    if not (found := pattern.fullmatch(text)):
        return None
    whole = found["whole"].replace(found["gap"], "") if found["gap"] else found["whole"]
    if not found["fraction"] and not found["exponent"]:
        return int(whole)
    number = float(f"{whole}.{found['fraction'] or 0}{found['exponent'] or ''}")
    return number if math.isfinite(number) else None


def negative_text(values: list[Any]) -> str | None:
    """The first text like (3) or 3-, if any."""
    return next((v for v in values if type(v) is str and _NEGATIVE.fullmatch(v.strip())), None)


class AmbiguousError(ValueError):
    """A value like 1,234, in a table that does not show its decimal mark."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text!r} {problem}; give --decimal . or --decimal ,")
        self.text = text


class Numbers:
    """Parses the numbers of one column, and infers its decimal mark.

    A value like 1,5 can be read in only one way, and so shows the mark for ambiguous ones like
    1,234. If the column has no such value, the mark is the one that usually goes with the delimiter
    (a comma for semicolons, else a point), provided that other columns show that mark and no other.
    With no evidence at all, only 1.234 between commas, tabs or bars is accepted. Anything else
    raises AmbiguousError.
    """

    def __init__(self, decimal: str | None, delimiter: str, is_weight: bool) -> None:
        self._patterns = {mark: _pattern(mark, is_weight) for mark in decimal or ".,"}
        self._is_weight = is_weight
        self._usual = "," if delimiter == ";" else "."
        self._assumed: str | None = None
        self.shown: set[str] = set()
        # Between commas, an attribute like "1,2" is likelier a list than a number.
        self._commas = is_weight or delimiter != "," or decimal == ","

    def survey(self, texts: list[Any]) -> list[_Meanings]:
        """The possible values of each text. Adds the decimal marks that they prove to `shown`."""
        meanings = [self._interpret(text.strip()) if type(text) is str else {} for text in texts]
        for text, found in zip(texts, meanings, strict=True):
            if len(found) == 1 and "" not in found:
                if self._assumed and "," in found and not self.shown:
                    problem = f"has a decimal comma, but {self._assumed!r} was read with a point"
                    raise AmbiguousError(text, problem)
                self.shown.update(found)
        return meanings

    def read(self, texts: list[Any], meanings: list[_Meanings], elsewhere: set[str]) -> list[Any]:
        """Each text's number, or else the text. An attribute's "true" and "false" become booleans.

        `elsewhere` has the decimal marks that any column of the table has shown.
        """
        return [self._choose(*pair, elsewhere) for pair in zip(texts, meanings, strict=True)]

    def _interpret(self, text: str) -> _Meanings:
        found, text = {}, text.replace(_MINUS, "-")
        for mark, pattern in self._patterns.items():
            if (number := _read(pattern, text)) is not None:
                if "." not in text and "," not in text:
                    return {"": number}
                found[mark] = number
        return found if self._commas or "." in found else {}

    def _choose(self, text: Any, meanings: _Meanings, elsewhere: set[str]) -> Any:
        if not meanings:
            if self._is_weight or type(text) is not str:
                return text
            return _TRUTHS.get(text.strip().lower(), text)
        if len(meanings) == 1:
            return next(iter(meanings.values()))
        if len(self.shown) == 1:
            return meanings[next(iter(self.shown))]
        plain = not elsewhere and self._usual == "." and "." in text
        if not self.shown and (plain or elsewhere == {self._usual}):
            self._assumed = text if self._usual == "." else None
            return meanings[self._usual]
        raise AmbiguousError(text, f"may be {' or '.join(map(str, meanings.values()))}")
