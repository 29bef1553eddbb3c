"""Turning a syntax tree into rows of expressions over panes. No sketch is read here.

`checks` first refuses unknown names and impossible windows. `planner` then expands globs, `each`
and `every` into the `Row`s and `Node`s of `nodes`. `scopes` tells it which time applies to each
part of the query, from the ranges that `windows` resolves and `spans` splits. `leaves` turns a
name and a time into the panes that `catalogue` lists. `totals` attaches the caller's known total
weights to nodes. `selection` reuses the names and windows for commands like `drop`.

Start with the worked example at the top of planner.py.
"""
