"""The base class of every section, and the types of settings that have units."""

import msgspec


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A TOML table. Its `__post_init__` may raise ValueError to refuse a combination."""


class Duration(float):
    """Seconds, written like "10s"."""


class Size(int):
    """Bytes, written like "512MiB" or as a number."""
