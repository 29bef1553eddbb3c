"""Comparing a query's answer through a bulk view with its answer a pane and a row at a time."""

import pytest

from vennd.errors import QueryError
from vennd.query import answer

LATER = 2 * 10**9


class Singly:
    """A view less its methods for reading in bulk."""

    def __init__(self, view):
        self._view = view

    def __getattr__(self, name):
        return getattr(self._view, name)


def pool_everything(monkeypatch):
    monkeypatch.setattr("vennd.query.plan.nodes.MANY_PANES", 1)
    monkeypatch.setattr("vennd.query.execute.loading.pools._FEWEST_PANES", 1)


def outcome(text, view, **options):
    try:
        return answer(text, view, now=LATER, **options)
    except QueryError as error:
        return {"error": error.message, "code": error.code, "position": error.position}


def close_to(value):
    """Sums that are taken in another order may differ in their last digits."""
    if isinstance(value, dict):
        return {name: close_to(part) for name, part in value.items()}
    if isinstance(value, list):
        return list(map(close_to, value))
    return pytest.approx(value, rel=1e-6, abs=1e-12) if type(value) is float else value


def require_agreement(text, view, **options):
    found = outcome(text, view, **options)
    expected = close_to(outcome(text, Singly(view), **options))
    for row, wanted in zip(found.get("rows", []), expected.get("rows", []), strict=False):
        assert row == wanted, f"{text}\n{row}\n{wanted}"
    assert found == expected, f"{text}\n{found}\n{expected}"
    return found
