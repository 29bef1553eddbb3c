"""Erasing single keys (docs/operations.md).

`listing` is the list of erased keys, which filters whatever comes into the store. `eraser` takes
them out of what is already stored.
"""
