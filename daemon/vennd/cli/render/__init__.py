"""Turning the daemon's results into text.

`answers` and `status` lay results out for people, with numbers rounded by `figures`.
`terminal` does the printing, and escapes control characters.
"""
