"""Turns messages into a batch of valid, hashed events, plus rejections. It does no I/O.

`Decoder` is the entry point. A message goes through these stages, each on whole columns:

1. `formats` parses JSON, msgpack or Arrow into `columns` of values, still as they were sent.
2. `mapping` picks out each event's set, key, weight, time and attributes, giving a `Table`.
3. `tables` concatenates small tables and splits huge ones, and remembers each row's message.
4. `validate` normalises and hashes the values, and notes the first fault of each bad event.
5. `steps` estimates what the events will cost the store, and splits a costly message.

The result is a `Batch`, and `report` explains and sums up what became of the messages.
docs/events.md gives the rules as a sender sees them.
"""

from vennd.events.batch import Batch, Decoded, Notice, Rejection
from vennd.events.decoder import Decoder
from vennd.events.formats.messages import Message, Refused
from vennd.events.mapping import Envelopes
from vennd.events.reasons import REASONS
from vennd.events.validate.times.stamps import UNDATED

__all__ = [
    "REASONS",
    "UNDATED",
    "Batch",
    "Decoded",
    "Decoder",
    "Envelopes",
    "Message",
    "Notice",
    "Refused",
    "Rejection",
]
