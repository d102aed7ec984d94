"""Leave-one-out densities of the models that Laplace's method estimates.

Where an observation largely decides its region's effect, no reweighting of the draws can leave it out. There
the region's intercept is integrated out, given its other observations and all other effects (Vehtari et al.
2016). Both forms lead to the same p(y_i | y_-i).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.multilevel.tiers import Tier

_LEVERAGE = 0.1  # an observation's weight in its region's effect, above which that effect is integrated out
_DOMINANT = 0.4  # and above which the integral without it needs nodes of its own
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2 - math.log(2 * math.pi) / 2


def gaussian_conditionals(structure: Structure, finest: Tier, draws: Draws) -> Conditionals:
    """In closed form, for every region."""
    frame, region = structure.frame, structure.frame.codes[finest.column]
    surprise, sd = finest.given_the_others(draws, np.arange(finest.size))
    variance, sizes = draws["sigma"][:, None] ** 2, np.bincount(region, minlength=finest.size)
    share, totals, members = sd**2 / (variance + sizes * sd**2), sizes * surprise, finest.design(frame).T
    for part in chunks(len(draws), len(region)):
        totals[part] += (members @ structure.errors(draws.take(part))).T

    def moments(rows: Array) -> tuple[Array, Array]:
        some, at = frame.take(rows), region[rows]
        errors = some.y - structure.predictor(draws, some).T + surprise[:, at]
        return (errors - share[:, at] * totals[:, at]) / variance, (1 - share[:, at]) / variance

    return Conditionals(moments)


class IntegratedDensities:
    """Pointwise log-densities, draws by the requested rows. `weights` are the working ones at a typical draw."""

    def __init__(self, structure: Structure, finest: Tier, draws: Draws, weights: Array) -> None:
        self.structure, self.draws, self._given = structure, draws, structure.pointwise(draws)
        self.region = region = structure.frame.codes[finest.column]
        self._order, self._sizes = (
            np.argsort(region, kind="stable"),
            np.bincount(region, minlength=finest.size),
        )
        totals = np.bincount(region, weights, finest.size)
        few = np.unique(region[weights > _LEVERAGE * totals[region]])
        self._column = np.cumsum(np.isin(np.arange(finest.size), few)) - 1
        self._leverage = np.zeros(len(region))
        if len(few):
            self._surprise, self._sd = finest.given_the_others(draws, few)
            totals[few] += np.quantile(self._sd, 0.9, axis=0) ** -2.0
            self._leverage = weights / totals[region]

    def __call__(self, rows: Array) -> Array:
        result, leverage = np.empty((len(self.draws), len(rows))), self._leverage[rows]
        if len(plain := np.flatnonzero(leverage <= _LEVERAGE)):
            result[:, plain] = self._given(rows[plain])
        chosen = np.flatnonzero(leverage > _LEVERAGE)
        chosen = chosen[np.argsort(self.region[rows[chosen]], kind="stable")]
        widest = int(self._sizes[self.region[rows[chosen]]].max(initial=1))
        for part in chunks(len(chosen), len(self.draws) * min(widest, 4), 200_000):
            result[:, chosen[part]] = self._integrated(rows[chosen[part]])
        return result

    def _members(self, regions: Array) -> tuple[Array, Array]:
        """The rows of some regions, one region after the other, and the place of each row's region among them."""
        sizes = self._sizes[regions]
        shifts = np.repeat(np.cumsum(self._sizes)[regions] - np.cumsum(sizes), sizes)
        return self._order[shifts + np.arange(sizes.sum())], np.repeat(np.arange(len(regions)), sizes)

    def _integrated(self, rows: Array) -> Array:
        regions, place = np.unique(self.region[rows], return_inverse=True)
        shifts, terms = self._rule(regions, *self._members(regions))
        whole, without = logsumexp(terms, axis=0)[:, place], np.zeros((len(self.draws), len(rows)))
        has_others, dominates = self._sizes[regions[place]] > 1, self._leverage[rows] > _DOMINANT
        if len(at := np.flatnonzero(has_others & ~dominates)):
            own = self._densities(rows[at])
            nodes = zip(shifts[..., place[at]], terms[..., place[at]], strict=True)
            without[:, at] = logsumexp([term - own(shift) for shift, term in nodes], axis=0)
        if len(at := np.flatnonzero(has_others & dominates)):
            members, group = self._members(regions[place[at]])
            others = members != rows[at][group]
            without[:, at] = logsumexp(
                self._rule(regions[place[at]], members[others], group[others])[1], axis=0
            )
        return whole - without

    def _densities(self, rows: Array) -> Callable[[Array], Array]:
        """As a function of a shift of the rows' predictors."""
        frame = self.structure.frame.take(rows)
        family, predictor = (
            self.structure.family.on(frame),
            self.structure.predictor(self.draws, frame).T.copy(),
        )
        extra = self.draws.matrix(family.names)
        return lambda shift: family.log_density(frame.y, predictor + shift, extra)

    def _rule(self, regions: Array, rows: Array, group: Array) -> tuple[Array, Array]:
        """Adaptive Gauss-Hermite quadrature over each region's intercept, given the `rows` of its `group`.

        Returns the nodes, as shifts of the drawn intercept, and the log-terms: nodes by draws by regions.
        """
        surprise, sd = (values[:, self._column[regions]] for values in (self._surprise, self._sd))
        densities, starts = self._densities(rows), np.searchsorted(group, np.arange(len(regions)))

        def log_integrand(shift: Array) -> Array:
            if len(rows) == len(regions):
                total = densities(shift)
            else:
                total = np.add.reduceat(densities(shift[:, group]), starts, axis=1)
            return total - ((shift + surprise) / sd) ** 2 / 2

        centre, width = np.zeros(sd.shape), np.minimum(sd, 1.0)
        for _ in range(30):
            span = np.minimum(width, 1.0) / 10
            below, here, above = (log_integrand(centre + side * span) for side in (-1, 0, 1))
            width = 1 / np.sqrt(np.maximum((2 * here - above - below) / span**2, sd**-2.0))
            step = width**2 * (above - below) / (2 * span)
            centre = centre + step / np.sqrt(1 + (step / 2) ** 2)
            if (np.abs(step) < np.minimum(width, 1.0)).all():
                break
        shifts = centre + width * _NODES[:, None, None]
        with np.errstate(over="ignore"):
            terms = np.array([log_integrand(shift) for shift in shifts])
        return shifts, terms + np.log(width / sd) + _LOG_WEIGHTS[:, None, None]
