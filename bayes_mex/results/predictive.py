"""Whether a fit's predictions look like the data. As with the assumptions, a gap must be real and large."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.special

from bayes_mex.checks.finding import LEVEL
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import CACHED_CELLS, Array, chunks
from bayes_mex.results.run import Run
from bayes_mex.results.smoothing import smoothed_weights

_PIT_ROWS = 1000  # a random sample of this many observations shows the distribution well enough
_REPLICATES = 40
_HARMFUL = 0.03  # the largest distance between two distribution functions


def loo_pit(run: Run) -> Array:
    """P(Y_i ≤ y_i | y_-i), from each draw's conditional distribution and its Pareto-smoothed weight."""
    standardized = getattr(run.pointwise, "standardized", None)
    if standardized is None:
        raise BayesMexError("LOO-PIT needs a continuous outcome. Use plot('predictive').")
    rows, parts = np.sort(np.random.default_rng(0).permutation(len(run.labels))[:_PIT_ROWS]), []
    for part in chunks(len(rows), len(run.draws)):
        densities, scores = run.pointwise(rows[part]), standardized(rows[part])
        average = partial(_weighted_probabilities, densities, scores, run.efficiency)
        parts += threads.mapped(average, chunks(scores.shape[1], len(scores), CACHED_CELLS))
    pit = np.concatenate(parts)
    return np.clip(pit[np.isfinite(pit)], 1e-12, 1 - 1e-12)


def _weighted_probabilities(densities: Array, scores: Array, efficiency: float, block: slice) -> Array:
    weights = np.exp(smoothed_weights(densities[:, block], efficiency)[0])
    return (weights * scipy.special.ndtr(scores[:, block])).sum(axis=0)


def replicates(run: Run) -> Array:
    """Outcomes simulated from a few draws, a row each."""
    structure, draws = run.model.structure, run.thinned(math.ceil(_REPLICATES / run.chains), 1)
    return structure.simulate(draws, structure.frame, np.random.default_rng(0))


def distribution_problems(observed: Array, replicated: Array) -> list[str]:
    """The observed distribution function must lie as close to the replicates' mean as they do themselves."""
    grid = np.unique(np.quantile(observed, np.linspace(0.01, 0.99, 99), method="lower"))
    curves = np.array([np.searchsorted(np.sort(y), grid, "right") / len(y) for y in (observed, *replicated)])
    own, *others = np.abs(curves - curves[1:].mean(axis=0)).max(axis=1)
    if own <= max(_HARMFUL, 1.2 * max(others)):
        return []
    return [
        f"The outcome's distribution lies up to {100 * own:.0f} percentage points from that of replicated data."
    ]


def binned_shares(run: Run) -> tuple[Array, Array, Array]:
    """Of a binary outcome, in groups by its probability: their mean one, their share of ones, and the replicates'."""
    structure, draws = run.model.structure, run.thinned(math.ceil(_REPLICATES / run.chains), 1)
    probabilities = structure.simulate(draws, structure.frame, None).mean(axis=0).round(10)
    count = int(np.clip(len(probabilities) // 20, 2, 10))
    edges = np.quantile(probabilities, np.linspace(0, 1, count + 1)[1:-1], method="lower")
    groups = np.searchsorted(edges, probabilities)
    members = groups[:, None] == np.unique(groups)
    means = members / members.sum(axis=0)
    return probabilities @ means, structure.frame.observed.to_numpy() @ means, replicates(run) @ means


def share_problems(observed: Array, replicated: Array) -> list[str]:
    """The rule of `distribution_problems`, for `binned_shares`."""
    own, *others = np.abs(np.vstack([observed, replicated]) - replicated.mean(axis=0)).max(axis=1)
    if own <= max(_HARMFUL, 1.2 * max(others)):
        return []
    return [
        f"Among units of like probability, the share of ones lies up to {100 * own:.0f} percentage points from that "
        "of replicated data."
    ]


def calibration_problems(pit: Array) -> list[str]:
    """Kuiper's test, which sees too wide a law as well as a shifted one."""
    n = len(pit)
    gaps = np.arange(1, n + 1) / n - np.sort(pit)
    distance = gaps.max() - gaps.min() + 1 / n
    scaled = distance * (math.sqrt(n) + 0.155 + 0.24 / math.sqrt(n))
    if distance <= 2 * _HARMFUL or scaled < 1 or (8 * scaled**2 - 2) * math.exp(-2 * scaled**2) >= LEVEL:
        return []
    half, most = (float(np.mean(np.abs(pit - 0.5) < share / 2)) for share in (0.5, 0.95))
    return [
        f"Leave-one-out predictions are not calibrated: their 50% intervals hold {half:.0%} of the outcomes, their "
        f"95% intervals {most:.0%}, and {np.mean(pit < 0.5):.0%} lie below their medians."
    ]
