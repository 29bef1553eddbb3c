"""Handing events to the store."""
