"""A test's data, laid out by period and unit, and its two-stage least-squares fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.formula import rank
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.panel import Panel, order_periods
from bayes_mex.data.weights.matching import id_column, require_column, row_ids
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.data.weights.weights import Weights
from bayes_mex.dependence.moments import span
from bayes_mex.dependence.networks import Network, read_candidates, remove_unit_effects
from bayes_mex.dependence.projection import ResidualMaker
from bayes_mex.errors import BayesMexError, collected, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups


def sizes(values: Array) -> Array:
    return np.sqrt(np.einsum("tik,tik->k", values, values))


def _groups(codes: Array, column: str) -> Groups:
    """Each group in each transformed period, from its codes by period and unit."""
    if (codes != codes[0]).any():
        raise BayesMexError(
            f"Some units move to another {column}, and group= needs one for each unit. Write "
            f"factor({column}) in the formula instead."
        )
    own = pd.factorize(codes[0])[0]
    if own.max() + 1 == len(own):
        raise BayesMexError(
            f"{column!r} makes only groups of one, which leave no residual. Check the column."
        )
    return Groups((np.arange(max(len(codes) - 1, 1))[:, None] * (own.max() + 1) + own).ravel())


class Sample:
    """`y`, `regressors` and `instruments` have the axes period, unit, column."""

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        weights: Any,
        unit: str | None,
        time: str | None,
        instruments: Sequence[str],
        missing: str,
        group: str | None,
    ) -> None:
        if group is not None:
            require_column(table, group, "group")
        if time is not None and unit is None:
            raise BayesMexError("time needs unit too: name the column of the units' ids.")
        panel = Panel(table, unit, time, ordered=False) if time is not None and unit is not None else None
        self.periods = panel.periods if panel else None
        candidates = read_candidates(weights, self.periods)
        if time is not None and any(isinstance(candidate, dict) for candidate in candidates.values()):
            order_periods(table[time])  # only a changing network makes the periods' order matter
        unchanging = [w for w in candidates.values() if isinstance(w, Weights)]
        unit = id_column(table, unit, unchanging)
        self.units = panel.units if panel else row_ids(table, unit, unchanging)
        self._listing = Listing(table, unit)
        labels = panel.labels if panel else self.units
        whole = f"{formula} + {' + '.join(instruments)}" if instruments else formula
        both = Design(whole, table, labels, missing=missing, structure=[group], takes=["offset"])
        rows = panel.grid().T if panel else np.arange(len(table))[None, :]
        self.kept: Array = np.asarray(((rows >= 0) & both.kept[rows]).all(axis=0))
        self.notes = both.notes
        if panel:
            self._check_panel(panel, missing)
        at = (np.cumsum(both.kept) - 1)[rows[:, self.kept]]
        with collected():  # these columns have been warned of
            self.design = Design(formula, both.data, both.labels, takes=["offset"]) if instruments else both
        self.offset = 0.0 if self.design.offset is None else self.design.offset[at][:, :, None]
        self.y, self.regressors = self.design.y[at][:, :, None], self.design.matrix[at]
        outside = [i for i, term in enumerate(both.terms) if term not in self.design.terms]
        self.instruments = both.matrix[:, outside][at]
        self.group = group
        self.groups = None if group is None else _groups(pd.factorize(both.data[group])[0][at], group)
        self.candidates = {name: self.network(name, source) for name, source in candidates.items()}

    def _check_panel(self, panel: Panel, missing: str) -> None:
        if len(panel.periods) < 2:
            raise BayesMexError("The panel has one period. Leave out time= to test a cross-section.")
        if not panel.balanced and missing != "drop":
            raise BayesMexError(
                f"The panel has gaps at {examples(panel.gaps())}. Fill them in, or pass missing='drop' to keep "
                "the units that have every period."
            )
        if self.kept.sum() < 3:
            raise BayesMexError("Fewer than three units have every period. Use fewer periods.")
        if not self.kept.all():
            lost = self.units[~self.kept]
            self.notes.append(f"{len(lost):,} units lack a period and were dropped: {examples(lost)}.")
            warn(self.notes[-1])

    def without_effects(self, values: Array) -> Array:
        """Stacked period after period, less the effects of units and of groups."""
        stacked = remove_unit_effects(values)
        return stacked if self.groups is None else self.groups.demeaned(stacked)

    def network(self, name: str, candidate: Any) -> Network:
        return Network.matched(name, candidate, self.units, self._listing, self.kept, self.periods)


@dataclass(frozen=True)
class Fit:
    """Two-stage least squares after the Helmert transformation.

    `basis` is an orthonormal basis of the first stage's fitted values, and `regressors` is Z in the same
    coordinates, so the residual maker of the paper's (10) is I − basis @ regressors'.
    """

    coefficients: pd.Series
    y: Array
    residuals: Array
    basis: Array
    regressors: Array
    effects: ResidualMaker  # of the groups and of the regressors that all units share
    notes: list[str]
    surplus: int  # the instruments' rank, less the number of coefficients

    @property
    def maker(self) -> ResidualMaker:
        """Of the groups and of all regressors."""
        return ResidualMaker(self.basis, self.effects.groups)

    @classmethod
    def of(
        cls, sample: Sample, regressors: Array, names: list[str], made: Array, instruments: Array | None
    ) -> Fit:
        """`instruments` includes the exogenous regressors, and is None for least squares.

        `made` marks the dummies and lags, which are dropped where they are redundant.
        """
        y = sample.y - sample.offset
        z, outcome = sample.without_effects(regressors), sample.without_effects(y)[:, 0]
        kept, notes = _identified(sample, z, sizes(regressors), np.array(names, dtype=object), made)
        z, names = z[:, kept], [names[at] for at in kept]
        check_rank(z, names, spare=2 + (0 if sample.groups is None else sample.groups.count))
        lengths, fitted, surplus = np.linalg.norm(z, axis=0), z, 0
        if instruments is not None:
            space = span(sample.without_effects(instruments), sizes(instruments))
            fitted, surplus = space @ (space.T @ z), space.shape[1] - len(names)
        basis = span(fitted, lengths)
        if basis.shape[1] < len(names):
            raise BayesMexError(
                f"The instruments identify only {basis.shape[1]} of {len(names)} coefficients. Give at least "
                "one outside instrument for each endogenous term, which in a panel must vary over time. "
                "For a lag of y, a higher instrument_order may do."
            )
        mapping = np.linalg.inv(basis.T @ (z / lengths)) / lengths[:, None]
        coefficients = mapping @ (basis.T @ outcome)
        residuals = outcome - z @ coefficients
        if np.linalg.norm(residuals) <= 1e-13 * sizes(y)[0]:
            raise BayesMexError(
                "The regressors and effects explain the outcome exactly. Nothing is left to test."
            )
        by_period = z.reshape(max(len(y) - 1, 1), y.shape[1], len(names))
        shared = (np.ptp(by_period, axis=1) <= 1e-12 * lengths).all(axis=0) & (len(y) > 1)
        effects = ResidualMaker(span(z[:, shared], lengths[shared]), sample.groups)
        stacked = remove_unit_effects(sample.y)[:, 0]
        named = pd.Series(coefficients, names)
        return cls(named, stacked, residuals, basis, z @ mapping, effects, notes, surplus)


def _identified(
    sample: Sample, z: Array, raw_sizes: Array, names: Array, made: Array
) -> tuple[Array, list[str]]:
    """The columns that the effects and the other columns leave a part of, and a notice of the rest."""
    notes, varying = [], np.linalg.norm(z, axis=0) > 1e-12 * raw_sizes
    if absorbed := [name for name in names[~varying] if name != INTERCEPT]:
        if sample.group is None:
            notes.append(f"The unit effects absorb {examples(absorbed)}, which does not vary over time.")
        else:
            notes.append(f"The effects of {sample.group!r} absorb {examples(absorbed)}.")
    kept = np.flatnonzero(varying)
    is_period = np.array([name.startswith("period[") for name in names[kept]], dtype=bool)
    if dropped := rank.redundant(z[:, kept], made[kept], ~is_period):
        notes.append(rank.notice(dropped, list(names[kept])))
        kept = np.delete(kept, list(dropped))
    for note in notes:
        warn(note)
    return kept, notes
