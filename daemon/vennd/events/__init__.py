"""Bytes or rows to a column batch of valid events, plus rejections. No I/O."""
