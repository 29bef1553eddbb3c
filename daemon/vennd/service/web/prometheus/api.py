"""The endpoints under /api/v1, with the shapes of Prometheus's replies and errors."""

import re
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec

from vennd import __version__
from vennd.errors import QueryError, VenndError
from vennd.query.plan.checks import refuse_keys
from vennd.query.syntax.ast import Query
from vennd.query.syntax.parser import parse
from vennd.service.labels import NAMES
from vennd.service.query_pool import Check
from vennd.service.state import Service
from vennd.service.web.prometheus import listing, series
from vennd.service.web.prometheus.chart import Chart
from vennd.service.web.prometheus.form import Form
from vennd.service.web.prometheus.series import Series
from vennd.service.web.prometheus.steps import NOWHERE, Steps
from vennd.store import StoreView

PREFIX = "/api/v1/"

Reply = dict[str, Any]
Endpoint = Callable[[Form], Awaitable[Reply]]

_LABEL_VALUES = re.compile(r"label/([^/]+)/values")
_LABELS = sorted(["__name__", "bound", *NAMES])
# Grafana asks for these as it opens a data source. vennd has no rules, exemplars or help texts.
_CONSTANT = {
    "status/buildinfo": {"application": "vennd", "version": __version__},
    "metadata": {},
    "rules": {"groups": []},
    "query_exemplars": [],
}
_ERROR_TYPES = {401: "unauthorized", 403: "forbidden", 404: "not_found", 503: "unavailable"}


class Api:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._endpoints: dict[str, Endpoint] = {
            "query": self._instant,
            "query_range": self._range,
            "series": self._series,
            "labels": self._labels,
            **{name: partial(_constant, data) for name, data in _CONSTANT.items()},
        }

    def endpoint(self, path: str) -> Endpoint | None:
        if not path.startswith(PREFIX):
            return None
        if found := _LABEL_VALUES.fullmatch(path, len(PREFIX)):
            return partial(self._label_values, found[1])
        return self._endpoints.get(path.removeprefix(PREFIX))

    async def _instant(self, form: Form) -> Reply:
        text, now = form.text("query"), time.time()
        instant = form.time("time", now)
        if "".join(text.split()) == "1+1":  # how Grafana tests a data source
            return _success({"resultType": "scalar", "result": [instant, "2"]})

        def job(view: StoreView, check: Check) -> Reply:
            chart = self._chart(text, view, now, check)
            found = [Series(row, {round(instant, 3): row}) for row in chart.at(instant)]
            return _success(series.vector(found), series.warnings(chart.warnings, found, view.grid))

        return await self._service.storage().queries.answered(job)

    async def _range(self, form: Form) -> Reply:
        text = form.text("query")
        steps = Steps(form.time("start"), form.time("end"), form.duration("step"))

        def job(view: StoreView, check: Check) -> Reply:
            chart = self._chart(text, view, time.time(), check)
            found = chart.over(steps)
            data = series.matrix(found, check)
            return _success(data, series.warnings(chart.warnings, found, view.grid))

        return await self._service.storage().queries.answered(job)

    async def _series(self, form: Form) -> Reply:
        return await self._listed(form, [form.text("match[]")], list)

    async def _labels(self, form: Form) -> Reply:
        if not any(map(listing.is_query, form.all("match[]"))):
            return _success(_LABELS[: form.limit()])
        return await self._listed(form, [], lambda found: sorted(set().union(*found)))

    async def _label_values(self, name: str, form: Form) -> Reply:
        if name == "bound":
            return _success(list(series.BOUNDS)[: form.limit()])
        return await self._listed(
            form, ["*"], lambda found: sorted({each[name] for each in found if name in each})
        )

    async def _listed(
        self, form: Form, default: list[str], pick: Callable[[list[dict[str, str]]], list[Any]]
    ) -> Reply:
        """Lists what `pick` takes from the labels of the series that `match[]` stands for."""
        matches, now = form.all("match[]") or default, time.time()
        limits = self._service.config.limits
        most = form.limit() or limits.query_rows
        start, end = form.time("start", 0), form.time("end", now)

        def job(view: StoreView, check: Check) -> Reply:
            globs = [match for match in matches if not listing.is_query(match)]
            found = list(map(listing.labels, listing.sets(globs, view, check) if globs else ()))
            warnings = []
            for text in filter(listing.is_query, matches):
                chart = self._chart(text, view, now, check)
                found += series.metrics([Series(r, {end: r}) for r in chart.between(start, end)])
                warnings += chart.warnings
            if len(items := pick(found)) > most:
                warnings.append(f"only the first {most:,} of {len(items):,} are listed")
            return _success(items[:most], warnings)

        return await self._service.storage().queries.run(job, limits.query_time)

    def _chart(self, text: str, view: StoreView, now: float, check: Check) -> Chart:
        return Chart(self._parsed(text), view, now, self._service.config.limits, check)

    def _parsed(self, text: str) -> Query:
        config = self._service.config
        query = parse(text, config.limits)
        if not config.console.show_keys:
            refuse_keys(query)
        if query.explain or query.measure.name == "sample":
            message = "explain and sample give no number to draw: ask them in the console"
            raise QueryError(message, code="not_applicable")
        return query


def failure(error: VenndError, status: int) -> Reply:
    """The body of an error. Prometheus's has no field for a position, so the message gives it."""
    message = error.message.encode(errors="backslashreplace").decode()
    if isinstance(error, QueryError) and error.position not in (None, NOWHERE):
        message = f"at character {(error.position or 0) + 1}: {message}"
    kind = _ERROR_TYPES.get(status, "internal" if status >= 500 else "bad_data")
    return {"status": "error", "errorType": kind, "error": message}


def _success(data: object, warnings: list[str] | None = None) -> Reply:
    """The data is encoded at once, so that a large reply is not encoded on the event loop."""
    encoded = msgspec.Raw(msgspec.json.encode(data))
    return {"status": "success", "data": encoded, "warnings": warnings or []}


async def _constant(data: object, form: Form) -> Reply:
    return _success(data)
