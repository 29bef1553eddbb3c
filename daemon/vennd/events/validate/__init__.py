"""One rule for each part of an event."""
