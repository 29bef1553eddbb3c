"""The client of a schema registry, by Confluent's REST API.

Only a registry's own word that it lacks a schema may cost a record. Every other failure, including
a 404 from something that may be a proxy or the wrong path, raises UnavailableError. So does a
registry with no schemas at all, which is the wrong one, or has come back without its data.
"""

import logging
import ssl
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import msgspec

from vennd.config.kafka import RegistryConfig
from vennd.errors import ConfigError
from vennd.events.formats.schemas import SchemaError
from vennd.events.reasons import shown
from vennd.sources.credentials import read_secret, tls_context
from vennd.sources.kafka.client.cluster import UnavailableError
from vennd.sources.kafka.client.http import Reply, RequestError, request

log = logging.getLogger(__name__)

LARGEST_ID = 2**31 - 1

_NO_SUCH = (40401, 40402, 40403)  # the API's error codes for a subject, a version and a schema
_MOST_REFERENCES = 200
_MOST_TEXT = 16 * 2**20  # characters in a schema and all that it refers to


class AbsentError(SchemaError):
    """The registry lacks a schema, or one that it refers to. It may have it later."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None
    rule_set: Any = None


class Schema(NamedTuple):
    """`kind` is "AVRO", "PROTOBUF" or "JSON". `references` has each after those that it needs."""

    kind: str
    text: str
    references: dict[str, str]


class Registry:
    def __init__(self, settings: RegistryConfig) -> None:
        """Raises ConfigError if a certificate or the password cannot be read."""
        self._settings, self._url = settings, settings.url.rstrip("/")
        self._context: ssl.SSLContext | None = None
        self._login()
        self._tls()

    async def schema(self, path: str) -> Schema:
        """The schema at a path like "schemas/ids/7". Raises SchemaError or UnavailableError."""
        if (entry := await self._entry(path)) is None:
            if (await self._get("subjects?deleted=true&limit=1")).lists_nothing:
                raise self._unavailable(
                    "it has no schemas at all; restore them, or set url to the producers' registry"
                )
            raise AbsentError("the registry does not have it; check that producers use this one")
        if "'ENCRYPT" in str(entry.rule_set):
            log.warning(
                "the registry's %s encrypts fields, and vennd does not decrypt them: counts will "
                "be wrong if `fields` reads one of them",
                path,
            )
        schema = Schema(entry.schema_type or "AVRO", entry.schema, {})
        if schema.kind in ("AVRO", "PROTOBUF"):
            await self._follow(entry, schema.references, set())
        return schema

    async def _follow(self, entry: _Entry, texts: dict[str, str], seen: set[str]) -> None:
        for reference in entry.references or ():
            if reference.name in seen:
                continue
            seen.add(reference.name)
            if len(seen) > _MOST_REFERENCES or sum(map(len, texts.values())) > _MOST_TEXT:
                raise SchemaError("it refers to too many other schemas")
            subject = quote(reference.subject, safe="", errors="replace")
            # Old records may need a version that has since been deleted, though not for good.
            path = f"subjects/{subject}/versions/{reference.version}?deleted=true"
            if (found := await self._entry(path)) is None:
                raise AbsentError(
                    f"it refers to version {reference.version} of {shown(reference.subject)}, "
                    "which the registry does not have"
                )
            await self._follow(found, texts, seen)
            texts[reference.name] = found.schema

    async def _entry(self, path: str) -> _Entry | None:
        reply = await self._get(path)
        if _says_absent(reply):
            return None
        if reply.status == 404 and path.startswith("schemas/guids/") and await self._answers():
            return None  # A registry that predates GUIDs does not know the route.
        if (entry := _as_entry(reply)) is None:
            raise self._unavailable(_explain(reply.status))
        if entry.schema_type == "PROTOBUF":
            # Descriptors are more faithful than the text that a registry prints from them.
            reply = await self._get(f"{path}{'&' if '?' in path else '?'}format=serialized")
            return _as_entry(reply) or entry
        return entry

    async def _answers(self) -> bool:
        """Whether it is the registry itself that answers, and not something in front of it."""
        return _says_absent(await self._get(f"schemas/ids/{LARGEST_ID}"))

    async def _get(self, path: str) -> Reply:
        try:
            return await request(f"{self._url}/{path}", self._tls(), self._login())
        except (RequestError, ConfigError) as error:
            self._context = None  # The certificates may have been replaced.
            raise self._unavailable(str(error)) from None

    def _tls(self) -> ssl.SSLContext | None:
        if self._context is None and urlsplit(self._url).scheme == "https":
            self._context = tls_context("kafka.schema_registry.tls", self._settings.tls)
        return self._context

    def _login(self) -> tuple[str, str] | None:
        if not (user := self._settings.username):
            return None
        file, env = self._settings.password_file, self._settings.password_env
        return user, read_secret("kafka.schema_registry.password", file, env)

    def _unavailable(self, cause: str) -> UnavailableError:
        return UnavailableError(f"waiting for the schema registry at {self._url}: {cause}")


def _says_absent(reply: Reply) -> bool:
    return reply.status == 404 and reply.body.get("error_code") in _NO_SUCH


def _as_entry(reply: Reply) -> _Entry | None:
    body: Any = reply.body if reply.status == 200 else None
    try:
        return msgspec.convert(body, _Entry, strict=False)
    except (msgspec.ValidationError, UnicodeError):
        return None


def _explain(status: int) -> str:
    if status in (401, 403):
        return f"it answered HTTP {status}; check username, the password and the user's rights"
    if status == 429 or status >= 500:
        return f"it answered HTTP {status}"
    return f"it answered HTTP {status} and no schema; check that url is the root of its API"
