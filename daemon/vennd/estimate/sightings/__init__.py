"""Measures that take every sighting, and not each key once.

A sighting is seen if its key is sampled in its pane, with probability p, and if it then survives
the key's cap, with probability s. It stands for 1 / (p s) sightings. The sightings of one key are
sampled together, so errors are worked out by key.

`measurement` sorts an expression's sightings into groups, and by how surely each belongs. `totals`
adds them up, and `travel` takes a quantile of the times between them.
"""
