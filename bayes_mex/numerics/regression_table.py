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
from typing import Any, Literal

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate

_WIDTH = 12.0  # standard errors on each side of the estimate
_EDGE = 0.9  # the share of the half-width beyond which a draw counts as near the edge


@dataclass(frozen=True)
class Axis:
    """One non-linear parameter, and the interval centre ± half that a table covers on its link scale.

    The link "tanh" serves a parameter within ± `bound`, and "log" a positive one. The interval never
    grows past ± `limit` on that scale.
    """

    name: str
    centre: float
    half: float
    link: Literal["identity", "tanh", "log"] = "identity"
    bound: float = math.inf
    limit: float = math.inf

    @classmethod
    def around(cls, name: str, value: float, error: float, scale: float, bound: float = math.inf) -> Axis:
        """The interval for a spatial parameter, from its estimate, its standard error and W's row sum."""
        error = error if np.isfinite(error) and error > 0 else math.inf
        if math.isinf(bound):
            return cls(name, value, min(_WIDTH * error, 4 / scale), limit=12 / scale + abs(value))
        share = float(np.clip(value / bound, -0.999, 0.999))
        half = min(_WIDTH * error / bound / (1 - share**2), 4.0)
        return cls(name, math.atanh(share), half, "tanh", bound, limit=9.0)

    def forward(self, value: Any, xp: Any = np) -> Any:
        """From the parameter to the link scale. `xp` is numpy or pytensor.tensor."""
        if self.link == "tanh":
            return xp.arctanh(value / self.bound)
        return xp.log(value) if self.link == "log" else value

    def link_slope(self, value: float) -> float:
        if self.link == "tanh":
            return self.bound / (self.bound**2 - value**2)
        return 1 / value if self.link == "log" else 1.0

    def backward(self, linked: Any) -> Any:
        if self.link == "tanh":
            return self.bound * np.tanh(linked)
        return np.exp(linked) if self.link == "log" else linked

    def covering(self, draws: Array) -> Axis:
        """This axis if the draws keep clear of its edges, or else a wider one."""
        linked = self.forward(draws)
        low, high = self.centre - self.half, self.centre + self.half
        margin = (1 - _EDGE) * self.half
        if linked.min() < low + margin:
            low = max(min(linked.min(), low) - 2 * self.half, min(low, -self.limit))
        if linked.max() > high - margin:
            high = min(max(linked.max(), high) + 2 * self.half, max(high, self.limit))
        if high - low <= 2 * self.half * (1 + 1e-9):
            return self
        return replace(self, centre=float(low + high) / 2, half=float(high - low) / 2)

    def narrowed(self, draws: Array) -> Axis:
        """The part of this axis that lies within half the draws' range of them."""
        linked = self.forward(draws)
        low = max(linked.min() - np.ptp(linked) / 2, self.centre - self.half)
        high = min(linked.max() + np.ptp(linked) / 2, self.centre + self.half)
        return replace(self, centre=float(low + high) / 2, half=float(high - low) / 2) if high > low else self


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
        whole[0, 1:] = whole[1:, 0] = residual @ columns
        return cls(ridge, whole, scalar)


@dataclass(frozen=True)
class Surface:
    """What a specification supplies: the exact `Slice` at any φ, given in the order of `axes`.

    Slices may use any well-conditioned version of the regressors: β = basis @ (their coefficients).
    """

    axes: Sequence[Axis]
    evaluate: Callable[[Array], Slice]
    basis: Array
    dof: float


@dataclass(frozen=True)
class RegressionTable:
    """The tabulated surface, in coordinates z that are close to standard normal.

    β = ridge(φ) + σ · spread @ z, and the sum of squares over σ² is c' gram(φ) c with c = (unit / σ, −z).
    """

    surface: Surface
    ridge: Table
    gram: Table
    scalar: Table
    spread: Array
    unit: float

    def linked(self, phi: Array) -> Array:
        return np.array([axis.forward(value) for axis, value in zip(self.surface.axes, phi, strict=True)])

    def error(self, phi: Array, beta: Array, sigma: float) -> float:
        """How far the table's log-likelihood lies from the exact one at a point."""
        point, exact = self.linked(phi), self.surface.evaluate(phi)
        z = np.linalg.solve(self.spread, beta - self.ridge(point)) / sigma
        c = np.r_[self.unit / sigma, -z]
        d = np.r_[1.0, exact.ridge - np.linalg.solve(self.surface.basis, beta)] / sigma
        tabulated = self.scalar(point)[0] - c @ self.gram(point) @ c / 2
        return abs(float(tabulated - (exact.scalar - d @ exact.gram @ d / 2)))

    def leading(self, rows: Sequence[int]) -> RegressionTable:
        """Rotate z so that the coefficients in `rows` depend only on its first elements."""
        rotation = np.linalg.qr(self.spread[list(rows)].T, mode="complete")[0]
        padded = np.eye(len(rotation) + 1)
        padded[1:, 1:] = rotation
        gram = self.gram.with_coefficients(padded.T @ self.gram.coefficients @ padded)
        return replace(self, gram=gram, spread=self.spread @ rotation)


def tabulate_surface(surface: Surface, anchor: Array, tolerance: float = 1e-7) -> RegressionTable:
    """Tabulate a surface to about `tolerance` in the log-likelihood. z is whitened at φ = `anchor`."""
    axes, k = surface.axes, len(surface.basis)
    middle = surface.evaluate(anchor)
    unit = math.sqrt(middle.gram[0, 0] / surface.dof)
    factor = np.linalg.cholesky(middle.gram[1:, 1:]).T
    whitener = np.diag(np.full(k + 1, 1 / unit))
    whitener[1:, 1:] = np.linalg.inv(factor)

    def packed(point: Array) -> Array:
        part = surface.evaluate(np.array([axis.backward(x) for axis, x in zip(axes, point, strict=True)]))
        last = np.r_[part.scalar, factor @ part.ridge / unit]
        return np.vstack([whitener.T @ part.gram @ whitener, last])

    centre, half = np.array([a.centre for a in axes]), np.array([a.half for a in axes])
    whole = tabulate(packed, centre, half, tolerance)
    spread = surface.basis @ whitener[1:, 1:]
    gram, scalar, ridge = (
        whole.with_coefficients(whole.coefficients[(..., *index)]).trimmed(tolerance)
        for index in ((slice(-1), slice(None)), (-1, slice(1)), (-1, slice(1, None)))
    )
    ridge = ridge.with_coefficients(ridge.coefficients @ (unit * spread.T))
    return RegressionTable(surface, ridge, gram, scalar, spread, unit)
