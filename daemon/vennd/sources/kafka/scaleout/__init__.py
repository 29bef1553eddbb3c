"""Workers, their deltas, and query daemons."""
