"""The result of a query in columns, and as the CSV of the command line and the console.

Numbers are not rounded, and no text can run as a formula.
"""

import csv
import io
import re
from collections.abc import Sequence

from vennd.client.calls import Result
from vennd.text import printable

_ANSWER = ("estimate", "lower", "upper", "confidence", "exact", "estimator", "samples", "panes")
_FLAGS = ("calibrated", "partial")  # false where a row lacks them
_PANE = ("set", "time", "entries", "threshold")
_COMPOUND = re.compile(r"\||\s(-|where)\s", re.I)  # operators that bind more loosely than &
# A spreadsheet runs a cell that starts with one of these, or with its full-width form.
_FORMULA = re.compile(r"[\t\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# CSV reaches terminals too, through `head` or `cat`. Tabs and line feeds are harmless there.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def as_csv(result: Result) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in _rows(result))
    return text.getvalue()


def labels(row: Result) -> list[tuple[str, object]]:
    """The heading and value of each column that identifies a row, such as its set and time."""
    found = _numbered("set", row.get("sets", []))
    if "time" in row:
        found.append(("time", row["time"]))
    if "group" in row:
        group = row["group"]
        found += _numbered("group", group if isinstance(group, list) else [group])
    if "region" in row:
        inside = (f"({name})" if _COMPOUND.search(name) else name for name in row["region"])
        found.append(("region", " & ".join(inside) + " only"))
    return found


def _numbered(heading: str, values: list[object]) -> list[tuple[str, object]]:
    """A column for each value. Their headings are numbered if there are several."""
    if len(values) == 1:
        return [(heading, values[0])]
    return [(f"{heading}{at}", value) for at, value in enumerate(values, 1)]


def sampled(rows: list[Result]) -> list[list[object]]:
    """The result of `sample` as headings and rows, with a column for each attribute."""
    own = ["key", "weight", "probability"]
    names = sorted({name for row in rows for name in row["attrs"]})
    headings: list[object] = [*own, *(f"attrs.{name}" if name in own else name for name in names)]
    return [headings, *([*map(row.get, own), *map(row["attrs"].get, names)] for row in rows)]


def _rows(result: Result) -> Sequence[Sequence[object]]:
    if "plan" in result:
        return [_PANE, *([pane[name] for name in _PANE] for pane in result["plan"]["listed"])]
    rows = result.get("rows", [result])
    if rows and "key" in rows[0]:
        return sampled(rows)
    headings = [heading for heading, _ in labels(rows[0])] if rows else []
    body = (
        [
            *(value for _, value in labels(row)),
            *map(row.get, _ANSWER),
            " | ".join(row["warnings"]),
            *(row.get(name, False) for name in _FLAGS),
        ]
        for row in rows
    )
    return [[*headings, *_ANSWER, "warnings", *_FLAGS], *body]


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        text = _CONTROL.sub(lambda found: printable(found[0]), value)
        return f"'{text}" if _FORMULA.match(value) else text
    return str(value).lower().removesuffix(".0")
