"""Columns of keys.

A column is one of three NumPy arrays: int64; fixed-width bytes ("S"), for UTF-8 keys of at
most `WIDEST` bytes that do not end in NUL; or objects (bytes, int, or None where the key was
not kept). The first two are the fast forms, and any column may be given as objects.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Keys: TypeAlias = NDArray[Any]

WIDEST = 64


def key_column(keys: Sequence[bytes | int | None]) -> Keys:
    """The fastest column that holds these normalised keys."""
    if all(isinstance(key, bytes) and len(key) <= WIDEST and key[-1] for key in keys):
        return np.array(keys, dtype="S")
    if all(isinstance(key, int) for key in keys):
        return np.array(keys, dtype=np.int64)
    return np.array(keys, dtype=object)


def is_kept(keys: Keys) -> NDArray[np.bool_]:
    """Which entries have their key."""
    if keys.dtype.kind != "O":
        return np.ones(len(keys), np.bool_)
    return np.fromiter((key is not None for key in keys), np.bool_, len(keys))
