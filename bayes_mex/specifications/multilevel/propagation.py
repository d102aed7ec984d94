"""The likelihood of Student-t errors with all effects integrated out, by expectation propagation (Minka 2001).

A region's observations bear only on u, the sum of its effects. A normal *site* stands in for them. The prior
and the other regions' sites give u a normal law, the *cavity*, against which the region's true likelihood is
integrated by quadrature. The site is then set to give u that integrand's mean and variance.

With one level of independent effects the cavity is the prior, and the likelihood is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.student import student_level
from bayes_mex.numerics.student_effect import LEAST_SD, Clusters, rules
from bayes_mex.specifications.multilevel.marginal import Hierarchy, Hyper, Marginal, Smoother
from bayes_mex.specifications.multilevel.tiers import Tier

# Over 1 / σ². An outlier can ask for a negative precision, which no factorisation takes.
_LEAST_PRECISION = 0.01
_MOST_SWEEPS = 100


@dataclass(frozen=True)
class Cavity:
    """`rest` is the log-likelihood of all sites, less that of each against its cavity."""

    mean: Array
    variance: Array
    rest: float


@dataclass(frozen=True)
class Sites:
    """For each region that is `seen`, a normal observation `centre` of its u."""

    tiers: Sequence[Tier]
    seen: Array
    precision: Array
    centre: Array

    def _everywhere(self, values: Array) -> Array:
        return np.bincount(self.seen, values, self.tiers[0].size)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.tiers, self._everywhere(self.precision))

    def cavity(self, hyper: Hyper) -> Cavity:
        smoother = Smoother(self._hierarchy, hyper)
        gap = self.centre - smoother.total(self._everywhere(self.centre)[:, None])[self.seen, 0]
        variance = smoother.total_variances()[self.seen]
        kept = np.maximum(1 - self.precision * variance, 1e-15)
        mean = self.centre - gap / kept
        rest = -(smoother.logdet + np.log(kept).sum() + (self.precision * gap) @ mean) / 2
        return Cavity(mean, variance / kept, float(rest))

    def towards(self, other: Sites, share: float) -> Sites:
        own, theirs = (1 - share) * self.precision, share * other.precision
        centre = (own * self.centre + theirs * other.centre) / (own + theirs)
        return Sites(self.tiers, self.seen, own + theirs, centre)


@dataclass(frozen=True)
class Tilted:
    """The regions' log-likelihood against a cavity, and its derivatives with that cavity held.

    `slope` and `bend` are the first and minus the second in each mean. `scores` are those in each observation's
    predictor, and `shape_scores` in log σ and ν.
    """

    cavity: Cavity
    value: float
    slope: Array
    bend: Array
    scores: Array
    shape_scores: Array

    def loglik(self, cavity: Cavity) -> float:
        """The whole model's, for a cavity close to this one."""
        moved, widened = cavity.mean - self.cavity.mean, cavity.variance - self.cavity.variance
        return float(
            cavity.rest + self.value + self.slope @ moved + (self.slope**2 - self.bend) @ widened / 2
        )


@dataclass(frozen=True)
class Propagated:
    sites: Sites
    tilted: Tilted
    loglik: float
    settled: bool


