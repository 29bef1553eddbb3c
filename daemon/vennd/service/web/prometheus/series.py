"""Rows as Prometheus's series: three for each, with the `bound` estimate, lower and upper."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from vennd.grid import Grid
from vennd.service.labels import labels_of

Row = Mapping[str, Any]

# Each bound, and what stands for it if it is null.
BOUNDS = {"estimate": "NaN", "lower": "-Inf", "upper": "+Inf"}
_NUMBER = re.compile(r"[0-9][0-9.,]*")
_MOST_WARNINGS = 20


class Series(NamedTuple):
    """`labels` is a row that has the series' labels, and `points` has a row for each timestamp."""

    labels: Row
    points: dict[float, Row]


def identity(row: Row) -> str:
    """Equal for the rows of one series. As text, since Python holds `True` equal to 1."""
    return repr((row.get("sets"), row.get("group"), row.get("region")))


def metrics(series: Sequence[Series]) -> list[dict[str, str]]:
    """The labels of each series."""
    return [metric for metric, _ in _bounds(series)]


def matrix(series: Sequence[Series], check: Callable[[], None]) -> dict[str, Any]:
    result = []
    for metric, points in _bounds(series):
        check()
        result.append({"metric": metric, "values": _values(points, metric["bound"])})
    return {"resultType": "matrix", "result": result}


def vector(series: Sequence[Series]) -> dict[str, Any]:
    result = [
        {"metric": metric, "value": _values(points, metric["bound"])[0]}
        for metric, points in _bounds(series)
    ]
    return {"resultType": "vector", "result": result}


def warnings(whole: Iterable[str], series: Sequence[Series], grid: Grid) -> list[str]:
    """Those about the whole query, and then the rows'. Rows that warn alike share one text."""
    alike: dict[str, list[tuple[float, str]]] = {}
    unfinished = []
    for each in series:
        for time, row in each.points.items():
            for text in row["warnings"]:
                alike.setdefault(_NUMBER.sub("", text), []).append((time, text))
            if row.get("partial"):
                unfinished.append(time)
    texts = []
    if unfinished:
        texts.append(
            f"the figures at {grid.local(min(unfinished)).isoformat(timespec='seconds')} and later "
            "are unfinished: they cover time that has not ended"
        )
    texts += dict.fromkeys(whole)
    for found in alike.values():
        time, text = min(found)
        others = f" and {len(found) - 1:,} more points" if found[1:] else ""
        texts.append(f"at {grid.local(time).isoformat(timespec='seconds')}{others}: {text}")
    if len(texts) > _MOST_WARNINGS:
        texts[_MOST_WARNINGS:] = [f"{len(texts) - _MOST_WARNINGS} more warnings are left out"]
    return texts


def _bounds(series: Sequence[Series]) -> Iterator[tuple[dict[str, str], list[tuple[float, Row]]]]:
    """A ratio, mean or journey time with no evidence has no point, in any of the three."""
    for labels, each in zip(labels_of([each.labels for each in series]), series, strict=True):
        points = [pair for pair in sorted(each.points.items()) if pair[1]["estimate"] is not None]
        for bound in BOUNDS if points else ():
            yield dict(labels, bound=bound), points


def _values(points: list[tuple[float, Row]], bound: str) -> list[tuple[float, str]]:
    return [
        (time, BOUNDS[bound] if row[bound] is None else repr(float(row[bound])).removesuffix(".0"))
        for time, row in points
    ]
