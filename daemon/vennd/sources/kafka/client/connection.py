"""Connecting to one broker, with TLS and SASL. Secrets are read anew for each connection.

A broker with `connections.max.reauth.ms` closes a connection that sends a request after its SASL
session has expired, and aiokafka ignores the session's lifetime. A connection that is `expiring`
is therefore replaced before its next request.
"""

import asyncio
import math
import os
import ssl
import time
from collections.abc import Awaitable
from pathlib import Path
from typing import Any

from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.admin import SaslAuthenticateRequest

from vennd.config.kafka import KafkaConfig, SaslConfig, TlsConfig
from vennd.errors import ConfigError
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
        tls = source.tls if isinstance(source.tls, TlsConfig) else TlsConfig()
        options["ssl_context"] = _tls_context(tls)
    if source.sasl:
        options |= {
            "security_protocol": f"SASL_{protocol}",
            "sasl_mechanism": source.sasl.mechanism,
            "sasl_plain_username": source.sasl.username,
            "sasl_plain_password": _password(source.sasl),
        }
    return options


def _tls_context(tls: TlsConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
    except OSError as error:
        raise ConfigError(
            f"kafka.tls.ca_file: {tls.ca_file} is not a readable PEM certificate: {error.strerror}"
        ) from None
    # Python 3.13 turns on strict RFC 5280 checks, which refuse an authority made by a plain
    # `openssl req -x509` for its lack of a key usage. Other Kafka clients accept it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if tls.cert_file:
        # With None for a password, OpenSSL would ask for one on the terminal.
        secret = tls.key_password_file
        password = _secret("kafka.tls.key_password_file", secret) if secret else ""
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, password)
        except OSError as error:
            raise ConfigError(
                f"kafka.tls: cannot load the client's PEM certificate {tls.cert_file} and its key "
                f"({error.strerror}): check cert_file, key_file and key_password_file"
            ) from None
    return context


def _password(sasl: SaslConfig) -> str:
    if sasl.password_file:
        return _secret("kafka.sasl.password_file", sasl.password_file)
    if password := os.environ.get(sasl.password_env or ""):
        return password
    # The setting is not quoted, in case the password itself was written there.
    raise ConfigError("kafka.sasl.password_env must name an environment variable that is set")


def _secret(setting: str, path: str) -> str:
    try:
        secret = Path(path).read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{setting}: cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{setting}: {path} is not UTF-8 text") from None
    if not secret:
        raise ConfigError(f"{setting}: {path} is empty")
    return secret
