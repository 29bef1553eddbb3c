"""Validates each part of a table's events, and builds a batch from the valid ones."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.config import Config
from vennd.config.time_format import EPOCH
from vennd.events.batch import Batch
from vennd.events.columns import (
    NO_ROWS,
    Array,
    Coded,
    Column,
    Indexes,
    characters,
    factorise,
    holds_lists,
    spread,
    take,
    to_list,
    value_at,
)
from vennd.events.mapping import Table, flatten
from vennd.events.reasons import Faults, RowNotice
from vennd.events.validate import rules, scalars
from vennd.events.validate.attributes import SparseColumn, dense, read_attributes
from vennd.events.validate.key_warnings import KeyWarnings, exposed
from vennd.events.validate.keys import key_rules
from vennd.events.validate.times import epoch_warnings
from vennd.events.validate.times.patterns import formatted_times
from vennd.events.validate.times.stamps import (
    NO_TIME,
    instant,
    is_number,
    plain_instants,
    split_stamps,
)
from vennd.grid import EARLIEST, LATEST
from vennd.sketch import Entries, Keys, hash_keys, repeated
from vennd.units import format_span

_UNDATED = (
    "the event has no time, and its message was retained by the broker, so its arrival does not "
    "date it; send a time in the message"
)


class Memberships(NamedTuple):
    """Which events feed which sets: row `rows[i]` of the table feeds the set `names[sets[i]]`.

    `rows` is None if each event names one set, so that entry i belongs to row i.
    """

    names: Keys
    sets: Indexes
    rows: Indexes | None


@dataclass(frozen=True, slots=True, eq=False)
class CheckedTable:
    """A table's normalised columns. The values in a row that has a fault are arbitrary."""

    faults: Faults
    keys: Keys | None
    hashes: NDArray[np.uint64]
    memberships: Memberships
    weights: NDArray[np.float64]
    seconds: NDArray[np.int64]
    times: NDArray[np.uint32] | None
    cells: list[SparseColumn]
    notices: list[RowNotice] = field(default_factory=list)

    def valid_memberships(self) -> tuple[Indexes, Indexes | None]:
        """`sets` and `rows` of the memberships, less those of rows with a fault."""
        _, sets, rows = self.memberships
        if self.faults.kinds:
            valid = self.faults.codes == 0
            kept = np.flatnonzero(valid if rows is None else valid[rows])
            sets, rows = sets[kept], kept if rows is None else rows[kept]
        return sets, rows

    def batch(self) -> Batch:
        names, (sets, rows) = self.memberships.names, self.valid_memberships()
        attrs = dense(self.cells, len(self.hashes))
        entries = Entries(self.hashes, self.weights, self.keys, attrs, self.times)
        if rows is None:
            return Batch(names, sets, self.seconds, entries)
        one_time = self.seconds.strides == (0,)
        seconds = spread(self.seconds[:1] if one_time else self.seconds, rows)
        continues = None if self.memberships.rows is None else np.diff(rows, prepend=-1) == 0
        return Batch(names, sets, seconds, entries.take(rows), continues)


