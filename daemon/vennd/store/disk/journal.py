"""The journal: entries that are durable, but not yet merged into their panes' rows.

A checkpoint appends one *run* for all panes together. A run is sorted by set name and cut into
*blocks*, each a row of the table `journal`, so a pane's entries are in one block of each run. Only
the blocks' directories are kept in memory, and only they are read at start-up.

Every pane in the journal has a row in `panes`. The transaction that merges a pane's entries into
that row, or deletes the row, marks them *obsolete* in each block that has some, so they are never
read again. A block is deleted once all of it is obsolete. Otherwise it never changes: combining
runs or erasing entries makes new blocks, with new ids.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.grid import Pane
from vennd.store.disk.blocks import Encoded, decode_panes, pane_sizes
from vennd.store.disk.rows import JOURNAL, Row
from vennd.store.disk.schema import Catalogue, checksum, damage, hash_of
from vennd.store.stage.slots import Slots

ABSENT = -1  # in place of a pane's number

# For each pane: the bytes of its entries in the journal, the bytes of its row or 0 if they have not
# been looked up, its period, and the monotonic time of its last new entries or 0 if unknown.
_TALLY = np.dtype([("pending", "i8"), ("stored", "i8"), ("period", "i8"), ("updated", "f8")])

_LOAD = """
SELECT id, run, checksum, data, details_checksum, length(details), marks
FROM journal LEFT JOIN obsolete USING (id) ORDER BY id
"""


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """A block's directory. `numbers` has each pane's number, or ABSENT if it is obsolete here."""

    id: int
    run: int
    checksum: int
    nbytes: int
    names: tuple[str, str]  # the least and the greatest
    periods: tuple[int, int]
    numbers: Slots
    sizes: NDArray[np.int32]
    live_bytes: int
    marks: bytes = b""  # a bit for each pane that is obsolete, or nothing if none is

    @property
    def address(self) -> Pane:
        """What to ask a `PaneReader` for."""
        return Pane(JOURNAL, self.id)

    @property
    def seal(self) -> int:
        """Its part of the catalogue's `journal_checksum`."""
        return self.checksum ^ checksum(str(self.run), self.id, self.marks)

    def without(self, obsolete: NDArray[np.bool_]) -> "Block":
        numbers = np.where(obsolete, ABSENT, self.numbers)
        live_bytes, marks = self.sizes[numbers >= 0].sum(), np.packbits(numbers < 0).tobytes()
        return replace(self, numbers=numbers, live_bytes=int(live_bytes), marks=marks)


class Index(NamedTuple):
    """The journal at one commit, for any thread. Numbers in use are below `size`.

    Only the first `length` panes of `numbers` are of this commit. No block here has a later one.
    """

    blocks: Mapping[int, Block]
    numbers: Mapping[Pane, int]
    length: int
    size: int

    @property
    def nbytes(self) -> int:
        """In the file, with what is obsolete."""
        return sum(block.nbytes for block in self.blocks.values())

    def panes(self) -> set[Pane]:
        # list() is atomic, whereas a loop would fail if the writer added a pane.
        return set(list(self.numbers)[: self.length])

    def numbers_of(self, panes: Collection[Pane]) -> Slots:
        numbers = np.fromiter(map(self.numbers.get, panes, repeat(ABSENT)), np.int32, len(panes))
        numbers[numbers >= self.size] = ABSENT
        return numbers

    def find(
        self, panes: Sequence[Pane], hidden: Collection[Pane] = ()
    ) -> Iterator[tuple[Block, Slots]]:
        """The blocks that have entries of these panes, unless they are `hidden`.

        With each block comes, for each pane in its directory, an index in `panes` or ABSENT.
        """
        if not self.blocks:
            return
        numbers = self.numbers_of(panes)
        if hidden:
            numbers[[at for at, pane in enumerate(panes) if pane in hidden]] = ABSENT
        if not (numbers >= 0).any():
            return
        places = np.full(self.size + 1, ABSENT, np.int32)
        places[numbers] = np.arange(len(panes))
        places[ABSENT] = ABSENT
        names = list(map(itemgetter(0), panes))
        least, greatest = min(names), max(names)
        for block in self.blocks.values():
            overlaps = block.names[0] <= greatest and least <= block.names[1]
            if overlaps and (found := places.take(block.numbers)).max() >= 0:
                yield block, found

    def panes_of(self, block: Block) -> list[Pane]:
        """The panes that are not obsolete in a block. It takes time for every pane."""
        numbers = set(block.numbers.tolist())
        return [pane for pane, number in list(self.numbers.items()) if number in numbers]


