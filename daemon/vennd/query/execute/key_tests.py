"""Rewrites a test of `key` in terms of keys as they are stored: in their form, or as pseudonyms."""

import re
from dataclasses import replace

from vennd.errors import QueryError
from vennd.query.execute.fields import key_value
from vennd.query.syntax.ast import Test
from vennd.query.syntax.literals import shown
from vennd.sketch import AttrValue, Sampling, key_column, normal_key
from vennd.sketch.key_forms import EXAMPLES, KeyForm, formed_key, plate_letters
from vennd.sketch.pseudonyms import SIZE

_PSEUDONYM = re.compile(f"[0-9a-f]{{{2 * SIZE}}}")
# What no stored key of a form contains, so that a pattern with it would silently match nothing.
_NEVER_STORED = {
    "mac": re.compile(r"[^0-9a-f:]|[0-9a-f]{3}"),
    "uuid": re.compile(r"[^0-9a-f-]|[0-9a-f]{13}|[0-9a-f]{9}-"),
    "ip": re.compile(r"[^0-9a-f:.]|[:.]0[0-9a-f]|::ffff:[0-9]+\."),
}


def as_stored(test: Test, sampling: Sampling) -> Test:
    """Raises QueryError for a value that no key of the store's form could match."""
    form = sampling.key_form
    if test.pattern:
        pieces = list(test.pattern.pieces)
        pieces[::2] = [_part(piece, form, test) for piece in pieces[::2]]
        if form == "uuid" and len(pieces[0]) > 8 and pieces[0][8] != "-":
            raise _never_stored(test.pattern.pieces[0], form, test)
        return replace(test, pattern=replace(test.pattern, pieces=tuple(pieces)))
    if test.operator == "in":
        keys = (key for value in test.values for key in _equal_keys(value, sampling, test))
        return replace(test, values=tuple(keys))
    if sampling.key_type == "integer":
        return replace(test, values=tuple(_normal(value, sampling, test) for value in test.values))
    # 42 and "42" are one key; but as text 9 comes after 10, so order keeps them apart.
    bounds = (_bound(v, form, test) if isinstance(v, str) else v for v in test.values)
    return replace(test, values=tuple(bounds))


def _equal_keys(value: AttrValue, sampling: Sampling, test: Test) -> list[AttrValue]:
    """Under a secret, a value may be a key, or a pseudonym that an earlier answer showed."""
    if not sampling.key_secret:
        return [_normal(value, sampling, test)]
    found = [value] if isinstance(value, str) and _PSEUDONYM.fullmatch(value) else []
    try:
        key = _normal(value, sampling, test)
    except QueryError:
        if found:
            return [*found]
        raise
    if type(key) is not (int if sampling.key_type == "integer" else str) or key == "":
        return [key]
    column = key_column([key.encode() if isinstance(key, str) else int(key)])
    [pseudonym] = sampling.key_secret.pseudonyms(column).tolist()
    return [key_value(pseudonym), *([key] if isinstance(key, int) else found)]


def _normal(value: AttrValue, sampling: Sampling, test: Test) -> AttrValue:
    if sampling.key_form != "text":
        return _formed(value, sampling.key_form, test)
    try:
        key = normal_key(value, sampling.key_type)
    except ValueError:
        return value  # the evaluation reports it as of the wrong kind
    return value if key is None else key_value(key)


def _formed(value: AttrValue, form: KeyForm, test: Test) -> str:
    try:
        return formed_key(value, form)
    except ValueError as error:
        written = shown(value) if isinstance(value, str) else str(value).lower()
        message = f"no key can be {written}: {error}"
        raise QueryError(message, position=test.field.position, code="wrong_type") from None


def _bound(text: str, form: KeyForm, test: Test) -> str:
    """A bound may be a whole key in any spelling, or else the start of one."""
    if form in ("text", "plate"):
        return _part(text, form, test)
    try:
        return _formed(text, form, test)
    except QueryError:
        if form == "ip":  # Addresses are compared as numbers, so a start is no bound.
            raise
    return _part(text, form, test)


def _part(text: str, form: KeyForm, test: Test) -> str:
    """A piece of a key, spelled as stored keys are."""
    if form in ("text", "plate"):
        return plate_letters(text) if form == "plate" else text
    part = text.lower().replace("-", ":") if form == "mac" else text.lower()
    if _NEVER_STORED[form].search(part):
        raise _never_stored(text, form, test)
    return part


def _never_stored(text: str, form: KeyForm, test: Test) -> QueryError:
    return QueryError(
        f"no key can match {shown(text)}: key_form is {form!r}, so write it as keys are stored, "
        f"like {EXAMPLES[form]}",
        position=test.field.position,
        code="wrong_type",
    )
