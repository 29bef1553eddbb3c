"""Counts for many rows of a table at once, from a few sums over each row's sampled keys.

The general path builds a table of keys for every row. A count needs only the sums in `moments`,
and there are quicker ways to those: `pairs` for the intersections of many sets with many others,
`ample` for that of two large unions, and the package `moving` for a union that moves from row to
row. The answers are the general path's.
"""
