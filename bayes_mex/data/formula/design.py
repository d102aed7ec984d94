"""From a formula and a table to a checked outcome and design matrix."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse

from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.read.columns import adopt_column, find_column, fold
from bayes_mex.data.read.values import check_lookalikes, tidy
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion, warn

INTERCEPT = "Intercept"


class Design:
    """The rows that a model uses, with their outcome `y` and regressors `matrix`.

    `labels` name the rows in messages and results, and `structure` lists further columns that the
    model needs. `source` is a copy of the used columns for all rows, `kept` marks the complete
    ones, and `data` holds those. A term named like one of `reserved` is put in back-quotes.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        labels: pd.Index,
        *,
        missing: str = "error",
        structure: Sequence[str | None] = (),
        reserved: Collection[str] = (),
    ) -> None:
        check_choice("missing", missing, ("error", "drop"))
        needed = [str(name) for name in structure if adopt_column(data, name)]
        self.formula = Formula(formula, data.columns)
        self.source = pd.DataFrame(data[list(dict.fromkeys([*self.formula.columns, *needed]))]).copy()
        for name in self.formula.columns:
            if name not in needed and self.source[name].dtype.kind == "O":
                self.source[name] = tidy(self.source[name])
        for name in needed:
            column = self.source[name]
            if column.dtype.kind == "O" and not column.iloc[:100_000].is_unique:  # groups, not ids
                check_lookalikes(column.unique(), name)
        absent = self.source.isna()
        self.kept: np.ndarray = ~absent.to_numpy().any(axis=1)
        self.notes: list[str] = []
        if not self.kept.all():
            columns, rows = examples(absent.columns[absent.any()], 10), labels[~self.kept]
            found = f"{len(rows):,} of {len(data):,} rows have missing values in {columns} (rows {examples(rows)})"
            if missing == "error":
                raise BayesMexError(f"{found}. Fill them in, or pass missing='drop' to leave those rows out.")
            self.notes.append(f"{found} and were dropped.")
            warn(self.notes[-1])
        self.data = self.source if self.kept.all() else self.source[self.kept]
        self.labels = labels[self.kept]
        if len(self.data) < 2:
            raise BayesMexError(f"The data have {len(self.data)} complete rows, too few for any model.")
        self.outcome, self.y = self.formula.outcome(self.data, self.labels)
        self.matrix = self.formula.regressors(self.data, self.labels)
        self.terms = [f"`{term}`" if term in reserved else term for term in self.formula.terms]
        check_finite(self.y[:, None], [self.outcome], self.labels)
        check_finite(self.matrix, self.terms, self.labels)
        if np.ptp(self.y) <= 4e-16 * np.abs(self.y).max():
            raise BayesMexError(
                f"The outcome {self.outcome} is constant ({self.y[0]:g}), so there is nothing to explain. "
                "Check the left side of the formula."
            )
        if (
            fold(self.outcome) in map(fold, self.formula.terms)
            and (self.matrix == self.y[:, None]).all(0).any()
        ):
            raise BayesMexError(f"The outcome {self.outcome} is also a regressor. Remove it on the right.")

    def changed(self, data: pd.DataFrame, labels: pd.Index) -> np.ndarray:
        """The design matrix of other data, coded as the original."""
        names = [find_column(data.columns, name) for name in self.formula.regressor_columns]
        if absent := [name for name in names if name is not None and tidy(data[name]).hasnans]:
            raise BayesMexError(f"The new data have missing values in {examples(absent)}. Fill them in.")
        matrix = self.formula.regressors(data, labels)
        check_finite(matrix, self.terms, labels)
        return matrix

    def select(self, chosen: Any, role: str) -> list[int]:
        """The columns of the chosen terms: True for all but the intercept, or a list of names."""
        if isinstance(chosen, bool):
            return [at for at, term in enumerate(self.terms) if chosen and term != INTERCEPT]
        names = [chosen] if isinstance(chosen, str) else chosen
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise BayesMexError(f"{role} must be True, False or a list of the formula's terms.")
        known = self.formula.groups | {term: [at] for at, term in enumerate(self.terms)}
        compact = {re.sub(r"[\s`]", "", name).replace("**", "^"): at for name, at in known.items()}
        found = [find_column(compact, re.sub(r"[\s`]", "", name).replace("**", "^")) for name in names]
        if None in found:
            name = names[found.index(None)]
            raise BayesMexError(f"{role} lists {name!r}, which is not a term. {suggestion(name, known)}")
        return sorted({at for name in found for at in compact[name]})

    def contextual(self, chosen: Any, weights: scipy.sparse.csr_array) -> list[int]:
        """The columns that get a contextual term W x. One that only repeats x is left out, with a notice."""
        columns: list[int] = []
        repeats: list[int] = []
        for at in self.select(chosen, "contextual"):
            own = self.matrix[:, at]
            same = np.abs(weights @ own - own).max() <= 1e-10 * np.ptp(own) + 1e-14 * np.abs(own).max()
            (repeats if same else columns).append(at)
        if repeats:
            names = examples([self.terms[at] for at in repeats])
            self.notes.append(f"Neighbours always share {names}, so the contextual term was dropped.")
            warn(self.notes[-1])
        if taken := [name for at in columns if (name := f"W_{self.terms[at]}") in self.terms]:
            raise BayesMexError(
                f"The columns {examples(taken)} are named like contextual terms. Rename them."
            )
        return columns


def check_finite(matrix: np.ndarray, names: Sequence[str], labels: pd.Index) -> None:
    if not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        columns = examples(np.array(names)[bad.any(axis=0)])
        raise BayesMexError(
            f"{columns} is infinite or undefined in rows {examples(labels[bad.any(axis=1)])}. Correct or "
            "remove those values; the logarithm of zero or less is a common cause."
        )


def check_rank(matrix: np.ndarray, names: Sequence[str], spare: int = 2) -> None:
    """Refuse collinear columns by name, and fewer than `spare` more rows than columns."""
    n, k = matrix.shape
    if n < k + spare:
        raise BayesMexError(f"{n:,} observations are too few for {k:,} terms. Use fewer terms or more data.")
    with np.errstate(over="ignore", invalid="ignore"):
        gram = matrix.T @ matrix
    size = np.sqrt(np.diag(gram))
    if (huge := ~np.isfinite(size)).any():
        raise BayesMexError(f"{examples(np.array(names)[huge])} is too large to compute with. Rescale it.")
    if k == 0 or ((size > 0).all() and np.linalg.eigvalsh(gram / np.outer(size, size))[0] > 1e-9):
        return
    if (size == 0).any():
        raise BayesMexError(f"{examples(np.array(names)[size == 0])} is zero in every row. Remove it.")
    triangle = scipy.linalg.qr(matrix / size, mode="raw", check_finite=False)[1]
    for at in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10)[:1]:
        shares = np.abs(scipy.linalg.solve_triangular(triangle[:at, :at], triangle[:at, at]))
        partners = [name for name, share in zip(names, shares, strict=False) if share > 1e-7]
        raise BayesMexError(
            f"The regressors are collinear: {names[at]} is a combination of {examples(partners, 10)}. "
            "Remove one of these terms."
        )
