"""Refuses what cannot be asked of keys that are stored as pseudonyms."""

from vennd.errors import QueryError
from vennd.query.syntax import ast
from vennd.query.syntax.ast import Query, fields_read, tests, walk
from vennd.sketch import Sampling


def check_pseudonyms(query: Query, sampling: Sampling) -> None:
    """A pseudonym says only whether two keys are equal. Any other test of one would mislead."""
    if not sampling.key_secret:
        return
    harmless = set() if query.by is None else set(query.by.fields)
    for part in walk(query.measure.arguments):
        if isinstance(part, ast.Where):
            equalities = (test for test in tests(part.condition) if test.operator in ("in", "null"))
            harmless.update(test.field for test in equalities)
    for field in fields_read(query):
        if field.of_key and not (field.kind == "key" and field in harmless):
            raise QueryError(
                "keys are stored as pseudonyms (key_secret_file), which keep no order, text, "
                "length or network: test key with =, != or in (...), or send what you need "
                "as an attribute",
                position=field.position,
                code="not_kept",
            )
