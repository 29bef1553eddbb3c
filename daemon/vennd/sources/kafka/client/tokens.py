"""The bearer tokens of SASL's OAUTHBEARER: from a file, a command, or OAuth's client credentials.

A token is needed only to open a connection. One from a file is read each time. The others are
kept, and renewed by the first connection that is opened after half of their life. No message here
quotes a token, a secret, or any output that might hold one.
"""

import asyncio
import base64
import json
import logging
import math
import os
import re
import shutil
import signal
import time
from contextlib import suppress
from subprocess import DEVNULL, PIPE
from urllib.parse import quote_plus

from aiokafka.abc import AbstractTokenProvider

from vennd.config.kafka import KafkaConfig, SaslConfig
from vennd.errors import ConfigError
from vennd.sources.credentials import read_secret, trusting
from vennd.sources.kafka.client.http import RequestError, request

log = logging.getLogger(__name__)

_TOKEN = re.compile(r"[!-~]+")
_ERROR_CODE = re.compile(r"[a-z_]{1,40}")
_LONGEST_OUTPUT = 2**16
_COMMAND_TIMEOUT = 20.0
_UNKNOWN_LIFE = 60.0  # seconds, for a token that does not say when it expires
_RETRY_PAUSE = 1.0  # A refusal or a failure does not make each connection ask the issuer again.


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """The tokens of one source, which all of its connections share."""

    def __init__(self, sasl: SaslConfig) -> None:
        self._sasl = sasl
        self._lock = asyncio.Lock()
        self._token = ""
        self._failure: str | None = None
        self._asked = self._renew_at = self._expires_at = -math.inf

    def check(self) -> None:
        """Raises ConfigError if a file or a program is missing. It runs and connects to nothing."""
        sasl = self._sasl
        if sasl.token_file:
            self._from_file()
        elif sasl.token_url:
            self._client_secret()
            trusting("kafka.sasl.token_ca_file", sasl.token_ca_file)
        elif not shutil.which(sasl.command()[0]):
            raise ConfigError(
                "kafka.sasl.token_command: its first word is not a program that can be run; "
                "give the program's whole path"
            )

    async def token(self) -> str:
        """A token that has not expired, as far as is known. Raises ConfigError if there is none."""
        if self._sasl.token_file:
            return self._from_file()
        async with self._lock:
            if time.monotonic() >= self._renew_at:
                await self._renew()
            if self._failure and time.monotonic() >= self._expires_at:
                raise ConfigError(self._failure)
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._sasl.extensions or {}

    def refused(self) -> None:
        """Notes that a broker did not accept the token, so that another is fetched."""
        self._renew_at = min(self._renew_at, self._asked + _RETRY_PAUSE)

    async def _renew(self) -> None:
        began = time.monotonic()
        try:
            issuing = self._from_endpoint() if self._sasl.token_url else self._from_command()
            self._token, life = await issuing
        except ConfigError as error:
            if error.message != self._failure and time.monotonic() < self._expires_at:
                log.warning("%s; the last token is used until it expires", error.message)
            self._failure, life = error.message, 0
        else:
            self._failure, self._expires_at = None, began + life
        self._asked = time.monotonic()
        self._renew_at = max(began + life / 2, self._asked + _RETRY_PAUSE)

    def _from_file(self) -> str:
        text = read_secret("kafka.sasl.token", self._sasl.token_file)
        return _checked(text, f"kafka.sasl.token_file: {self._sasl.token_file} must hold")

    async def _from_command(self) -> tuple[str, float]:
        """A token, and the seconds for which it is valid."""
        setting = "kafka.sasl.token_command"
        try:
            status, output = await _run(self._sasl.command())
        except TimeoutError:
            raise ConfigError(f"{setting} did not end within {_COMMAND_TIMEOUT:g} s") from None
        except OSError as error:
            raise ConfigError(f"{setting} cannot be run: {error.strerror}") from None
        if status:
            raise ConfigError(f"{setting} exited with status {status}: run it yourself to see why")
        token = _checked(output.decode(errors="replace"), f"{setting} must print")
        return token, _life(token)

    async def _from_endpoint(self) -> tuple[str, float]:
        """As `_from_command`, by the client credentials grant of RFC 6749, section 4.4."""
        sasl, setting = self._sasl, "kafka.sasl.token_url"
        context = trusting("kafka.sasl.token_ca_file", sasl.token_ca_file)
        login = quote_plus(sasl.client_id or ""), quote_plus(os.fsencode(self._client_secret()))
        form = {"grant_type": "client_credentials"} | ({"scope": sasl.scope} if sasl.scope else {})
        try:
            status, body, _ = await request(sasl.token_url or "", context, login, form)
        except RequestError as error:
            raise ConfigError(f"{setting}: {error}") from None
        if status != 200 or not isinstance(body.get("access_token"), str):
            code = _ERROR_CODE.fullmatch(str(body.get("error", "")))
            advice = "" if status >= 500 else ": check it, client_id, the secret and scope"
            said = f"HTTP {status}" + (f" ({code[0]})" if code else "")
            raise ConfigError(f"{setting} answered {said} and no access_token{advice}")
        token = _checked(body["access_token"], f"{setting} must give as access_token")
        return token, _seconds(body.get("expires_in")) or _life(token)

    def _client_secret(self) -> str:
        file, env = self._sasl.client_secret_file, self._sasl.client_secret_env
        return read_secret("kafka.sasl.client_secret", file, env)


def tokens_for(source: KafkaConfig) -> Tokens | None:
    return Tokens(source.sasl) if source.sasl and source.sasl.mechanism == "OAUTHBEARER" else None


async def _run(command: list[str]) -> tuple[int, bytes]:
    """A command's exit status and output. If it is given up on, its children are killed too."""
    process = await asyncio.create_subprocess_exec(
        *command, stdin=DEVNULL, stdout=PIPE, stderr=DEVNULL, start_new_session=True
    )
    assert process.stdout
    try:
        async with asyncio.timeout(_COMMAND_TIMEOUT):
            try:
                await process.stdout.readexactly(_LONGEST_OUTPUT)
            except asyncio.IncompleteReadError as ended:
                return await process.wait(), ended.partial
            raise ConfigError(f"kafka.sasl.token_command printed {_LONGEST_OUTPUT:,} bytes or more")
    except BaseException:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(TimeoutError):
            await asyncio.wait_for(process.communicate(), 1)  # which closes the pipe
        raise


def _checked(text: str, complaint: str) -> str:
    if not _TOKEN.fullmatch(token := text.strip()) or token[0] in '{"':
        raise ConfigError(f"{complaint} only the token: one line, with no spaces, quotes or JSON")
    return token


def _life(token: str) -> float:
    """The seconds until a JSON Web Token's `exp`, or a guess for any other token."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        expiry = _seconds(claims["exp"])
    except (ValueError, LookupError, TypeError, RecursionError):
        expiry = None
    return expiry - time.time() if expiry else _UNKNOWN_LIFE


def _seconds(value: object) -> float | None:
    """A number above 0. Some issuers write it as text."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None
