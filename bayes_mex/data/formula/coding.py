"""From the values of a formula's variables to the named columns of its design matrix."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as parsed

from bayes_mex.data.formula.expressions import Factor
from bayes_mex.data.formula.terms import Term
from bayes_mex.data.read.limits import MOST_TERMS, check_memory
from bayes_mex.errors import BayesMexError

_TRUTHS = pd.Index(["FALSE", "TRUE"])
ROWS_AT_ONCE = 250_000  # formulaic joins the columns in one call, which Ctrl-C cannot stop


def _some(value: Any, rows: slice) -> Any:
    """Some rows of a variable."""
    if isinstance(value, Factor):
        return Factor(value.codes[rows], value.levels)
    return {key: own[rows] for key, own in value.items()} if isinstance(value, dict) else value[rows]


class Coding:
    """`variables` has the label of each variable's number. The first matrix fixes the columns of later ones."""

    def __init__(self, terms: Sequence[Term], variables: Mapping[int, str]) -> None:
        self._terms, self._variables = terms, variables
        self._spec: Any = None
        self._logical: list[int] = []  # the variables of truth values that need a column for FALSE too

    @property
    def is_fixed(self) -> bool:
        return self._spec is not None

    def matrix(self, values: dict[int, Any], rows: int, logical: list[int]) -> np.ndarray:
        """`logical` lists the variables whose 0 and 1 are truth values."""
        self._check_size(values, rows)
        if not self.is_fixed:
            self._logical = self._fully_coded(values, logical)
        values = values | {at: self._truths(at, values[at]) for at in self._logical}
        matrix = np.empty((0, 0))
        for start in range(0, max(rows, 1), ROWS_AT_ONCE):
            part = slice(start, min(start + ROWS_AT_ONCE, rows))
            count = part.stop - start
            coded = self._coded({at: _some(value, part) for at, value in values.items()}, count, self._spec)
            if not self.is_fixed:
                self._spec = coded.model_spec
                self._factors = {at for at, value in values.items() if isinstance(value, Factor)}
                self._labels = [self._column_label(name, values) for name in self._spec.column_names]
            coded = np.asarray(coded, dtype=float).reshape(count, len(self._labels))
            if count == rows:
                return np.asarray(coded)
            matrix = matrix if start else np.empty((rows, len(self._labels)))
            matrix[part] = coded
        return matrix

    def some_columns(self, values: dict[int, Any], rows: int, columns: Sequence[int]) -> np.ndarray:
        """Of a later matrix. `values` need only the variables of these columns."""
        spec = self._spec.subset(
            [term for term, at in self._spec.term_indices.items() if set(at) & set(columns)]
        )
        places = [list(spec.column_names).index(self._spec.column_names[at]) for at in columns]
        values = values | {at: self._truths(at, values[at]) for at in self._logical if at in values}
        matrix = np.empty((rows, len(columns)))
        for start in range(0, rows, ROWS_AT_ONCE):
            part = slice(start, min(start + ROWS_AT_ONCE, rows))
            coded = self._coded(
                {at: _some(value, part) for at, value in values.items()}, part.stop - start, spec
            )
            matrix[part] = np.asarray(coded, dtype=float)[:, places]
        return matrix

    def _coded(self, values: dict[int, Any], rows: int, spec: Any = None) -> Any:
        """formulaic codes the factors to full rank. It only looks names up, and evaluates no text."""
        context = {}
        for at, value in values.items():
            if isinstance(value, Factor):
                value = pd.Series(pd.Categorical.from_codes(value.codes, pd.RangeIndex(len(value.levels))))
            context[f"v{at}"] = value
        factors = [[parsed.Factor(f"v{at}", eval_method="lookup") for at in term] for term in self._terms]
        terms = [parsed.Term(term or [parsed.Factor("1", eval_method="literal")]) for term in factors]
        return (spec or formulaic.formula.SimpleFormula(terms)).get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(rows)), context=context, na_action="ignore", output="numpy"
        )

    def _fully_coded(self, values: dict[int, Any], logical: list[int]) -> list[int]:
        """Which logical variables get a column for FALSE as factors. For the others, one of 0 and 1 is the same."""
        if not logical:
            return []
        two_levels = Factor(np.zeros(1, dtype=int), _TRUTHS)
        trial = {
            at: two_levels if at in logical or isinstance(values[at], Factor) else np.ones(1) for at in values
        }
        names = " ".join(self._coded(trial, 1).model_spec.column_names)
        return [at for at in logical if f"v{at}[0]" in names]

    def _truths(self, at: int, values: Any) -> Factor:
        if not np.isin(values, (0, 1)).all():
            label = self._variables[at]
            raise BayesMexError(
                f"{label} is undefined in some rows, or is not TRUE or FALSE. Correct those values."
            )
        return Factor(values.astype(int), _TRUTHS)

    def _check_size(self, values: dict[int, Any], n: int) -> None:
        widths = {
            at: len(v.levels if isinstance(v, Factor) else v if isinstance(v, dict) else "1")
            for at, v in values.items()
        }
        sizes = [math.prod(widths[at] for at in term) for term in self._terms]
        if sizes:
            widest = ":".join(self._variables[at] for at in self._terms[int(np.argmax(sizes))])
            remedy = f"Its widest term is {widest}, with {max(sizes):,}; group its levels, or leave it out."
            check_memory(24 * n * sum(sizes), f"A design of {n:,} rows and {sum(sizes):,} columns", remedy)
            if sum(sizes) > MOST_TERMS:
                raise BayesMexError(
                    f"The formula makes {sum(sizes):,} columns, and the limit is {MOST_TERMS:,}. {remedy}"
                )

    def _column_label(self, name: str, values: dict[int, Any]) -> str:
        def label(match: re.Match[str]) -> str:
            value, text = values[int(match[1])], self._variables[int(match[1])]
            if match[3] is None:
                return text
            return f"{text}[{match[2] or ''}{value.levels[int(match[3])] if isinstance(value, Factor) else match[3]}]"

        return re.sub(r"v(\d+)(?:\[(T\.)?(\d+)\])?", label, name)

    @property
    def terms(self) -> list[str]:
        """The names of the design matrix's columns."""
        return list(self._labels)

    @property
    def dummies(self) -> np.ndarray:
        """For each column, whether a factor made it."""
        return np.array(
            [bool(self._parts(name) & self._factors) for name in self._spec.column_names], dtype=bool
        )

    @property
    def pure_dummies(self) -> np.ndarray:
        """For each column, whether factors alone made it. The intercept counts."""
        return np.array([self._parts(name) <= self._factors for name in self._spec.column_names], dtype=bool)

    @cached_property
    def variables(self) -> list[frozenset[int]]:
        """For each column, the numbers of the variables whose product it is."""
        return [frozenset(self._parts(name)) for name in self._spec.column_names]

    @property
    def factors(self) -> set[int]:
        """The numbers of the variables that are coded as factors."""
        return self._factors - set(self._logical)

    @staticmethod
    def _parts(name: str) -> set[int]:
        return set(map(int, re.findall(r"v(\d+)", name)))

    @property
    def groups(self) -> dict[str, list[int]]:
        """The design matrix's columns for each term of the formula, such as all the dummies of a factor."""
        return {
            self._column_label(str(term), dict.fromkeys(self._variables)): list(at)
            for term, at in self._spec.term_indices.items()
        }
