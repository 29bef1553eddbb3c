"""The outcome of each message, for a source that decodes several senders' messages in one call."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.events.reasons import Faults


class MessageCounts:
    """For each message, how many of its events were accepted, skipped, and rejected by reason."""

    def __init__(self, messages: int) -> None:
        self.accepted = np.zeros(messages, np.int64)
        self.skipped = np.zeros(messages, np.int64)
        self.rejected = defaultdict[str, NDArray[np.int64]](lambda: np.zeros(messages, np.int64))

    def count_rows(self, messages: NDArray[np.integer[Any]], faults: Faults) -> None:
        """Counts the rows of a validated table. `messages` has the message of each."""
        np.add.at(self.accepted, messages[faults.codes == 0], 1)
        for code, (reason, _) in enumerate(faults.kinds, 1):
            np.add.at(self.rejected[reason], messages[faults.codes == code], 1)

    def __iter__(self) -> Iterator[tuple[int, int, dict[str, int]]]:
        """The accepted, skipped and rejected events of each message."""
        rejected = {reason: counts.tolist() for reason, counts in self.rejected.items()}
        pairs = zip(self.accepted.tolist(), self.skipped.tolist(), strict=True)
        for index, pair in enumerate(pairs):
            yield *pair, {reason: each[index] for reason, each in rejected.items() if each[index]}
