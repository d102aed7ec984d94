"""Leave-one-out densities under Student-t errors.

Given its region's drawn effect, an observation has its t density. But where it largely decides that effect,
no reweighting of the draws can leave it out. There the finest effect is integrated out, given the region's
other observations and all other effects (Vehtari et al. 2016). Both forms lead to the same p(y_i | y_-i).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Additive
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.student import student_level
from bayes_mex.numerics.student_effect import LEAST_SD, Clusters, Rule, rules
from bayes_mex.specifications.multilevel.tiers import Tier

_LEVERAGE = 0.1  # an observation's weight in its region's effect, above which that effect is integrated out
_GRID = np.linspace(0, 12, 241)  # of asinh(error), over which each draw's normal scores are interpolated


class StudentConditionals:
    """Pointwise log-densities, draws by the requested rows, and the normal scores of the same laws."""

    def __init__(self, structure: Structure, family: Additive, finest: Tier, draws: Draws) -> None:
        self.structure, self.family, self.draws = structure, family, draws
        self.extra, self.region = draws.matrix(family.names), structure.frame.codes[finest.column]
        self.sizes = np.bincount(self.region, minlength=finest.size)
        self._order, self._starts = np.argsort(self.region, kind="stable"), np.cumsum(self.sizes) - self.sizes
        self._rank = np.argsort(self._order) - self._starts[self.region]
        self._integrated = np.zeros(finest.size, dtype=bool)
        if len(few := np.flatnonzero((self.sizes > 0) & (self.sizes * _LEVERAGE < 1))):
            surprise, sd = finest.given_the_others(draws, few)
            sigma, self._column = draws["sigma"][:, None], np.cumsum(np.isin(range(finest.size), few)) - 1
            self._surprise, self._sd = surprise / sigma, np.maximum(sd / sigma, LEAST_SD)
            leverage = 1 / (self.sizes[few] + self._sd**-2)
            self._integrated[few] = np.quantile(leverage, 0.9, axis=0) > _LEVERAGE

    def __call__(self, rows: Array) -> Array:
        level = student_level(*self.extra.T)

        def integrated(rule: Rule, draw: Array) -> Array:
            return level[draw] + rule.clusters.each(rule.log_integrals) - rule.left_out[1]

        return self._both(rows, lambda errors: self.family.log_density(errors, 0.0, self.extra), integrated)

    def standardized(self, rows: Array) -> Array:
        table = self.family.normal_scores(self.extra[:, :1] * np.sinh(_GRID), self.extra)

        def integrated(rule: Rule, draw: Array) -> Array:
            place = np.minimum(np.arcsinh(np.abs(rule.errors)) / _GRID[1], len(_GRID) - 1.001)
            cell = place.astype(int)
            low, high = (table[draw[:, None], cell + step] for step in (0, 1))
            scores = np.sign(rule.errors) * (low + (place - cell) * (high - low))
            # Probabilities keep their digits only in the lower tail, so the upper one is mirrored.
            shares = rule.left_out[0]
            side = np.where(np.einsum("ij,ij->i", shares, scores) > 0, -1.0, 1.0)
            tail = np.einsum("ij,ij->i", shares, ndtr(side[:, None] * scores))
            return side * ndtri(np.maximum(tail, 1e-300))

        return self._both(rows, lambda errors: self.family.normal_scores(errors, self.extra), integrated)

    def _errors(self, rows: Array) -> Array:
        frame = self.structure.frame.take(rows)
        return frame.y - self.structure.predictor(self.draws, frame).T

    def _both(
        self, rows: Array, given: Callable[[Array], Array], integrated: Callable[[Rule, Array], Array]
    ) -> Array:
        """`given` takes errors. `integrated` takes a rule, and the draw that each of its rows belongs to."""
        result, region = np.empty((len(self.draws), len(rows))), self.region[rows]
        chosen = self._integrated[region]
        if not chosen.all():
            result[:, ~chosen] = given(self._errors(rows[~chosen]))
        regions = np.unique(region[chosen])
        for part in chunks(len(regions), len(self.draws), 100_000):
            some = regions[part]
            at, starts = np.isin(region, some), np.cumsum(self.sizes[some]) - self.sizes[some]
            columns = starts[np.searchsorted(some, region[at])] + self._rank[rows[at]]
            result[:, at] = self._over_effects(some, integrated)[:, columns]
        return result

    def _over_effects(self, regions: Array, integrated: Callable[[Rule, Array], Array]) -> Array:
        """For all observations of these regions, region after region. Each draw of a region is one group."""
        count, sizes, at = len(self.draws), self.sizes[regions], self._column[regions]
        shifts = np.repeat(self._starts[regions] + sizes - np.cumsum(sizes), sizes)
        errors, surprise = self._errors(self._order[shifts + np.arange(sizes.sum())]), self._surprise[:, at]
        residuals = errors / self.extra[:, :1] + np.repeat(surprise, sizes, axis=1)
        nu = np.repeat(self.draws["nu"], len(regions))
        clusters = Clusters(residuals.ravel(), np.tile(sizes, count), self._sd[:, at].ravel(), nu)
        values = np.empty(residuals.size)
        for rule in rules(clusters, surprise.ravel(), leave_out=True):
            values[rule.rows] = integrated(rule, rule.rows // sizes.sum())
        return values.reshape(residuals.shape)
