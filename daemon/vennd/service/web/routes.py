"""The HTTP routes, and how errors map to status codes."""

import codecs
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

import msgspec
from aiohttp import web
from prometheus_client import generate_latest

from vennd.errors import VenndError
from vennd.service.control import rpc
from vennd.service.query_pool import QueryParams
from vennd.service.state import Service
from vennd.service.web.access import Access
from vennd.service.web.connections import Connections
from vennd.service.web.console import answers, overview, page_files, suggestions
from vennd.service.web.prometheus import api
from vennd.service.web.prometheus.form import Form
from vennd.service.web.uploads import Uploads
from vennd.service.web.webhooks import WebhookRoute, read_tokens

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "vennd",
}
_STATUSES = {  # any other code is the request's fault: 400
    "unauthorized": 401,
    "no_token": 403,
    "bad_host": 403,
    "other_site": 403,
    "keys_not_allowed": 403,
    "not_found": 404,
    "bad_method": 405,
    "timeout": 408,
    "too_large": 413,
    "bad_encoding": 415,
    "is_worker": 501,
    "internal": 500,
    "damaged": 500,
    "store_failed": 503,
    "failed": 503,
    "unavailable": 503,
}
_METRICS_MEDIA = "text/plain; version=0.0.4; charset=utf-8"  # which every Prometheus reads
_ESCAPED = 6  # JSON takes at most this many bytes for one byte of a query.
_OTHER_PARAMS = 2**16
_BODIES_HELD = 8  # Memory is kept for this many bodies of the largest size.
_RETRY_AFTER = "5"


class _Route(NamedTuple):
    answer: Callable[[web.BaseRequest], Awaitable[web.Response]]
    methods: tuple[str, ...] = ("GET", "HEAD")
    public: bool = False  # True if it needs no token.


