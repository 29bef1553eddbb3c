"""Where an event's parts are found in a record: `fields` of a `[[kafka]]` source."""

from vennd.config.types import Section


class Fields(Section, frozen=True):
    set: str | tuple[str, ...] = "{set}"
    key: str = "key"
    weight: str | None = None
    time: str | None = None
    attrs: tuple[str, ...] | None = None
