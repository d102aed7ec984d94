"""A panel's outcome and regressors as arrays, with the terms that its effects leave."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.formula import rank
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.frame import Terms
from bayes_mex.data.panel import helmert
from bayes_mex.errors import BayesMexError, check_choice, examples
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.specifications.dynamic_panel.grid import Grid
from bayes_mex.specifications.dynamic_panel.imputation import imputed


def deviations(x: Array) -> Array:
    """Forward orthogonal deviations along the periods (second axis), which remove the unit effects."""
    return np.einsum("st,it...->is...", helmert(x.shape[1]), x - x[:, :1], optimize=True)


def stacked(x: Array) -> Array:
    """Units by periods by columns, as rows by columns."""
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


class Layout:
    """`y` covers every period, and `regressors` (unit, period, term) the modelled ones.

    Cells that lack them hold predictions, and `imputation_errors` has a sample of the design's errors there.
    `context` is the weights of the contextual terms, and `network` any that tie the units together.
    `every_period` says whether the terms give each period its own level.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        random: bool,
        time_effects: bool,
        contextual: Any,
        context: Sparse | None,
        network: Sparse | None,
    ) -> None:
        check_choice("time_effects", time_effects, (False, True))
        self.grid, self.design, self.random = grid, grid.design, random
        self.units, self.periods, self.initial = grid.units, grid.periods, grid.initial
        self.seen: Array = grid.seen[:, self.initial :]
        self.balanced = bool(self.seen.all())
        self.y: Array = imputed(self.design.y[grid.rows][..., None], grid.seen, network)[0][..., 0]
        self._refuse_constant_outcome()
        self._matrix, self.imputation_errors = imputed(
            self.design.matrix[grid.rows[:, self.initial :]], grid.present[:, self.initial :], network
        )
        count = self.seen.shape[1]
        self._dummies = np.eye(count)[:, 1 : count if time_effects else 1]
        self.terms = self._without_redundant(self._chosen_terms(contextual, context))
        self.regressors = self.columns(self._matrix, np.arange(count))
        check_rank(self.informative(self.regressors), self.terms.names, spare=6)

    def _refuse_constant_outcome(self) -> None:
        y = np.ma.masked_array(self.y[:, self.initial :], ~self.seen)
        if not (y.max(axis=1) - y.min(axis=1)).max() > 1e-13 * np.abs(y).max():
            raise BayesMexError(
                f"The outcome {self.design.outcome} never changes within a unit, so the unit effects explain it."
            )

    def informative(self, columns: Array) -> Array:
        """(unit, period, column) as rows: those that have an outcome, without any fixed effects."""
        if self.random:
            return columns[self.seen]
        if self.balanced:
            return stacked(deviations(columns))
        counts = self.seen.sum(axis=1)
        means = (columns * self.seen[..., None]).sum(axis=1) / np.maximum(counts, 1)[:, None]
        rows = self.seen & (counts > 1)[:, None]
        return rank.remainder((columns - means[:, None])[rows], columns[rows])

    def _chosen_terms(self, contextual: Any, context: Sparse | None) -> Terms:
        """Drop, by name, what the effects absorb."""
        design, names = self.design, self.design.terms
        fixed = (
            [] if self.random else [at for at in range(len(names)) if not _varies(self._matrix[..., at], 1)]
        )
        if absorbed := [names[at] for at in fixed if names[at] != INTERCEPT]:
            design.notice(
                f"Dropped as time-invariant, and so absorbed by the unit effects: {examples(absorbed, 20)}."
            )
        common = self._common_columns(fixed)
        own = [at for at in range(len(names)) if at not in fixed and at not in common]
        yearly = [at for at in own if design.pure_dummies[at] and self._is_period_dummy(at)]
        later = self.periods[self.initial + 1 :].astype(str)[: self._dummies.shape[1]]
        terms = Terms(
            design,
            own,
            periods=[f"{self.grid.time}[{t}]" for t in later],
            own_periods=[names[at] for at in yearly],
        )
        if context is None:
            return terms
        lagged = design.contextual(contextual, context, self._matrix, [*fixed, *common, *yearly])
        terms = replace(terms, context=context, lagged=lagged)
        if self.random:  # fixed effects absorb W 1
            terms = terms.with_lagged_intercept()
            terms.note_origin()
        return terms

    def _is_period_dummy(self, at: int) -> bool:
        column = self._matrix[..., at]
        return bool(np.ptp(column, axis=0).max() < 1e-9 and (np.abs(column[0]) > 1e-9).sum() == 1)

    def _common_columns(self, fixed: list[int]) -> list[int]:
        """Those that move alike in all units, and that other such terms absorb."""
        names, count, common = self.design.terms, self._matrix.shape[1], []
        has_level = not self.random or INTERCEPT in names
        span = np.column_stack([np.ones((count, int(has_level))), self._dummies])
        # Period dummies stay before a trend that they absorb, whose coefficient would be arbitrary.
        dummies = self.design.pure_dummies
        for at in np.argsort(~dummies, kind="stable").tolist() if conventions.since(2) else range(len(names)):
            changes = self._matrix[..., at] - (0 if self.random else self._matrix[:, :1, at])
            is_common = np.ptp(changes, axis=0).max() <= 1e-10 * np.abs(changes).max()
            if at not in fixed and names[at] != INTERCEPT and is_common and changes.any():
                wider = np.column_stack([span, changes[0] / np.abs(changes).max()])
                if np.linalg.matrix_rank(wider, tol=1e-9) > span.shape[1]:
                    span = wider
                else:
                    common.append(at)
        if common:
            self.design.notice(
                "Dropped as moving alike in all units, and so absorbed by the other period terms: "
                f"{examples([names[at] for at in common], 20)}."
            )
        self.every_period = span.shape[1] == count
        return common

    def _without_redundant(self, terms: Terms) -> Terms:
        """Columns that the effects absorb only together with others, as those of region by year do."""
        own, lags, count = list(terms.own), len(terms.lagged), len(terms.periods)
        made = np.r_[self.design.dummies[own], np.ones(lags + count, dtype=bool)]
        if not made.any():
            return terms
        ranks = np.r_[2 - self.design.pure_dummies[own], np.full(lags, 3), np.zeros(count)]
        columns = self.informative(self.columns(self._matrix, np.arange(self._matrix.shape[1]), terms))
        if dropped := rank.redundant(columns, made, ranks):
            self.design.notice(rank.notice(dropped, terms.names, "" if self.random else "unit effects"))
        return terms.without(dropped)

    def columns(self, matrix: Array, periods: Array, terms: Terms | None = None) -> Array:
        """The regressors, from the design's (unit, period, column). Periods past the sample repeat the last one's."""
        own = (terms or self.terms).regressors(stacked(matrix))
        dummies = self._dummies[np.minimum(periods, len(self._dummies) - 1)]
        parts = (
            own.reshape(*matrix.shape[:2], own.shape[1]),
            np.broadcast_to(dummies, (len(matrix), *dummies.shape)),
        )
        return np.concatenate(parts, axis=2)

    def read(self, data: pd.DataFrame) -> tuple[Array, Array, Array, pd.Index]:
        """Another table's regressors and periods, and its rows as flattened cells and as labels."""
        rows, periods, labels = self.grid.locate(data, bool(self.terms.periods))
        matrix = self._matrix[:, np.minimum(periods, self._matrix.shape[1] - 1)]
        used = rows[rows >= 0]
        matrix[rows >= 0] = self.design.changed(data.iloc[used], labels[used])
        cells = np.flatnonzero(rows >= 0)[np.argsort(used)]
        return self.columns(matrix, periods), periods, cells, labels[np.sort(used)]


def _varies(values: Array, axis: int) -> bool:
    return bool(np.ptp(values, axis=axis).max() > 1e-13 * np.abs(values).max())
