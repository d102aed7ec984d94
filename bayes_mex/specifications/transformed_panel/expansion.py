"""The standardised columns as polynomials in their λs."""

from __future__ import annotations

import math

import numpy as np

from bayes_mex.components.transformation import Scaling, Transformation
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate


class Expansion:
    """Each column as a Chebyshev series in its own λ, so that separate λs need no product grid.

    `basis` has the series' coefficients as rows, and `owner` says which column each row belongs to.
    """

    def __init__(self, columns: Transformation, centre: Array, half: Array, error: float) -> None:
        """`error` is what may be lost of a standardised value."""
        self.columns, self.centre, self.half = columns, centre, half
        tolerance = np.r_[np.full(columns.n, error), 1e-12, 1e-6 / columns.n]
        self.tables = [self._table(at, tolerance) for at in range(columns.k + 1)]
        self.basis = np.concatenate([table.coefficients[:, :-2] for table in self.tables])
        self.owner = np.repeat(np.arange(columns.k + 1), [table.sizes[0] for table in self.tables])

    @classmethod
    def over(cls, columns: Transformation, powers: Array) -> Expansion:
        """On the range of some draws."""
        low, high = powers.min(axis=0), powers.max(axis=0)
        return cls(columns, (low + high) / 2, np.maximum((high - low) / 2, 1e-9), 1e-10)

    def _table(self, at: int, tolerance: Array) -> Table:
        columns = self.columns
        if at not in columns.free:
            return Table(columns.column(at, self.centre)[None], np.zeros(1), np.ones(1))
        own = [columns.free[at]]
        return tabulate(
            lambda point: columns.column(at, np.full(columns.powers, point[0])),
            self.centre[own],
            self.half[own],
            tolerance,
            start=[9],
        )

    def evaluate(self, powers: Array) -> tuple[Array, Scaling, Array]:
        """For each row of λs: the weight of each row of `basis`, the scaling, and the log-Jacobian."""
        free, weights, scalars = self.columns.free, [], []
        for at, table in enumerate(self.tables):
            weights.append(table.basis(powers[:, [free[at]]] if at in free else np.zeros((len(powers), 1))))
            scalars.append(weights[-1] @ table.coefficients[:, -2:])
        scaling = self.columns.scaling(powers, np.column_stack([part[:, 0] for part in scalars]))
        return np.hstack(weights), scaling, self.columns.n * scalars[-1][:, 1]

    def residuals(self, powers: Array, beta: Array) -> Array:
        """For draws of λ and the natural β: the weights on `basis` that give h(y) − Xβ."""
        weights, scaling, _ = self.evaluate(powers)
        signed = np.column_stack([-scaling.standardized(beta), np.ones(len(beta))])
        return weights * signed[:, self.owner] * scaling.scale[:, -1:]


def gaussian_loglik(squares: float, logdet: float, sigma: float, n: int) -> float:
    """The log-density of errors u with covariance σ² Ω, from u'Ω⁻¹u and log det Ω."""
    return -0.5 * (squares / sigma**2 + logdet + n * math.log(2 * math.pi * sigma**2))
