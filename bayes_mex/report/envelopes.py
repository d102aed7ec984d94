"""Bands that hold a whole empirical distribution function with a given probability (Säilynoja et al. 2022).

At evenly spaced points, the counts of values so far are a random walk, conditioned on its end. So the probability of
staying in a band is exact after one convolution for each step, and nothing is simulated.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np
import scipy.stats

from bayes_mex.numerics.arrays import Array


def of_uniform(size: int, steps: int, prob: float) -> tuple[Array, Array]:
    """The least and the most of `size` uniform values that lie below 0, 1 / steps, …, 1."""
    return _band(
        lambda counts, taken: scipy.stats.poisson.pmf(counts, taken * size / steps), size, steps, prob
    )


def of_ranks(length: int, chains: int, prob: float) -> tuple[Array, Array]:
    """The least and the most draws of a chain among the lowest 0, `chains`, 2 `chains`, … of all draws.

    The chains share the risk equally, so all of them stay inside with at least the probability `prob`.
    """
    each = 1 - (1 - prob) / chains
    return _band(
        lambda counts, taken: scipy.stats.binom.pmf(counts, taken * chains, 1 / chains), length, length, each
    )


def _band(law: Callable[[Array, Array], Array], end: int, steps: int, prob: float) -> tuple[Array, Array]:
    """The narrowest band with the same pointwise level throughout. `law` is that of a free walk after some steps."""
    free = law(np.arange(end + 1), np.arange(steps + 1)[:, None])
    pinned = free * free[::-1, ::-1] / free[-1, -1]
    tails = np.minimum(pinned.cumsum(axis=1), pinned[:, ::-1].cumsum(axis=1)[:, ::-1])
    step = np.trim_zeros(free[1], "b")

    def limits(level: float) -> tuple[Array, Array]:
        inside = tails >= level * (1 - 1e-9)  # mirrored counts have the same tail, but for rounding
        return inside.argmax(axis=1), end - inside[:, ::-1].argmax(axis=1)

    def is_too_narrow(level: float) -> bool:
        lower, upper = limits(level)
        walk = np.ones(1)
        for before, low, high in zip(lower[:-1], lower[1:], upper[1:], strict=True):
            walk = np.convolve(walk, step)[low - before : high - before + 1]
        return bool(walk[0] / free[-1, -1] < prob)

    # Bonferroni's level is wide enough, and one half leaves only the medians.
    safe = (1 - prob) / (2 * steps)
    levels = np.unique(np.r_[safe, tails[(safe < tails) & (tails <= 0.5)]])
    return limits(levels[bisect.bisect_left(levels, True, lo=1, key=is_too_narrow) - 1])
