"""From text to tree, within the limits on size and depth, with errors that say what fits."""

import re
from collections.abc import Collection, Iterator
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, UnexpectedToken

from vennd.config import Limits
from vennd.errors import QueryError
from vennd.estimate import ESTIMATORS
from vennd.query import tree
from vennd.query.building import Builder
from vennd.query.literals import place, shown
from vennd.query.tokens import END, Tokens
from vennd.query.vetting import vet_form
from vennd.text import suggestion

_GRAMMAR = files("vennd.query").joinpath("grammar.lark").read_text("utf-8")
_OTHER_WORDS = ("today", "yesterday", "key", "true", "false", *ESTIMATORS)
KEYWORDS = tuple(sorted({*re.findall(r'"([a-z]+)"', _GRAMMAR), *_OTHER_WORDS}))

_CACHED_SIZE = 2048  # a tree is some hundred times the size of its text
_WORDS = {  # what a WORD would be, by the rule that the parser could begin
    "name": "a set's name",
    "field": "an attribute",
    "value": "a value",
    "moment": "a window like 2013-07-04",
    "span": "a span like 7d",
    "whole": "a whole number",
    "estimator": f"an estimator ({', '.join(ESTIMATORS)})",
}
_OPERATORS = {"and": "&", "intersect": "&", "or": "|", "union": "|", "not": "-", "minus": "-"}


def parse(text: str, limits: Limits) -> tree.Query:
    try:
        size = len(text.encode())
    except UnicodeEncodeError as error:
        message = "this character is not valid Unicode: send the query as UTF-8"
        raise QueryError(message, position=error.start) from None
    if size > limits.query_size:
        raise QueryError(
            f"the query has {size} bytes, and limits.query_size is {limits.query_size}: "
            "shorten it, perhaps with a glob",
            code="limit_exceeded",
        )
    return (_cached if size <= _CACHED_SIZE else _parse)(text, limits.query_depth)


@cache
def _parser() -> tuple[Lark, dict[str, str]]:
    parser = Lark(
        _GRAMMAR, parser="lalr", lexer="basic", keep_all_tokens=True, transformer=Builder()
    )
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _parse(text: str, depth: int) -> tree.Query:
    parser, terminals = _parser()
    state: Any = parser.parse_interactive("")  # lark leaves its methods untyped
    tokens = Tokens(text, terminals)
    previous, nesting = Token("", ""), -1  # the measure's own parentheses are no level
    while True:
        choices = state.choices()
        token = tokens.next(choices)
        nesting += (token == "(") - (token == ")")
        if nesting > depth:
            raise _too_deep(place(token), depth)
        try:
            fields = state.feed_token(token)
        except UnexpectedToken:
            fitting = _fitting(state.accepts(), choices, terminals)
            raise _unexpected(token, previous, list(fitting)) from None
        if token.type == END:
            break
        previous = token
    query = tree.Query(text, **fields)
    for argument in query.measure.arguments:
        if argument.depth > depth:
            raise _too_deep(argument.start, depth)
    vet_form(query)
    return query


_cached = lru_cache(maxsize=256)(_parse)


def _too_deep(position: int, depth: int) -> QueryError:
    return QueryError(
        f"the query is more than {depth} levels deep (limits.query_depth): use fewer parentheses, "
        "and gather what is taken away, as in (a | b) - (c | d)",
        position=position,
        code="limit_exceeded",
    )


def _fitting(
    accepted: Collection[str], rules: Collection[str], terminals: dict[str, str]
) -> Iterator[str]:
    if "WORD" in accepted:
        yield next((what for rule, what in _WORDS.items() if rule in rules), "key")
    elif "QUOTED" in accepted:
        yield "text in double quotes"
    yield from (repr(text) for text, name in terminals.items() if name in accepted)
    if END in accepted:
        yield "the end"


def _unexpected(token: Token, previous: Token, fitting: list[str]) -> QueryError:
    *others, last = fitting
    choice = f"{', '.join(others)} or {last}" if others else last
    found = "the end of the query" if token.type == END else shown(str(token))
    advice = _advice(token, previous, fitting)
    return QueryError(f"expected {choice}, found {found}{advice}", position=place(token))


def _advice(token: Token, previous: Token, fitting: list[str]) -> str:
    word = token.lower()
    keywords = [text[1:-1] for text in fitting if text[1:-1] in KEYWORDS]
    if word == "where":
        return "; a condition goes after its set, inside the parentheses: count(A where x = 1)"
    if "'&'" in fitting:
        if token.type == "WORD" and (word.startswith("-") or previous.endswith("-")):
            return "; a difference needs spaces on both sides: A - B"
        if word in _OPERATORS:
            return f"; between sets, write {_OPERATORS[word]}"
        if word in ("during", "by", "every", "top", "using"):
            return f"; close the parentheses before {word}"
    if "'and'" in fitting and word in ("&", "|", "-", "["):
        return "; join conditions with and or or, and put (A where ...) in parentheses to go on"
    if token.type == "WORD" and (near := suggestion(word, keywords)):
        return near
    if "'count'" in fitting:
        return "; a query looks like count(A & B) during today"
    if token.type == previous.type == "WORD" and "'&'" in fitting:
        return "; put an operator between sets, and a name with spaces in double quotes"
    return ""
