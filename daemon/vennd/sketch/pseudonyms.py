"""`key_secret_file`: the keyed hash that replaces each key (docs/formats.md)."""

import hashlib
import hmac

import numpy as np

from vennd.sketch.keys import Keys

SIZE = 8  # bytes of a pseudonym. It is a bit longer than a key's hash, so it adds few collisions.

_BLOCK = 64  # of SHA-256
_CHECKED = b"\xffvennd"  # This is not UTF-8, so no key has the check as its pseudonym.


class KeySecret:
    """Turns keys into pseudonyms. `check` tells one secret from another, and may be shown."""

    def __init__(self, secret: bytes) -> None:
        self.check = hmac.digest(secret, _CHECKED, "sha256")[:SIZE].hex()
        # HMAC's two states, by RFC 2104. Copying them takes half the time of `hmac.digest`.
        block = hashlib.sha256(secret).digest() if len(secret) > _BLOCK else secret
        self._inner, self._outer = (
            hashlib.sha256(bytes(byte ^ pad for byte in block.ljust(_BLOCK, b"\0")))
            for pad in (0x36, 0x5C)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeySecret) and other.check == self.check

    def __hash__(self) -> int:
        return hash(self.check)

    def __repr__(self) -> str:
        return f"<secret {self.check}>"

    def pseudonyms(self, keys: Keys) -> Keys:
        """For normalised keys: 16 hex digits for each text, or an integer for each integer."""
        if keys.dtype.kind == "i":
            digests = b"".join([self._digest(b"%d" % key) for key in keys.tolist()])
            return np.frombuffer(digests, ">i8").astype(np.int64)
        digests = b"".join(map(self._digest, keys.tolist()))
        return np.frombuffer(digests.hex().encode(), f"S{2 * SIZE}")

    def _digest(self, key: bytes) -> bytes:
        inner, outer = self._inner.copy(), self._outer.copy()
        inner.update(key)
        outer.update(inner.digest())
        return outer.digest()[:SIZE]
