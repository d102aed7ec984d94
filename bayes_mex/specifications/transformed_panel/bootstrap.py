"""The error components bootstrap of the score (Su and Yang 2018, section 4). Nothing is refitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.specifications.transformed_panel.estimator import Likelihood

_REDRAWS = 20


@dataclass(frozen=True)
class Bootstrap:
    scores: Array  # a row for each resample
    outside: float  # the share of cells that first fell outside the transformation's range
    retained: float  # the variance of the resampled idiosyncratic errors, over σ²


class Score:
    """The score at the estimate as a function of the errors u, up to a constant."""

    def __init__(self, likelihood: Likelihood, values: Array) -> None:
        self.columns, self.components = columns, components = likelihood.columns, likelihood.components
        self.beta, self.sigma, self.powers, point = likelihood.split(values)
        self.table = columns.at(self.powers)
        self.fitted = self.beta @ self.table[:-1, :-2]
        self.residual = self.table[-1, :-2] - self.fitted
        self.slopes = columns.derivatives(self.powers, self.table)[0][:, :-2]
        self.scaling = columns.scaling(self.powers, self.table[:, -2])
        self.covariance, self.steps = components.at(point), components.steps(point)
        self.sides = [(components.at(point + h), components.at(point - h)) for h in np.diag(self.steps)]

    def transformed(self, errors: Array) -> Array:
        """h(y*), on the natural scale."""
        return self.scaling.centre[-1] + self.scaling.scale[-1] * (self.fitted + errors)

    def outside(self, errors: Array) -> Array:
        """Which cells have no y*. That matters only if the outcome's λ is estimated."""
        columns = self.columns
        if columns.k not in columns.free:
            return np.zeros(errors.shape, dtype=bool)
        low, high = columns.transform.limits(columns.power(columns.k, self.powers))
        values = self.transformed(errors)
        return (values <= low) | (values >= high)

    def __call__(self, errors: Array) -> Array:
        """A row for each row of errors."""
        columns, sums = self.columns, self.components.sums(errors)
        pulls = (errors - (self.components.dummies @ self.covariance.effects(sums)).T) / self.sigma**2
        powers = np.zeros((len(errors), columns.powers))
        for slope, (at, index) in zip(self.slopes, columns.free.items(), strict=True):
            powers[:, index] += (
                self.beta[at] * pulls @ slope if at < columns.k else self._outcome(errors, pulls)
            )
        point = [
            (sums * (above.effects(sums) - below.effects(sums))).sum(axis=0) / (4 * step * self.sigma**2)
            for (above, below), step in zip(self.sides, self.steps, strict=True)
        ]
        scale = np.einsum("ij,ij->i", errors, pulls) / self.sigma
        return np.column_stack([pulls @ self.table[:-1, :-2].T, scale, powers, *point])

    def _outcome(self, errors: Array, pulls: Array) -> Array:
        """The outcome's part of the score of λ. Both h and the Jacobian are taken at the rebuilt y*."""
        columns, at = self.columns, self.columns.k
        transform, index = columns.transform, columns.free[at]
        logs, total = transform.invert(self.transformed(errors), self.powers[index]), np.zeros(len(errors))
        for sign in (1, -1):
            powers = self.powers + sign * columns.steps
            change = np.einsum(
                "ij,ij->i", pulls, transform.change(logs, columns.reference[at], powers[index])
            )
            change /= np.exp(columns.column(at, powers)[-2])
            total += sign * (transform.log_slope(logs, powers[index]).sum(axis=1) - change)
        return total / (2 * columns.steps[index])


def bootstrap(
    likelihood: Likelihood, values: Array, resamples: int, rescale: bool, rng: np.random.Generator
) -> Bootstrap:
    """Resample the residuals' unit means, period means and remainder.

    `rescale` gives each of the three its estimated variance. Spatial effects are resampled after filtering.
    """
    score, components = Score(likelihood, values), likelihood.components
    spatial, point = components.spatial, likelihood.split(values)[3]
    sums = np.split(components.sums(score.residual), components.sizes[:-1])
    means = [total / np.maximum(counts, 1) for total, counts in zip(sums, components.counts, strict=True)]
    order = np.lexsort(components.codes)  # so that the order of the rows does not change the resamples
    rank = np.argsort(order)
    remainder = (score.residual - components.dummies @ np.concatenate(means))[order]
    if spatial:
        means[0] = spatial.apply(point[-1], means[0])
    pools = [pool[counts > 0] for pool, counts in zip(means, components.counts, strict=True)]
    if rescale:
        spreads = score.sigma * np.r_[components.ratios(point), 1]
        *pools, remainder = (
            (pool - pool.mean()) * spread / (pool.std() or 1.0)
            for pool, spread in zip([*pools, remainder], spreads, strict=True)
        )

    scores, outside = [], 0
    for part in chunks(resamples, components.n, 1_000_000):
        count = part.stop - part.start
        effects = [
            rng.choice(pool, (size, count)) for pool, size in zip(pools, components.sizes, strict=True)
        ]
        if spatial:
            effects[0] = spatial.solve(point[-1], effects[0])
        shared = (components.dummies @ np.concatenate(effects)).T
        errors = rng.choice(remainder, shared.shape)[:, rank] + shared
        bad = score.outside(errors)
        outside += int(bad.sum())
        # In a large panel nearly every resample has such a cell, so only the cell is drawn again.
        for _ in range(_REDRAWS):
            if not bad.any():
                break
            rows, cells = np.nonzero(bad[:, order])
            errors[rows, order[cells]] = shared[rows, order[cells]] + rng.choice(remainder, len(rows))
            bad = score.outside(errors)
        scores.append(score(np.where(bad, score.residual, errors)))
    share = outside / (resamples * components.n)
    return Bootstrap(np.concatenate(scores), share, float(remainder.var() / score.sigma**2))
