"""Connecting to one broker, with TLS and SASL. Secrets are read anew for each connection.

A broker with `connections.max.reauth.ms` closes a connection that sends a request after its SASL
session has expired, and aiokafka ignores the session's lifetime. A connection that is `expiring`
is therefore replaced before its next request.
"""

import asyncio
import math
import ssl
import time
from collections.abc import Awaitable
from typing import Any

from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.admin import SaslAuthenticateRequest

from vennd.config.kafka import KafkaConfig
from vennd.sources.credentials import read_secret, tls_context
from vennd.sources.kafka.client.metadata import Address

CONNECT_TIMEOUT = 10.0

_USED_LIFETIME = 0.5  # The rest of a session is the margin for a request that is slow to arrive.


class Connection(AIOKafkaConnection):  # type: ignore[misc]
    _replace_at = math.inf

    @property
    def expiring(self) -> bool:
        """Whether the SASL session is half over, and no response is awaited."""
        return time.monotonic() >= self._replace_at and not self._requests

    def send(self, request: Any, expect_response: bool = True) -> Any:
        response = super().send(request, expect_response)
        if isinstance(request, SaslAuthenticateRequest):
            return self._note_lifetime(response, time.monotonic())
        return response

    async def _note_lifetime(self, pending: Awaitable[Any], sent: float) -> Any:
        response = await pending
        if (milliseconds := getattr(response, "session_lifetime_ms", 0)) > 0:
            self._replace_at = sent + _USED_LIFETIME * milliseconds / 1000
        return response


async def connect(source: KafkaConfig, address: Address, request_timeout_ms: int) -> Connection:
    """Raises KafkaError, OSError or, if a secret cannot be read, ConfigError."""
    options = connection_options(source)
    connection = Connection(*address, request_timeout_ms=request_timeout_ms, **options)
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await connection.connect()
    except ssl.SSLError:  # some are also ValueErrors
        raise
    except (ValueError, AssertionError) as error:  # how aiokafka reports a bad SASL exchange
        raise ConnectionError(f"the handshake failed ({type(error).__name__})") from None
    return connection


def connection_options(source: KafkaConfig) -> dict[str, Any]:
    """The TLS and SASL settings as aiokafka's arguments.

    Raises ConfigError if a certificate or a secret cannot be read.
    """
    protocol = "SSL" if source.tls else "PLAINTEXT"
    options: dict[str, Any] = {"client_id": "vennd", "security_protocol": protocol}
    if source.tls:
        options["ssl_context"] = tls_context("kafka.tls", source.tls)
    if sasl := source.sasl:
        password = read_secret("kafka.sasl.password", sasl.password_file, sasl.password_env)
        options |= {
            "security_protocol": f"SASL_{protocol}",
            "sasl_mechanism": sasl.mechanism,
            "sasl_plain_username": sasl.username,
            "sasl_plain_password": password,
        }
    return options
