"""Gets from a path to bytes or text, a block at a time.

`folders` lists the files, `streams` opens and unzips each, `compression` decompresses it, and
`characters` decodes it if it is text.
"""
