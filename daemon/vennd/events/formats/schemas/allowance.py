"""How many values a record of a given size may stand for.

With a schema, a value can take no bytes at all: an Avro null or empty record, or a Protobuf field
that is left at zero. Six bytes can then stand for a billion values. The allowance grows with the
record's size, so that a stream of small records is bounded as well as one large record is.
"""

from vennd.events.reasons import MessageError

FREE_VALUES = 128
VALUES_PER_BYTE = 8
DEEPEST = 64  # levels of nesting


def most_groups(limit: int) -> int:
    """The most lists and maps in one record. JSON has the same bound."""
    return max(limit // 16, 2**20)


def too_large(what: str) -> MessageError:
    return MessageError(f"{what}; send fewer in each record", "too_large")


class Allowance:
    """What is left for one record of `size` bytes, where `limit` is limits.message_size.

    `extra` values are allowed besides those that its size earns.
    """

    __slots__ = ("_groups", "_limit", "_most", "_size", "_values")

    def __init__(self, size: int, limit: int, extra: int = 0) -> None:
        self._size, self._limit = size, limit
        self._groups = most_groups(limit)
        earned = FREE_VALUES + extra + VALUES_PER_BYTE * size
        self._values = self._most = min(earned, 16 * self._groups)

    @property
    def spent(self) -> int:
        return self._most - self._values

    def spend(self, values: int) -> None:
        """Call it before making values. Raises MessageError if they are too many."""
        self._values -= values
        if self._values < 0:
            raise too_large(f"{self._size:,} bytes stand for more than {self._most:,} values")

    def open_group(self, values: int) -> None:
        """As `spend`, for the values of a new list or map."""
        self._groups -= 1
        if self._groups < 0:
            raise too_large(f"more than {most_groups(self._limit):,} lists and maps")
        self.spend(values)
