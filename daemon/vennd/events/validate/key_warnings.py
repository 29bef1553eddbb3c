"""Notices keys that are valid but miscount: packed, rounded, spelled two ways, or meaning "none".

Two spellings of a key may come in different messages, so this remembers keys. It looks at only a
sample, at a bounded rate, so its cost does not grow with the rate of events. A warning is never a
reason to change or refuse an event.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from vennd.events.columns import Array, Column, Indexes, take, to_list
from vennd.events.reasons import RowNotice, shown
from vennd.sketch import Sampling
from vennd.sketch.key_forms import KeyForm, formed_key
from vennd.sketch.keys import WIDEST

KINDS = ("key_packed", "key_spellings", "key_placeholder", "key_rounded", "key_exposed")

# A token bucket of keys. Each takes a few microseconds, so the rate costs about 0.2% of a core.
_BURST, _PER_SECOND = 4096, 500
_FEWEST = 64  # keys that are worth a look at a longer table
_RUN = 8  # Rows are sampled in runs, since sorting puts some spellings side by side.
_REMEMBERED = 2**14
# In ids like base64, letter case and dashes carry meaning. They show it by mixing cases oddly.
_ODD_CASE = re.compile(rb"[a-z][0-9]*[A-Z]|[0-9A-Z][A-Z][a-z]")
_ODD_SHARE = 0.05
_TELLING = 6  # characters; a shorter key may be in another part by chance

_NEVER_KEYS = {b"-", b"--", b"?", b"\\n", b"#n/a", b"<na>", b"<nil>", b"(empty)", b"(null)"}
_NEVER_KEYS |= {b"[object object]", b"00000000-0000-0000-0000-000000000000"}
_NEVER_KEYS |= {b"00:00:00:00:00:00", b"02:00:00:00:00:00"}  # phones hide their address so
# Seen once, one of these may be a real key.
_RARELY_KEYS = {b"na", b"n/a", b"nan", b"nil", b"none", b"null", b"undefined", b"unknown"}
_RARELY_KEYS |= {b"noplate", b"no plate", b"no_plate", b"noread", b"no read", b"no_read"}
_PLACEHOLDERS = _NEVER_KEYS | _RARELY_KEYS

_CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_PACKED_SIZES = (4, 6, 8, 16)
_ROUNDED = re.compile(rb"[1-9](?:[.,][0-9]{1,14})?E\+[1-9][0-9]")  # as spreadsheets write it
_WHOLE = re.compile(rb"-?[0-9]+")
_PLATE = re.compile(r"(?=.*[0-9])(?=.*[A-Z])[0-9A-Z]{4,10}|[0-9]{7,12}")
_SEPARATORS = b" -:.{}"
_ADDRESS_FORMS: tuple[KeyForm, ...] = ("ip", "uuid", "mac")
_IN_A_NEW_STORE = "under [sketch], with a new data folder"


class KeyWarnings:
    """Watches the text keys of one source. Threads may share it."""

    def __init__(self, sampling: Sampling) -> None:
        self._as_sent = sampling.key_form == "text"
        self._shown: Callable[[bytes], str] = _withheld if sampling.key_secret else shown
        self._lock, self._random = threading.Lock(), np.random.default_rng(0)
        self._allowance, self._refilled = float(_BURST), 0.0
        self._spellings: dict[bytes, bytes] = {}  # the first key that was seen, by its outline
        self._seen = self._odd = 0  # how many keys were seen, and how many mix cases oddly
        self._untrimmed: dict[bytes, bytes] = {}  # a value that may be packed, by its key
        self._placeholders: set[bytes] = set()

    def look(self, sent: Column, keys: Array, faults: Array, now: float) -> list[RowNotice]:
        """`keys` are the normalised values of `sent`. Rows that have a fault are passed over."""
        with self._lock:
            if (rows := self._sample(len(keys), now)) is None:
                return []
            rows = rows[faults[rows] == 0]
            sample = list(zip(rows.tolist(), keys[rows].tolist(), strict=True))
            found = [*self._placeholder(sample)]
            if self._as_sent:
                found += self._packed(sample, to_list(take(sent, rows)))
                found += [*self._rounded(sample), *self._two_spellings(sample)]
            return found

    def _sample(self, count: int, now: float) -> Indexes | None:
        """A long table takes only half of the allowance, so that a short one is seen whole."""
        earned = max(now - self._refilled, 0) * _PER_SECOND
        self._allowance, self._refilled = min(self._allowance + earned, _BURST), now
        size = min(count, max(int(self._allowance / 2), min(count, _FEWEST)))
        if self._allowance < (size if count <= _FEWEST else 4 * _FEWEST):
            return None
        self._allowance -= max(size, _RUN)  # a look has a cost of its own
        if size == count:
            return np.arange(count)
        starts = self._random.integers(count - _RUN + 1, size=size // _RUN)
        return np.unique(starts[:, None] + np.arange(_RUN))

    def _placeholder(self, sample: list[tuple[int, bytes]]) -> Iterator[RowNotice]:
        for row, key in sample:
            if (word := key.lower()) not in _PLACEHOLDERS:
                continue
            if word in _NEVER_KEYS or word in self._placeholders:
                detail = (
                    f"the key {shown(key)} was counted like any other; if it means that there is "
                    "no key, send null, or list it in the source's `missing` (--missing for a file)"
                )
                yield RowNotice("key_placeholder", detail, row)
                return
            self._placeholders.add(word)

    def _packed(self, sample: list[tuple[int, bytes]], sent: list[Any]) -> Iterator[RowNotice]:
        if len(self._untrimmed) > _REMEMBERED:
            self._untrimmed.clear()
        for (row, key), value in zip(sample, sent, strict=True):
            if type(value) is not bytes or not (len(value) in _PACKED_SIZES or b"\0" in value):
                continue
            other = value
            if key != value and key != value.strip(b" "):
                other = self._untrimmed.setdefault(key, value)
            if _CONTROL.search(value) or (other != value and len(other) == len(value)):
                form = {4: '"ip"', 16: '"ip" or "uuid"'}.get(len(value), '"mac"')
                detail = (
                    f"the key {self._shown(value)} looks like packed bytes, but was read as text "
                    "and trimmed, which merges different keys; send it as text, or set "
                    f"key_form = {form} {_IN_A_NEW_STORE}"
                )
                yield RowNotice("key_packed", detail, row)
                return

    def _rounded(self, sample: list[tuple[int, bytes]]) -> Iterator[RowNotice]:
        for row, key in sample:
            if b"E+" in key and _ROUNDED.fullmatch(key):
                detail = (
                    f"the key {self._shown(key)} is a long number that a spreadsheet rounded, "
                    "which merged different keys; export the column again as text, from its source"
                )
                yield RowNotice("key_rounded", detail, row)
                return

    def _two_spellings(self, sample: list[tuple[int, bytes]]) -> Iterator[RowNotice]:
        if len(self._spellings) > _REMEMBERED:
            self._spellings, self._seen, self._odd = {}, self._seen // 2, self._odd // 2
        known, pairs = self._spellings, []
        for row, key in sample:
            if len(key) > WIDEST:
                continue
            if not (key.isupper() or key.islower() or key.isdigit()) and _ODD_CASE.search(key):
                self._odd += 1
            if (first := known.setdefault(_outline(key), key)) != key:
                pairs.append((row, first, key))
        self._seen += len(sample)
        opaque = self._odd > _ODD_SHARE * self._seen
        for row, first, key in pairs[:_FEWEST]:
            if remedy := _remedy(first.decode(), key.decode(), opaque):
                both = f"{self._shown(first)} and {self._shown(key)}"
                detail = f"{both} look like two spellings of one key, but count as two; {remedy}"
                yield RowNotice("key_spellings", detail, row)
                return


def exposed(spellings: set[str], parts: dict[str, object], row: int) -> Iterator[RowNotice]:
    """For one event under a secret, notices its key in another part, which is stored as sent."""
    long = [spelling for spelling in spellings if len(spelling) >= _TELLING]
    for part, value in parts.items():
        if any(spelling in str(value) for spelling in long):
            detail = (
                f"an event's key is also in {part}, which is stored as it was sent; "
                "key_secret_file hides only the key, so leave it out there"
            )
            yield RowNotice("key_exposed", detail, row)
            return


def _withheld(_: bytes) -> str:
    return "(withheld)"


def _outline(key: bytes) -> bytes:
    """A cheap text that the spellings of one key share. Different keys may share it too."""
    key = key.lower() if key.isascii() else key.decode().lower().encode()
    if b":" in key:
        key = key.removeprefix(b"::ffff:")
        if b"::" in key or key.count(b":") == 7:  # IPv6 may leave out zeros
            return key.translate(None, b":0")
    if key.endswith(b".0") and _WHOLE.fullmatch(key[:-2]):
        key = key[:-2]
    return key.translate(None, _SEPARATORS)


def _remedy(first: str, second: str, opaque: bool) -> str | None:
    """What makes two keys with one outline the same, or None if they may well be different."""
    short, long = sorted((first, second), key=len)
    if long == f"{short}.0" and _WHOLE.fullmatch(short.encode()):
        return f'send whole numbers without .0, or set key_type = "integer" {_IN_A_NEW_STORE}'
    for form in _ADDRESS_FORMS:
        if _same(first, second, form) and not long.isalnum():  # bare hex digits may be any id
            return f'set key_form = "{form}" {_IN_A_NEW_STORE}'
    letters, by_case = sum(map(str.isalpha, first)), first.lower() == second.lower()
    if opaque or _ODD_CASE.search(f"{first} {second}".encode()) or (by_case and letters < 2):
        return None
    spaced = [text.upper().replace("-", " ") for text in (short, long)]
    alike = spaced[0] in (spaced[1], spaced[1].replace(" ", "")) and long[0].isalnum()
    if alike and _PLATE.fullmatch(spaced[1].replace(" ", "")):
        return f'set key_form = "plate" {_IN_A_NEW_STORE}'
    if by_case and letters >= 3:
        return f'send one letter case, or for plates set key_form = "plate" {_IN_A_NEW_STORE}'
    return None


def _same(first: str, second: str, form: KeyForm) -> bool:
    with suppress(ValueError):
        return formed_key(first, form) == formed_key(second, form)
    return False
