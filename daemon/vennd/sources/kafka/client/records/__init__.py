"""From the bytes of a fetch to records."""
