"""The `[limits]` section."""

from typing import Annotated

from msgspec import Meta

from vennd.config.types import Duration, Section, Size

Count = Annotated[int, Meta(ge=1)]


class Limits(Section, frozen=True):
    key_size: Size = Size(4096)
    name_size: Size = Size(1024)  # of a set or an attribute
    value_size: Size = Size(1024)  # of an attribute
    attributes: Count = 32  # of one event
    attribute_names: Count = 256  # distinct names in the whole store
    message_size: Size = Size(16 * 2**20)
    sets: Count = 1_000_000
    query_size: Size = Size(64 * 2**10)
    query_depth: Annotated[int, Meta(ge=1, le=128)] = 64
    query_rows: Count = 10_000
    query_entries: Count = 20_000_000  # sampled keys that one query holds at once
    query_time: Duration = Duration(30)
    connections: Count = 256
    event_sets: Count = 5000  # sets that one event may name

    def __post_init__(self) -> None:
        if self.key_size > 65535:
            raise ValueError("key_size can be at most 65535 bytes")

    def attribute_room(self, in_use: int = 0) -> int:
        """How many new attribute names fit beside `in_use` existing ones.

        The store applies this to the names that it holds. The decoder cannot see those, so it
        only bounds each batch by what an empty store could take.
        """
        return max(self.attribute_names - in_use, 0)
