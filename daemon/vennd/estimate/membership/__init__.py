"""Which sampled keys belong to a set expression, and how likely each was to be found.

An `expression` is a tree over sketches, evaluated in a `context`. That joins the sketches' keys
into one table of `candidates`, and gives each candidate its `evidence`: whether it is a member,
and below which rank that is known. Where a key's sightings differ in what a query reads, the
expression also gives a `table` of them, to which `conditions` are put row by row. `folding` does
all this in batches for a union of very many sketches.
"""
