"""Sketches as they are stored and sent.

`encoding` gives a sketch's own bytes, and `checks` reads those that came from outside. `deltas`
are what workers publish of a sketch, and `theta` is the format of Apache DataSketches.
"""
