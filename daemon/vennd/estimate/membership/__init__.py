"""Which sampled keys belong to a set expression, and how likely each was to be found.

An `expression` is a tree over sketches, and `timing` has the kinds that depend on time. An
`evaluation` says how to read the sketches. It joins their keys into one table of `candidates`, and
gives each its `evidence`: whether it is a member, and below which rank that is known.

Where a key's sightings differ in what a query reads, the expression also gives a `table` of them
(built by `gathering`), to which `conditions` are put row by row. Either way the result is the
`terms` that a measure adds up. `folding` does all this in batches for a union of many sketches.
"""
