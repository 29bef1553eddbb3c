"""What `vennd ingest` and `vennd check-config --sample` say of the events that they read.

With `flags`, advice is given in the flags of `vennd ingest`, and otherwise in a source's `fields`.
"""

import json
import shlex
from collections import Counter

from vennd.cli.render.terminal import counted, table
from vennd.config import Fields
from vennd.events.report.summary import Event, Summary
from vennd.events.report.survey import Survey
from vennd.grid import Grid

_LISTED = 8


def counts(accepted: int, rejected: Counter[str], skipped: int | None) -> str:
    """The numbers of events, in one line. `skipped` is None if the mapping has no `only`."""
    by_reason = ", ".join(f"{count:,} {reason}" for reason, count in rejected.most_common())
    line = f"{accepted:,} accepted, {rejected.total():,} rejected" + (
        by_reason and f" ({by_reason})"
    )
    return line if skipped is None else f"{line}, {skipped:,} skipped"


def fields_used(summary: Summary, survey: Survey, fields: Fields) -> dict[str, object]:
    """The field of each part, counting those read under their standard names. None if unused."""
    has_weight = summary.weighted or "weight" in map(_folded, survey.paths)
    has_time = summary.untimed < summary.accepted
    return {
        "set": [fields.set] if isinstance(fields.set, str) else list(fields.set),
        "key": fields.key,
        "time": ("time" if fields.time is None and has_time else fields.time) or None,
        "weight": ("weight" if fields.weight is None and has_weight else fields.weight) or None,
        "attrs": sorted(summary.attrs) if fields.attrs is None else list(fields.attrs),
    }


def describe(
    summary: Summary,
    survey: Survey,
    fields: Fields,
    grid: Grid,
    *,
    flags: bool,
    otherwise: str | None = None,
) -> list[str]:
    """Indented lines that give the fields used, the sets and the dates. None without events.

    `otherwise` says whose time an event without one gets, if not that of its arrival.
    """
    if summary.first is None or summary.last is None:
        return []
    used = fields_used(summary, survey, fields)
    time, weight = used["time"], used["weight"] or "none"
    if time and fields.time is None:
        time = f"{time} (by default)"
    if not time:
        time = f"none, so the time of {otherwise or 'arrival'}"
    elif summary.untimed:
        untimed = counted(summary.untimed, "event")
        time = f"{time}, but the time of {otherwise or 'arrival'} for {untimed} with none"
    if used["weight"] and fields.weight is None:
        weight = f"{weight} (by default; {_setting('weight', '', flags)} ignores it)"
    names = sorted(summary.attrs) if fields.attrs is None else fields.attrs
    attrs = [name if name in summary.attrs else f"{name} (always empty)" for name in names]
    first, last = (grid.local(end).date() for end in (summary.first, summary.last))
    count = f"{'' if summary.all_sets else 'at least '}{summary.set_count:,}"
    rows = [
        ("set", ", ".join([fields.set] if isinstance(fields.set, str) else fields.set)),
        ("key", fields.key),
        ("time", time),
        ("weight", weight),
        *([("attrs", ", ".join(attrs))] if attrs else []),
        ("sets", f"{count}: {_some(sorted(summary.sets))}"),
        ("dates", f"{first}{f' to {last}' * (first != last)} ({grid.timezone})"),
    ]
    return [f"  {line}" for line in table(rows)]


def describe_events(summary: Summary, grid: Grid) -> list[str]:
    """An indented table of the events that the summary kept."""
    if not summary.events:
        return []
    rows = [("set", "key", "time", "weight", "attrs" * any(e.attrs for e in summary.events))]
    for event in summary.events:
        attrs = (f"{n}={json.dumps(v, ensure_ascii=False)}" for n, v in event.attrs.items())
        key = "(not kept)" if event.key is None else str(event.key)
        weight = f"{event.weight:.15g}"
        rows.append((_some(event.sets), key, _when(event, grid), weight, " ".join(attrs)))
    return [f"  {line}" for line in table(rows)]


def slips(
    summary: Summary, survey: Survey, fields: Fields, *, flags: bool, otherwise: str | None = None
) -> list[str]:
    """Warnings of a mapping that rejects nothing, but is probably not what was meant."""
    found, noun = [], "column" if flags else "field"
    by_folded = {_folded(path): path for path in survey.paths}
    for template in fields.templates:
        if not template.paths and (path := by_folded.get(_folded(name := template.texts[0]))):
            found.append(
                f"{_setting('set', name, flags)} puts every event in one set called {name!r}; "
                f"for a set for each value of the {noun} {path!r}, "
                f"give {_setting('set', f'{{{path}}}', flags)}"
            )
    if summary.untimed and fields.time != "":
        taken = {_folded(fields.key), _folded(fields.time or "time")}
        if times := [path for path in survey.times() if _folded(path) not in taken]:
            found.append(
                f"events got the time of {otherwise or 'their arrival'}, though the {noun} "
                f"{times[0]!r} looks like a time; give {_setting('time', times[0], flags)} to use "
                f"it, or {_setting('time', '', flags)} if {'that' if otherwise else 'arrival'} is "
                "what you mean"
            )
    return found


def _setting(name: str, value: str, flags: bool) -> str:
    if flags:
        return f"--{name} {shlex.quote(value)}"
    return f"{name} = {json.dumps(value, ensure_ascii=False)}"


def _folded(name: str) -> str:
    return name.strip().casefold()


def _some(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + ", ..." * (len(names) > _LISTED)


def _when(event: Event, grid: Grid) -> str:
    if not event.timed:
        return grid.label(grid.floor(event.time))
    local = grid.local(event.time)
    return local.isoformat(timespec="milliseconds" if local.microsecond else "seconds")
