"""Validates and normalises a table of events.

`validator` checks each part of an event in turn. The rules for one value are in `keys`,
`scalars` (set names and weights), `times` and `attributes`. `rules` applies such a rule to a whole
column, and lets NumPy handle the ordinary values. `key_warnings` notices keys that are valid, but
were probably not meant as they are read.
"""
