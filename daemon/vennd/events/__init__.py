"""Bytes or rows to a column batch of valid events, plus rejections. No I/O."""

from vennd.events.batch import Batch, Decoded, Rejection
from vennd.events.decoder import Decoder
from vennd.events.reasons import REASONS

__all__ = ["REASONS", "Batch", "Decoded", "Decoder", "Rejection"]
