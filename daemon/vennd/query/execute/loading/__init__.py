"""Reading the panes of a plan's rows, in bounded memory.

`loader` makes each row's expression. It reads many small panes at once through `pools`, builds a
window on the row before through `moving`, and counts the panes read through `pane_counts`.
"""
