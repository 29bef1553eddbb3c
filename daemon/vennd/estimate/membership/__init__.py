"""Which sampled keys belong to a set expression, and how likely each was to be found.

An `expression` is a tree over sketches. Evaluating it joins the sketches' keys into one table
of `candidates`, and gives each candidate its `evidence`: whether it is a member, and below
which rank that is known. `folding` does this in batches for a union of very many sketches.
"""
