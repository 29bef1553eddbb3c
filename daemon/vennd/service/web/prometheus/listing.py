"""The stored sets as series, for completion and for a dashboard's variables.

Each has its name in `sets`, and in `__name__` as a query must write it.
"""

import re
from collections.abc import Callable, Sequence

import msgspec

from vennd.errors import VenndError
from vennd.query.cancellation import checked
from vennd.query.syntax.literals import spelled
from vennd.query.syntax.patterns import Pattern
from vennd.service.query_pool import Check
from vennd.store import StoreView

_SELECTOR = re.compile(r'\{ *(__name__|sets) *(=~|!=|=) *("(?:[^"\\]|\\.)*") *\}')
_WILDCARDS = {".*": "*", ".+": "?*", ".": "?"}
_REGEX_PART = re.compile(r"\.[*+]?|\\\W|[^][\\(){}|^$*+?]")
_LONGEST = 4096


def is_query(match: str) -> bool:
    """Whether a `match[]` is a query, and not a selector, a name or a glob."""
    return re.match(r"\s*\w+\s*\(", match) is not None


def sets(matches: Sequence[str], view: StoreView, check: Check) -> list[str]:
    """The sets that any of these selectors, names or globs stands for, in order."""
    tests = list(map(_test, matches))
    return sorted(name for name in checked(view.names(), check) if any(t(name) for t in tests))


def labels(name: str) -> dict[str, str]:
    return {"__name__": spelled(name), "sets": name}


def _test(match: str) -> Callable[[str], object]:
    match = match.strip()
    if len(match) > _LONGEST:
        raise _unsupported(match)
    if not match.startswith("{"):
        quoted = len(match) > 1 and match[0] == match[-1] == '"'
        return Pattern.glob(match[1:-1] if quoted else match).matches
    if not match.strip("{ }"):
        return bool
    if not (found := _SELECTOR.fullmatch(match)):
        raise _unsupported(match)
    try:
        value = msgspec.json.decode(found[3], type=str)
    except msgspec.DecodeError:
        raise _unsupported(match) from None
    written = spelled if found[1] == "__name__" else str
    if found[2] != "=~":
        return lambda name: (written(name) == value) == (found[2] == "=")
    # Only what a glob can say, since a regular expression can take exponential time.
    if "".join(parts := _REGEX_PART.findall(value)) != value:
        raise _unsupported(match)
    glob = Pattern.glob("".join(_WILDCARDS.get(part, "\\" + part[-1]) for part in parts))
    return lambda name: glob.matches(written(name))


def _unsupported(match: str) -> VenndError:
    return VenndError(
        'match[]: expected a glob like cam/*, a query, or one test like {sets=~"cam/.*"} '
        f"in which only . and .* are special, found {match!r:.80}",
        code="bad_params",
    )
