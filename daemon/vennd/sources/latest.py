"""What a source gives `vennd check-config --sample`: its latest messages, and nothing stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.events import Envelopes, Message

MOST_MESSAGES = 1000  # of one source
MOST_BYTES = 64 * 2**20
PATIENCE = 15.0  # seconds for one source


class Messages(NamedTuple):
    """The arguments for one call of the decoder. `locate` says where a message was, by its index.

    Parsed messages should be whole, so that the fields which the mapping misses can be named.
    """

    values: Sequence[Message]
    locate: Callable[[int], str]
    envelopes: Envelopes | None = None
    times: NDArray[np.int64] | None = None


@dataclass
class Latest:
    """`warnings` say what could not be read. A source that cannot be reached raises VenndError."""

    runs: list[Messages] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
