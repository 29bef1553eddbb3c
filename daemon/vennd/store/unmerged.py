"""All that a view must merge into its panes: the journal's entries and the staged events."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from vennd.grid import Grid, Pane
from vennd.sketch import Sampling, Sketch
from vennd.store.disk.blocks import decode_block
from vennd.store.disk.journal import Block, Index
from vennd.store.disk.reader import PaneReader
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.stage.runs import Additions, Merged, Run
from vennd.store.stage.staging import Backlog


@dataclass(frozen=True, slots=True, eq=False)
class Unmerged:
    """`_journal` must be of the same commit as `_reader`."""

    _sampling: Sampling
    _grid: Grid
    _backlogs: Sequence[Backlog]
    _journal: Index
    _reader: PaneReader
    _on_damage: Callable[[Block], None]

    def new_panes(self) -> list[Pane]:
        """Includes every pane that is staged, and is neither unwritten nor in the file."""
        return [pane for backlog in self._backlogs for pane in backlog.new_panes()]

    def panes(self) -> Collection[Pane]:
        """The panes that may have something here. Every one of them exists."""
        panes = self._journal.panes() - self._reader.dropped
        return panes.union(*(backlog.panes() for backlog in self._backlogs))

    def compact(
        self, load: Callable[[Pane], Sketch | None], only: Sequence[Pane]
    ) -> Iterator[list[Merged]]:
        """Merges those of `only` that have something here, as `Run.merge` does."""
        parts = [backlog.additions_to(only) for backlog in self._backlogs]
        for block, places in self._journal.find(only, self._reader.dropped):
            try:
                data = self._reader.read(block.address)
            except DamagedPaneError:
                data = None
            if data is None:
                self._on_damage(block)
                pane = only[places.max()]
                raise DamagedPaneError(pane, self._grid.label(pane.period))
            parts.append(decode_block(data, self._sampling).renumbered(places))
        if additions := Additions.join(parts):
            yield from Run.of(only, additions).merge(self._sampling, load)
