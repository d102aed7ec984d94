"""From a table to the arrays of a balanced panel: units down, periods across."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.formula import rank
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.panel import Panel, helmert
from bayes_mex.data.read.ids import positions
from bayes_mex.data.weights.matching import warn_of_dropped
from bayes_mex.errors import BayesMexError, check_choice, collected, examples
from bayes_mex.numerics.arrays import Array


def deviations(x: Array) -> Array:
    """Forward orthogonal deviations along the periods (second axis), which remove the unit effects."""
    return np.einsum("st,it...->is...", helmert(x.shape[1]), x - x[:, :1], optimize=True)


def stacked(x: Array) -> Array:
    """Units by periods by columns, as rows by columns."""
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


class Layout:
    """A balanced panel. The first `initial` periods (0 or 1) serve only as starting values.

    `y` covers every period, and `regressors` (unit, period, term) the modelled ones. `cells` lists the
    modelled rows in the data's order, as positions in a flattened (unit, modelled period) array.
    """

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        unit: str,
        time: str,
        initial: int,
        time_effects: bool,
        missing: str,
        reserved: Collection[str],
    ) -> None:
        check_choice("missing", missing, ("error", "drop"))
        check_choice("time_effects", time_effects, (False, True))
        self.unit, self.time, self.initial = unit, time, initial
        panel = Panel(table, unit, time, ordered=bool(initial))
        if initial:
            require_consecutive(panel)
            table = _without_initial_holes(formula, table, panel)
        options: dict[str, Any] = {"structure": [unit, time], "reserved": reserved}
        self.design = design = Design(formula, table, panel.labels, missing=missing, **options)
        rows, self.all_units, self.all_periods = panel.grid(), panel.units, panel.periods
        self.kept, periods = self._balanced_part(panel, (rows >= 0) & design.kept[rows], missing)
        rows = rows[self.kept][:, periods]
        used = np.sort(rows.ravel())
        if len(used) < len(design.y):
            with collected():
                self.design = Design(formula, table.iloc[used], panel.labels[used], **options)
            lost = [term for term in design.terms if term not in self.design.terms]
            self.design.source, self.design.notes = design.source, design.notes
            if lost:
                self.design.notice(
                    f"The rows that are left do not identify {examples(lost)}, which were dropped."
                )
        self.units, self.periods = panel.units[self.kept], panel.periods[periods]
        self.rows: Array = np.searchsorted(used, rows)
        self.y: Array = self.design.y[self.rows]
        self.cells: Array = np.argsort(self.rows[:, initial:], axis=None)
        self.labels = self.design.labels[np.sort(self.rows[:, initial:], axis=None)]
        if not _varies(self.y[:, initial:], 1):
            raise BayesMexError(
                f"The outcome {self.design.outcome} never changes within a unit, so the unit effects explain it."
            )
        self._choose_terms(time_effects)

    def _balanced_part(self, panel: Panel, complete: Array, missing: str) -> tuple[Array, Array]:
        """The units and periods to keep."""
        periods = np.asarray(complete.any(axis=0))
        if self.initial:  # only the ends can go, or the lag would span the hole
            periods = np.maximum.accumulate(periods) & np.maximum.accumulate(periods[::-1])[::-1]
        if periods.sum() < self.initial + 2:
            extra = ", the first of which gives only the starting values" if self.initial else ""
            raise BayesMexError(
                f"The panel has too few periods: {periods.sum()} ({examples(panel.periods[periods])}). "
                f"Removing the unit effects takes at least {self.initial + 2}{extra}."
            )
        holes = ~complete & periods
        units = ~np.asarray(holes.any(axis=1))
        if holes.any():
            pairs = [f"({panel.units[i]}, {panel.periods[t]})" for i, t in np.argwhere(holes)]
            found = f"The panel has gaps, with no complete row for ({self.unit}, {self.time}) = {examples(pairs)}."
            if missing == "error":
                raise BayesMexError(
                    f"{found} Fill them in, or pass missing='drop' to keep the balanced part: the "
                    f"{units.sum():,} of {len(units):,} units that have every period."
                )
            if units.sum() < 3:
                raise BayesMexError(f"{found} Only {units.sum()} units have every period. Use fewer periods.")
            self.design.notice(f"{found} These units were dropped: {examples(panel.units[~units])}.")
        return units, periods

    def _choose_terms(self, time_effects: bool) -> None:
        """Drop, by name, what the effects absorb."""
        names, matrix = self.design.terms, self.design.matrix[self.rows[:, self.initial :]]
        fixed = [at for at in range(len(names)) if not _varies(matrix[..., at], 1)]
        if absorbed := [names[at] for at in fixed if names[at] != INTERCEPT]:
            self.design.notice(
                f"Dropped as time-invariant, and so absorbed by the unit effects: {examples(absorbed, 20)}."
            )
        count = matrix.shape[1]
        self._dummies = np.eye(count)[:, 1 : count if time_effects else 1]
        span, common = np.column_stack([np.ones(count), self._dummies]), []
        # Period dummies stay before a trend that they absorb, whose coefficient would be arbitrary.
        dummies = self.design.pure_dummies
        for at in np.argsort(~dummies, kind="stable").tolist() if conventions.since(2) else range(len(names)):
            changes = matrix[..., at] - matrix[:, :1, at]
            if at not in fixed and np.ptp(changes, axis=0).max() <= 1e-10 * np.abs(changes).max():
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
        self.every_period = span.shape[1] == count  # whether each period has its own level
        self.own_columns = [at for at in range(len(names)) if at not in fixed and at not in common]
        later = self.periods[self.initial + 1 :].astype(str) if time_effects else []
        self.period_terms = [f"{self.time}[{period}]" for period in later]
        self._drop_redundant(matrix)
        self.own_terms = [names[at] for at in self.own_columns]
        self.terms = self.own_terms + self.period_terms
        self.regressors = self.with_periods(matrix[..., self.own_columns], np.arange(count))
        check_rank(stacked(deviations(self.regressors)), self.terms, spare=6)

    def _drop_redundant(self, matrix: Array) -> None:
        """Columns that the effects absorb only together with others, as those of region by year do."""
        own, count = self.own_columns, len(self.period_terms)
        made = np.r_[self.design.dummies[own], np.ones(count, dtype=bool)]
        if not made.any():
            return
        columns = stacked(deviations(self.with_periods(matrix[..., own], np.arange(matrix.shape[1]))))
        ranks = np.r_[2 - self.design.pure_dummies[own], np.zeros(count)]
        if dropped := rank.redundant(columns, made, ranks):
            names = [*(self.design.terms[at] for at in own), *self.period_terms]
            self.design.notice(rank.notice(dropped, names, "unit effects"))
            self.own_columns = [column for at, column in enumerate(own) if at not in dropped]

    def with_periods(self, own: Array, periods: Array) -> Array:
        """Append the period dummies. Periods past the sample repeat the last one's."""
        dummies = self._dummies[np.minimum(periods, len(self._dummies) - 1)]
        return np.concatenate([own, np.broadcast_to(dummies, (len(own), *dummies.shape))], axis=2)

    def read(self, data: pd.DataFrame) -> tuple[Array, Array, Array, pd.Index]:
        """Another table's regressors and periods (0 is the first modelled one), and its `cells` and `labels`.

        A dynamic model takes a run of periods that starts with the first modelled one or just after the last.
        """
        panel = Panel(data, self.unit, self.time, ordered=bool(self.initial))
        units = positions(self.units, panel.units)
        unknown = panel.units[positions(panel.units, self.all_units) < 0]
        if (units < 0).any() or len(unknown):
            found = (
                f"lack {examples(self.units[units < 0])}" if (units < 0).any() else f"add {examples(unknown)}"
            )
            raise BayesMexError(
                f"Outcomes depend on each other, so new data need the model's units, but they {found}."
            )
        warn_of_dropped(panel.units, units)
        periods = self._place(panel.periods)
        rows, periods = panel.grid()[units][:, periods >= 0], periods[periods >= 0]
        if (rows < 0).any() or not rows.size:
            raise BayesMexError(
                f"The new data have gaps ({examples(panel.gaps())}). Give every unit every period."
            )
        used = rows.ravel()
        own = self.design.changed(data.iloc[used], panel.labels[used])[:, self.own_columns]
        regressors = self.with_periods(own.reshape(*rows.shape, len(self.own_columns)), periods)
        return regressors, periods, np.argsort(used), panel.labels[np.sort(used)]

    def _place(self, periods: pd.Index) -> Array:
        """Each period's position among the modelled ones: negative if the model left it out."""
        count = len(self.periods) - self.initial
        known, modelled = (
            list(index.astype(str)) for index in (self.all_periods, self.periods[self.initial :])
        )
        texts = list(periods.astype(str))
        new = np.array([text not in known for text in texts])
        places = np.array([modelled.index(text) if text in modelled else -1 for text in texts])
        places[new] = count + np.arange(new.sum())
        if not self.initial:
            if new.any() and self.period_terms:
                raise BayesMexError(f"The periods {examples(periods[new])} have no estimated period effect.")
            return places
        run = places[places >= 0]
        follows = len(run) > 0 and run[0] in (0, count) and (np.diff(run) == 1).all()
        if follows and new.any():
            try:
                joint = Panel(pd.DataFrame({"u": 0, "t": self.periods.append(periods[new])}), "u", "t")
                follows = not joint.skipped() and bool((np.diff(joint.period_codes) == 1).all())
            except BayesMexError:  # labels that only their Categorical orders
                follows = True
        if not follows:
            raise BayesMexError(
                f"The new data's periods ({examples(periods)}) must be consecutive, and start with "
                f"{self.periods[1]} or, for a forecast, right after {self.periods[-1]}."
            )
        return places


def require_consecutive(panel: Panel) -> None:
    if skipped := panel.skipped():
        raise BayesMexError(
            f"The panel has a gap: a period is missing for every unit, {examples(skipped)}. Use a run of "
            "consecutive periods. If these are consecutive, number them or make them an ordered Categorical."
        )


def _varies(values: Array, axis: int) -> bool:
    return bool(np.ptp(values, axis=axis).max() > 1e-13 * np.abs(values).max())


def _without_initial_holes(formula: str, table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The initial period's regressors are never used, so those that are missing take the next period's."""
    parsed = Formula(formula, table.columns)
    rows = panel.grid()[:, :2]
    rows = rows[(rows >= 0).all(axis=1)]
    for name in set(parsed.regressor_columns) - set(parsed.outcome_columns):
        if table[name].ndim == 1 and len(holes := rows[table[name].isna().to_numpy()[rows[:, 0]]]):
            source = np.arange(len(table))
            source[holes[:, 0]] = holes[:, -1]
            table = table.copy()
            table[name] = table[name].array.take(source)
    return table