class Journal:
    """The journal as of the last commit. Other threads than the writer's use only `index`.

    Each pane that has entries has a number, which indexes `panes` and `tallies`.
    `unerased` has the ids of the blocks that may hold obsolete entries of deleted panes.
    """

    def __init__(self, connection: sqlite3.Connection, path: Path, catalogue: Catalogue) -> None:
        self.panes: list[Pane] = []
        self.tallies = np.zeros(0, _TALLY)
        self._numbers: dict[Pane, int] = {}
        self._free: list[int] = []
        blocks, found = {}, 0
        for block_id, run, *columns, size, marks in connection.execute(_LOAD):
            row = Row(*columns)
            directory = row.verified(Pane(JOURNAL, block_id), details=False)
            if directory is None or not isinstance(marks, bytes | None):
                raise damage(path, "the checksum of a block of its journal fails")
            block = _new_block(block_id, run, row, size or 0, decode_panes(directory))
            found ^= replace(block.block, marks=marks or b"").seal
            if marks:
                bits = np.unpackbits(np.frombuffer(marks, np.uint8), count=len(block.panes))
                block = block._replace(block=block.block.without(bits.view(np.bool_)))
            blocks[block_id] = self._numbered(block)
        if found != catalogue.journal_checksum:
            raise damage(path, "the checksum of its journal fails")
        self.index = Index(blocks, self._numbers, len(self._numbers), len(self.panes))
        marked = (block.id for block in blocks.values() if block.marks)
        self.unerased = set(marked if catalogue.unscrubbed else ())

    def runs(self) -> list[list[Block]]:
        runs = defaultdict(list)
        for block in self.index.blocks.values():
            runs[block.run].append(block)
        return list(runs.values())

    def panes_in(self, blocks: Iterable[Block]) -> list[Pane]:
        """The panes that are not obsolete in these blocks, in order of name."""
        numbers = np.unique(np.concatenate([[ABSENT], *(block.numbers for block in blocks)]))
        return sorted(map(self.panes.__getitem__, numbers[1:].tolist()), key=itemgetter(0))

    def apply(self, change: "JournalChange", deleted: Collection[Pane]) -> None:
        """Takes in a change that has been committed, with the panes that it deleted."""
        if change.replaced or change.added:
            blocks, pending = dict(self.index.blocks), self.tallies["pending"]
            before = pending > 0
            for block_id, after in change.replaced.items():
                old = blocks[block_id]
                gone = old.numbers != (ABSENT if after is None else after.numbers)
                pending[old.numbers[gone]] -= old.sizes[gone]
                if after is None:
                    del blocks[block_id]
                else:
                    blocks[block_id] = after
            blocks.update((new.block.id, self._numbered(new)) for new in change.added)
            self._forget(np.flatnonzero(before & (self.tallies["pending"][: len(before)] == 0)))
            self.index = Index(blocks, self._numbers, len(self._numbers), len(self.panes))
            self.unerased.intersection_update(blocks)
        if deleted:
            first, last = min(map(itemgetter(1), deleted)), max(map(itemgetter(1), deleted))
            self.unerased.update(
                block.id
                for block in self.index.blocks.values()
                if block.marks and block.periods[0] <= last and first <= block.periods[1]
            )

    def _numbered(self, new: "_NewBlock") -> Block:
        """Numbers the panes that are not obsolete in a block, and adds their bytes to the tally."""
        live = new.block.numbers >= 0
        numbers = np.fromiter(map(self._numbers.get, new.panes, repeat(ABSENT)), np.int32)
        for at in np.flatnonzero(live & (numbers < 0)).tolist():
            numbers[at] = self._add(new.panes[at])
        self.tallies["pending"][numbers[live]] += new.block.sizes[live]
        numbers[~live] = ABSENT
        return replace(new.block, numbers=numbers)

    def _add(self, pane: Pane) -> int:
        if not self._free:
            more = max(len(self.panes), 64)
            self._free = list(range(len(self.panes), len(self.panes) + more))[::-1]
            self.panes += [Pane(JOURNAL, 0)] * more
            self.tallies = np.append(self.tallies, np.zeros(more, _TALLY))
        number = self._numbers[pane] = self._free.pop()
        self.panes[number], self.tallies[number] = pane, (0, 0, pane.period, 0)
        return number

    def _forget(self, numbers: NDArray[np.intp]) -> None:
        if len(numbers):
            self._numbers = self._numbers.copy()  # open views keep the old one
            for number in numbers.tolist():
                del self._numbers[self.panes[number]]
                self._free.append(number)


