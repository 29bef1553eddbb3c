"""Matching the fields that were asked for to those of a file, whatever their case or padding."""

import re
from collections.abc import Iterable, Sequence

from vennd.errors import ConfigError
from vennd.events.reasons import shown
from vennd.sketch.nfc import nfc
from vennd.sources.files.job import FILE, Job
from vennd.sources.files.unpack.characters import is_text
from vennd.text import suggestion

_LISTED = 20
_JOINER = re.compile(r"(?<=[^\W_])[_-](?=[^\W_])")


def folded(name: str) -> str:
    """The name in a form that ignores case, byte-order marks, and what separates its words."""
    return " ".join(_JOINER.sub(" ", nfc(name).replace("\ufeff", "")).casefold().split())


def _uncased(name: str) -> str:
    return name.strip().casefold()


def find_column(wanted: str, names: Sequence[str], job: Job) -> int | None:
    """The column with this name, or failing that with another spelling of it."""
    found = [at for at, name in enumerate(names) if name.strip() == wanted]
    for form in (_uncased, folded):
        found = found or [at for at, name in enumerate(names) if form(name) == form(wanted)]
    if len(found) > 1:
        raise ConfigError(
            f"{job.name}: columns {found[0] + 1} and {found[1] + 1} are both called "
            f"{wanted!r}; rename one"
        )
    return found[0] if found else None


def lacking(names: Iterable[str], job: Job) -> list[str]:
    """The required fields that are not among these names."""
    mapping, present = job.options.mapping, set(map(folded, names))
    for part in (mapping.key_part, mapping.time_part):
        if part.template and folded(part.text) in present:  # a name may have braces in it
            present.update(map(folded, part.paths))
    return [path for path in job.required if folded(path) not in present]


def no_column(wanted: str, names: Sequence[str], job: Job, advice: str = "") -> ConfigError:
    """The error for a missing column, which names the flag that asked for it."""
    mapping = job.options.mapping
    flags = {
        "--set": mapping.set_paths,
        "--key": mapping.key_paths,
        "--weight": [mapping.weight],
        "--time": mapping.time_paths,
        "--only": list(mapping.only),
        "--each": [mapping.each or ""],
    }
    flag = next((flag for flag, paths in flags.items() if wanted in paths), "--attr")
    if wanted == FILE:
        return ConfigError(
            f"{job.name} has no name to give {flag} as {FILE}; name the file instead"
        )
    listed = ", ".join(map(shown, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    if not is_text("".join(names)):
        advice = "; the header is not UTF-8, so give its --encoding, like cp1252"
    elif flag == "--set":
        advice += "; --set takes a name, or a template like '{column}'"
    return ConfigError(
        f"{job.name} has no column {wanted!r} for {flag}: found {listed}"
        f"{advice}{suggestion(wanted, names)}"
    )
