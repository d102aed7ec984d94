"""Integrals over a normal effect u that a group of Student-t errors shares, for many groups at once.

In units of the errors' scale, the integrand is N(u; 0, sd²) ∏ t(residual − u). It may have several modes, of
very different widths. The trapezoidal rule runs over x in u = mode + c sinh(x), and its step is halved until
the terms' Fourier transform has died out below the Nyquist frequency. The rule's error is that transform at
twice the Nyquist frequency, and so far smaller.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse

_INTERVALS = [28 * 2**doublings for doublings in range(9)]
_ROUGHNESS = 1e-3
_CELLS = 100_000  # rows times nodes at a time
LEAST_SD = 1e-7  # stands for an effect without variance


@dataclass(frozen=True)
class Clusters:
    """`residuals` runs over the rows, group after group. The others have a value for each group."""

    residuals: Array
    sizes: Array
    sd: Array
    nu: Array

    @cached_property
    def ends(self) -> Array:
        return np.r_[0, np.cumsum(self.sizes)]

    @cached_property
    def sums(self) -> Sparse:
        """Adds up each group's rows."""
        n = len(self.residuals)
        return scipy.sparse.csr_array((np.ones(n), np.arange(n), self.ends), (len(self.sizes), n))

    def each(self, values: Array) -> Array:
        """The groups' values for each of their rows."""
        return np.repeat(values, self.sizes, axis=0)

    def take(self, groups: Array) -> tuple[Clusters, Array]:
        """Some groups, and the positions of their rows."""
        sizes = self.sizes[groups]
        rows = np.repeat(self.ends[groups + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
        return Clusters(self.residuals[rows], sizes, self.sd[groups], self.nu[groups]), rows

    def kernels(self, effects: Array) -> tuple[Array, Array]:
        """The errors at columns of effects, and their log-densities less that at zero."""
        errors, nu = self.residuals[:, None] - self.each(effects), self.each(self.nu)[:, None]
        kernels = errors * errors
        kernels /= nu
        np.log1p(kernels, out=kernels)
        kernels *= -(nu + 1) / 2
        return errors, kernels

    def log_prior(self, effects: Array) -> Array:
        sd = self.sd[:, None]
        return -0.5 * (effects / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def climb(self, effects: Array) -> tuple[Array, Array, Array]:
        """By reweighted means: a point near a mode, the mode's width, and roughly the log of its mass."""
        nu = self.each(self.nu)
        for _ in range(5):
            weights = (nu + 1) / (nu + (self.residuals - self.each(effects)) ** 2)
            precision = self.sums @ weights + self.sd**-2
            effects = self.sums @ (weights * self.residuals) / precision
        height = self.sums @ self.kernels(effects[:, None])[1] + self.log_prior(effects[:, None])
        return effects, precision**-0.5, height[:, 0] - np.log(precision) / 2


def _normalized(terms: Array) -> tuple[Array, Array]:
    """Each row of exp(terms) as shares, and the log of its sum."""
    top = terms.max(axis=1, keepdims=True)
    shares = np.exp(terms - top)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    return shares, (top + np.log(total))[:, 0]


def _is_rough(shares: Array) -> Array:
    """Not at the Nyquist frequency itself, where a narrow mode between two nodes would not show."""
    angles = 0.85 * math.pi * np.arange(shares.shape[1])
    return np.hypot(shares @ np.cos(angles), shares @ np.sin(angles)) > _ROUGHNESS


class Rule:
    """The integrals of the `groups` of a larger set, whose rows stand at `rows` there. Columns are nodes.

    `shares` are the nodes' probabilities given a group's rows. `log_integrals` lack the t density's constants.
    """

    def __init__(self, whole: Clusters, groups: Array, nodes: Array, weights: Array) -> None:
        self.groups, self.nodes = groups, nodes
        self.clusters, self.rows = whole.take(groups)
        self.errors, self.kernels = self.clusters.kernels(nodes)
        self.log_likelihoods = self.clusters.sums @ self.kernels
        self._terms = self.log_likelihoods + self.clusters.log_prior(nodes) + np.log(weights)
        self.shares, self.log_integrals = _normalized(self._terms)

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """For each row, the shares and the log-integral of its group without it."""
        return _normalized(self.clusters.each(self._terms) - self.kernels)

    def mean(self, values: Array) -> Array:
        return np.einsum("ij,ij->i", self.shares, values)

    def is_rough(self, leave_out: bool) -> Array:
        rough = _is_rough(self.shares)
        if leave_out:
            rough |= self.clusters.sums @ _is_rough(self.left_out[0]) > 0
        return rough


def rules(clusters: Clusters, guess: Array, leave_out: bool = False) -> Iterator[Rule]:
    """Rules that cover every group. A group may recur, and its last rule is the accurate one.

    `guess` is where each group's own rows put its effect. With `leave_out`, `Rule.left_out` is accurate too.
    """
    modes, widths, masses = np.stack([clusters.climb(guess), clusters.climb(0 * guess)], axis=1)
    pending = np.arange(len(guess))
    best, matters = masses.argmax(axis=0), masses > masses.max(axis=0) - 15
    centre, stretch = modes[best, pending], 4 * widths[best, pending]
    low = np.minimum(np.where(matters, modes - 8 * widths, 0).min(axis=0), -6 * clusters.sd)
    high = np.maximum(np.where(matters, modes + 8 * widths, 0).max(axis=0), 6 * clusters.sd)
    first, last = np.arcsinh((np.array([low, high]) - centre) / stretch)
    for intervals in _INTERVALS:
        batch = np.cumsum(clusters.sizes[pending]) * intervals // _CELLS
        rough = []
        for groups in np.split(pending, np.flatnonzero(np.diff(batch)) + 1):
            step, size = (last - first)[groups, None] / intervals, stretch[groups, None]
            growth = np.exp(first[groups, None] + step * np.arange(intervals + 1))
            sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
            rule = Rule(clusters, groups, centre[groups, None] + size * sinh, step * size * cosh)
            yield rule
            rough.append(groups[rule.is_rough(leave_out)])
        if not len(pending := np.concatenate(rough)):
            return
