"""One HTTP request to a service that stands beside Kafka: a token endpoint or a schema registry."""

import base64
import json
import os
import ssl
from collections.abc import Mapping
from typing import Any, NamedTuple

import aiohttp

_TIMEOUT = 10.0
_LARGEST_REPLY = 8 * 2**20


class RequestError(Exception):
    """No usable reply came. The text says why, and holds nothing that was sent or received."""


class Reply(NamedTuple):
    """`body` is empty unless the reply was a JSON object. `lists_nothing` means that it was []."""

    status: int
    body: dict[str, Any]
    lists_nothing: bool


async def request(
    url: str,
    context: ssl.SSLContext | None,
    login: tuple[str, str] | None,
    form: Mapping[str, str] | None = None,
) -> Reply:
    """A POST of `form` if there is one, or else a GET. `login` is a user and a password.

    Redirects are not followed, so that credentials go only where the settings say.
    """
    headers = {"User-Agent": "vennd"}
    if login:
        pair = ":".join(login).encode(errors="surrogateescape")
        headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
    options: dict[str, Any] = {"data": form, "ssl": context or True, "allow_redirects": False}
    timeout = aiohttp.ClientTimeout(_TIMEOUT)
    try:
        async with (
            aiohttp.ClientSession(headers=headers, timeout=timeout) as session,
            session.request("POST" if form else "GET", url, **options) as response,
        ):
            data = bytearray()
            async for piece in response.content.iter_any():
                data += piece
                if len(data) > _LARGEST_REPLY:
                    raise RequestError(f"its reply is longer than {_LARGEST_REPLY:,} bytes")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise RequestError(_explain(error)) from None
    try:
        body = json.loads(data)
    except (ValueError, RecursionError):
        body = None
    return Reply(response.status, body if isinstance(body, dict) else {}, body == [])


def _explain(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"TLS failed: {error.certificate_error}"
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS failed: {error.os_error}"
    if isinstance(error, aiohttp.ClientConnectorError):
        # The errors of name resolution are negative, and have a text of their own.
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        return f"cannot connect: {cause}"
    return f"the exchange failed ({type(error).__name__}); if this lasts, check http or https"