class Routes:
    def __init__(self, service: Service, access: Access, connections: Connections) -> None:
        self._service, self._access = service, access
        limits, tokens = service.config.limits, read_tokens(service.config)
        self._query_bytes = _ESCAPED * limits.query_size + _OTHER_PARAMS
        largest = max(limits.message_size, self._query_bytes)
        self._uploads = Uploads(connections, _BODIES_HELD * largest)
        self._webhooks = {
            each.settings.path: WebhookRoute(
                each, tokens[each.settings.name], self._uploads, limits.message_size
            )
            for each in service.sources.webhooks
        }
        self._prometheus = api.Api(service)
        self._routes = {
            "/metrics": _Route(self._metrics, public=True),
            "/healthz": _Route(self._health, public=True),
            "/readyz": _Route(self._ready, public=True),
            "/api/query": _Route(self._query, ("POST",)),
            "/api/answer": _Route(self._answer, ("POST",)),
            "/api/complete": _Route(self._complete, ("POST",)),
            "/api/sets": _Route(self._sets),
            "/api/status": _Route(self._status),
        }
        for path, content, media in page_files():
            self._routes[path] = _Route(partial(_file, content, media))

    async def respond(self, request: web.BaseRequest) -> web.Response:
        # A webhook always needs its token, so it needs no check of the Host. A proxy can then
        # pass on its public name, which every other route on loopback refuses.
        posted = self._webhooks.get(request.path)
        try:
            if posted:
                response = _json(await posted.receipt(request))
            else:
                response = await self._route(request).answer(request)
        except VenndError as error:
            response = self._refusal(request, error)
        except Exception:
            log.exception("%s failed", request.path)
            fault = VenndError("this is a bug: the daemon's log has the details", code="internal")
            response = self._refusal(request, fault)
        if posted:
            posted.webhook.responses[response.status] += 1
        response.headers.update(_HEADERS)
        return response

    def _route(self, request: web.BaseRequest) -> _Route:
        self._access.require_host(request.headers.get("Host"))
        route = self._find(request.path)
        if route is None and request.path.startswith(api.PREFIX):
            message = "only the part of Prometheus's API that Grafana uses is here: try query_range"
            raise VenndError(message, code="not_found")
        if route is None and request.path.startswith("/ingest/"):
            message = "there is no such webhook: each needs a [[webhook]] section with its name"
            raise VenndError(message, code="not_found")
        if route is None:
            message = "nothing is here: try /, /metrics, /healthz, /readyz or POST /api/query"
            raise VenndError(message, code="not_found")
        if not route.public:
            self._service.storage()  # a worker says where to ask, whatever the token
            self._access.require_token(request.headers.get("Authorization", ""))
        if request.method not in route.methods:
            raise VenndError(f"{request.path} takes {route.methods[0]}", code="bad_method")
        return route

    def _find(self, path: str) -> _Route | None:
        if endpoint := self._prometheus.endpoint(path):
            return _Route(partial(self._form, endpoint), ("GET", "POST"))
        return self._routes.get(path)

    def _refusal(self, request: web.BaseRequest, error: VenndError) -> web.Response:
        described, status = rpc.describe(error), _STATUSES.get(error.code, 400)
        if request.path.startswith(api.PREFIX):
            response = _json(api.failure(error, status))
        elif request.path.startswith(("/api/", "/ingest/")):
            response = _json({"error": described})
        else:
            response = web.Response(text=described["message"] + "\n")
        response.set_status(status)
        if error.code == "unauthorized":
            response.headers["WWW-Authenticate"] = 'Basic realm="vennd"'
        elif error.code == "bad_method":
            route = self._find(request.path)
            response.headers["Allow"] = ", ".join(route.methods) if route else "POST"
        elif error.code == "unavailable":
            response.headers["Retry-After"] = _RETRY_AFTER
        return response

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        body = generate_latest(self._service.registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_MEDIA})

    async def _health(self, request: web.BaseRequest) -> web.Response:
        problems = self._service.problems()
        return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]))

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        ready = self._service.ready
        return web.Response(status=200 if ready else 503, text="ok" if ready else "not ready")

    async def _query_body(self, request: web.BaseRequest) -> bytes:
        advice = "shorten the query, or raise limits.query_size"
        body = await self._uploads.read(request, self._query_bytes, advice)
        self._uploads.release(body)
        return body

    async def _form(self, endpoint: api.Endpoint, request: web.BaseRequest) -> web.Response:
        # Any site's page can make a browser send a form. Grafana passes on the `Origin` of its
        # own page, so only this header tells the two apart.
        if request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            message = "another site's page may not ask this: give Grafana's server the address"
            raise VenndError(message, code="other_site")
        body = await self._query_body(request) if request.method == "POST" else b""
        return _json(await endpoint(Form(body, request.rel_url.raw_query_string)))

    async def _query_params(self, request: web.BaseRequest) -> QueryParams:
        # Another site's page can post a form here, but CORS keeps it from posting JSON.
        if "Origin" in request.headers and request.content_type != "application/json":
            raise VenndError("send Content-Type: application/json", code="bad_request")
        body = (await self._query_body(request)).removeprefix(codecs.BOM_UTF8)
        try:
            encoded = msgspec.json.decode(body, type=dict[str, msgspec.Raw])
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            message = f'{error}; the body is JSON like {{"q": "count(*)"}}'
            raise VenndError(message, code="parse_error") from None
        return rpc.Request(binary=False, method="query", encoded=encoded).params(QueryParams)

    async def _query(self, request: web.BaseRequest) -> web.Response:
        params, queries = await self._query_params(request), self._service.storage().queries
        return _json(await queries.query(params, allow_keys=self._service.config.console.show_keys))

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        params, queries = await self._query_params(request), self._service.storage().queries
        return _json(await answers.answer(params, queries, self._service.config))

    async def _complete(self, request: web.BaseRequest) -> web.Response:
        params, queries = await self._query_params(request), self._service.storage().queries
        return _json(await suggestions.suggest(params.q, queries, self._service.config.limits))

    async def _sets(self, request: web.BaseRequest) -> web.Response:
        search = partial(overview.sets, request.query.get("search", ""))
        return _json(await self._service.storage().queries.run(search))

    async def _status(self, request: web.BaseRequest) -> web.Response:
        show_keys = self._service.config.console.show_keys
        return _json(overview.status(self._service.status(), show_keys=show_keys))


async def _file(content: bytes, media: str, request: web.BaseRequest) -> web.Response:
    return web.Response(body=content, content_type=media, charset="utf-8")


def _json(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")
