"""Expand the right side of a formula into terms, by the rules of Wilkinson and Rogers (1973) as R has them."""

from __future__ import annotations

from collections.abc import Sequence

from bayes_mex.data.read.limits import MOST_TERMS
from bayes_mex.errors import BayesMexError

MOST_ORDER = 8  # variables in one interaction
Term = tuple[int, ...]  # its variables; the intercept has none


class Expansion:
    """A recursive-descent parser of operators, which are text, and variables, which are numbered."""

    def __init__(self, tokens: Sequence[str | int], formula: str) -> None:
        self._tokens, self._formula = list(tokens)[::-1], formula
        self._intercept = True
        terms = self._sum(1)
        if self._tokens:
            raise self._error(
                "an operator such as + is missing between two terms, or a bracket is not opened"
            )
        self.terms: list[Term] = [()] * self._intercept + sorted(terms, key=len)

    def _error(self, problem: str) -> BayesMexError:
        return BayesMexError(f"The formula {self._formula[:200]!r} cannot be used: {problem}.")

    def _take(self, *operators: str) -> str | None:
        return str(self._tokens.pop()) if self._tokens and self._tokens[-1] in operators else None

    def _sum(self, sign: int) -> list[Term]:
        terms: dict[frozenset[int], Term] = {}
        operator: str | None = self._take("+", "-") or "+"
        while operator:
            while again := self._take("+", "-"):
                operator = "+" if again == operator else "-" if "-" in (again, operator) else "+"
            direction = sign if operator == "+" else -sign
            if constant := self._take("0", "1"):
                if self._take("*", ":", "/", "^"):
                    raise self._error("arithmetic must stand inside I(), as in I(1 / x)")
                self._intercept = (constant == "1") == (direction > 0)
            else:
                for term in self._product(direction):
                    if operator == "+":
                        terms.setdefault(frozenset(term), term)
                    else:
                        terms.pop(frozenset(term), None)
                self._check_count(len(terms))
            operator = self._take("+", "-")
        return list(terms.values())

    def _product(self, sign: int) -> list[Term]:
        terms = self._nesting(sign)
        while operator := self._take("*", "/"):
            right = self._nesting(sign)
            if operator == "*":
                terms = _distinct(terms + right + self._cross(terms, right))
            else:
                terms = _distinct(terms + self._cross([tuple(v for term in terms for v in term)], right))
        return terms

    def _nesting(self, sign: int) -> list[Term]:
        terms = self._interaction(sign)
        while self._take("%in%"):
            terms = self._cross(terms, [tuple(v for term in self._interaction(sign) for v in term)])
        return terms

    def _interaction(self, sign: int) -> list[Term]:
        terms = self._power(sign)
        while self._take(":"):
            terms = self._cross(terms, self._power(sign))
        return terms

    def _power(self, sign: int) -> list[Term]:
        base = terms = self._atom(sign)
        if self._take("^"):
            if len(base) < 2:  # R would silently read x^2 as x
                raise self._error(
                    "^ crosses terms, and leaves a single one as it is. Write a power as I(x^2)"
                )
            order = self._take(*map(str, range(1, MOST_ORDER + 1)))
            if order is None:
                raise self._error(f"^ must be followed by a whole number from 1 to {MOST_ORDER}")
            for _ in range(int(order) - 1):
                terms = _distinct(terms + self._cross(terms, base))
        return terms

    def _atom(self, sign: int) -> list[Term]:
        token = self._tokens.pop() if self._tokens else "the end"
        if isinstance(token, int):
            return [(token,)]
        if token == "(":
            terms = self._sum(sign)
            if not self._take(")"):
                raise self._error("a bracket is not closed, or arithmetic stands outside I()")
            return terms
        if token[0].isdigit() or token[0] == ".":
            raise self._error(f"{token} is not a term. Arithmetic must stand inside I(), as in I(x / 100)")
        raise self._error(f"a term is missing before {token}")

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._check_count(len(left) * len(right) // 10)
        terms = _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])
        if max(map(len, terms), default=0) > MOST_ORDER:
            raise self._error(f"an interaction may have at most {MOST_ORDER} variables")
        self._check_count(len(terms))
        return terms

    def _check_count(self, count: int) -> None:
        if count > MOST_TERMS:
            raise self._error(f"it expands to more than {MOST_TERMS:,} terms, which is the limit")


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[int], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
