"""From the transformed scale back to y: simulated outcomes, and their means."""

from __future__ import annotations

import numpy as np
import scipy.special

from bayes_mex.components.transforms import BoxCox
from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array

_NEAR = 8.5  # standard deviations, beyond which a normal has no mass in double precision
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Outcomes:
    """h(y) is normal with this mean (draws by rows) and sd, truncated to the values that h can take."""

    def __init__(self, transform: BoxCox, power: Array, mean: Array, sd: Array) -> None:
        self.transform, self.power, self.mean, self.sd = transform, power[:, None], mean, sd
        low, high = transform.limits(self.power)
        # The range has at most one finite end. `room` is the distance to it, and `side` points away from it.
        self.side = np.broadcast_to(np.where(np.isfinite(high), -1.0, 1.0), mean.shape)
        self.edge = np.broadcast_to(np.where(np.isfinite(high), high, low), mean.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.room = self.side * (mean - self.edge) / sd
        self.near = self.room < _NEAR

    @property
    def lost(self) -> float:
        """The sum over cells of the probability that truncation removes."""
        return float(scipy.special.ndtr(-self.room[self.near]).sum())

    @property
    def unbounded(self) -> int:
        """How many cells have their mean decided by the pole of h⁻¹, where y is infinite."""
        pole = (self.side < 0) | (not self.transform.positive)
        return int((pole & (self.room < _NODES.max())).sum())

    def at(self, shocks: Array | float) -> Array:
        """The outcomes at the quantiles of these standard normal values."""
        values, near = self.mean + self.sd * shocks, self.near
        if near.any():
            side, room, edge = self.side[near], self.room[near], self.edge[near]
            tail = scipy.special.log_ndtr(-side * np.broadcast_to(shocks, near.shape)[near])
            inside = room - scipy.special.ndtri_exp(tail + scipy.special.log_ndtr(room))
            distance = np.broadcast_to(self.sd, near.shape)[near] * inside
            values[near] = edge + side * np.fmax(distance, 1e-15 * np.abs(edge))
        return self.transform.original(np.clip(self.transform.invert(values, self.power), -700, 700))

    def means(self) -> Array:
        """By Gauss-Hermite quadrature. h⁻¹ of the mean would be the median."""
        total = np.zeros_like(self.mean)
        for node, weight in zip(_NODES.tolist(), _WEIGHTS / _WEIGHTS.sum(), strict=True):
            total += weight * self.at(node)
        return total


def warn_of_range(transform: BoxCox, lost: float, unbounded: float) -> None:
    """Say so if a share of the probability was `lost`, or a share of the means is `unbounded`."""
    if lost > 1e-3:
        warn(
            f"The model puts {lost:.2%} of its probability on values that the {transform.title} transformation "
            "cannot reach, so the errors were truncated. transform='dualpower' has no such gap."
        )
    if unbounded:
        warn(
            f"At these values of lambda, {unbounded:.2%} of the predictions have so heavy a tail "
            "that their means are not reliable. Use the quantiles of predict(noise=True)."
        )
