"""Fit generalised Pareto laws to many tails at once (Zhang and Stephens 2009; Vehtari et al. 2024)."""

from __future__ import annotations

import math

import numpy as np
import scipy.special

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.compiling import compiled

_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10  # the shape is drawn towards one half, as if by ten draws


@compiled
def _mean_logs(rates: Array, excesses: Array) -> Array:
    """For each row and each of its rates b, the mean of log(1 − b x) over the row's excesses x.

    Logarithms are most of a fit's cost, so factors are multiplied first. Products are kept less one, which is
    accurate for small b, and are logged before they can overflow or come close to zero.
    """
    means = np.empty(rates.shape)
    for row in range(rates.shape[0]):
        for column in range(rates.shape[1]):
            total, product = 0.0, 0.0
            for excess in excesses[row]:
                factor = -rates[row, column] * excess
                joined = factor + product * (1 + factor)
                if -0.99 < joined < 1e300:
                    product = joined
                else:
                    total += math.log1p(product)
                    product = factor
            means[row, column] = (total + math.log1p(product)) / excesses.shape[1]
    return means


def first_quartile(excesses: Array) -> Array:
    return excesses[:, int(excesses.shape[1] / 4 + 0.5) - 1]


def fit(excesses: Array) -> tuple[Array, Array]:
    """The shape k and the scale of each row, which is sorted. They are NaN if a quarter of the row is zero."""
    size = excesses.shape[1]
    candidates = 30 + math.isqrt(size)
    grid = 1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))
    rates = grid / (3 * first_quartile(excesses)[:, None]) + 1 / excesses[:, -1:]
    shapes = _mean_logs(rates, excesses)
    weights = scipy.special.softmax(size * (np.log(-rates / shapes) - shapes), axis=1)
    rate = (weights * rates).sum(axis=1, keepdims=True)
    shape = _mean_logs(rate, excesses)[:, 0]
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS), -shape / rate[:, 0]


def order_statistics(shape: Array, scale: Array, size: int) -> Array:
    """For each law, its quantiles at the midpoints of `size` equal shares."""
    exponential = -np.log1p(-(np.arange(size) + 0.5) / size)
    return scale[:, None] * exponential * scipy.special.exprel(shape[:, None] * exponential)
