"""The query language: grammar, windows, and evaluation over a view of panes. No I/O."""
