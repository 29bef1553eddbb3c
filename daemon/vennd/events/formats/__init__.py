"""From the bytes of messages to tables of values as they were sent."""
