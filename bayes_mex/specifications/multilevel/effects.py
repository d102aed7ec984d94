"""The Gaussian model's effects given its parameters: moments, exact draws, and leave-one-out densities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bayes_mex.components.probing_errors import warn_of_leave_one_out
from bayes_mex.errors import warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import interpolate, nodes
from bayes_mex.numerics.krylov import Operator, conjugate_gradients
from bayes_mex.numerics.sparse_products import many_products
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal, Smoother
from bayes_mex.specifications.multilevel.tiers import Tier

_TILE, _TILE_NODES = 0.5, 6  # leave-one-out moments are interpolated on tiles of this width, to about 1e-5
_EXACT_REGIONS = 150
_BATCHES_A_TURN = 16  # their noise is drawn in order, and then the cores share them


def split(tiers: Sequence[Tier], stacked: Array) -> list[Array]:
    """Rows of several levels' units, level by level."""
    return np.split(stacked, np.cumsum([tier.size for tier in tiers]))[:-1]


def moments(
    marginal: Marginal, hyper: Hyper, beta: Array, sigma: float, flat: Sequence[int], regional: Array
) -> list[tuple[Array, Array]]:
    """The mean and sd of each level's effects, and last of their sum, at the GLS coefficients `beta`.

    The coefficients listed in `flat` are integrated out under flat priors, and the others are held. The sum's sd
    includes what they leave unknown of `regional` @ beta.
    """
    smoother, q, counts = Smoother(marginal, hyper), marginal.q, marginal.counts[:, None]
    means = marginal.residual_means(beta)[:, None]
    shocks = smoother.shocks @ (smoother.net.T @ (counts * means))
    fine = smoother.factor.smooth(counts * (means - smoother.loadings @ shocks))
    directions = np.linalg.qr(np.linalg.inv(marginal.basis)[:, list(flat)])[0]
    chosen = np.eye(q + marginal.k, q + len(flat))
    chosen[q:, q:] = directions
    precision = chosen.T @ marginal.system(hyper)[0][:-1, :-1] @ chosen
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    coarse = smoother.loadings @ root[:q]
    columns = coarse + marginal.means[:, :-1] @ marginal.basis @ directions @ root[q:]
    slopes, own = -smoother.factor.smooth(counts * columns), smoother.factor.variances()

    def pair(mean: Array, loadings: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        return mean[:, 0], sigma * np.sqrt(variance + (loadings**2).sum(axis=1))

    parts = (split(marginal.tiers[1:], smoother.root @ x) for x in (shocks, root[:q]))
    of_terms = regional @ marginal.basis @ directions @ root[q:]
    total = pair(fine + smoother.loadings @ shocks, slopes + coarse + of_terms, own)
    return [pair(fine, slopes, own), *itertools.starmap(pair, zip(*parts, strict=True)), total]


def draw_effects(
    marginal: Marginal, hyper: Hyper, beta: Array, sigma: Array, rng: np.random.Generator
) -> list[Array]:
    """Each level's effects, a row for each draw. `hyper` and `beta` have a column for each draw.

    A draw solves the normal equations with noise added to the data and to the prior (Papandreou and
    Yuille 2010). Conjugate gradients serve many draws at once, where each would need its own factorisation.
    """
    tiers, counts = marginal.tiers, marginal.counts[:, None]
    result = np.empty((len(sigma), sum(tier.size for tier in tiers)))
    order = np.argsort(hyper.values[0], kind="stable")  # like draws take like numbers of steps
    process = tiers[0].process
    parts = (process.batches if process else chunks)(len(sigma), tiers[0].size, 60_000)
    inverses = process.rough_inverses(marginal.counts) if process else None

    def with_noise(part: slice) -> tuple[Array, Array, Array]:
        at = order[part]
        return (
            at,
            rng.standard_normal((len(counts), len(at))),
            rng.standard_normal((result.shape[1], len(at))),
        )

    def draw(batch: tuple[Array, Array, Array]) -> int:
        at, noise, shocks = batch
        ratios, values = hyper.ratios[:, at], hyper.values[:, at]
        system = _System(tiers, counts, ratios, values, inverses(ratios[0], values[0]) if inverses else None)
        data = counts * marginal.residual_means(beta[:, at]) / sigma[at] + np.sqrt(counts) * noise
        solved, failed = system.solve(system.gather(data, split(tiers, shocks)))
        result[at] = (solved * sigma[at] * np.repeat(system.ratios, [t.size for t in tiers], axis=0)).T
        return failed

    unsolved = 0
    with many_products():
        for turn in chunks(len(parts), 1, _BATCHES_A_TURN):
            unsolved += sum(threads.mapped(draw, map(with_noise, parts[turn])))
    if unsolved:
        warn(f"The effects of {unsolved:,} draws are approximate: their spatial parameters are extreme.")
    return [np.ascontiguousarray(part.T) for part in split(tiers, result.T)]


def _filtered(tier: Tier, values: Array, columns: Array, transpose: bool = False) -> Array:
    return tier.process.for_blocks.apply(values, columns, transpose) if tier.process else columns


class _System:
    """(S'S + R U' N U R) x = b over all levels' units, where each column has its own parameters."""

    def __init__(
        self, tiers: Sequence[Tier], counts: Array, ratios: Array, values: Array, finest: Operator | None
    ) -> None:
        self.tiers, self.counts, self.ratios, self.values = tiers, counts, ratios, values
        self.ends = np.cumsum([0, *(tier.size for tier in tiers)])
        # The preconditioner is this system with S'S replaced by its diagonal, or for the finest level `finest`.
        self.finest = finest
        self.pivots, self.least = [], np.ones(ratios.shape[1])
        for tier, ratio, value in zip(tiers, ratios, values, strict=True):
            own = np.ones((tier.size, 1))
            if (spatial := tier.process) is not None:
                own = own + spatial.matrix.power(2).sum(axis=0)[:, None] * value**2
                self.least = np.minimum(self.least, spatial.least_gain(value) ** 2)
            self.pivots.append(own + ratio**2 * (tier.members @ counts))
            if tier is tiers[0]:
                self.link, counts = counts * ratio / self.pivots[0], counts * own / self.pivots[0]

    def _parts(self, x: Array) -> list[Array]:
        return [x[low:high] for low, high in itertools.pairwise(self.ends)]

    def gather(self, regional: Array, shocks: Sequence[Array]) -> Array:
        """R U' regional + S' shocks."""
        levels = zip(self.tiers, self.ratios, self.values, shocks, strict=True)
        return np.concatenate(
            [r * (t.members @ regional) + _filtered(t, v, x, True) for t, r, v, x in levels]
        )

    def times(self, x: Array) -> Array:
        levels = list(zip(self.tiers, self.ratios, self.values, self._parts(x), strict=True))
        total = sum((r * part)[t.of_region] for t, r, _, part in levels)
        return self.gather(self.counts * total, [_filtered(t, v, part) for t, _, v, part in levels])

    def precondition(self, x: Array) -> Array:
        result = np.empty_like(x)
        (fine, *coarse), (first, *others) = self._parts(x), self._parts(result)
        first[:] = self.finest(fine) if self.finest else fine / self.pivots[0]
        for tier, ratio, pivot, part, out in zip(
            self.tiers[1:], self.ratios[1:], self.pivots[1:], coarse, others, strict=True
        ):
            out[:] = (part - ratio * (tier.members @ (self.link * fine))) / pivot
            first -= self.link * (ratio * out)[tier.of_region]
        return result

    def solve(self, right: Array) -> tuple[Array, int]:
        """To a thousandth of a posterior standard deviation; and how many columns fell short of that."""
        floor, most = 1e-3 * np.sqrt(self.least), 2_000 + 5 * len(right)
        found = conjugate_gradients(self.times, right, self.precondition, 1e-14, floor, most)
        return found.values, int((~found.settled).sum())


def conditionals(
    marginal: Marginal, hyper: Hyper, beta: Array, sigma: Array, region: Array, regressors: Array, y: Array
) -> Conditionals:
    """With u a region's summed effects, σ² g = y − Xβ − E(u | y) and σ² diag P = 1 − var(u | y) / σ²."""
    tier, q, seen = marginal.tiers[0], marginal.q, marginal.counts > 0
    centred = marginal.means[:, :-1] @ marginal.basis
    columns = np.column_stack([marginal.units, centred, marginal.residual_means(marginal.start)])
    sums, known = (marginal.counts[:, None] * columns)[seen], columns[seen]
    weights = np.vstack(
        [np.linalg.solve(marginal.basis, marginal.start[:, None] - beta), np.ones(len(sigma))]
    )
    is_probed = tier.process is not None and tier.process.is_probed
    # Probed moments have no more digits than single precision, which halves the largest array of a fit.
    expected, variances = np.empty((2, seen.sum(), len(sigma)), np.float32 if is_probed else float)

    def finest(ratio: float, value: float) -> Array:
        factor = marginal.factor(ratio, value)
        return np.column_stack([factor.smooth(marginal.counts[:, None] * columns), factor.variances()])[seen]

    def complete(at: int | np.integer, part: Array) -> None:
        root = marginal.coarse_root(Hyper(hyper.ratios[:, at], hyper.values[:, at]))
        net, fine = (known[:, :q] - part[:, :q]) @ root, part[:, q:-1] @ weights[:, at]
        inverse = np.linalg.inv(np.eye(q) + root.T @ (sums[:, :q].T @ net))
        expected[:, at] = fine + net @ (inverse @ (net.T @ (sums[:, q:] @ weights[:, at])))
        variances[:, at] = part[:, -1] + np.einsum("ij,ij->i", net @ inverse, net)

    if is_probed:
        warn_of_leave_one_out(marginal.factor(np.median(hyper.ratios[0]), np.median(hyper.values[0])))
    points = np.column_stack([np.log(np.maximum(hyper.ratios[0], 1e-300)) / 2, tier.linked(hyper.values[0])])
    tile = np.unique(
        np.floor((points - np.median(points, axis=0)) / _TILE + 0.5), axis=0, return_inverse=True
    )[1]
    for members in (np.flatnonzero(tile.ravel() == number) for number in range(tile.max() + 1)):
        low, high = points[members].min(axis=0), points[members].max(axis=0)
        sizes = [_TILE_NODES if moves else 1 for moves in high > low]
        exact = tier.size <= _EXACT_REGIONS or tier.process is None
        if sizes != [1, 1] and (exact or len(members) <= math.prod(sizes)):
            for at in members:
                complete(at, finest(hyper.ratios[0, at], hyper.values[0, at]))
            continue
        centre, half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        logs, links = (nodes(*axis) for axis in zip(centre, half, sizes, strict=True))
        values = np.array([[finest(math.exp(2 * x), tier.unlinked(t)) for x in logs] for t in links])
        table = interpolate(values.swapaxes(0, 1), centre, half)
        table = table.with_coefficients(np.ascontiguousarray(table.coefficients))
        for part in chunks(len(members), values[0, 0].size):
            for at, value in zip(members[part], table(points[members[part]]), strict=True):
                complete(at, value)
    place = (np.cumsum(seen) - 1)[region]

    def given_the_rest(rows: Array) -> tuple[Array, Array]:
        residual = y[rows, None] - regressors[rows] @ beta - expected[place[rows]]
        return (residual / sigma**2).T, ((1 - variances[place[rows]]) / sigma**2).T

    return Conditionals(given_the_rest)
