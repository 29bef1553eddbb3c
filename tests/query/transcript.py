"""Results as the lines that the scripts and the manual show."""

import json
import re

from vennd.errors import QueryError
from vennd.query import answer


def lines(text, view, **options):
    try:
        result = answer(text, view, **options)
    except QueryError as error:
        return [f"error {error.code} at {error.position}: {error.message}"]
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    if "plan" in result:
        shown = [f"{name}: {json.dumps(value)}" for name, value in result["plan"].items()]
    elif "rows" in result:
        shown = [_row(row) for row in result["rows"]] or ["no rows"]
    else:
        shown = [_answer(result)]
    return shown + [f"warning: {text}" for text in result["warnings"]]


def assert_shows(text, expected, view, **options):
    """In the expected lines, ... stands for any text."""
    found = lines(text, view, **options)
    pattern = ".*".join(map(re.escape, "\n".join(expected).split("...")))
    assert re.fullmatch(pattern, "\n".join(found)), "\n".join([f"> {text}", *found])


def _number(value):
    return "null" if value is None else f"{round(value, 3 if abs(value) < 10 else 1):.12g}"


def _answer(result):
    assert result.get("partial", True) is True
    partial = "  partial" * ("partial" in result)
    if result["exact"]:
        return f"{_number(result['estimate'])} (exact){partial}"
    estimate, lower, upper = (_number(result[name]) for name in ("estimate", "lower", "upper"))
    return f"{estimate} ({lower} to {upper}){partial}"


def _row(row):
    if "key" in row:
        return json.dumps(row, ensure_ascii=False)
    labels = list(row.get("sets", []))
    if "time" in row:
        labels.append(row["time"])
    if "region" in row:
        labels.append(" & ".join(row["region"]))
    if "group" in row:
        labels.append(json.dumps(row["group"], ensure_ascii=False))
    return "  ".join([*labels, _answer(row)])
