"""Reads an event's time, in whichever form it was sent (docs/events.md).

`stamps` has the rule and its shortcut, which reads the commonest texts with `iso_columns`. The rule
leaves month names and the like to `written`, and names of zones to `zones`. `patterns` applies a
`time_format` before either, and `epoch_warnings` explains a time that lands in 1970.
"""
