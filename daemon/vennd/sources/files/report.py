"""What became of the rows that were read."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

_EXAMPLES = 3  # of each reason


class Example(NamedTuple):
    where: str
    detail: str


class Report:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self.accepted = 0
        self.rejected = Counter[str]()
        self.examples: defaultdict[str, list[Example]] = defaultdict(list)
        self.null_keys = Counter[str]()  # keys that look as if they mean "no key"
        self._warn = warn
        self._warned: set[str] = set()

    def reject(self, reason: str, where: str, detail: str) -> None:
        self.rejected[reason] += 1
        self.example(reason, where, detail)

    def example(self, reason: str, where: str, detail: str) -> None:
        if len(self.examples[reason]) < _EXAMPLES:
            self.examples[reason].append(Example(where, detail))

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._warn(message)