class Validator:
    """Checks in a fixed order: key, set, weight, time, attributes."""

    def __init__(self, config: Config, time_format: str | None = None) -> None:
        self._config, self._time_format = config, time_format
        self._grid = config.grid
        limits = config.limits
        self._name_rule = partial(scalars.sized_text, setting="name_size", limit=limits.name_size)
        self._sampling = config.sampling
        self._key_rule, self._key_shortcut = key_rules(self._sampling, limits.key_size)
        self._key_warnings = KeyWarnings(self._sampling)

    def check(self, table: Table, now: float, defaults: NDArray[np.int64]) -> CheckedTable:
        """`defaults` has the stamp (see stamps.py) of each event that names none."""
        faults = Faults(len(table))
        keys, stored, hashes = self._keys(table.key, faults)
        memberships, weights = self._sets(table.set, faults), _weights(table.weight, faults)
        seconds, times = self._times(table.time, now, defaults, faults)
        cells = read_attributes(table.attrs, self._config.limits, faults)
        notices = []
        if self._sampling.key_type == "text":
            notices = self._key_warnings.look(table.key, keys, faults.codes, now)
        if self._sampling.key_secret:
            for row in np.flatnonzero(faults.codes == 0)[:1].tolist():
                spellings = _texts([value_at(table.key, row), value_at(keys, row)])
                notices += exposed(spellings, _other_parts(memberships, cells, row), row)
        if _extremes(seconds)[0] < epoch_warnings.END:
            rows = np.flatnonzero(epoch_warnings.in_1970(seconds) & (faults.codes == 0))
            for row in rows[:1].tolist():
                detail = self._in_1970(table.time, seconds, times, now, row)
                notices.append(RowNotice(epoch_warnings.KIND, detail, row))
        kept = stored if self._sampling.keep_keys else None
        return CheckedTable(
            faults, kept, hashes, memberships, weights, seconds, times, cells, notices
        )

    def _keys(self, column: Column, faults: Faults) -> tuple[Keys, Keys, NDArray[np.uint64]]:
        """The normalised keys, the same or their pseudonyms, and the hashes of those."""
        sent = column.values if isinstance(column, Coded) else column
        keys, refused = rules.apply(sent, self._key_rule, self._key_shortcut)
        secret = self._sampling.key_secret
        stored = secret.pseudonyms(keys) if secret else keys
        hashes = hash_keys(stored, self._sampling.hash_seed)
        if keys.dtype.kind == "i":
            empty = refused[
                np.fromiter(map(scalars.is_blank, to_list(take(sent, refused))), np.bool_)
            ]
        else:
            empty = _empty(keys, refused)
        keys = _unpadded(keys)
        if isinstance(column, Coded):
            empty, refused = rules.rows_with(column, empty), rules.rows_with(column, refused)
            keys, hashes = keys[column.codes], hashes[column.codes]
            stored = stored[column.codes] if secret else keys
        faults.add("no_key", empty, lambda _: "the key is absent, null or empty")
        faults.add("bad_key", refused, rules.complaints("key", self._key_rule, column))
        return keys, stored if secret else keys, hashes

    def _sets(self, column: Column, faults: Faults) -> Memberships:
        coded, rows = _one_name_a_row(self._short_lists(factorise(column), faults))
        shortcut = partial(scalars.plain_texts, limit=self._config.limits.name_size)
        names, refused = rules.apply(coded.values, self._name_rule, shortcut)
        unnamed = rules.rows_with(coded, _empty(names, refused))
        bad = rules.rows_with(coded, refused)
        sets, owners = coded.codes, bad if rows is None else rows[bad]

        def complaint(row: int) -> str:
            sent = value_at(coded, int(bad[np.searchsorted(owners, row)]))
            return rules.complaint("set", self._name_rule, sent)

        faults.add("bad_set", owners, complaint)
        if rows is not None:
            sets, rows = np.delete(sets, unnamed), np.delete(rows, unnamed)
            unnamed = np.flatnonzero(np.bincount(rows, minlength=len(column)) == 0)
        faults.add("no_set", unnamed, lambda _: "the set is absent, null or empty")
        return Memberships(names, sets, rows)

    def _short_lists(self, column: Coded, faults: Faults) -> Coded:
        """Rejects events that name too many sets, and replaces their lists with null, unread."""
        most, sent = self._config.limits.event_sets, column.values
        if not holds_lists(sent):
            return column
        sizes = np.array([len(value) if type(value) is list else 1 for value in sent])
        faults.add(
            "too_many_sets",
            rules.rows_with(column, np.flatnonzero(sizes > most)),
            lambda row: f"{sizes[column.codes[row]]:,} is more than limits.event_sets ({most:,})",
        )
        kept = [None if size > most else v for v, size in zip(sent, sizes.tolist(), strict=True)]
        return Coded(kept, column.codes)

    def _times(
        self, column: Column, now: float, defaults: NDArray[np.int64], faults: Faults
    ) -> tuple[NDArray[np.int64], NDArray[np.uint32] | None]:
        settings = self._config.time
        stamps = defaults if _all_null(column) else self._stamps(column, defaults, faults)
        seconds, times = split_stamps(stamps)
        first, last = _extremes(seconds)
        if first < EARLIEST:  # Only an event of an `UNDATED` message is left with no time.
            faults.add("bad_time", np.flatnonzero(stamps == NO_TIME), lambda _: _UNDATED)

        def when(row: int) -> str:
            return f"time {np.datetime64(int(seconds[row]), 's')}Z"

        def too_old(row: int) -> str:
            kept = f"is older than time.retention ({format_span(settings.retention or 0)})"
            if epoch_warnings.in_1970(seconds[row]):
                return f"{self._in_1970(column, seconds, times, now, row)}; it {kept}"
            return f"{when(row)} {kept}"

        oldest = max(settings.cutoff(now), EARLIEST)
        if first < oldest:
            faults.add("too_old", np.flatnonzero(seconds < oldest), too_old)
        newest = min(now + settings.max_future, LATEST - 1)
        if last > newest:
            ahead = f"is further ahead than time.max_future ({format_span(settings.max_future)})"
            faults.add("too_new", np.flatnonzero(seconds > newest), lambda r: f"{when(r)} {ahead}")
        return seconds, times

    def _in_1970(
        self, sent: Column, seconds: Array, times: Array | None, now: float, row: int
    ) -> str:
        value, past = value_at(sent, row), 0 if times is None else max(int(times[row]) - 1, 0)
        return epoch_warnings.explain(
            "the Kafka record's time" if scalars.is_blank(value) else "the time",
            int(seconds[row]) * 1000 + past,
            now,
            counted=is_number(value) and self._time_format in (None, EPOCH),
        )

    def _stamps(self, column: Column, defaults: Array, faults: Faults) -> Array:
        column, unfit, complaint = formatted_times(column, self._time_format)
        faults.add("bad_time", unfit, complaint)
        rule = partial(instant, grid=self._grid)
        stamps, refused = rules.apply(column, rule, partial(plain_instants, grid=self._grid))
        faults.add("bad_time", refused, rules.complaints("time", rule, column))
        first, last = _extremes(stamps)
        if first != NO_TIME:
            return stamps
        return defaults if last == NO_TIME else np.where(stamps == NO_TIME, defaults, stamps)


