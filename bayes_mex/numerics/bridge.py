"""The integral of a density from draws of it, by bridge sampling (Meng and Wong 1996)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import expit, logsumexp

from bayes_mex.numerics.arrays import Array

_BLOCKS = 8  # of consecutive draws: the halves of four chains
_MOST_CORRELATED = 400  # with more coordinates, the proposal's are independent


class Integral(NamedTuple):
    """A logarithm with its standard error."""

    value: float
    error: float


def log_integral(log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator) -> Integral:
    """`log_density` takes points, a row each. `draws` go chain after chain, in the order of sampling.

    Half the draws shape a normal proposal, and the others judge it. They are dealt in long blocks, because a
    proposal that has seen a draw's neighbours fits it too well, which biases the integral downwards.
    """
    length = len(draws) // _BLOCKS
    blocks = draws[: length * _BLOCKS].reshape(_BLOCKS // 2, 2, length, -1)
    shaping, judging = (blocks[:, half].reshape(-1, draws.shape[1]) for half in (0, 1))
    centre, spread = shaping.mean(axis=0), shaping.std(axis=0)
    root = _correlation_root((shaping - centre) / spread) if len(centre) <= _MOST_CORRELATED else None
    level = np.log(spread * math.sqrt(2 * math.pi) * (1.0 if root is None else np.diag(root))).sum()

    def log_ratios(points: Array) -> Array:
        standard = ((points - centre) / spread).T
        if root is not None:
            standard = scipy.linalg.solve_triangular(root, standard, lower=True)
        values = np.nan_to_num(log_density(points), nan=-np.inf, neginf=-np.inf)
        return values + (standard**2).sum(axis=0) / 2 + level

    shocks = rng.standard_normal(judging.shape)
    proposals = centre + spread * (shocks if root is None else shocks @ root.T)
    return _bridge(log_ratios(judging), log_ratios(proposals))


def _correlation_root(standard: Array) -> Array:
    """Of correlations that are shrunk by the share of their squares that is noise, as two halves show it."""
    first, second = (half.T @ half / len(half) for half in np.array_split(standard, 2))
    whole, apart = (first + second) / 2, ~np.eye(len(first), dtype=bool)
    noise, size = ((first - second)[apart] ** 2).sum() / 4, (whole[apart] ** 2).sum()
    kept = 1 - min(1.0, max(noise / size, 1e-9)) if size else 0.0
    return np.linalg.cholesky(np.where(apart, kept * whole, 1.0))


def _bridge(at_draws: Array, proposed: Array) -> Integral:
    """From the density's log-ratios to the proposal. The error is that of Frühwirth-Schnatter (2004)."""
    from arviz_stats.base import array_stats

    if not np.isfinite(proposed).any():
        return Integral(math.nan, math.inf)
    total = float(np.median(at_draws))
    for _ in range(1000):
        above = logsumexp(proposed - np.logaddexp(proposed, total))
        below = logsumexp(-np.logaddexp(at_draws, total))
        total, change = float(above - below), abs(above - below - total)
        if change < 1e-8:
            break
    else:
        return Integral(total, math.inf)
    of_proposals, of_draws = expit(proposed - total), expit(total - at_draws)
    effective = min(float(array_stats.ess(of_draws.reshape(_BLOCKS // 2, -1), method="mean")), len(of_draws))
    variance = (of_proposals / of_proposals.mean()).var() / len(proposed)
    return Integral(total, math.sqrt(variance + (of_draws / of_draws.mean()).var() / effective))
