"""The scores of the two robust M-estimators, whose means are zero under any heteroskedasticity."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.network.regression import Filtered, GroupRegression, Point, Sample


def conjugated_lag(sample: Sample, tau: float, batch: Array) -> Array:
    """The dense blocks of T = e^{τM} W e^{−τM} for a batch of groups."""
    assert sample.lag is not None
    blocks = sample.groups.blocks(sample.lag.matrix, batch)
    if sample.error is None or sample.one_network or tau == 0:
        return blocks
    exponent = tau * sample.groups.blocks(sample.error.matrix, batch)
    return scipy.linalg.expm(exponent) @ blocks @ scipy.linalg.expm(-exponent)


def _diagonal_series(sample: Sample, tau: float) -> Array:
    """The Taylor coefficients of diag T in (τ' − τ)·‖M‖, a row for each power. Its derivative is M T − T M."""
    assert sample.lag is not None and sample.error is not None
    series = np.zeros((20, sample.groups.n))  # steps stay within ½, so term j is below ‖T‖ / j!
    for batch in sample.groups.batches():
        term = conjugated_lag(sample, tau, batch)
        error = sample.groups.blocks(sample.error.matrix, batch) / sample.error.norm
        negligible = 1e-14 * np.abs(term).max()
        for power in range(len(series)):
            series[power, batch] = np.einsum("gii->gi", term)
            if np.abs(term).max() <= negligible * 2**power:
                break
            term = (error @ term - term @ error) / (power + 1)
    return series


class RobustScores:
    """Equations (3.18) of the transformation approach, or (4.29) of the direct one.

    Both multiply residuals by vectors that still hold the group effects, so a common level in those
    effects would be noise. Where y cannot be centred, the mean of S y at `start` is taken out instead.
    """

    def __init__(self, regression: GroupRegression, start: Point, direct: bool) -> None:
        self.regression, self.sample, self.direct = regression, regression.sample, direct
        self._level = 0.0 if self.sample.origin_free else float(start.lagged.mean())
        self.constant = start.sigma**2
        self._series = functools.lru_cache(maxsize=4)(functools.partial(_diagonal_series, self.sample))
        self._offsets: dict[float, tuple[Array, Array, Array]] = {}

    def _lag_diagonal(self, tau: float) -> Array:
        error = self.sample.error
        if error is None or self.sample.one_network:
            return np.zeros(self.sample.groups.n)
        step = round(tau * error.norm)
        series = self._series(step / error.norm)
        return (tau * error.norm - step) ** np.arange(len(series)) @ series

    def offsets(self, filtered: Filtered) -> tuple[Array, Array, Array]:
        """diag T, and the diagonals that the α and τ scores subtract, each over that of Q = I − q q'."""
        if filtered.tau not in self._offsets:
            sample, tau, q = self.sample, filtered.tau, filtered.direction.q
            own, lag, error = np.zeros((3, len(q)))
            if sample.lag:
                own = self._lag_diagonal(tau)
                back = sample.whiten(-tau, sample.lag.lag(sample.whiten(tau, q, True), True), True)
                lag = own * (1.0 if self.direct else q * q) - q * back
            if sample.error:
                both = sample.error.lag(q) + sample.error.lag(q, transpose=True)
                error = q * (filtered.direction.along(filtered.error_traces) - both)
            if len(self._offsets) > 4:
                self._offsets.clear()
            room = np.maximum(1 - q * q, 1e-300)
            self._offsets[tau] = own, lag / room, error / room
        return self._offsets[filtered.tau]

    def levels(self, point: Point) -> tuple[Array, Array]:
        """R S y and the residual's part along q, both without the common level."""
        direction = point.filtered.direction
        level = self._level * np.sqrt(direction.lengths)
        return point.outcome - direction.along(level), direction.along(point.between - level)

    def instruments(self, point: Point) -> Array:
        """The vectors that the scores of α and τ multiply the residual by, as columns."""
        sample, v = self.sample, point.within
        own, lag, error = self.offsets(point.filtered)
        outcome, effects = self.levels(point)
        columns = []
        if sample.lag and self.direct:
            columns.append(point.slope - lag * outcome)
        elif sample.lag:
            peers = sample.lag.lag(point.lagged - self.regression.columns @ point.coefficients)
            columns.append(sample.whiten(point.filtered.tau, peers) - (own + lag) * (v + effects))
        if sample.error:
            columns.append(sample.error.lag(v, transpose=True) - error * (v + effects))
        return np.reshape(columns, (len(columns), len(v))).T

    def __call__(self, point: Point) -> Array:
        """The scores of α and τ, over a constant that makes them free of units."""
        return -point.within @ self.instruments(point) / self.constant

    def forms(self, point: Point, batch: Array) -> list[Array]:
        """The blocks of each score's matrix A, in −v' A v plus a linear term, times the constant."""
        sample, q = self.sample, point.filtered.direction.q[batch]
        own, lag, error = (
            offset[batch][:, :, None] * np.eye(batch.shape[1]) for offset in self.offsets(point.filtered)
        )
        forms = []
        if sample.lag:
            conjugated = conjugated_lag(sample, point.filtered.tau, batch)
            if self.direct:
                forms.append(project(q, conjugated - lag))
            else:
                forms.append(project(q, conjugated - own) - transposed(project(q, lag)))
        if sample.error:
            inner = transposed(project(q, sample.groups.blocks(sample.error.matrix, batch)))
            form = project(q, inner - error)
            forms.append(form if self.direct else transposed(form))
        return forms


def transposed(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


def project(q: Array, blocks: Array) -> Array:
    """(I − q q') times each block."""
    return blocks - q[:, :, None] * (q[:, None, :] @ blocks)
