"""Events in memory, between their arrival and their compaction. Nothing here touches the disk.

`slots` numbers the panes that a batch names, and `filters` discards the events that cannot change
them. `staging` holds the rest. `runs` sorts those by pane, to be merged or put in the journal.
"""
