"""From a query's conditions to the clauses that the estimators put to sightings.

A test is true, false or unknown, as in SQL, and is put once to each distinct value. Negations are
pushed down to the tests, where `not` asks for false in place of true. Unknown passes neither.
"""

import ipaddress
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd import estimate
from vennd.errors import QueryError
from vennd.query.cancellation import checked
from vennd.query.execute.fields import address_of, attribute_name, column, is_attribute, kind
from vennd.query.execute.key_tests import as_stored
from vennd.query.execute.spelling import Spelling
from vennd.query.syntax.ast import Condition, Field, Test
from vennd.query.syntax.literals import shown
from vennd.sketch import Attribute, AttrValue, Entries, Sampling
from vennd.sketch.values import attribute_order

FALSE, UNKNOWN, TRUE = 0, 1, 2

Verdict: TypeAlias = Callable[[Any], bool | None]  # None for a value of the wrong kind

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(slots=True)
class Kinds:
    """Whether a field's values were of the kind that a query took them for."""

    field: Field
    wanted: str
    outcome: str
    fitted: bool = False
    misfit: AttrValue | None = None

    def warning(self) -> str | None:
        """What to say if some values did not fit. It is an error if none did."""
        if self.misfit is None:
            return None
        misfit = self.misfit
        example = shown(misfit) if isinstance(misfit, str) else str(misfit).lower()
        found = f"{self.field.name!r} has values like {example}, which is {kind(misfit)}"
        if self.fitted:
            return f"{found} and not {self.wanted}; {self.outcome}"
        raise QueryError(
            f"expected {self.wanted}, but {found}: in a query, text has double quotes and "
            "numbers have none; send the values as the kind that you ask about",
            position=self.field.position,
            code="wrong_type",
        )


