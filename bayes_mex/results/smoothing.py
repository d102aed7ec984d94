"""Pareto-smoothed importance sampling (Vehtari et al. 2024) with ArviZ's results, for many observations at once."""

from __future__ import annotations

import math

import numpy as np
from arviz_stats import utils

from bayes_mex.numerics.arrays import Array

# ArviZ 1 has a class for each kind of result, divides by n − 1 in the standard error, and fits no tail whose lowest
# quarter is tied. We follow the installed one.
ARVIZ_1 = hasattr(utils, "ELPDDataLOO")
_SHORTEST_TAIL = 5
_WIDEST_SPAN = 600  # of log-ratios whose exponentials neither underflow nor overflow


def _tail_length(draws: int, efficiency: float) -> int:
    return int(3 * math.sqrt(draws / efficiency)) if draws * efficiency > 225 else draws // 5


def _smoothed_tails(largest: Array, spans: Array) -> tuple[Array, Array]:
    """The smoothed log-ratios of each row's tail, and its Pareto k.

    `largest` has the cutoff and then the tail, sorted and ending in zero. `spans` are the ranges of the whole rows.
    """
    from bayes_mex.numerics import pareto  # it imports numba, which opening a fit does not need

    tails = largest[:, 1:]
    smoothed, k = tails, np.full(len(tails), np.inf)
    if tails.shape[1] >= _SHORTEST_TAIL:
        cutoffs = np.exp(largest[:, :1])
        excesses = np.exp(tails) - cutoffs
        with np.errstate(all="ignore"):
            k, scale = pareto.fit(excesses)
            smoothed = np.minimum(np.log(cutoffs + pareto.order_statistics(k, scale, tails.shape[1])), 0)
        # The probabilities of a nearly certain outcome round to one in most draws, and such a tail has no fit.
        fitted = np.isfinite(k) & (scale > 0) & (tails[:, 0] < 0)
        if ARVIZ_1:
            fitted &= pareto.first_quartile(excesses) > excesses[:, 0]
        smoothed, k = np.where(fitted[:, None], smoothed, tails), np.where(fitted, k, np.inf)
    # An observation alone in its fixed-effect group has the same density under every draw.
    constant = spans <= 1e-9
    return np.where(constant[:, None], tails, smoothed), np.where(constant, 0.0, k)


def _log_ratios(log_likelihood: Array) -> tuple[Array, Array]:
    """Observations by draws, each row's largest being zero; and each observation's least log-likelihood."""
    by_row = np.ascontiguousarray(log_likelihood.T)
    least = by_row.min(axis=1)
    return least[:, None] - by_row, least


def smoothed_weights(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised leave-one-out log-weights, draws by observations, and each observation's Pareto k."""
    ratios = _log_ratios(log_likelihood)[0]
    order = np.argsort(ratios, axis=1)[:, -_tail_length(ratios.shape[1], efficiency) - 1 :]
    tails, k = _smoothed_tails(np.take_along_axis(ratios, order, axis=1), -ratios.min(axis=1))
    np.put_along_axis(ratios, order[:, 1:], tails, axis=1)
    return (ratios - log_sum_exp(ratios)[:, None]).T, k


def leave_one_out(log_likelihood: Array, efficiency: float) -> tuple[Array, Array, Array]:
    """Each observation's elpd, the log of its mean likelihood, and its Pareto k, without the weights.

    Outside the tail, a ratio times its likelihood is the same for all draws, so only the tail needs sorting.
    """
    ratios, least = _log_ratios(log_likelihood)
    draws, spans = ratios.shape[1], -ratios.min(axis=1)
    body = draws - _tail_length(draws, efficiency)
    ratios.partition(body - 1, axis=1)
    largest = np.sort(ratios[:, body - 1 :], axis=1)
    tails, k = _smoothed_tails(largest, spans)
    weighted = log_sum_exp(np.column_stack([np.full(len(k), math.log(body)), tails - largest[:, 1:]]))
    if spans.max() < _WIDEST_SPAN:  # the likelihoods are the ratios' reciprocals, which saves an exponential
        plain = np.exp(ratios, out=ratios)
        total = np.log(plain[:, :body].sum(axis=1) + np.exp(tails).sum(axis=1))
        fitted = np.log(np.reciprocal(plain, out=plain).sum(axis=1))
    else:
        total, fitted = log_sum_exp(np.hstack([ratios[:, :body], tails])), log_sum_exp(-ratios)
    return least + weighted - total, least + fitted - math.log(draws), k


def log_sum_exp(values: Array) -> Array:
    """Of each row. SciPy's takes several times as long."""
    top = values.max(axis=1)
    shifted = values - top[:, None]
    return top + np.log(np.exp(shifted, out=shifted).sum(axis=1))
