"""Turning a syntax tree into rows of expressions over panes. No sketch is read here.

`checks` first refuses unknown names and impossible windows. `planner` then expands globs, `each`
and `every` into the `Row`s and `Node`s of `nodes`. It asks `windows` which periods a window
covers, and `catalogue` which panes a name has in them. `totals` attaches the caller's known total
weights to nodes. `selection` reuses the names and windows for commands like `drop`.

Start with the worked example at the top of planner.py.
"""
