"""Correcting a sum over sampled keys by how far the same sample is out on totals that are known.

Registers give the size of a union much more precisely than its sample does. So the unions in a
query, and the union of them all, serve as control variates. `hyperloglog` gives their sizes,
`controls` chooses them for an expression, and `regression` turns them into a correction.
"""
