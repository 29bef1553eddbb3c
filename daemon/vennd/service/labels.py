"""The labels of a result's rows, as Prometheus's labels (docs/metrics.md).

Their names are always among `NAMES`, whatever the attributes are called, so each is a valid name
and none can collide with another.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

Labels = tuple[tuple[str, str], ...]

NAMES = ("sets", "time", "group", "region")


def labels_of(rows: Sequence[Mapping[str, Any]]) -> list[Labels]:
    """The labels of each row. Rows whose labels differ in the result differ here too."""
    columns = [
        [(name, text) for text in _texts([row[name] for row in rows])]
        for name in NAMES
        if rows and name in rows[0]
    ]
    return [tuple(column[at] for column in columns) for at in range(len(rows))]


def _texts(values: list[Any]) -> list[str]:
    """Values as plain text, or as JSON if plain text would put 1 and "1" in one series."""
    exact = [json.dumps(value, ensure_ascii=False) for value in values]
    plain = list(map(_plain, values))
    return plain if len(set(plain)) == len(set(exact)) else exact


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_plain, value))
    return value if isinstance(value, str) else json.dumps(value)
