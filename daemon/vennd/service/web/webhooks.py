"""`POST /ingest/NAME`: a webhook's token, headers and body. `sources/webhook.py` has the events."""

from typing import Any

from aiohttp import web

from vennd.config import Config
from vennd.errors import ConfigError, VenndError
from vennd.service.web.access import Token, read_token
from vennd.service.web.uploads import Uploads
from vennd.sources.webhook import Webhook

_GZIP, _PLAIN = ("gzip", "x-gzip"), ("", "identity")
# The reason under which a body is counted as rejected, by the code with which it is refused.
_REASONS = {"too_large": "too_large", "bad_request": "bad_message", "bad_encoding": "bad_message"}
_ADVICE = "send its events in several posts, or raise limits.message_size"


def read_tokens(config: Config) -> dict[str, str]:
    """The token of each webhook, by its name. Raises ConfigError."""
    console = read_token("console", config.console)
    tokens = {}
    for number, settings in enumerate(config.webhook):
        token = read_token(f"webhook[{number}]", settings)
        assert token is not None
        if token == console:
            raise ConfigError(
                f"webhook[{number}] has the same token as [console], so its senders could read "
                "the data: make another with `openssl rand -hex 24`"
            )
        tokens[settings.name] = token
    return tokens


class WebhookRoute:
    def __init__(self, webhook: Webhook, token: str, uploads: Uploads, most: int) -> None:
        self.webhook, self._token, self._uploads, self._most = webhook, Token(token), uploads, most

    async def receipt(self, request: web.BaseRequest) -> dict[str, Any]:
        if not self._token.is_in(request.headers.get("Authorization", "")):
            raise VenndError(
                "this needs the webhook's token: send `Authorization: Bearer TOKEN`, "
                "or give it as the password of Basic, with any user name",
                code="unauthorized",
            )
        if request.method != "POST":
            raise VenndError(f"{request.path} takes POST", code="bad_method")
        data = b""
        try:
            gzipped = _is_gzip(request.headers.get("Content-Encoding", ""))
            data = await self._uploads.read(request, self._most, _ADVICE)
            receipt = await self.webhook.post(data, gzipped)
        except VenndError as error:
            if reason := _REASONS.get(error.code):
                self.webhook.reject(reason, error.message)
            raise
        finally:
            self._uploads.release(data)
        examples = bool(request.query_string) and request.query.get("examples") in ("true", "1")
        return receipt.result(examples)


def _is_gzip(encoding: str) -> bool:
    if (encoding := encoding.strip().lower()) not in _GZIP and encoding not in _PLAIN:
        message = f"Content-Encoding must be gzip or absent, not {encoding!r:.40}"
        raise VenndError(message, code="bad_encoding")
    return encoding in _GZIP
