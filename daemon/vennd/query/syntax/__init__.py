"""Parsing a query's text into a syntax tree. Nothing here knows the store or the clock.

`parser.parse` feeds tokens from `lexer` to the LALR parser that Lark makes from `grammar.lark`.
As each rule is reduced, `tree_builder` makes the node for it, of a class from `ast`. It reads
dates, spans and numbers with `literals`, and globs with `patterns`. When the text does not
parse, `hints` adds to the error what was probably meant.
"""