class Conditions:
    """Evaluates the conditions of one query."""

    def __init__(self, sampling: Sampling, check: Callable[[], None]) -> None:
        self._sampling = sampling
        self._check = check
        self._prepared: dict[Test, tuple[Verdict, Kinds]] = {}
        self._spellings: dict[Test, Spelling] = {}
        self._stored: dict[Test, Test] = {}
        self._clauses: dict[Condition, estimate.Clause] = {}
        self._entries: Entries | None = None  # the last that were tested, whose columns are kept
        self._columns: dict[tuple[str, str], Attribute] = {}

    def clause(self, condition: Condition) -> estimate.Clause:
        if condition not in self._clauses:
            self._clauses[condition] = self._clause(condition, TRUE)
        return self._clauses[condition]

    def warnings(self) -> list[str]:
        return [text for _, kinds in self._prepared.values() if (text := kinds.warning())]

    def hints(self) -> list[str]:
        """Warnings for text that matched nothing, but would have in another case."""
        return [text for spelling in self._spellings.values() for text in spelling.hints()]

    def _clause(self, condition: Condition, wanted: int) -> estimate.Clause:
        """The clause that holds where the condition's truth is `wanted`, TRUE or FALSE."""
        if not isinstance(condition, Test):
            if condition.operator == "not":
                return self._clause(condition.parts[0], TRUE - wanted)
            parts = [self._clause(part, wanted) for part in condition.parts]
            return estimate.Junction(parts, every=(condition.operator == "and") == (wanted == TRUE))
        field, passes = condition.field, partial(self._passes, condition, wanted)
        if field.kind == "weight":
            rising = condition.operator in ((">", ">=") if wanted == TRUE else ("<", "<="))
            return estimate.LargestWeight(passes, rising=rising)
        if not is_attribute(field):
            self._as_stored(condition)  # so that a mistake is reported even if no key is sampled
            return estimate.Test(passes, keys=True)
        if condition.operator == "null":
            return estimate.Has(attribute_name(field), negated=wanted == TRUE)
        return estimate.Test(
            passes, [attribute_name(field)], between=partial(self._between, condition, wanted)
        )

    def _passes(self, test: Test, wanted: int, entries: Entries) -> NDArray[np.bool_]:
        self._check()
        if entries is not self._entries:
            self._entries, self._columns = entries, {}
        if test.field[:2] not in self._columns:
            self._columns[test.field[:2]] = column(test.field, entries, self._check)
        passes: NDArray[np.bool_] = self._test(test, self._columns[test.field[:2]]) == wanted
        return passes

    def _between(self, test: Test, wanted: int, least: AttrValue, greatest: AttrValue) -> bool:
        """Whether a value from `least` to `greatest`, in the order of attributes, could pass."""
        low, high = attribute_order(least), attribute_order(greatest)
        if low == high or (test.operator in _ORDERS and low[0] == high[0]):
            return wanted in self._test(test, Attribute([least, greatest], np.array([1, 2])))
        if test.operator == "in" and wanted == TRUE:
            return any(low <= attribute_order(value) <= high for value in test.values)
        return True

    def _test(self, test: Test, values: Attribute) -> NDArray[np.uint8]:
        if test.operator == "null":
            return np.where(values.codes == 0, np.uint8(TRUE), np.uint8(FALSE))
        if test not in self._prepared:
            stored = self._as_stored(test)
            self._prepared[test], self._spellings[test] = self._prepare(stored), Spelling(stored)
        verdict, kinds = self._prepared[test]
        self._spellings[test].see(checked(values.values, self._check))
        by_code = [UNKNOWN]
        for value in checked(values.values, self._check):
            holds = verdict(value)
            if holds is not None:
                kinds.fitted = True
                by_code.append(TRUE if holds else FALSE)
                continue
            if kinds.misfit is None:
                kinds.misfit = value
            by_code.append(UNKNOWN if test.operator in _ORDERS else FALSE)
        return np.array(by_code, np.uint8).take(values.codes)

    def _prepare(self, test: Test) -> tuple[Verdict, Kinds]:
        if test.pattern:
            return _like(test.pattern.matches), Kinds(test.field, "text", "they do not match")
        if test.network:
            return _in_network(test.network), Kinds(test.field, "an IP address", "they are outside")
        values = test.values
        wanted = " or ".join(sorted(set(map(kind, values))))
        if test.operator == "in":
            return _among(values), Kinds(test.field, wanted, "they are unequal")
        if test.field.kind == "key" and self._sampling.key_form == "ip" and wanted == "text":
            by_address = _ordered_addresses(_ORDERS[test.operator], values[0])
            return by_address, Kinds(test.field, wanted, "they are treated as missing")
        verdict = _ordered(_ORDERS[test.operator], values[0])
        return verdict, Kinds(test.field, wanted, "they are treated as missing")

    def _as_stored(self, test: Test) -> Test:
        if test.field.kind == "key" and test not in self._stored:
            self._stored[test] = as_stored(test, self._sampling)
        return self._stored.get(test, test)


def _among(values: tuple[AttrValue, ...]) -> Verdict:
    by_kind: dict[str, set[AttrValue]] = {}
    for value in values:
        by_kind.setdefault(kind(value), set()).add(value)
    return lambda value: value in alike if (alike := by_kind.get(kind(value))) else None


def _ordered(compare: Callable[[Any, Any], bool], bound: AttrValue) -> Verdict:
    wanted = kind(bound)
    return lambda value: compare(value, bound) if kind(value) == wanted else None


def _ordered_addresses(compare: Callable[[Any, Any], bool], bound: AttrValue) -> Verdict:
    """Compares as numbers, so 10.0.0.9 is below 10.0.0.10. Every IPv4 address is below IPv6."""

    def place(value: AttrValue) -> tuple[int, int]:
        address = ipaddress.ip_address(str(value))
        return address.version, int(address)

    limit = place(bound)
    return lambda value: compare(place(value), limit)


def _like(matches: Callable[[str], object]) -> Verdict:
    return lambda value: None if isinstance(value, bool) else bool(matches(str(value)))


def _in_network(network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> Verdict:
    def verdict(value: AttrValue) -> bool | None:
        if (address := address_of(value)) is None:
            return None
        mapped = address.ipv4_mapped if address.version == 6 else None
        return address in network or (mapped is not None and mapped in network)

    return verdict
