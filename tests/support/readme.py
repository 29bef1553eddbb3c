"""The README's commands, each with the output that it shows."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "README.md").read_text("utf-8")


class Step(NamedTuple):
    command: str
    output: str | None  # None if the README shows none


def _steps(kind, block):
    if kind == "sh":
        return [Step(line, None) for line in block.splitlines()]
    assert kind == "console", f"no test would run this block:\n{block}"
    return [Step(*text.split("\n", 1)) for text in re.split(r"(?m)^\$ ", block)[1:]]


DEMO_QUERIES, MAKE, *_REST = (_steps(*b) for b in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", TEXT))
QUICK_START = [step for block in _REST for step in block]
