"""Turning the bytes of a fetch into records, with no I/O and in bounded memory.

`batches` splits a fetch into record batches and checks them. A batch that is large or compressed is
cut into small uncompressed ones, called pieces, as `compression` decompresses it block by block.
`legacy` makes the same pieces from the older message formats. A `Chunk` collects their records.

Generators here yield None during long work, so that the caller can let the event loop run.
"""
