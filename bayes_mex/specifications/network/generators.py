"""The matrices of the scores, as dense blocks within groups.

A filter's generator is its derivative times its inverse: W for e^{αW}, and −W (I − ρW)⁻¹ for I − ρW. G is the
lag's and H the error's, and T = R G R⁻¹.
"""

from __future__ import annotations

import functools

import numpy as np

from bayes_mex.components.process import Process
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.network.blocks import exponential, product, solved, transposed
from bayes_mex.specifications.network.regression import Sample


def generator(sample: Sample, process: Process, value: float, batch: Array) -> Array:
    """The blocks of G or H for a batch of groups."""
    blocks = sample.groups.blocks(process.matrix, batch)
    if process.exponential:
        return blocks
    return -solved(np.eye(batch.shape[1]) - value * blocks, blocks)


def conjugated_lag(sample: Sample, alpha: float, tau: float, batch: Array) -> Array:
    """The blocks of T."""
    assert sample.lag is not None
    blocks = generator(sample, sample.lag, alpha, batch)
    if sample.error is None or sample.one_network or tau == 0:
        return blocks
    scaled = tau * sample.groups.blocks(sample.error.matrix, batch)
    if sample.exponential:
        return product(product(exponential(scaled), blocks), exponential(-scaled))
    whitener = np.eye(batch.shape[1]) - scaled
    return transposed(solved(transposed(whitener), transposed(product(whitener, blocks))))


def _diagonal_series(sample: Sample, tau: float) -> Array:
    """For exponentials, the Taylor coefficients of diag T in (τ' − τ)·‖M‖, by power. Its derivative is M T − T M."""
    assert sample.lag is not None and sample.error is not None
    series = np.zeros((20, sample.groups.n))  # steps stay within ½, so term j is below ‖T‖ / j!
    for batch in sample.groups.batches():
        term = conjugated_lag(sample, 0.0, tau, batch)
        error = sample.groups.blocks(sample.error.matrix, batch) / sample.error.norm
        negligible = 1e-14 * np.abs(term).max()
        for power in range(len(series)):
            series[power, batch] = np.einsum("gii->gi", term)
            if np.abs(term).max() <= negligible * 2**power:
                break
            term = (product(error, term) - product(term, error)) / (power + 1)
    return series


class Diagonals:
    """diag T and diag H, at the many points of a search."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._series = functools.lru_cache(maxsize=4)(functools.partial(_diagonal_series, sample))

    def __call__(self, alpha: float, tau: float) -> tuple[Array, Array]:
        sample = self.sample
        lag, error = np.zeros((2, sample.groups.n))
        if not sample.exponential:
            for batch in sample.groups.batches():
                if sample.lag:
                    lag[batch] = np.einsum("gii->gi", conjugated_lag(sample, alpha, tau, batch))
                if sample.error:
                    error[batch] = np.einsum("gii->gi", generator(sample, sample.error, tau, batch))
        elif sample.lag and sample.error and not sample.one_network:
            step = round(tau * sample.error.norm)
            series = self._series(step / sample.error.norm)
            lag = (tau * sample.error.norm - step) ** np.arange(len(series)) @ series
        return lag, error
