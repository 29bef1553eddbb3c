"""Arrow IPC messages, read in NumPy."""
