"""The settings that shape stored panes. Panes made under different ones cannot be combined."""

from collections.abc import Mapping

from vennd.errors import MismatchError
from vennd.grid import Grid
from vennd.sketch import Sampling
from vennd.units import format_span

Shape = Mapping[str, int | str]


# A shape leaves these out when they have the values here, as all shapes of format 1 do. That keeps
# the digests of such stores.
_USUAL: Shape = {"key_form": "text", "key_secret_check": "none"}


def shape_of(sampling: Sampling, grid: Grid) -> Shape:
    keys = {
        "key_form": sampling.key_form,
        "key_secret_check": sampling.key_secret.check if sampling.key_secret else "none",
    }
    return {
        "seed": sampling.seed,
        "ranks": sampling.ranks,
        "key_type": sampling.key_type,
        "pane": format_span(grid.span),
        "timezone": grid.timezone,
        **{name: value for name, value in keys.items() if value != _USUAL[name]},
    }


def fixed_settings(shape: Shape) -> str:
    """What to tell the operator of a new store."""
    named = {**_USUAL, **shape}
    secret = "no key secret" if named.pop("key_secret_check") == "none" else "this key secret"
    order = sorted(named, key=lambda name: name not in ("pane", "timezone"))
    listed = ", ".join(f"{name} = {named[name]!r}" for name in order)
    return (
        f"These are now fixed, and every start must give the same: {listed}, and {secret}. "
        "To change one, use a new data folder"
    )


def require_shape(ours: Shape, theirs: Mapping[str, object], what: str, remedy: str) -> None:
    """Raises MismatchError, naming each setting under which `what` was made differently."""
    ours, theirs = {**_USUAL, **ours}, {**_USUAL, **theirs}
    differing = [name for name in ours if theirs.get(name) != ours[name]]
    if differing:
        made, wanted = (
            ", ".join(f"{name} = {shape.get(name)!r:.80}" for name in differing)
            for shape in (theirs, ours)
        )
        if "key_secret_check" in differing:
            wanted += " (the check comes from the contents of key_secret_file)"
        raise MismatchError(f"{what} was made with {made}, but this daemon has {wanted}: {remedy}")
