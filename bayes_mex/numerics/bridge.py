"""The integral of a density from draws of it, by bridge sampling (Meng and Wong 1996)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayes_mex.numerics.arrays import Array


def log_integral(log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator) -> float:
    """`log_density` takes points, a row each. Half the draws shape a normal proposal, and the others judge it."""
    shaping, judging = draws[::2], draws[1::2]
    centre, root = shaping.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(shaping.T)))
    level = np.log(np.diag(root)).sum() + len(root) * math.log(2 * math.pi) / 2

    def log_ratios(points: Array) -> Array:
        standard = np.linalg.solve(root, (points - centre).T)
        return (
            np.nan_to_num(log_density(points), nan=-np.inf, neginf=-np.inf)
            + (standard**2).sum(axis=0) / 2
            + level
        )

    at_draws, proposed = log_ratios(judging), log_ratios(centre + rng.standard_normal(judging.shape) @ root.T)
    total = float(np.median(at_draws))
    for _ in range(200):
        above = logsumexp(proposed - np.logaddexp(proposed, total))
        below = logsumexp(-np.logaddexp(at_draws, total))
        total, change = float(above - below), abs(above - below - total)
        if change < 1e-8:
            break
    return total
