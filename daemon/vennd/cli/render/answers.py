"""The result of a query, for a person to read. docs/queries.md gives its shapes."""

import json
import re
from collections.abc import Iterator

from vennd.cli.render import figures
from vennd.cli.render.terminal import counted, say, table, warn
from vennd.client.calls import Result
from vennd.client.spreadsheet import labels, sampled

_MISSING = "(missing)"


def show(result: Result) -> None:
    say(*_lines(result))
    warn(warnings(result))


def warnings(result: Result) -> Iterator[str]:
    """The query's warnings, then its rows'. Those that differ only in numbers are given once."""
    yield from result["warnings"]
    alike: dict[str, list[tuple[Result, str]]] = {}
    for row in result.get("rows", ()):
        for text in row.get("warnings", ()):
            alike.setdefault(re.sub(r"\d+", "", text), []).append((row, text))
    for (row, text), *others in alike.values():
        label = ", ".join(_cell(value) for _, value in labels(row))
        more = f" (and {counted(len(others), 'more row')})" if others else ""
        yield f"{label}{more}: {text}" if label else text


def _lines(result: Result) -> list[str]:
    if "plan" in result:
        return _plan(result["plan"])
    if "rows" not in result:
        return [figures.phrase(result)]
    if not (rows := result["rows"]):
        return ["no rows"]
    if "key" in rows[0]:
        rounded = [row | {"probability": float(f"{row['probability']:.3g}")} for row in rows]
        return table([list(map(_cell, cells)) for cells in sampled(rounded)], right={1, 2})
    return _answers(rows)


def _answers(rows: list[Result]) -> list[str]:
    parts = list(map(figures.parts, rows))
    widest = max(len(estimate) for estimate, _ in parts)
    cells = [
        [*(_cell(value) for _, value in labels(row)), f"{estimate:>{widest}} {interval}"]
        for row, (estimate, interval) in zip(rows, parts, strict=True)
    ]
    return table([[*(heading for heading, _ in labels(rows[0])), "answer"], *cells])


def _cell(value: object) -> str:
    if value is None:
        return _MISSING
    if isinstance(value, str):
        return value or '""'
    return json.dumps(value).removesuffix(".0")


def _plan(plan: Result) -> list[str]:
    limiting, listed = plan["limiting"], plan["listed"]
    precision = f"limited by {limiting['set']} at {limiting['time']}" if limiting else "exact"
    names = ("measure", "estimator", "rows", "panes", "entries")
    lines = table([*((name, plan[name]) for name in names), ("precision", precision)])
    if listed:
        panes = [(p["set"], p["time"], p["entries"], _threshold(p["threshold"])) for p in listed]
        lines += ["", *table([("set", "time", "entries", "threshold"), *panes], right={2})]
    if unlisted := plan["panes"] - len(listed):
        lines.append(f"and {counted(unlisted, 'more pane')}")
    return lines


def _threshold(rank: float | None) -> str:
    return "none (exact)" if rank is None else f"{rank:.4g}"
