"""Letting a long loop be cancelled. A query is stopped by its `check` callback raising."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

_BETWEEN_CHECKS = 32


def checked(items: Sequence[T], check: Callable[[], None]) -> Iterator[T]:
    """Yield the items, calling `check` every few items so that it can cancel the loop."""
    for start in range(0, len(items), _BETWEEN_CHECKS):
        check()
        yield from items[start : start + _BETWEEN_CHECKS]
