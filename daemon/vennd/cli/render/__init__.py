"""Turning the daemon's results into text.

`answers` and `status` lay results out for people, with numbers rounded by `figures`.
`spreadsheet` writes answers as CSV. `terminal` does the printing, and escapes control characters.
"""
