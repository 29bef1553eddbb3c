"""The settings that shape stored panes. Panes made under different ones cannot be combined."""

from collections.abc import Mapping

from vennd.errors import MismatchError
from vennd.grid import Grid
from vennd.sketch import Sampling
from vennd.units import format_span

Shape = Mapping[str, int | str]


def shape_of(sampling: Sampling, grid: Grid) -> Shape:
    return {
        "seed": sampling.seed,
        "ranks": sampling.ranks,
        "key_type": sampling.key_type,
        "pane": format_span(grid.span),
        "timezone": grid.timezone,
    }


def require_shape(ours: Shape, theirs: Mapping[str, object], what: str, remedy: str) -> None:
    """Raises MismatchError, naming each setting under which `what` was made differently."""
    differing = [name for name in ours if theirs.get(name) != ours[name]]
    if differing:
        made, wanted = (
            ", ".join(f"{name} = {shape.get(name)!r:.80}" for name in differing)
            for shape in (theirs, ours)
        )
        raise MismatchError(f"{what} was made with {made}, but this daemon has {wanted}: {remedy}")
