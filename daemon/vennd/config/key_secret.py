"""Reads `key_secret_file`."""

import codecs
from pathlib import Path

from vennd.errors import ConfigError
from vennd.sketch.pseudonyms import KeySecret

_SHORTEST, _LONGEST = 16, 4096  # bytes


def read_key_secret(path: str) -> KeySecret:
    """White space around the secret is ignored, so that an editor's last newline changes no key."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_LONGEST + 1)
    except (OSError, ValueError, RuntimeError) as error:
        # The setting is not quoted, in case the secret itself was written there.
        cause = getattr(error, "strerror", "it is not a path")
        raise ConfigError(f"cannot read the file that key_secret_file names: {cause}") from None
    secret = data.removeprefix(codecs.BOM_UTF8).strip()
    if len(secret) < _SHORTEST or len(data) > _LONGEST:
        raise ConfigError(
            f"key_secret_file: {path} must hold {_SHORTEST} to {_LONGEST} bytes; "
            "make a secret with `openssl rand -hex 32`"
        )
    return KeySecret(secret)
