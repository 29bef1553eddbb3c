"""The parser's entry point, which also enforces the limits on a query's size and depth."""

import re
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, UnexpectedToken

from vennd.config import Limits
from vennd.errors import QueryError
from vennd.query.syntax import ast, hints
from vennd.query.syntax.ast import ESTIMATORS
from vennd.query.syntax.lexer import END, Tokens
from vennd.query.syntax.literals import place, shown
from vennd.query.syntax.tree_builder import Builder

_GRAMMAR = files("vennd.query.syntax").joinpath("grammar.lark").read_text("utf-8")
_OTHER_WORDS = ("today", "yesterday", "key", "time", "true", "false", *ESTIMATORS)
KEYWORDS = tuple(sorted({*re.findall(r'"([a-z]+)"', _GRAMMAR), *_OTHER_WORDS}))

# Only queries of up to this many bytes are cached: a tree is some hundred times its text's size.
_CACHED_SIZE = 2048
# How an error describes an expected WORD, by the grammar rule that the word would begin.
_WORDS = {
    "name": "a set's name",
    "field": "an attribute",
    "value": "a value",
    "moment": "a window like 2013-07-04",
    "span": "a span like 7d",
    "whole": "a whole number",
    "quantile": "a quantile like 0.9",
    "estimator": f"an estimator ({', '.join(ESTIMATORS)})",
}


def parse(text: str, limits: Limits) -> ast.Query:
    """The syntax tree of a query. Raises QueryError if no store could answer the text."""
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
def build_parser() -> tuple[Lark, dict[str, str]]:
    """The LALR parser, and the name of the terminal for each keyword and symbol.

    Building it is slow, so the daemon calls this at start-up, and the result is cached.
    """
    parser = Lark(
        _GRAMMAR, parser="lalr", lexer="basic", keep_all_tokens=True, transformer=Builder()
    )
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _parse(text: str, depth: int) -> ast.Query:
    parser, terminals = build_parser()
    state: Any = parser.parse_interactive("")  # lark leaves its methods untyped
    tokens = Tokens(text, terminals)
    before, nesting = list[Token](), -1  # the measure's parentheses do not count
    while True:
        token = tokens.next(state.choices())
        nesting += (token == "(") - (token == ")")
        if nesting > depth:
            raise _too_deep(place(token), depth)
        try:
            fields = state.feed_token(token)
        except UnexpectedToken:
            raise _unexpected(token, before) from None
        if token.type == END:
            break
        before.append(token)
    query = ast.Query(text, **fields)
    for argument in query.measure.arguments:
        if argument.depth > depth:
            raise _too_deep(argument.start, depth)
    _check_form(query)
    return query


_cached = lru_cache(maxsize=256)(_parse)


def _too_deep(position: int, depth: int) -> QueryError:
    return QueryError(
        f"the query is more than {depth} levels deep (limits.query_depth): use fewer parentheses, "
        "and gather what is taken away, as in (a | b) - (c | d)",
        position=position,
        code="limit_exceeded",
    )


def _unexpected(token: Token, before: list[Token]) -> QueryError:
    """The error for a token that cannot follow `before`, listing those that could."""
    parser, terminals = build_parser()
    # The failed step may have reduced rules that could have continued, which hides some of the
    # tokens that fit. So replay the earlier tokens into a fresh parser.
    state: Any = parser.parse_interactive("")
    for earlier in before:
        state.feed_token(earlier)
    accepted, rules = state.accepts(), state.choices()
    fitting = [text for text, name in terminals.items() if name in accepted]
    choices = list(map(repr, fitting))
    if "WORD" in accepted:
        choices.insert(0, next((what for rule, what in _WORDS.items() if rule in rules), "key"))
    elif "QUOTED" in accepted:
        choices.insert(0, "text in double quotes")
    *others, last = [*choices, "the end"] if END in accepted else choices
    choice = f"{', '.join(others)} or {last}" if others else last
    found = "the end of the query" if token.type == END else shown(str(token))
    message = f"expected {choice}, found {found}{hints.for_token(token, before, fitting)}"
    return QueryError(message, position=place(token))


def _check_measure(query: ast.Query) -> None:
    measure = query.measure
    if query.unweighted and measure.name not in ("share", "jaccard", "hamming"):
        advice = "use count" if measure.name == "weight" else "leave it out"
        message = f"unweighted applies only to share, jaccard and hamming: {advice}"
        raise QueryError(message, position=query.unweighted.position, code="not_applicable")
    if measure.name == "total" and measure.field and measure.field.of_key:
        message = "total adds up an attribute, or weight: use sum for what a key has once"
        raise QueryError(message, position=measure.field.position, code="not_applicable")
    if measure.name == "travel":
        journey = measure.arguments[0]
        while isinstance(journey, ast.Where | ast.Windowed | ast.EachPeriod):
            journey = journey.parts[0]
        if not isinstance(journey, ast.Then):
            raise QueryError(
                "travel times a journey, as in travel(A then B within 2h); "
                "put other operators inside its steps, as in (A | C) then B",
                position=journey.start,
                code="not_applicable",
            )


def _check_form(query: ast.Query) -> None:
    """Refuse a query that is grammatical but meaningless, whatever the store holds."""
    if query.measure.name == "sample":
        for name in ("by", "every", "top", "using"):
            if clause := getattr(query, name):
                message = f"sample lists keys and takes no {name}: leave it out"
                raise QueryError(message, position=clause.position, code="not_applicable")
    _check_measure(query)
    if query.top and not ast.has_rows(query):
        message = "top chooses among rows, and this query has one answer: add by, every or each"
        raise QueryError(message, position=query.top.position, code="not_applicable")
    for part in ast.walk(query.measure.arguments):
        too_few = isinstance(part, ast.AtLeast) and part.least > len(part.parts)
        if too_few and not any(map(ast.expands, part.parts)):
            raise QueryError(
                "atleast asks for more sets than it is given; a glob is one set, the union of "
                "its matches, so write each(GLOB) to count them apart",
                position=part.start,
            )
