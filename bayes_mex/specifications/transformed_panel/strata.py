"""The likelihood's sufficient statistics, so that a gradient costs the same for any number of rows.

The cross-products of an `Expansion`'s rows under Ω⁻¹ are a weighted sum of a few fixed matrices. The first
factor's levels of c rows form a stratum of weight 1 / (1 + c φ). The second factor joins the regressors,
with a normal prior: as its dummies, or in a balanced panel as one constant and a stratum of contrasts.
A spatial factor's part is a polynomial table, compressed to the few matrices that span it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import Axis, tabulate_on
from bayes_mex.numerics.chebyshev import Table
from bayes_mex.specifications.transformed_panel.components import Components
from bayes_mex.specifications.transformed_panel.expansion import Expansion, gaussian_loglik


@dataclass(frozen=True)
class Strata:
    """`grams` has a matrix for each row of `loadings`, then for each value of `table` after its first.

    A row (a, b, m) gives the weight 1 / (1 + a φ₁ + b φ₂), and adds m times the log of that divisor to
    log det Ω. The table's first value is its part of −log det Ω / 2. The `extra` leading columns are the
    second factor's.
    """

    expansion: Expansion
    components: Components
    grams: Array
    loadings: Array
    extra: int
    table: Table | None

    @classmethod
    def of(cls, expansion: Expansion, components: Components, axes: Sequence[Axis], error: float) -> Strata:
        """`axes` are those of a spatial factor's t and its parameter, and `error` is allowed in its table."""
        c, basis = components, expansion.basis
        sums, second = np.split(c.sums(basis), [c.sizes[0]])
        counts = np.maximum(c.counts[0], 1)[:, None]
        total, contrasts = basis @ basis.T, np.zeros((0, len(basis)))
        if c.balanced:
            root = math.sqrt(c.sizes[1])
            contrasts = (second - second.mean(axis=0)) / math.sqrt(c.sizes[0])
            own, cross, meeting = np.array([c.sizes[0]]), second.sum(axis=0)[None] / root, counts / root
        elif c.factors == 2:
            own, cross, meeting = c.counts[1], second, c.incidence.toarray()
        else:
            own, cross, meeting = np.zeros(0), second, sums[:, :0]
        sums, total = np.hstack([meeting, sums]), np.block([[np.diag(own), cross], [cross.T, total]])
        contrasts = np.pad(contrasts, [(0, 0), (len(own), 0)])
        grams = [total - sums.T @ (sums / counts) - contrasts.T @ contrasts]
        loadings, table = [(0, 0, 0)], None
        if c.balanced:
            grams.append(contrasts.T @ contrasts)
            loadings.append((0, c.sizes[0], c.sizes[1] - 1))
        if c.spatial:
            table, spanning = _spatial_table(c, sums, axes, error)
            grams += list(spanning)
        else:
            for count in c.classes[0]:
                part = sums[c.counts[0] == count]
                grams.append(part.T @ part / count)
                loadings.append((count, 0, len(part)))
        return cls(expansion, c, np.array(grams), np.array(loadings, dtype=float), len(own), table)

    def loglik(self, beta: Array, sigma: float, powers: Array, point: Array) -> float:
        """The log-likelihood that the sampler sees, at standardised parameters."""
        c, q = self.components, self.extra
        phi = np.append(c.ratios(point) ** 2, 0.0)[:2]
        divisors = 1 + self.loadings[:, :2] @ phi
        weights, logdet = 1 / divisors, self.loadings[:, 2] @ np.log(divisors)
        if self.table is not None and c.spatial is not None:
            tabled = self.table(np.array([point[0], c.spatial.link(point[-1])]))
            weights, logdet = np.r_[weights, tabled[1:]], logdet - 2 * tabled[0]
        gram, (series, _, jacobian) = (
            np.tensordot(weights, self.grams, 1),
            self.expansion.evaluate(powers[None]),
        )
        residual = series[0] * np.r_[-beta, 1][self.expansion.owner]
        second, cross = np.eye(q) + phi[1] * gram[:q, :q], gram[:q, q:] @ residual
        squares = residual @ gram[q:, q:] @ residual - phi[1] * cross @ np.linalg.solve(second, cross)
        return gaussian_loglik(squares, logdet + np.linalg.slogdet(second)[1], sigma, c.n) + float(
            jacobian[0]
        )


def _spatial_table(c: Components, sums: Array, axes: Sequence[Axis], error: float) -> tuple[Table, Array]:
    scaled, (upper, right) = (
        sums / np.sqrt(np.maximum(c.counts[0], 1))[:, None],
        np.triu_indices(sums.shape[1]),
    )

    def between(point: Array) -> Array:
        first = c.first_factors(abs(math.sinh(point[0])) / c.typical[0], float(point[1]))
        return np.append(-first.logdet / 2, first.gram(scaled)[upper, right])

    full = tabulate_on(axes, between, np.r_[1e-4, np.full(len(upper), error)], start=[9, 9], most_nodes=4500)
    left, sizes, directions = np.linalg.svd(full.flat[:, 1:], full_matrices=False)
    rank = max(1, int((sizes > error).sum()))
    spanning = np.zeros((rank, sums.shape[1], sums.shape[1]))
    spanning[:, upper, right] = spanning[:, right, upper] = directions[:rank]
    coefficients = np.column_stack([full.flat[:, 0], left[:, :rank] * sizes[:rank]])
    return full.with_coefficients(coefficients.reshape(*full.sizes, -1)), spanning
