"""The words of a formula, and the trees of its arithmetic under R's precedence.

Trees are made of Python's `ast` nodes, which print well. Python never parses or runs them.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bayes_mex import conventions
from bayes_mex.errors import BayesMexError

_MARKS = "\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e"  # accents and vowel signs, which \w leaves out
TOKEN = re.compile(
    r"""(?P<text>'[^'\\\n]*'|"[^"\\\n]*")|`(?P<quoted>[^`]+)`"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?:L\b)?"
    rf"|(?:(?:base|splines|stats)::)?(?P<name>[^\W\d][\w.{_MARKS}]*)"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||%in%|%/%|%%|//|\S)"
)
_TYPOGRAPHY = {"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "∼": "~", "˜": "~"}

# How tightly each kind of operator binds. Python's % and // stay with the products, as in Python.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_INFIX: dict[str, tuple[int, Any]] = {
    "|": (_OR, ast.Or),
    "||": (_OR, ast.Or),
    "&": (_AND, ast.And),
    "&&": (_AND, ast.And),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "%": (_PRODUCT, ast.Mod),
    "//": (_PRODUCT, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%in%": (_SPECIAL, ast.In),
    ":": (_RANGE, ast.Slice),
    "^": (_POWER, ast.Pow),
    "**": (_POWER, ast.Pow),
}
_INFIX_OF_FORMAT_1 = _INFIX | {"%%": (_PRODUCT, ast.Mod), "%in%": (_COMPARISON, ast.In)}
_PREFIX: dict[str, tuple[int, Any]] = {"!": (_NOT, ast.Not), "-": (_SIGN, ast.USub), "+": (_SIGN, ast.UAdd)}


class Token(NamedTuple):
    kind: str
    text: str


OPEN, CLOSE, PLUS, MINUS = (Token("sign", text) for text in "()+-")


def tokens_of(text: str) -> list[Token]:
    """The formula's words, with plain quotes and signs in place of a word processor's."""
    parts = unicodedata.normalize("NFC", text).split("`")
    parts[::2] = [
        part.translate(str.maketrans(_TYPOGRAPHY)) if "'" not in part and '"' not in part else part
        for part in parts[::2]
    ]
    return [
        Token(str(match.lastgroup), match[str(match.lastgroup)]) for match in TOKEN.finditer("`".join(parts))
    ]


def written(tokens: Sequence[Token]) -> str:
    return "".join(token.text for token in tokens)


def closing(tokens: Sequence[Token], start: int) -> int:
    """Where the bracket at `start` closes."""
    depth = 0
    for at in range(start, len(tokens)):
        if tokens[at].kind == "sign":
            depth += (tokens[at].text in "({") - (tokens[at].text in ")}")
            if depth == 0:
                return at
    raise BayesMexError("A bracket in the formula is not closed. Add the closing one.")


class Grouping(NamedTuple):
    """The effects of a term such as (1 + x | g). Their groups are the combinations of `columns`.

    `nested` marks those from a/b, whose last column may name the groups by itself.
    """

    columns: tuple[str, ...]
    slopes: tuple[str, ...]
    nested: bool


class RightSide(NamedTuple):
    """The summands that have no coefficient, set apart from the `terms`."""

    terms: list[Token]
    offsets: list[list[Token]]
    groups: list[Grouping]

    @classmethod
    def of(cls, tokens: list[Token]) -> RightSide:
        side, at = cls([], [], []), 0
        while at < len(tokens):
            is_offset = tokens[at : at + 2] == [Token("name", "offset"), OPEN]
            end = closing(tokens, at + is_offset) + 1 if is_offset or tokens[at] == OPEN else at + 1
            inner = tokens[at + is_offset + 1 : end - 1]
            is_summand = (at == 0 or tokens[at - 1] == PLUS) and tokens[end : end + 1] in (
                [],
                [PLUS],
                [MINUS],
            )
            if not (is_summand and inner and (is_offset or _bar(inner) is not None)):
                side.terms.extend(tokens[at:end])
                at = end
                continue
            if is_offset:
                side.offsets.append(inner)
            else:
                side.groups.extend(_groupings(inner))
            del side.terms[-1:]  # the plus before it
            at = end
        if tokens and not side.terms:
            side.terms.append(Token("number", "1"))
        return side


def _outermost(tokens: Sequence[Token], signs: Sequence[str]) -> int | None:
    """Where one of the signs first stands outside all brackets."""
    depth = 0
    for at, token in enumerate(tokens):
        depth += (token.text in "({") - (token.text in ")}") if token.kind == "sign" else 0
        if depth == 0 and token.kind == "sign" and token.text in signs:
            return at
    return None


def _bar(tokens: list[Token]) -> int | None:
    return _outermost(tokens, ("|", "||"))


def is_condition(tokens: Sequence[Token]) -> bool:
    """Whether the words in a bracket compare, as (x > 2) does. R takes that for a variable even without I()."""
    return _outermost(tokens, ("==", "!=", "<", "<=", ">", ">=")) is not None


def _groupings(tokens: list[Token]) -> list[Grouping]:
    """From 1 | g, 1 + x | g, 1 | a/b or 1 | a:b."""
    bar = _bar(tokens) or 0
    right = tokens[bar + 1 :]
    names, signs = (
        tuple(text for kind, text in right[::2] if kind in ("name", "quoted")),
        written(right[1::2]),
    )
    if len(right) != 2 * len(names) - 1 or (signs.strip("/") and signs.strip(":")):
        raise BayesMexError(
            f"In ({written(tokens)}), the right of the bar must be a column, or several as in a/b or a:b. Make a "
            "column that names each level's groups."
        )
    left, summands = tokens[:bar], list[list[Token]]()
    while (plus := _outermost(left, ("+",))) is not None:
        summands, left = [*summands, left[:plus]], left[plus + 1 :]
    slopes = tuple(written(part) for part in (*summands, left) if written(part) != "1")
    lacks_intercept = {"0", ""} & set(slopes) or _outermost(tokens[:bar], ("-",)) is not None
    if lacks_intercept or (slopes and tokens[bar].text == "||"):
        raise BayesMexError(
            f"({written(tokens)}) is not built: a level always has an intercept, with which its slopes may "
            f"correlate. Write (1 + x | {written(right)}). A prior such as Normal(0, 0.01) keeps cor_<level>_x near 0."
        )
    if ":" in signs:
        return [Grouping(names, slopes, nested=False)]
    return [Grouping(names[: at + 1], slopes, nested=True) for at in range(len(names))]


def random_terms(formula: Any) -> list[Grouping]:
    return RightSide.of(tokens_of(formula.partition("~")[2])).groups if isinstance(formula, str) else []


class Parser:
    """One variable's arithmetic. `column` and `function` give the name that stands for each in the tree."""

    def __init__(
        self, tokens: Sequence[Token], column: Callable[[str], str], function: Callable[[str], str]
    ) -> None:
        self._tokens, self._rest = tokens, list(tokens)[::-1]
        self._column, self._function = column, function
        self._infix = _INFIX if conventions.since(2) else _INFIX_OF_FORMAT_1
        self.tree = self._expression(_OR)
        if self._rest:
            raise self._unexpected()

    def _unexpected(self) -> BayesMexError:
        place = f"has {self._rest[-1].text!r} where it has no meaning" if self._rest else "is not complete"
        return BayesMexError(
            f"{written(self._tokens)[:200]} in the formula {place}. Check its brackets and operators: a formula may "
            "use only columns, arithmetic and listed functions."
        )

    def _next_sign(self) -> str:
        return self._rest[-1].text if self._rest and self._rest[-1].kind == "sign" else ""

    def _take(self, sign: str) -> bool:
        return self._next_sign() == sign and bool(self._rest.pop())

    def _expression(self, least: int) -> ast.expr:
        """An operand with all the operators after it that bind at least so tightly."""
        left, previous = self._operand(), 0
        while (sign := self._next_sign()) in self._infix and self._infix[sign][0] >= least:
            self._rest.pop()
            binding = self._infix[sign][0]
            operator: Any = self._infix[sign][1]
            right = self._expression(binding if binding == _POWER else binding + 1)
            if binding == previous and isinstance(left, ast.BoolOp):
                left.values.append(right)
            elif binding == previous == _COMPARISON and isinstance(left, ast.Compare):
                left.ops.append(operator())
                left.comparators.append(right)
            else:
                left = _joined(left, operator, right)
            previous = binding
        return left

    def _operand(self) -> ast.expr:
        if self._next_sign() in _PREFIX:
            binding, operator = _PREFIX[self._rest.pop().text]
            return ast.UnaryOp(operator(), self._expression(binding))
        if self._take("("):
            inner = self._expression(_OR)
            if not self._take(")"):
                raise self._unexpected()
            return inner
        if self._take("["):
            items, keywords = self._arguments("]")
            if keywords:
                raise self._unexpected()
            return ast.List(items, ast.Load())
        if not self._rest or self._next_sign():
            raise self._unexpected()
        kind, text = self._rest.pop()
        if kind == "number":
            return ast.Constant(int(text) if text.isdecimal() else float(text))
        if kind == "text":
            return ast.Constant(text[1:-1])
        if kind == "name" and self._take("("):
            return ast.Call(ast.Name(self._function(text), ast.Load()), *self._arguments(")"))
        return ast.Name(self._column(text), ast.Load())

    def _arguments(self, end: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        unnamed, named = [], []
        while not self._take(end):
            if self._rest[-2:-1] == [("sign", "=")] and self._rest[-1].kind == "name":
                name, _ = self._rest.pop().text, self._rest.pop()
                named.append(ast.keyword(name, self._expression(_OR)))
            else:
                unnamed.append(self._expression(_OR))
            if not self._take(",") and self._next_sign() != end:
                raise self._unexpected()
        return unnamed, named


def _joined(left: ast.expr, operator: Any, right: ast.expr) -> ast.expr:
    if issubclass(operator, ast.boolop):
        return ast.BoolOp(operator(), [left, right])
    if issubclass(operator, ast.cmpop):
        return ast.Compare(left, [operator()], [right])
    return ast.Slice(left, right) if operator is ast.Slice else ast.BinOp(left, operator(), right)
