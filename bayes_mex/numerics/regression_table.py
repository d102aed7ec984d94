"""A Gaussian likelihood whose cost does not depend on n.

Once a few non-linear parameters φ are fixed, each Gaussian specification is a regression of a filtered
outcome y(φ) on filtered regressors X(φ). Its log-likelihood is

    scalar(φ) − (dof / 2) log(2πσ²) − |y(φ) − X(φ) β|² / (2σ²),

which needs only their cross-products. These are tabulated once, as polynomials in φ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array, rotated
from bayes_mex.numerics.axes import Axis, linked, tabulate_on
from bayes_mex.numerics.chebyshev import Table


@dataclass(frozen=True)
class Slice:
    """The regression at one φ.

    `gram` holds the cross-products of [y(φ) − X(φ) ridge, X(φ)]. `ridge` may be any smooth function of
    φ near the least-squares coefficients: subtracting it first avoids cancellation, and the sampler
    moves along it.
    """

    ridge: Array
    gram: Array
    scalar: float

    @classmethod
    def of(cls, ridge: Array, residual: Array, columns: Array, gram: Array, scalar: float) -> Slice:
        """From the residual at `ridge`, the filtered regressors and their own cross-products."""
        whole = np.empty((len(ridge) + 1, len(ridge) + 1))
        whole[0, 0], whole[1:, 1:] = residual @ residual, gram
        whole[0, 1:] = whole[1:, 0] = tall.cross(columns, residual)
        return cls(ridge, whole, scalar)

    def volume(self, dof: float) -> float:
        """The log of the coefficients' joint width, if `ridge` is their least-squares fit."""
        return coefficient_volume(self.gram[1:, 1:], math.sqrt(max(self.gram[0, 0], 1e-300) / dof))


def coefficient_volume(gram: Array, sigma: float) -> float:
    """Half the log-determinant of the covariance of least squares on columns with these cross-products."""
    return float(len(gram) * math.log(sigma) - np.linalg.slogdet(gram)[1] / 2)


@dataclass(frozen=True)
class Surface:
    """What a specification supplies: the exact `Slice` at any φ.

    Slices may use any well-conditioned version of the regressors: β = basis @ (their coefficients).
    """

    evaluate: Callable[[Array], Slice]
    basis: Array
    dof: float


@dataclass(frozen=True)
class RegressionTable:
    """The tabulated surface, in coordinates z that are close to standard normal.

    β = ridge(φ) + σ · spread @ z, and the sum of squares over σ² is c' gram(φ) c with c = (unit / σ, −z).
    """

    surface: Surface
    axes: Sequence[Axis]
    ridge: Table
    gram: Table
    scalar: Table
    spread: Array
    unit: float

    def error(self, phi: Array, beta: Array, sigma: float) -> float:
        """How far the table's log-likelihood lies from the exact one at a point."""
        point = linked(self.axes, phi)
        exact = self.surface.evaluate(phi)
        z = np.linalg.solve(self.spread, beta - self.ridge(point)) / sigma
        c = np.r_[self.unit / sigma, -z]
        d = np.r_[1.0, exact.ridge - np.linalg.solve(self.surface.basis, beta)] / sigma
        tabulated = self.scalar(point)[0] - c @ self.gram(point) @ c / 2
        return abs(float(tabulated - (exact.scalar - d @ exact.gram @ d / 2)))

    def leading(self, rows: Sequence[int]) -> RegressionTable:
        """Rotate z so that the coefficients in `rows` depend only on its first elements."""
        rotation = rotated(self.spread, rows)
        padded = np.eye(len(rotation) + 1)
        padded[1:, 1:] = rotation
        gram = self.gram.with_coefficients(padded.T @ self.gram.coefficients @ padded)
        return replace(self, gram=gram, spread=self.spread @ rotation)


def tabulate_surface(
    surface: Surface, axes: Sequence[Axis], anchor: Array, tolerance: float
) -> RegressionTable:
    """Tabulate a surface to about `tolerance` in the log-likelihood. z is whitened at φ = `anchor`."""
    k = len(surface.basis)
    middle = surface.evaluate(anchor)
    unit = math.sqrt(middle.gram[0, 0] / surface.dof)
    factor = np.linalg.cholesky(middle.gram[1:, 1:]).T
    whitener = np.diag(np.full(k + 1, 1 / unit))
    whitener[1:, 1:] = np.linalg.inv(factor)

    def packed(phi: Array) -> Array:
        part = surface.evaluate(phi)
        last = np.r_[part.scalar, factor @ part.ridge / unit]
        return np.vstack([whitener.T @ part.gram @ whitener, last])

    whole = tabulate_on(axes, packed, tolerance)
    spread = surface.basis @ whitener[1:, 1:]
    gram, scalar, ridge = (
        whole.with_coefficients(whole.coefficients[(..., *index)]).trimmed(tolerance)
        for index in ((slice(-1), slice(None)), (-1, slice(1)), (-1, slice(1, None)))
    )
    ridge = ridge.with_coefficients(ridge.coefficients @ (unit * spread.T))
    return RegressionTable(surface, axes, ridge, gram, scalar, spread, unit)
