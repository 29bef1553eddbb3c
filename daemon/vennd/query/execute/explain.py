"""What `explain` shows: the panes that a query reads, and the one that limits its precision."""

from typing import Any

from vennd.estimate import Leaf, limiting_leaf
from vennd.grid import Grid, Pane
from vennd.query.context import Context
from vennd.query.execute.times import Growth, lacks_times
from vennd.query.plan.nodes import Node, Row, unseen
from vennd.sketch import Sketch

_LISTED = 100


def explained(context: Context, rows: list[Row], estimator: str) -> dict[str, Any]:
    distinct: set[Pane] = set()
    cuts: list[Node] = []
    for node in unseen((node for row in rows for node in row.arguments), set()):
        context.check()
        distinct.update(node.panes)
        if node.cut and node.parts[0].operator == "cut":
            cuts.append(node)
    panes, grid = sorted(distinct), context.view.grid
    listed: list[dict[str, Any]] = []
    limiting: Leaf | None = None
    entries, limiting_pane = 0, None
    untimed: set[Pane] = set()
    sketches = context.view.sketches(panes, details=bool(cuts))
    for pane, sketch in zip(panes, sketches, strict=True):
        context.check()
        if cuts and lacks_times(sketch):
            untimed.add(pane)
        entries += len(sketch)
        if len(listed) < _LISTED:
            listed.append(_described(pane, sketch, grid))
        leaf = Leaf(sketch)
        if limiting_leaf([limiting, leaf] if limiting else [leaf]) is leaf:
            limiting, limiting_pane = leaf, _described(pane, sketch, grid)
    growth = Growth(context)
    for node in cuts:
        assert node.cut
        context.check()
        growth.note(node.cut, untimed=not untimed.isdisjoint(node.parts[0].panes))
    growth.warn()
    return {
        "measure": context.query.measure.name,
        "estimator": estimator,
        "rows": len(rows),
        "panes": len(panes),
        "entries": entries,
        "exact": limiting is None,
        "limiting": limiting_pane,
        "listed": listed,
    }


def _described(pane: Pane, sketch: Sketch, grid: Grid) -> dict[str, Any]:
    return {
        "set": pane.name,
        "time": grid.label(pane.period),
        "entries": len(sketch),
        "threshold": None if sketch.exact else sketch.threshold.rank,
    }
