"""Connecting to one broker, with TLS and SASL. Secrets are read anew for each connection.

A broker with `connections.max.reauth.ms` closes a connection that sends a request after its SASL
session has expired, and aiokafka ignores the session's lifetime. A connection that is `expiring`
is therefore replaced before its next request. With OAUTHBEARER, the session ends no later than the
token, so that is also how a renewed token comes into use.
"""

import asyncio
import math
import re
import ssl
import time
from collections.abc import Awaitable
from typing import Any

from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import KafkaError, SaslAuthenticationFailed
from aiokafka.protocol.admin import SaslAuthenticateRequest

from vennd.config.kafka import KafkaConfig
from vennd.sources.credentials import read_secret, tls_context
from vennd.sources.kafka.client.metadata import Address
from vennd.sources.kafka.client.receiver import READ_BYTES, Receiver
from vennd.sources.kafka.client.tokens import Tokens

CONNECT_TIMEOUT = 10.0

_USED_LIFETIME = 0.5  # The rest of a session is the margin for a request that is slow to arrive.
_STATUS = re.compile(rb'"status"\s*:\s*"([a-z_]{1,40})"')


class TokenRefusedError(KafkaError):  # type: ignore[misc]
    def __str__(self) -> str:
        return (
            f"the broker refused the OAuth token ({self.args[0]}): check its expiry, issuer, "
            "audience and scope"
        )


class Connection(AIOKafkaConnection):  # type: ignore[misc]
    _read_task: asyncio.Task[None]
    _replace_at = math.inf

    @property
    def expiring(self) -> bool:
        """Whether the SASL session is half over, and no response is awaited."""
        return time.monotonic() >= self._replace_at and not self._requests

    async def connect(self) -> Any:
        reader, writer = await super().connect()
        plain = None if writer.get_extra_info("sslcontext") else writer.get_extra_info("socket")
        if plain:
            writer.transport.max_size = READ_BYTES  # The default is 256 KiB.
        if self.connected() and not writer.is_closing():  # Otherwise its end would go unseen.
            self._read_task.cancel()
            self._reader = Receiver(self._protocol, plain)
            writer.transport.set_protocol(self._reader)
            self._read_task = self._create_reader_task()
        return reader, writer

    def send(self, request: Any, expect_response: bool = True) -> Any:
        response = super().send(request, expect_response)
        if isinstance(request, SaslAuthenticateRequest):
            return self._note_login(response, time.monotonic())
        return response

    async def _note_login(self, pending: Awaitable[Any], sent: float) -> Any:
        response = await pending
        # OAUTHBEARER refuses a token with a challenge, not an error (RFC 7628, section 3.2.2).
        # aiokafka would take that for success.
        if self._sasl_mechanism == "OAUTHBEARER" and response.sasl_auth_bytes:
            status = _STATUS.search(response.sasl_auth_bytes)
            raise TokenRefusedError(status[1].decode() if status else "it gave no reason")
        if (milliseconds := getattr(response, "session_lifetime_ms", 0)) > 0:
            self._replace_at = sent + _USED_LIFETIME * milliseconds / 1000
        return response


async def connect(
    source: KafkaConfig, tokens: Tokens | None, address: Address, request_timeout_ms: int
) -> Connection:
    """Raises KafkaError, OSError or, if a secret or a token cannot be had, ConfigError."""
    options = connection_options(source, tokens)
    if tokens:
        await tokens.token()  # A slow issuer then does not count against the broker's timeout.
    connection = Connection(*address, request_timeout_ms=request_timeout_ms, **options)
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await connection.connect()
    except (TokenRefusedError, SaslAuthenticationFailed):
        if tokens:
            tokens.refused()
        raise
    except ssl.SSLError:  # some are also ValueErrors
        raise
    except (ValueError, AssertionError) as error:  # how aiokafka reports a bad SASL exchange
        raise ConnectionError(f"the handshake failed ({type(error).__name__})") from None
    return connection


def connection_options(source: KafkaConfig, tokens: Tokens | None = None) -> dict[str, Any]:
    """The TLS and SASL settings as aiokafka's arguments.

    Raises ConfigError if a certificate or a secret cannot be read.
    """
    protocol = "SSL" if source.tls else "PLAINTEXT"
    options: dict[str, Any] = {"client_id": "vennd", "security_protocol": protocol}
    if source.tls:
        options["ssl_context"] = tls_context("kafka.tls", source.tls)
    if not (sasl := source.sasl):
        return options
    options |= {"security_protocol": f"SASL_{protocol}", "sasl_mechanism": sasl.mechanism}
    if sasl.mechanism == "OAUTHBEARER":
        return options | {"sasl_oauth_token_provider": tokens}
    password = read_secret("kafka.sasl.password", sasl.password_file, sasl.password_env)
    return options | {"sasl_plain_username": sasl.username, "sasl_plain_password": password}
