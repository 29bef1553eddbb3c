"""Noticing text in a condition that matches nothing only because of its case."""

from collections.abc import Iterable
from dataclasses import replace

from vennd.query.syntax.ast import Test
from vennd.query.syntax.literals import shown
from vennd.sketch import AttrValue


class Spelling:
    """Watches the values that one test is put to."""

    def __init__(self, test: Test) -> None:
        self._field, self._pattern, self._loose = test.field, test.pattern, None
        texts = [v for v in test.values if isinstance(v, str)] if test.operator == "in" else []
        if test.pattern:
            texts = [test.pattern.text]
            self._loose = replace(test.pattern, pieces=tuple(map(str.lower, test.pattern.pieces)))
        self._unmatched = dict.fromkeys(texts)
        self._near: dict[str, str] = {}  # a value that was seen, by the folded text that it fits
        self._folded = {text.casefold() for text in texts}

    def see(self, values: Iterable[AttrValue]) -> None:
        for value in values:
            if not self._unmatched:
                return
            if not isinstance(value, str):
                continue
            if self._pattern and self._loose:
                if self._pattern.matches(value):
                    self._unmatched.clear()
                elif not self._near and self._loose.matches(value.lower()):
                    self._near[self._pattern.text.casefold()] = value
            elif (folded := value.casefold()) in self._folded:
                self._unmatched.pop(value, None)
                self._near.setdefault(folded, value)

    def hints(self) -> list[str]:
        return [
            f"{shown(text)} matches no sampled value of {self._field.name!r}, but "
            f"{shown(near)} differs only in case, and case counts"
            for text in self._unmatched
            if (near := self._near.get(text.casefold())) is not None
        ]