class StudentLikelihood:
    """Its `y` and `regressors` are sorted by region."""

    def __init__(self, tiers: Sequence[Tier], region: Array, regressors: Array, y: Array) -> None:
        order = np.argsort(region, kind="stable")
        self.tiers, self.region, self.regressors, self.y = tiers, region[order], regressors[order], y[order]
        self.seen, self.sizes = np.unique(region, return_counts=True)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def each(self, values: Array) -> Array:
        """The regions' values for each of their observations."""
        return np.repeat(values, self.sizes)

    def medians(self, residuals: Array) -> Array:
        ordered = residuals[np.lexsort([residuals, self.region])]
        return ordered[self._starts + self.sizes // 2]

    def first_sites(self, sigma: float) -> Sites:
        return Sites(self.tiers, self.seen, self.sizes / sigma**2, np.zeros(len(self.seen)))

    def _tilted(self, residuals: Array, medians: Array, sigma: float, nu: float, cavity: Cavity) -> Tilted:
        n, sd = len(residuals), np.maximum(np.sqrt(cavity.variance) / sigma, LEAST_SD)
        clusters = Clusters(
            (residuals - self.each(cavity.mean)) / sigma, self.sizes, sd, np.full(len(sd), nu)
        )
        moments, scores = np.empty((7, len(sd))), np.empty(n)
        for rule in rules(clusters, (medians - cavity.mean) / sigma):
            sums, inverse = rule.clusters.sums, 1 / (nu + rule.errors**2)
            pulls, inverses = rule.errors * inverse, sums @ inverse
            scores[rule.rows] = (nu + 1) * np.einsum("ij,ij->i", rule.clusters.each(rule.shares), pulls)
            slopes, mean = (nu + 1) * (sums @ pulls), rule.mean(rule.nodes)
            bends = (nu + 1) * (2 * nu * (sums @ inverse**2) - inverses)
            slope = rule.mean(slopes)
            moments[:, rule.groups] = [
                rule.log_integrals,
                mean,
                rule.mean((rule.nodes - mean[:, None]) ** 2),
                slope,
                rule.mean(bends - (slopes - slope[:, None]) ** 2),
                rule.mean(inverses),
                rule.mean(rule.log_likelihoods),
            ]
        logs, mean, variance, summed, bend, inverses, kernels = moments
        # The likelihood's derivatives keep their digits under a narrow cavity, and u's moments under a wide one.
        narrow = 1 / (1 + (self.sizes * sd**2) ** 2)
        wide = narrow * self.sizes**2 * sd**2
        slope = narrow * summed + wide * mean
        bend = narrow * bend + wide * (1 - variance / sd**2)
        scores += self.each((slope - summed) / self.sizes)
        squares = (nu + 1) * (n - nu * inverses.sum())
        level = n * (digamma((nu + 1) / 2) - digamma(nu / 2) - 1 / nu) / 2
        shape = np.array([squares - n, level + kernels.sum() / (nu + 1) + squares / (2 * nu)])
        value = float(logs.sum() + n * student_level(sigma, nu))
        return Tilted(cavity, value, slope / sigma, bend / sigma**2, scores / sigma, shape)

    def _matched(self, tilted: Tilted, sigma: float) -> Sites:
        cavity = tilted.cavity
        kept = np.maximum(1 - tilted.bend * cavity.variance, 1e-15)
        precision = np.maximum(tilted.bend / kept, _LEAST_PRECISION / sigma**2)
        centre = cavity.mean + tilted.slope * (1 / precision + cavity.variance)
        return Sites(self.tiers, self.seen, precision, centre)

    def propagate(self, beta: Array, sigma: float, nu: float, hyper: Hyper, sites: Sites) -> Propagated:
        """Update all sites at once, from these, until the cavities stay. `hyper` has the levels' own sds."""
        residuals = self.y - self.regressors @ beta
        medians, cavity, share, before = self.medians(residuals), sites.cavity(hyper), 1.0, np.inf
        for _ in range(_MOST_SWEEPS):
            tilted = self._tilted(residuals, medians, sigma, nu, cavity)
            sites = sites.towards(self._matched(tilted, sigma), share)
            cavity = sites.cavity(hyper)
            weights = 1 / (cavity.variance + sigma**2 / self.sizes)
            moved, widened = cavity.mean - tilted.cavity.mean, cavity.variance - tilted.cavity.variance
            change = (weights @ moved**2 + weights**2 @ widened**2) / share**2
            if not change > 1e-7:
                break
            share, before = max(share / 2, 0.1) if change > 0.7 * before else min(1.2 * share, 1.0), change
        return Propagated(sites, tilted, tilted.loglik(cavity), bool(change < 1e-3))

    def working(self, beta: Array, state: Propagated) -> Marginal:
        """A Gaussian model with the same law of the effects at β, and the same slope in β."""
        sites, scores = state.sites, state.tilted.scores
        weights = self.each(sites.precision / self.sizes)
        within = scores - self.each(np.add.reduceat(scores, self._starts) / self.sizes)
        target = self.regressors @ beta + self.each(sites.centre) + within / weights
        return Marginal(self.tiers, self.region, self.regressors, target, weights)
