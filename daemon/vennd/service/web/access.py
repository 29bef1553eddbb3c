"""Access control: the Host check on loopback, and the token elsewhere."""

import base64
import hashlib
import hmac
import os
import re
from ipaddress import ip_address
from pathlib import Path

from vennd.config.settings import ConsoleConfig
from vennd.config.webhook import WebhookConfig
from vennd.errors import ConfigError, VenndError

_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::[0-9]*)?")
_TOKEN = re.compile(r"[!-~]{16,1024}")


def is_loopback(host: str) -> bool:
    """Judges by the name alone, without DNS, which an attacker may control."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


def read_token(table: str, settings: ConsoleConfig | WebhookConfig) -> str | None:
    """The token, if one is configured, or ConfigError. `table` names the settings in errors."""
    if settings.token_file is not None:
        setting = f"{table}.token_file"
        try:
            token = Path(settings.token_file).expanduser().read_text("utf-8-sig", "replace")
        except OSError as error:
            message = f"{setting}: cannot read {settings.token_file}: {error.strerror}"
            raise ConfigError(message) from None
    elif settings.token_env is not None:
        setting = f"{table}.token_env"
        # The setting is not quoted, in case the token itself was written there.
        if not (token := os.environ.get(settings.token_env, "")):
            raise ConfigError(f"{setting} must name an environment variable that is set")
    else:
        return None
    if not _TOKEN.fullmatch(token := token.strip()):
        raise ConfigError(
            f"{setting}: a token is 16 to 1024 ASCII characters without spaces; "
            "make one with `openssl rand -hex 24`"
        )
    return token


class Token:
    def __init__(self, token: str) -> None:
        self._digest = _digest(token.encode())

    def is_in(self, authorization: str) -> bool:
        """Whether this header gives the token, as a bearer's or as the password of Basic."""
        return hmac.compare_digest(_digest(_offered(authorization)), self._digest)


class Access:
    """The rules of a server on `host`. `closed` says why nobody may query it, if that is so."""

    def __init__(self, host: str, token: str | None) -> None:
        self._loopback = is_loopback(host)
        self._token = None if token is None else Token(token)
        self.closed = None
        if not self._loopback and token is None:
            self.closed = (
                "the console and /api are off, as http is not a loopback address and there is "
                "no token: set token_file or token_env under [console], and restart"
            )

    def require_host(self, header: str | None) -> None:
        """Keeps out a web page whose own name was pointed at loopback (DNS rebinding).

        Browsers always send the header, so a bare health check that has none is let in.
        """
        if not self._loopback or header is None:
            return
        found = _HOST.fullmatch(header)
        if not found or not is_loopback(found[1] or found[2]):
            raise VenndError(
                f"this daemon is on loopback, and does not answer to the host {header!r:.80}: "
                "ask for localhost or 127.0.0.1, and have a proxy send that as the Host",
                code="bad_host",
            )

    def require_token(self, authorization: str) -> None:
        if self.closed:
            raise VenndError(self.closed, code="no_token")
        if self._token and not self._token.is_in(authorization):
            raise VenndError(
                "this needs the daemon's token: send `Authorization: Bearer TOKEN`, "
                "or in a browser give it as the password, with any user name",
                code="unauthorized",
            )


def _digest(token: bytes) -> bytes:
    """Digests are all one length, so comparing them does not give away the token's."""
    return hashlib.sha256(token).digest()


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.encode(errors="replace").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            return b""
    return credentials.strip() if scheme.lower() == b"bearer" else b""