def _texts(values: list[object]) -> set[str]:
    return {
        (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values
    }


def _other_parts(
    memberships: Memberships, cells: list[SparseColumn], row: int
) -> dict[str, object]:
    """One event's sets and attributes, by how a message names them."""
    names, sets, rows = memberships
    own = sets[row : row + 1] if rows is None else sets[rows == row]
    parts: dict[str, object] = {"the name of its set": b" ".join(names[own].tolist()).decode()}
    for name, held, attribute in cells:
        for code in (
            attribute.codes[row : row + 1] if held is None else attribute.codes[held == row]
        ):
            if code:
                parts[f"its attribute {name!r:.60}"] = attribute.values[code - 1]
    return parts


def _unpadded(keys: Keys) -> Keys:
    """Converts a column that is mostly padding to shared bytes objects, if that saves memory.

    A fixed-width column pads every key to the longest, so a few long keys can multiply its size.
    """
    if keys.dtype.kind != "S" or keys.nbytes < 2**18 or keys.itemsize <= 16:
        return keys
    if np.count_nonzero(characters(keys)) > keys.nbytes // 8:
        return keys
    distinct = factorise(keys)
    if len(distinct.values) > len(keys) // 2:
        return keys
    return np.array(distinct.values, object)[distinct.codes]


def _extremes(values: Array) -> tuple[Any, Any]:
    return (values[0], values[0]) if values.strides == (0,) else (values.min(), values.max())


def _all_null(column: Column) -> bool:
    """Whether it is plain, without applying a rule, that no event has a value."""
    values = column.values if isinstance(column, Coded) else column
    return isinstance(values, list) and values[0] is None and values.count(None) == len(values)


def _empty(column: Array, refused: Indexes) -> Indexes:
    """The rows that were sent empty, as opposed to those left empty because they were refused."""
    if column.dtype.kind == "S" and characters(column)[:, 0].all():
        return NO_ROWS
    empty = column == b""
    empty[refused] = False
    return np.flatnonzero(empty)


def _one_name_a_row(column: Coded) -> tuple[Coded, Indexes | None]:
    """Flattens lists of sets. Also gives the row of each name, or None if there were no lists."""
    if not holds_lists(column.values):
        return column, None
    groups = [value if type(value) is list else [value] for value in column.values]
    sizes = np.fromiter(map(len, groups), np.intp, len(groups))
    names = factorise(flatten(groups, sizes)[1] or [None])
    counts = sizes[column.codes]
    rows = np.repeat(np.arange(len(column)), counts)
    shifts = np.cumsum(sizes)[column.codes] - np.cumsum(counts)
    return Coded(names.values, names.codes[np.arange(len(rows)) + shifts[rows]]), rows


def _weights(column: Column, faults: Faults) -> NDArray[np.float64]:
    if _all_null(column):
        return repeated(scalars.weight(None), len(column))
    weights, refused = rules.apply(column, scalars.weight, scalars.plain_weights)
    faults.add("bad_weight", refused, rules.complaints("weight", scalars.weight, column))
    least, most = _extremes(
        np.delete(weights, refused) if 0 < len(refused) < len(column) else weights
    )
    return repeated(least, len(weights)) if least == most else weights
