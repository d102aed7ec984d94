"""Every error of a spatial regression as a polynomial in φ, so that no filter is applied while sampling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import Axis, tabulate_on
from bayes_mex.numerics.chebyshev import Table
from bayes_mex.numerics.spatial_regression import SpatialRegression


@dataclass(frozen=True)
class ErrorSeries:
    """The errors are `columns` @ weights.

    The weights are each of the polynomials `error` times (the polynomials `lag`, `ridge` − coefficients). These
    three are tables on one axis, or on none without that filter. The ridge is the least-squares fit on the
    orthonormal X, which the coefficients refer to as well.
    """

    columns: Array
    ridge: Table
    lag: Table
    error: Table

    @classmethod
    def over(
        cls, regression: SpatialRegression, axes: Sequence[Axis], anchor: Array, tolerance: float
    ) -> ErrorSeries:
        """`tolerance` is that of an error."""
        residual_at, k, lags = regression.residual_path(anchor), len(regression.basis), bool(regression.lag)
        fits = tabulate_on(
            axes[:lags], lambda alpha: np.concatenate(residual_at(float(alpha.sum()))), tolerance
        )
        plain = np.column_stack([fits.flat[:, k:].T, regression.columns])
        # Coefficients lie some tens of σ from the ridge at most.
        shares = np.r_[np.ones(len(fits.flat)), np.full(k, 0.1 / np.abs(plain[:, 0]).mean())]
        white = tabulate_on(
            axes[lags:], lambda tau: regression.whiten(float(tau.sum()), plain), tolerance * shares
        )
        columns = np.ascontiguousarray(np.moveaxis(white.flat, 0, 1)).reshape(regression.n, -1)
        return cls(
            columns,
            fits.with_coefficients(fits.coefficients[..., :k]),
            _polynomials(fits),
            _polynomials(white),
        )

    def weights(self, points: Array, coefficients: Array) -> Array:
        """For draws, a row each. `points` are on the axes' scales."""
        alpha, tau = np.split(points, [len(self.lag.centre)], axis=1)
        plain = np.column_stack([self.lag(alpha), self.ridge(alpha) - coefficients])
        return (self.error(tau)[:, :, None] * plain[:, None, :]).reshape(len(plain), -1)


def _polynomials(table: Table) -> Table:
    """The table whose values are the basis polynomials of this one."""
    return table.with_coefficients(np.eye(len(table.flat)).reshape(*table.sizes, -1))
