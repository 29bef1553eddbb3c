"""Compares sent values with those of `only` and `missing`, whichever type either was written in."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from vennd.events.columns import Array, Coded, Column, Flat, Mask, holds_lists, is_masked
from vennd.events.validate import rules
from vennd.events.validate.scalars import plain_texts
from vennd.sketch import normal_text
from vennd.sketch.keys import WIDEST
from vennd.sketch.nfc import LONGEST_DECOMPOSITION

_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?")  # "007" is only text
_TRUTHS = {True: ("true", "True", "TRUE"), False: ("false", "False", "FALSE")}


class ValueSet:
    """Some values from the settings. 443, 443.0 and "443" are one value, and "" stands for null."""

    def __init__(self, values: Iterable[object]) -> None:
        self._texts: set[str] = set()
        self._numbers: set[int | float] = set()
        for value in values:
            self._texts.update(_TRUTHS[value] if isinstance(value, bool) else [normal_text(value)])
        for text in self._texts:
            if number := _NUMBER.fullmatch(text):
                self._numbers.add(float(text) if number[1] else int(text))
        encoded = [text.encode() for text in self._texts]
        self._longest = LONGEST_DECOMPOSITION * max(map(len, encoded), default=0)
        self._encoded = np.array([text for text in encoded if b"\0" not in text], "S")

    def __contains__(self, value: object) -> bool:
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if isinstance(value, str):
            text = value.strip()
            if text.isascii() or len(text) > self._longest:
                return text in self._texts
            return normal_text(text.encode(errors="replace")) in self._texts
        if isinstance(value, bool):
            return not self._texts.isdisjoint(_TRUTHS[value])
        if isinstance(value, int | float):
            return value in self._numbers or (type(value) is float and str(value) in self._texts)
        return value is None and "" in self._texts

    def mask(self, column: Column) -> Mask:
        """The rows that have one of the values. A list has one if any of its items does."""

        def rule(value: object) -> bool:
            return any(map(self.__contains__, value)) if type(value) is list else value in self

        return rules.apply(column, rule, self._shortcut)[0]

    def _shortcut(self, column: Flat) -> tuple[Array, Mask | None]:
        texts, doubt = plain_texts(column, WIDEST)
        found = np.isin(texts, self._encoded)
        if self._numbers:  # "1.0" in the settings is also the integer 1
            found_as = [str(int(n)).encode() for n in self._numbers if n == int(n)]
            unsure = np.isin(texts, np.array(found_as, "S")) & ~found
            doubt = unsure if doubt is None else doubt | unsure
        return found, doubt

    def without(self, column: Column) -> Column:
        """The column with null in place of the values. They are also taken out of its lists."""
        if isinstance(column, Coded):
            return Coded(self._without(column.values), column.codes)
        return self._without(column)

    def _without(self, column: Flat) -> Flat:
        if holds_lists(column):
            return [
                [item for item in value if item not in self]
                if type(value) is list
                else (None if value in self else value)
                for value in column
            ]
        if not len(column) or not (found := self.mask(column)).any():
            return column
        if isinstance(column, list):
            return [None if gone else v for v, gone in zip(column, found.tolist(), strict=True)]
        if column.dtype.kind == "S" and not is_masked(column):
            return np.where(found, b"", column)
        return np.ma.MaskedArray(np.ma.getdata(column), found | np.ma.getmaskarray(column))

    def without_in_map(self, attrs: Any) -> Any:
        """A map of attributes without the values. Anything else is left for the validator."""
        if type(attrs) is not dict:
            return attrs
        return {name: value for name, value in attrs.items() if value not in self}
