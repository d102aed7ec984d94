"""From a formula and a table to a checked outcome and design matrix."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex import conventions
from bayes_mex.data.formula import rank
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.read.cells import is_number
from bayes_mex.data.read.columns import adopt_column, find_column, fold
from bayes_mex.data.read.sentinels import suspects
from bayes_mex.data.read.values import CODES, check_lookalikes, tidy, without_annotations
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion, warn

INTERCEPT = "Intercept"


class Design:
    """The rows that a model uses, with their outcome `y` and regressors `matrix`.

    `labels` name the rows in messages and results, and `structure` lists further columns that the
    model needs. `source` is a copy of the used columns for all rows, `kept` marks the complete
    ones, and `data` holds those. A term named like one of `reserved` is put in back-quotes.
    `table` is the whole of `data`, for columns that are named later.
    `takes` lists what the model can use of "offset", "levels" and "gaps", and `outcome` is its family's kind.
    With "gaps", `missing="integrate"` keeps rows that lack only the outcome. `seen` marks the others, whose
    mean stands in for the gaps in `y`. `dropping` is what the notice of dropped rows should add.
    `dummies` marks the columns that factors have a part in, and `pure_dummies` those that they alone made.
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
        takes: Collection[str] = (),
        offset: str | None = None,
        outcome: str = "numbers",
        dropping: str = "",
    ) -> None:
        if missing == "integrate" and "gaps" not in takes:
            raise BayesMexError(
                "missing='integrate' is built for MESS, SAR and StaticPanel. Pass missing='drop' to leave incomplete "
                "rows out."
            )
        check_choice("missing", missing, ("error", "drop", *["integrate"] * ("gaps" in takes)))
        needed = [str(name) for name in structure if adopt_column(data, name)]
        self.formula = Formula(formula, data.columns, offset)
        self.notes: list[str] = []
        self._refuse_unused_parts(takes)
        self.table, self._all_labels = data, labels
        self.source = self._used_columns(data, needed)
        spared = self._outcome_only(needed) if missing == "integrate" else []
        self.kept = self._complete_rows(labels, missing, spared, "gaps" in takes, dropping)
        self.data = self.source if self.kept.all() else self.source[self.kept]
        self.labels = labels[self.kept]
        self.seen = ~self.data[spared].isna().to_numpy().any(axis=1)
        if self.seen.sum() < 2:
            raise BayesMexError(f"The data have {self.seen.sum()} complete rows, too few for any model.")
        self._notice_sentinels(needed)
        self._read_outcome(outcome)
        self._read_regressors(reserved)
        self.offset = self.offset_of(self.data, self.labels)
        if np.ptp(self.y) <= 4e-16 * np.abs(self.y).max():
            raise BayesMexError(
                f"The outcome {self.outcome} is constant ({self.y[0]:g}), so there is nothing to explain. "
                "Check the left side of the formula."
            )
        if (
            fold(self.outcome) in map(fold, self.formula.coding.terms)
            and (self.matrix == self.y[:, None]).all(0).any()
        ):
            raise BayesMexError(f"The outcome {self.outcome} is also a regressor. Remove it on the right.")

    def rows_of(self, labels: pd.Index) -> np.ndarray:
        """Where some labelled rows stand in `table`."""
        return np.asarray(self._all_labels.get_indexer(labels))

    def notice(self, text: str) -> None:
        """Warn, and keep the words for summaries."""
        self.notes.append(text)
        warn(text)

    def _refuse_unused_parts(self, takes: Collection[str]) -> None:
        if (levels := self.formula.levels) and "levels" not in takes:
            raise BayesMexError(
                f"(1 | {levels[0]}) is a random intercept, which this model's formula does not take. Use "
                f"bm.Multilevel({self.formula.text!r}, data), or write factor({levels[0]}) for fixed effects."
            )
        if (offset := self.formula.offset_name) and "offset" not in takes:
            raise BayesMexError(
                f"This model takes no offset; MESS, SAR and Multilevel do. Subtract it on the left, as in "
                f"I(y - ({offset})) ~ x. Any lag or transformation then acts on that difference."
            )

    def _used_columns(self, data: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        source = pd.DataFrame(data[list(dict.fromkeys([*self.formula.columns, *needed]))]).copy()
        labels = self.formula.label_columns
        for name in self.formula.columns:
            if name not in needed and source[name].dtype.kind == "O":
                source[name] = tidy(source[name])
                if name not in labels and conventions.since(2):
                    source[name] = without_annotations(source[name])
        for name in needed:
            column = source[name]
            if column.dtype.kind == "O" and not column.iloc[:100_000].is_unique:  # groups, not ids
                check_lookalikes(column.unique(), name)
        known = data.attrs.get(CODES, {})
        codes = {name: known[name] for name in self.formula.outcome_columns if name in known}
        source.attrs = {CODES: codes} if codes else {}
        return source

    def _outcome_only(self, needed: list[str]) -> list[str]:
        others = {*self.formula.regressor_columns, *self.formula.offset_columns, *needed}
        return [name for name in self.formula.outcome_columns if name not in others]

    def _complete_rows(
        self, labels: pd.Index, missing: str, spared: list[str], takes_gaps: bool, dropping: str
    ) -> np.ndarray:
        """The rows that lack nothing but the columns `spared`."""
        absent = self.source.isna().drop(columns=spared)
        kept = ~absent.to_numpy().any(axis=1)
        if kept.all():
            return np.asarray(kept)
        columns, rows = absent.columns[absent.any()], labels[~kept]
        found = f"{len(rows):,} of {len(kept):,} rows have missing values in {examples(columns, 10)}"
        found += f" (rows {examples(rows)})"
        if missing == "error":
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            if takes_gaps and set(columns) & set(self._outcome_only([])):
                remedy += " missing='integrate' keeps those that lack only the outcome."
            raise BayesMexError(f"{found}. {remedy}")
        self.notice(f"{found} and were dropped. {dropping}".strip())
        return np.asarray(kept)

    def _notice_sentinels(self, needed: list[str]) -> None:
        labels = self.formula.label_columns
        for name in self.formula.columns:
            column, rows = self.data[name], self.labels
            if name in labels or name in needed or isinstance(column.dtype, pd.CategoricalDtype):
                continue
            if column.hasnans:
                column, rows = column.dropna(), rows[column.notna().to_numpy()]
            if column.dtype.kind == "O" and is_number(
                str(column.iloc[0])
            ):  # as the Census's service gives them
                column = pd.to_numeric(column, errors="coerce")
            if column.dtype.kind in "iuf" and not column.hasnans:
                self._notice_codes(column.to_numpy(dtype=float), name, rows)

    def _notice_codes(self, values: np.ndarray, name: str, rows: pd.Index) -> None:
        if found := suspects(values, name, rows):
            self.notice(found)

    def _read_outcome(self, kind: str) -> None:
        has_gaps = not self.seen.all()
        data, rows = (self.data[self.seen], self.labels[self.seen]) if has_gaps else (self.data, self.labels)
        self.outcome, self.y, note, doubtful = self.formula.outcome(data, rows, kind)
        if doubtful:
            self.notice(note)
        elif note:
            self.notes.append(note)
            self._notice_codes(self.y, self.outcome, rows)
        check_finite(self.y[:, None], [self.outcome], rows)
        if has_gaps:
            observed, self.y = self.y, np.full(len(self.seen), self.y.mean())
            self.y[self.seen] = observed

    def _read_regressors(self, reserved: Collection[str]) -> None:
        """Factors are kept before numbers: a regressor that they absorb would have an arbitrary coefficient."""
        matrix = self.formula.regressors(self.data, self.labels)
        terms = [f"`{term}`" if term in reserved else term for term in self.formula.coding.terms]
        check_finite(matrix, terms, self.labels)
        dummies, pure = self.formula.coding.dummies, self.formula.coding.pure_dummies
        self._dropped = rank.redundant(matrix, dummies, ~pure) if conventions.since(2) else {}
        if self._dropped:
            self.notice(rank.notice(self._dropped, terms))
        self._columns = [at for at in range(len(terms)) if at not in self._dropped]
        self.matrix = matrix[:, self._columns] if self._dropped else matrix
        self.terms = [terms[at] for at in self._columns]
        self.dummies, self.pure_dummies = dummies[self._columns], pure[self._columns]

    def lacks_regressors(self, data: pd.DataFrame) -> np.ndarray:
        """Marks such rows of other data."""
        names = [find_column(data.columns, name) for name in self.formula.regressor_columns]
        absent = [tidy(data[name]).isna() for name in names if name is not None]
        return np.asarray(np.any([np.zeros(len(data), dtype=bool), *absent], axis=0))

    def changed(self, data: pd.DataFrame, labels: pd.Index) -> np.ndarray:
        """The design matrix of other data, coded as the original."""
        names = [find_column(data.columns, name) for name in self.formula.regressor_columns]
        if absent := [name for name in names if name is not None and tidy(data[name]).hasnans]:
            raise BayesMexError(f"The new data have missing values in {examples(absent)}. Fill them in.")
        matrix = self.formula.regressors(data, labels)
        check_finite(matrix, self.formula.coding.terms, labels)
        for at, parts in self._dropped.items():
            gaps = np.abs(matrix[:, at] - matrix @ parts)
            if len(rows := labels[gaps > 1e-6 * (np.abs(matrix) @ np.abs(parts)).max(initial=0)]):
                warn(
                    f"The predictions of rows {examples(rows)} need {self.formula.coding.terms[at]}, which was "
                    "dropped as redundant. They take its coefficient as zero, and the data do not support that."
                )
        return matrix[:, self._columns] if self._dropped else matrix

    def made_of(self, name: str, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """For other data, unchecked: the columns that a variable enters, and what they miss of each dropped one."""
        formula = self.formula
        used = [at for at, own in enumerate(formula.coding.variables) if name in formula.columns_of(own)]
        matrix = formula.some_regressors(data, used)
        missed = [matrix @ (np.equal(used, at) - parts[used]) for at, parts in self._dropped.items()]
        return matrix[:, np.isin(used, self._columns)], np.reshape(missed, (len(missed), len(data))).T

    @cached_property
    def formula_terms(self) -> list[frozenset[int]]:
        """For each column, the formula's variables whose product it is."""
        variables = self.formula.coding.variables
        return [variables[at] for at in self._columns]

    @cached_property
    def sources(self) -> list[set[str]]:
        """For each column, the table's columns that it is made of."""
        return [self.formula.columns_of(variables) for variables in self.formula_terms]

    def offset_of(self, data: pd.DataFrame, labels: pd.Index) -> np.ndarray | None:
        values = self.formula.offset(data, labels)
        if values is not None:
            check_finite(values[:, None], [f"The offset {self.formula.offset_name}"], labels)
        return values

    def select(self, chosen: Any, role: str) -> list[int]:
        """The columns of the chosen terms: True for all but the intercept, or a list of names."""
        if isinstance(chosen, bool):
            return [at for at, term in enumerate(self.terms) if chosen and term != INTERCEPT]
        names = [chosen] if isinstance(chosen, str) else chosen
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise BayesMexError(f"{role} must be True, False or a list of the formula's terms.")
        place = {column: at for at, column in enumerate(self._columns)}
        named = self.formula.coding.groups | {term: [at] for at, term in enumerate(self.formula.coding.terms)}
        known = {name: [place[at] for at in columns if at in place] for name, columns in named.items()}
        compact = {re.sub(r"[\s`]", "", name).replace("**", "^"): at for name, at in known.items()}
        found = [find_column(compact, re.sub(r"[\s`]", "", name).replace("**", "^")) for name in names]
        if None in found:
            name = names[found.index(None)]
            raise BayesMexError(f"{role} lists {name!r}, which is not a term. {suggestion(name, known)}")
        return sorted({at for name in found for at in compact[name]})

    def contextual(
        self,
        chosen: Any,
        weights: scipy.sparse.csr_array,
        by_unit: np.ndarray | None = None,
        without: Collection[int] = (),
    ) -> list[int]:
        """The columns that get a contextual term W x. One that only repeats x is left out, with a notice.

        A panel gives its matrix as units by periods by columns, and the columns that it has no use for.
        """
        columns: list[int] = []
        repeats: list[int] = []
        for at in sorted(set(self.select(chosen, "contextual")) - set(without)):
            own = (self.matrix if by_unit is None else by_unit)[..., at]
            same = np.abs(weights @ own - own).max() <= 1e-10 * np.ptp(own) + 1e-14 * np.abs(own).max()
            (repeats if same else columns).append(at)
        if repeats:
            names = examples([self.terms[at] for at in repeats])
            self.notice(f"Neighbours always share {names}, so the contextual term was dropped.")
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
