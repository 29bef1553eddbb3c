"""Finding the sets and attributes that a query names, or saying what was probably meant."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from vennd.errors import QueryError
from vennd.query.cancellation import checked
from vennd.query.syntax.ast import Field, Name
from vennd.query.syntax.literals import shown
from vennd.query.view import View
from vennd.text import suggestion

_BARE_PUNCTUATION = "_./:-"
_TIMES = ("time", "timestamp", "date", "hour", "day", "week", "month", "year")
_HYPHENS_TRIED = 16
_ATTRIBUTES_LISTED = 10


def spelled(name: str) -> str:
    """A stored name as a query would write it."""
    if name != "-" and all(letter.isalnum() or letter in _BARE_PUNCTUATION for letter in name):
        return name
    return '"' + "".join("\\" + letter if letter in '\\"*?' else letter for letter in name) + '"'


def matching_sets(name: Name, view: View, check: Callable[[], None]) -> list[str]:
    """The stored sets that a name or glob stands for, sorted. There is at least one."""
    pattern = name.pattern
    if pattern.literal:
        found = [pattern.text] if view.knows(pattern.text) else []
    else:
        found = sorted(filter(pattern.matches, checked(view.names(), check)))
    if found:
        return found
    fault = "there is no set named" if pattern.literal else "no set matches"
    raise QueryError(
        f"{fault} {shown(pattern.text)}{_advice(pattern.text, view, check)}",
        position=name.position,
        code="unknown_set",
    )


def _advice(wrong: str, view: View, check: Callable[[], None]) -> str:
    if wrong in view.attributes():
        return "; it is an attribute, as in sum(ATTRIBUTE, SET) or count(SET) by ATTRIBUTE"
    names = view.names()
    if not names:
        return "; no set is stored yet, so send some events first"
    hyphens = (at for at, letter in enumerate(wrong) if letter == "-")
    for at in islice(hyphens, _HYPHENS_TRIED):
        left, right = wrong[:at], wrong[at + 1 :]
        if all(view.knows(side) or side.endswith("*") for side in (left, right)):
            return f"; a difference needs spaces: did you mean {left} - {right}?"
    folder, last_part, folded = wrong + "/", "/" + wrong, wrong.casefold()
    for name in checked(names, check):
        if name.startswith(folder):
            return f"; did you mean {folder + '*'!r}?"
        if name.endswith(last_part) or name.casefold() == folded:
            return f"; did you mean {name!r}?"
    known = _folders(names) if "*" in wrong else names
    return suggestion(wrong, known) or "; `vennd sets` lists them"


def _folders(names: Sequence[str]) -> Iterator[str]:
    return (name[: name.rfind("/") + 1 or None] + "*" for name in names)


def require_attribute(field: Field, view: View) -> None:
    known = view.attributes()
    if field.name in known:
        return
    listed = ", ".join(map(spelled, sorted(known)[:_ATTRIBUTES_LISTED]))
    if field.name in ("key", "weight"):
        advice = f"; leave out the quotes to mean each key's own {field.name}"
    elif field.name.lower() in _TIMES:
        advice = "; choose a time with during, and split it with every, as in during 2013 every 1d"
    elif field.name.lower() == "set":
        advice = "; for a row a set, write each, as in count(each(*))"
    elif near := suggestion(field.name, ["key", "weight", *known]):
        advice = near
    elif known:
        advice = f"; they include {listed}"
    else:
        advice = "; no stored event had attributes, so send some with attrs"
    raise QueryError(
        f"there is no attribute named {shown(field.name)}{advice}",
        position=field.position,
        code="unknown_attribute",
    )
