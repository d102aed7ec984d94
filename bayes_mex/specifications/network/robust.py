"""The scores of the two robust M-estimators, whose means are zero under any heteroskedasticity."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.network.blocks import project, transposed
from bayes_mex.specifications.network.generators import Diagonals, conjugated_lag, generator
from bayes_mex.specifications.network.regression import GroupRegression, Point


class RobustScores:
    """Equations (3.18) of the transformation approach, or (4.29) of the direct one, with generators for W and M.

    Both multiply residuals by vectors that still hold the group effects, so a common level in those
    effects would be noise. Where y cannot be centred, the mean of S y at `start` is taken out instead. Where
    a term absorbs the origin of y, the scores are those of the centred outcome.
    """

    def __init__(self, regression: GroupRegression, start: Point, direct: bool) -> None:
        sample = regression.sample
        self.regression, self.sample, self.direct = regression, sample, direct
        self._origin = np.full(sample.groups.n, regression.y.mean()) if sample.absorbs_origin else None
        self._level = 0.0 if sample.origin_free else float(start.lagged.mean())
        if self._origin is not None:
            self._level -= float(sample.spread(start.phi[0], self._origin).mean())
        self.constant = start.sigma**2
        self._diagonals = Diagonals(sample)
        self._offsets: dict[tuple[float, float], tuple[Array, Array, Array]] = {}

    def offsets(self, point: Point) -> tuple[Array, Array, Array]:
        """diag T, and the diagonals that the α and τ scores subtract, each over that of Q = I − q q'."""
        sample, filtered, q = self.sample, point.filtered, point.filtered.direction.q
        alpha, tau = sample.split(point.phi)
        key = 0.0 if sample.exponential else alpha, tau
        if key not in self._offsets:
            lag, (own, error) = np.zeros(len(q)), self._diagonals(alpha, tau)
            if sample.lag:
                back = sample.lag.generator(alpha, sample.whiten(tau, q, True), True)
                back = sample.error.solve(tau, back, True) if sample.error else back
                lag = own * (1.0 if self.direct else q * q) - q * back
            if sample.error:
                both = sample.error.generator(tau, q) + sample.error.generator(tau, q, transpose=True)
                error = error + q * (filtered.direction.along(filtered.error_traces) - both)
            if len(self._offsets) > 4:
                self._offsets.clear()
            room = np.maximum(1 - q * q, 1e-300)
            self._offsets[key] = own, lag / room, error / room
        return self._offsets[key]

    def levels(self, point: Point) -> tuple[Array, Array]:
        """R S y and the residual's part along q, both without the common level."""
        direction, outcome, common = point.filtered.direction, point.outcome, self._level
        if self._origin is not None:
            moved = self.sample.spread(point.phi[0], self._origin)
            outcome = outcome - self.sample.whiten(point.filtered.tau, moved - moved.mean())
            common += float(moved.mean())
        level = common * np.sqrt(direction.lengths)
        return outcome - direction.along(level), direction.along(point.between - level)

    def instruments(self, point: Point) -> Array:
        """The vectors that the scores of α and τ multiply the residual by, as columns."""
        sample, v = self.sample, point.within
        alpha, tau = sample.split(point.phi)
        own, lag, error = self.offsets(point)
        outcome, effects = self.levels(point)
        columns = []
        if sample.lag and self.direct:
            columns.append(point.slope - lag * outcome)
        elif sample.lag:
            peers = sample.lag.generator(alpha, point.lagged - self.regression.columns @ point.coefficients)
            columns.append(sample.whiten(tau, peers) - (own + lag) * (v + effects))
        if sample.error:
            columns.append(sample.error.generator(tau, v, transpose=True) - error * (v + effects))
        return np.reshape(columns, (len(columns), len(v))).T

    def __call__(self, point: Point) -> Array:
        """The scores of α and τ, over a constant that makes them free of units."""
        return -point.within @ self.instruments(point) / self.constant

    def forms(self, point: Point, batch: Array) -> list[Array]:
        """The blocks of each score's matrix A, in −v' A v plus a linear term, times the constant."""
        sample, q = self.sample, point.filtered.direction.q[batch]
        alpha, tau = sample.split(point.phi)
        own, lag, error = (
            offset[batch][:, :, None] * np.eye(batch.shape[1]) for offset in self.offsets(point)
        )
        forms = []
        if sample.lag:
            conjugated = conjugated_lag(sample, alpha, tau, batch)
            if self.direct:
                forms.append(project(q, conjugated - lag))
            else:
                forms.append(project(q, conjugated - own) - transposed(project(q, lag)))
        if sample.error:
            inner = transposed(project(q, generator(sample, sample.error, tau, batch)))
            form = project(q, inner - error)
            forms.append(form if self.direct else transposed(form))
        return forms