class _NewBlock(NamedTuple):
    """A block whose panes have no numbers yet. It has 0 for each one that is not obsolete."""

    block: Block
    panes: list[Pane]


def _new_block(block_id: int, run: int, row: Row, size: int, panes: list[Pane]) -> _NewBlock:
    sizes = pane_sizes(row.data, size).astype(np.int32)
    periods = list(map(itemgetter(1), panes))
    ranges = (panes[0].name, panes[-1].name), (min(periods), max(periods))
    numbers, nbytes = np.zeros(len(panes), np.int32), len(row.data) + size
    block = Block(block_id, run, row.checksum, nbytes, *ranges, numbers, sizes, int(sizes.sum()))
    return _NewBlock(block, panes)


class JournalChange:
    """One transaction's changes to the journal. It keeps `catalogue` up to date with them.

    `replaced` has each earlier block that changed, as it will be, or None if it is deleted.
    """

    def __init__(
        self,
        index: Index,
        connection: sqlite3.Connection,
        catalogue: Catalogue,
        on_append: Callable[[Pane, Row], None],
    ) -> None:
        self._index, self._connection, self._catalogue = index, connection, catalogue
        self._on_append = on_append
        self.replaced: dict[int, Block | None] = {}
        self.added: list[_NewBlock] = []

    @property
    def removed(self) -> list[Pane]:
        """The addresses of the blocks that it deletes."""
        return [Pane(JOURNAL, at) for at, block in self.replaced.items() if block is None]

    def append(self, blocks: Iterable[Encoded], run: int | None = None) -> None:
        """Adds blocks to a run, which is a new one by default."""
        catalogue = self._catalogue
        run = run or catalogue.last_block + 1
        for panes, directory, contents in blocks:
            catalogue.last_block += 1
            address, mark = Pane(JOURNAL, catalogue.last_block), hash_of(contents)
            row = Row(checksum(*address, directory) ^ mark, directory, mark, contents)
            insert = "INSERT INTO journal VALUES (?, ?, ?, ?, ?, ?)"
            self._connection.execute(insert, (address.period, run, *row))
            self.added.append(_new_block(address.period, run, row, len(contents), panes))
            catalogue.journal_checksum ^= self.added[-1].block.seal
            self._on_append(address, row)

    def make_obsolete(self, panes: Sequence[Pane], *, keep_blocks: bool) -> None:
        """Marks the entries that these panes had before this transaction.

        Deleting a block writes as much as its size, which `keep_blocks` leaves for later.
        """
        for block, found in self._index.find(panes):
            if (before := self.replaced.get(block.id, block)) is None:
                continue
            after = before.without(found >= 0)
            if not after.live_bytes and not keep_blocks:
                self.remove(block)
                continue
            self._connection.execute("REPLACE INTO obsolete VALUES (?, ?)", (block.id, after.marks))
            self._catalogue.journal_checksum ^= before.seal ^ after.seal
            self.replaced[block.id] = after

    def remove(self, block: Block) -> None:
        if before := self.replaced.get(block.id, self._index.blocks[block.id]):
            self._connection.execute("DELETE FROM journal WHERE id = ?", (block.id,))
            if before.marks:
                self._connection.execute("DELETE FROM obsolete WHERE id = ?", (block.id,))
            self._catalogue.journal_checksum ^= before.seal
            self.replaced[block.id] = None
