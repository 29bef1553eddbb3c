"""Reading the certificates and secrets that a source's settings point to.

`setting` is the dotted name that an error shows. No error quotes a secret.
"""

import os
import ssl
from pathlib import Path

from vennd.config.kafka import TlsConfig
from vennd.errors import ConfigError


def tls_context(setting: str, tls: bool | TlsConfig) -> ssl.SSLContext:
    """A client's context. It trusts the system's authorities unless `tls` names a `ca_file`."""
    tls = tls if isinstance(tls, TlsConfig) else TlsConfig()
    context = trusting(f"{setting}.ca_file", tls.ca_file)
    if tls.cert_file:
        # With None for a password, OpenSSL would ask for one on the terminal.
        secret = tls.key_password_file
        password = read_secret(f"{setting}.key_password", secret) if secret else ""
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, password)
        except OSError as error:
            raise ConfigError(
                f"{setting}: cannot load the client's PEM certificate {tls.cert_file} and its key "
                f"({error.strerror}): check cert_file, key_file and key_password_file"
            ) from None
    return context


def trusting(setting: str, ca_file: str | None) -> ssl.SSLContext:
    """A client's context that trusts the authorities in a PEM file, or else the system's."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise ConfigError(
            f"{setting}: {ca_file} is not a readable PEM certificate: {error.strerror}"
        ) from None
    # Python 3.13 turns on strict RFC 5280 checks, which refuse an authority made by a plain
    # `openssl req -x509` for its lack of a key usage. Other Kafka clients accept it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def read_secret(setting: str, file: str | None, env: str | None = None) -> str:
    """The secret in `file`, or else in the variable `env`.

    `setting` is their common stem: "kafka.sasl.password" for `password_file` and `password_env`.
    """
    if not file:
        if secret := os.environ.get(env or ""):
            return secret
        # The value is not quoted, in case the secret itself was written there.
        raise ConfigError(f"{setting}_env must name an environment variable that is set")
    try:
        secret = Path(file).read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{setting}_file: cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{setting}_file: {file} is not UTF-8 text") from None
    if not secret:
        raise ConfigError(f"{setting}_file: {file} is empty")
    return secret
