"""Building the syntax tree as the parser reduces each rule of grammar.lark.

The tree is built from the leaves up, so a deeply nested query cannot overflow the stack here.
"""

import ipaddress
from dataclasses import replace
from itertools import groupby
from typing import Any, Literal

from lark import Token, Transformer, v_args

from vennd.errors import QueryError
from vennd.query.syntax import ast, literals
from vennd.query.syntax.ast import ESTIMATORS, Condition, Expression, Field
from vennd.query.syntax.literals import after, expected, place, shown, written
from vennd.query.syntax.patterns import Pattern, unescape
from vennd.sketch import normal_text


def _over(parts: list[Expression], first: Token | None = None, last: Token | None = None) -> Any:
    """The fields of an expression made of these parts, between these tokens."""
    return {
        "start": parts[0].start if first is None else place(first),
        "end": parts[-1].end if last is None else after(last),
        "parts": tuple(parts),
        "depth": 1 + max(part.depth for part in parts),
    }


def _logic(operator: Literal["and", "or", "not"], *parts: Condition) -> Condition:
    return ast.Logic(operator, parts, parts[-1].end, 1 + max(part.depth for part in parts))


def _negate_if(negation: object, test: ast.Test) -> Condition:
    return _logic("not", test) if negation else test


@v_args(inline=True)
class Builder(Transformer[Token, Any]):
    """A method for each rule or alias of the grammar, called with that rule's children.

    The children include keywords and punctuation, so `rest[1::2]` skips the commas of a list.
    """

    def start(self, explain: Token | None, measure: ast.Measure, *clauses: Any) -> dict[str, Any]:
        fields = {"explain": explain is not None, "measure": measure}
        for keyword, value in clauses:
            if keyword.lower() in fields:
                message = f"{keyword.lower()!r} is given twice: keep one"
                raise QueryError(message, position=place(keyword))
            fields[keyword.lower()] = value
        return fields

    def clause(self, keyword: Token, value: object) -> tuple[Token, object]:
        return keyword, value

    def by(self, keyword: Token, *rest: Any) -> tuple[Token, object]:
        fields: dict[tuple[str, str], Field] = {}
        for field in rest[::2]:
            if fields.setdefault(field[:2], field) is not field:
                message = f"by lists {shown(field.name)} twice: keep one"
                raise QueryError(message, position=field.position)
        return keyword, ast.Grouping(rest[::2], rest[0].position)

    def unweighted(self, keyword: Token) -> tuple[Token, object]:
        return keyword, ast.Word("unweighted", place(keyword))

    def of_sets(self, name: Token, *rest: Any) -> ast.Measure:
        return ast.Measure(name.lower(), place(name), rest[1::2])

    def of_field(self, name: Token, *rest: Any) -> ast.Measure:
        return ast.Measure(name.lower(), place(name), (rest[3],), field=rest[1])

    def sample(self, name: Token, *rest: Any) -> ast.Measure:
        size = literals.whole(rest[3], "sample(A, 10)")
        return ast.Measure("sample", place(name), (rest[1],), size=size)

    def travel(self, name: Token, *rest: Any) -> ast.Measure:
        measure = ast.Measure("travel", place(name), (rest[1],))
        return measure if rest[3] is None else measure._replace(quantile=rest[3])

    def quantile(self, token: Token) -> float:
        return literals.quantile(token)

    def estimator(self, token: Token) -> ast.Word:
        if token.lower() not in ESTIMATORS:
            raise expected(f"an estimator ({', '.join(ESTIMATORS)})", token)
        return ast.Word(token.lower(), place(token))

    def name(self, token: Token) -> Expression:
        pattern = Pattern.glob(written(token))
        if not pattern.text:
            raise expected("a set's name, which cannot be empty", token)
        if token.type == "WORD" and "+" in token.replace("\\+", ""):
            raise QueryError(
                "found '+': write A | B for a union, or put the name in double quotes",
                position=place(token) + token.index("+"),
            )
        return ast.Name(pattern, place(token), start=place(token), end=after(token))

    def intersection(self, *children: Any) -> Expression:
        return ast.Combined("&", **_over(list(children[::2])))

    def chain(self, left: Expression, *rest: Any) -> Expression:
        """Join a run of the same operator into one node, so that it adds one level of depth."""
        steps = zip(map(str, rest[::2]), rest[1::2], strict=True)
        for operator, run in groupby(steps, lambda step: step[0]):
            left = ast.Combined(operator, **_over([left, *(part for _, part in run)]))
        return left

    def then(
        self, first: Expression, keyword: Token, second: Expression, _: Token, span: Any
    ) -> Expression:
        fields = _over([first, second])
        if span is None:
            return ast.Then(None, place(keyword), **fields)
        if span.months:
            message = "within is elapsed time, and months and years vary: use days, as in 30d"
            raise QueryError(message, position=span.position)
        return ast.Then(span, place(keyword), **fields | {"end": span.position + len(span.text)})

    def repeated(self, keyword: Token, _: Token, number: Token, *rest: Any) -> Expression:
        least = literals.whole(number, "repeated(3, A)")
        return ast.Repeated(least.value, **_over([rest[1]], keyword, rest[2]))

    def group(self, opening: Token, inner: Expression, closing: Token) -> Expression:
        return replace(inner, start=place(opening), end=after(closing))

    def windowed(
        self, inner: Expression, _: Token, window: ast.Window | ast.Relative, closing: Token
    ) -> Expression:
        return ast.Windowed(window, **_over([inner], last=closing))

    def where(self, inner: Expression, _: Token, condition: Condition) -> Expression:
        depth = 1 + max(inner.depth, condition.depth)
        return ast.Where(condition, **_over([inner]) | {"end": condition.end, "depth": depth})

    def at_least(self, keyword: Token, _: Token, number: Token, *rest: Any) -> Expression:
        least = literals.whole(number, "atleast(2, A, B, C)")
        return ast.AtLeast(least.value, **_over(list(rest[1::2]), keyword, rest[-1]))

    def each_set(self, keyword: Token, _: Token, inner: Expression, closing: Token) -> Expression:
        if isinstance(inner, ast.Windowed) and isinstance(inner.parts[0], ast.Name):
            each = self.each_set(keyword, _, inner.parts[0], closing)
            return ast.Windowed(inner.window, **_over([each]))
        if not isinstance(inner, ast.Name):
            raise QueryError(
                "each takes a glob, as in each(dest/*), or a span too, as in each(A & B, 1d); "
                "write operators and conditions outside it",
                position=inner.start,
            )
        return ast.EachSet(inner, start=place(keyword), end=after(closing))

    def each_period(self, keyword: Token, _: Token, inner: Expression, *rest: Any) -> Expression:
        return ast.EachPeriod(rest[1], **_over([inner], keyword, rest[2]))

    def one_moment(self, moment: ast.Moment) -> ast.Window:
        return ast.Between(moment, moment)

    def between(self, first: ast.Moment, _: Token, last: ast.Moment | None) -> ast.Window:
        return ast.Between(first, last)

    def until(self, _: Token, last: ast.Moment) -> ast.Window:
        return ast.Between(None, last)

    def relative(self, side: Token, span: ast.CalendarSpan | None) -> ast.Relative:
        return ast.Relative(side.lower(), span, place(side))

    def recent(self, which: Token, unit: Token) -> ast.Moment:
        return literals.recent(which, unit)

    def last(self, _: Token, span: ast.CalendarSpan) -> ast.Window:
        return ast.Last(span)

    def moment(self, token: Token) -> ast.Moment:
        return literals.moment(token)

    def span(self, token: Token) -> ast.CalendarSpan:
        return literals.span(token)

    def top(self, keyword: Token, number: Token) -> tuple[Token, object]:
        return keyword, literals.whole(number, "top 10")

    def field(self, token: Token) -> Field:
        if token == "key":
            return Field("key", "key", place(token))
        if token == "weight":
            return Field("weight", "weight", place(token))
        return Field("attribute", normal_text(unescape(written(token))), place(token))

    def key_length(self, keyword: Token, _: Token, word: Token, __: Token) -> Field:
        if word != "key":
            raise expected("key, the only thing with a length", word)
        return Field("length", "length(key)", place(keyword))

    def key_network(self, keyword: Token, _: Token, word: Token, *rest: Token) -> Field:
        if word != "key":
            advice = '; test an attribute as in x in cidr("10.0.0.0/8")'
            raise expected("key, the only thing that cidr groups", word, advice)
        bits = literals.prefix_length(rest[1])
        return Field("cidr", f"cidr(key, {bits})", place(keyword), bits)

    def clock(self, keyword: Token, _: Token, word: Token, __: Token) -> Field:
        kind: Literal["hour", "weekday"] = "hour" if keyword.lower() == "hour" else "weekday"
        if word != "time":
            raise expected(f"time, as in {kind}(time)", word)
        return Field(kind, f"{kind}(time)", place(keyword))

    def condition(self, *children: Any) -> Condition:
        return _logic("or", *children[::2])

    def conjunction(self, *children: Any) -> Condition:
        return _logic("and", *children[::2])

    def negated(self, _: Token, inner: Condition) -> Condition:
        return _logic("not", inner)

    def inner(self, _: Token, inner: Condition, closing: Token) -> Condition:
        return replace(inner, end=after(closing))

    def compare(self, field: Field, operator: Token, value: Token) -> Condition:
        values = (literals.value(value),)
        if operator in ("=", "!="):
            return _negate_if(operator == "!=", ast.Test(field, "in", after(value), values))
        return ast.Test(field, str(operator), after(value), values)

    def among(self, field: Field, negation: Token | None, *rest: Any) -> Condition:
        values = tuple(map(literals.value, rest[2::2]))
        return _negate_if(negation, ast.Test(field, "in", after(rest[-1]), values))

    def network(self, field: Field, negation: Token | None, *rest: Token) -> Condition:
        text = unescape(written(rest[3])).strip()
        try:
            network = ipaddress.ip_network(text, strict=False)
        except ValueError:
            message = f'expected a network like "10.0.0.0/8" or "2001:db8::/32", not {shown(text)}'
            raise QueryError(message, position=place(rest[3])) from None
        return _negate_if(negation, ast.Test(field, "cidr", after(rest[-1]), network=network))

    def like(self, field: Field, negation: Token | None, _: Token, text: Token) -> Condition:
        pattern = Pattern.like(written(text))
        return _negate_if(negation, ast.Test(field, "like", after(text), pattern=pattern))

    def missing(self, field: Field, _: Token, negation: Token | None, null: Token) -> Condition:
        return _negate_if(negation, ast.Test(field, "null", after(null)))
