"""Mimicking (Cohen and Kaplan, section 7)."""
