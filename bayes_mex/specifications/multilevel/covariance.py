"""The sandwich of Theorem 2 of Sato, Kuroda and Matsuda (2022).

Each score is a linear or quadratic form in the independent innovations, so its variance needs each
level's skewness and kurtosis (Kelejian and Prucha 2001). The paper's printed derivatives in ρ have the
wrong sign, and are not used. Here σ = 1, and the parameters are log σ, each log ratio and each spatial one.
A level's effects are A f; a parameter of it changes their covariance by A D A'; and T = A' J' Ω⁻¹ J A.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.arrays import Array, covariance_root, is_positive_definite
from bayes_mex.numerics.probing import Probes
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal, Smoother

_COLOURS = 192


@dataclass(frozen=True)
class Shape:
    """Skewness and excess kurtosis, of the errors and then of each level's innovations."""

    skewness: Array
    kurtosis: Array


class Sandwich:
    """`parameters` lists (level, is spatial) for those that lie inside their range. `signs` are the probes'."""

    def __init__(
        self,
        marginal: Marginal,
        hyper: Hyper,
        parameters: Sequence[tuple[int, bool]],
        signs: Array | None = None,
    ) -> None:
        self.marginal, self.hyper, self.parameters = marginal, hyper, parameters
        self.smoother, self.profile = Smoother(marginal, hyper), marginal.profile(hyper)
        tiers, size = marginal.tiers, len(parameters) + 1
        self._each = 1 / np.where(marginal.counts > 0, marginal.counts, np.inf)[:, None]
        self.information = np.zeros((size, size))
        # The diagonals of the quadratic forms: for a person of each region, then for each level's units.
        self.diagonals = [np.zeros((tier.size, size)) for tier in (tiers[0], *tiers)]
        # Sums of cubes and fourth powers of each level's statistic's loadings on each source.
        self.powers = np.zeros((2, len(tiers), len(tiers) + 1))
        self.information[0, 0] = 2 * marginal.n
        self.diagonals[0][:, 0] = 2 * (1 - self.smoother.total_variances())
        for level in np.flatnonzero(hyper.ratios > 0).tolist():
            blocks = self._probes.blocks(signs) if level == 0 else [np.eye(tiers[level].size)]
            for block in blocks:
                self._accumulate(level, block)
        self.identified = is_positive_definite(self.information, 1e-8)

    @cached_property
    def _probes(self) -> Probes:
        tiers = self.marginal.tiers
        if tiers[0].process is not None:
            return Probes([tiers[0].process.matrix], _COLOURS)
        order, size = np.lexsort([tier.of_region for tier in tiers]), tiers[0].size
        chain = scipy.sparse.csr_array((np.ones(size - 1), (order[1:], order[:-1])), (size, size))
        return Probes([chain], _COLOURS)

    @property
    def probing_error(self) -> float:
        """The relative error of the diagonal of the finest level's T."""
        if self.hyper.ratios[0] == 0:
            return 0.0
        return self._probes.relative_error(
            lambda block: self._gather(self.smoother.pull(self._spread(0, block)))[0]
        )

    def _spread(self, level: int, shocks: Array) -> Array:
        """A @ shocks."""
        tier = self.marginal.tiers[level]
        return self.hyper.ratios[level] * tier.solve(self.hyper.values[level], shocks)[tier.of_region]

    def _gather(self, columns: Array) -> list[Array]:
        """A' @ columns, for every level."""
        levels = zip(self.marginal.tiers, self.hyper.ratios, self.hyper.values, strict=True)
        return [ratio * tier.solve(value, tier.members @ columns, True) for tier, ratio, value in levels]

    def _change(self, level: int, spatial: bool, shocks: Array) -> Array:
        """D @ shocks."""
        own, value = self.marginal.tiers[level].process, self.hyper.values[level]
        if own is None or not spatial:
            return 2 * shocks
        return -own.generator(value, shocks) - own.generator(value, shocks, transpose=True)

    def _accumulate(self, level: int, block: Array) -> None:
        """Add one block of a level's probes. Terms of two levels come from the coarser, whose probes are exact."""
        pulled = self.smoother.pull(self._spread(level, block))
        seen = self._gather(pulled)
        self.diagonals[level + 1][:, 0] += 2 * (block * seen[level]).sum(axis=1)
        changed = {j: self._change(*p, seen[p[0]]) for j, p in enumerate(self.parameters, 1) if p[0] <= level}
        for i, (own, spatial) in enumerate(self.parameters, 1):
            if own != level:
                continue
            moved = self._change(level, spatial, block)
            pulled_i = self.smoother.pull(self._spread(level, moved)) if spatial else 2 * pulled
            seen_i = self._gather(pulled_i) if spatial else [2 * part for part in seen]
            self.information[[0, i], [i, 0]] += np.vdot(moved, seen[level])
            self.diagonals[0][:, i] += (pulled * pulled_i * self._each**2).sum(axis=1)
            for source, (first, second) in enumerate(zip(seen, seen_i, strict=True), 1):
                self.diagonals[source][:, i] += (first * second).sum(axis=1)
            for j, part in changed.items():
                if j <= i:
                    self.information[i, j] += np.vdot(seen_i[self.parameters[j - 1][0]], part) / 2
                    self.information[j, i] = self.information[i, j]
        if block.min() < 0:  # odd powers need probes without signs
            pulled = self.smoother.pull(self._spread(level, np.abs(block)))
            seen = self._gather(pulled)
        for at, (person, loadings) in enumerate(
            zip(_powers(pulled * self._each), zip(*map(_powers, seen), strict=True), strict=True)
        ):
            self.powers[at, level, 0] += self.marginal.counts @ person
            for other in range(level + 1):
                self.powers[at, level, other + 1] += loadings[other].sum()
                self.powers[at, other, level + 1] = self.powers[at, level, other + 1]

    def shape(self, within: Array, region: Array) -> Shape:
        """By the method of moments, from the standardised residuals less their regions' means."""
        counts, sigma = self.marginal.counts, self.profile.sigma
        n, square = counts[counts > 0], within * within
        excess = square @ square - 3 * ((1 - 1 / counts[region]) ** 2).sum()
        sums = np.array([square @ within, excess])
        scales = np.array([((n - 1) * (n - 2) / n).sum(), ((n - 1) * (n * n - 3 * n + 3) / n**2).sum()])
        moments = np.zeros((2, len(self.diagonals)))
        moments[:, 0] = np.where(scales >= 1, sums / np.maximum(scales, 1), 0.0)
        shocks = self._gather(
            self.smoother.pull(self.marginal.residual_means(self.profile.beta)[:, None] / sigma)
        )
        variances = [diagonal[:, 0] / 2 for diagonal in self.diagonals[1:]]
        cubes = [(t**3).sum() for t in shocks]
        fourths = [(t**4).sum() - 3 * v @ v for t, v in zip(shocks, variances, strict=True)]
        for row, observed, powers in zip(moments, (cubes, fourths), self.powers, strict=True):
            row[1:] = np.linalg.lstsq(powers[:, 1:], observed - powers[:, 0] * row[0], rcond=1e-12)[0]
        kurtosis = np.maximum(moments[1], -1.9)  # no distribution lies below −2, or is more skewed than this
        return Shape(np.clip(moments[0], -np.sqrt(kurtosis + 2), np.sqrt(kurtosis + 2)), kurtosis)

    def root(self, shape: Shape, added: Array | None) -> Array:
        """A root of the covariance of (β / σ, log σ, `parameters`).

        `added` joins the variance of the coefficients' scores, which is the identity in their coordinates.
        """
        marginal, k, spread = self.marginal, self.marginal.k, self.profile.root
        meat = scipy.linalg.block_diag(np.eye(k) + (0 if added is None else added), self.information)
        pulled = self.smoother.pull(marginal.means[:, :k] @ spread)
        linear = [pulled, *self._gather(pulled)] if k else [np.zeros((len(d), 0)) for d in self.diagonals]
        for source, diagonal in enumerate(self.diagonals):
            repeats = marginal.counts[:, None] if source == 0 else 1.0
            meat[k:, k:] += shape.kurtosis[source] / 4 * diagonal.T @ (repeats * diagonal)
            meat[:k, k:] += shape.skewness[source] / 2 * linear[source].T @ diagonal
        meat[k:, :k] = meat[:k, k:].T
        bread = scipy.linalg.block_diag(spread, np.linalg.inv(self.information))
        return bread @ covariance_root(meat)

    def heteroskedasticity(self, within: Array, region: Array, regressors: Array) -> Array:
        """What unequal variances of the errors add to the variance of the coefficients' scores."""
        n = self.marginal.counts[region]
        excess = np.where(n > 1, within**2 * n / np.maximum(n - 1, 1) - 1, 0.0)
        scores = (regressors - self.smoother.total(self.marginal.means[:, :-1])[region]) @ self.profile.root
        # A squared deviation holds (n − 2) / n of its own variance, and the rest is its region's mean.
        shared = np.bincount(region, excess)[region] / n
        excess = np.where(n > 2, shared + (excess - shared) * (n - 1) / np.maximum(n - 2, 1), shared)
        return scores.T @ (excess[:, None] * scores)


def _powers(matrix: Array) -> tuple[Array, Array]:
    """The rows' sums of cubes and of fourth powers."""
    square = matrix * matrix
    return (square * matrix).sum(axis=1), (square * square).sum(axis=1)
