"""Files that hold rows of cells: `delimited` text, Zeek's and W3C `logs`, and `workbooks`.

`splitting` cuts lines into cells. Every reader hands its cells to `rows`, which finds the wanted
columns, and reads their `numbers`.
"""
