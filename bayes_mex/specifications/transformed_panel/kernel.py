"""The likelihood of `Strata` as one PyTensor operation, written as numba loops.

The cross-products of (the second factor's extra columns, X, y) get one Cholesky factor, `root`. Each helper
that ends in `_backwards` carries a gradient back through the step of the same name.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mex.backend.ops.kernel import KernelOp, helper
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.transformed_panel.strata import Strata


@helper
def _cholesky(root: Array) -> None:
    """In place, in the lower triangle."""
    for i in range(len(root)):
        for j in range(i + 1):
            value = root[i, j]
            for earlier in range(j):
                value -= root[i, earlier] * root[j, earlier]
            root[i, j] = math.sqrt(value) if i == j else value / root[j, j]


@helper
def _cholesky_backwards(root: Array, d_root: Array) -> None:
    for i in range(len(root) - 1, -1, -1):
        for j in range(i, -1, -1):
            value = d_root[i, j] / root[j, j]
            if i == j:
                value *= 0.5
            else:
                d_root[j, j] -= value * root[i, j]
            d_root[i, j] = value
            for earlier in range(j):
                d_root[i, earlier] -= value * root[j, earlier]
                d_root[j, earlier] -= value * root[i, earlier]


@helper
def _coefficients(root: Array, loose: int, sigma: float, x: Array, beta: Array, shocks: Array) -> float:
    """Fill in β and each one's root of a square in the likelihood, and return the log-Jacobian of x ↦ β.

    The first `loose` elements of x are distances from the conditional mean, over the conditional spread.
    The others are the coefficients themselves.
    """
    last, k, log_jacobian = len(root) - 1, len(x), 0.0
    for i in range(k - 1, -1, -1):
        own = last - k + i
        rest = -root[last, own]
        for j in range(i + 1, k):
            rest += root[last - k + j, own] * beta[j]
        if i < loose:
            shocks[i] = sigma * x[i]
            beta[i] = (shocks[i] - rest) / root[own, own]
            log_jacobian += math.log(sigma / root[own, own])
        else:
            beta[i] = x[i]
            shocks[i] = root[own, own] * x[i] + rest
    return log_jacobian


@helper
def _coefficients_backwards(
    root: Array, loose: int, sigma: float, x: Array, beta: Array,
    d_shocks: Array, d_beta: Array, d_jacobian: float, d_root: Array, d_x: Array,
) -> float:  # fmt: skip
    """Fill in `d_root` and `d_x`, and return the gradient in σ."""
    last, k, d_sigma = len(root) - 1, len(x), 0.0
    for i in range(k):
        own = last - k + i
        pivot = root[own, own]
        if i < loose:
            d_rest = -d_beta[i] / pivot
            d_x[i] = sigma * (d_shocks[i] - d_rest)
            d_sigma += x[i] * (d_shocks[i] - d_rest) + d_jacobian / sigma
            d_root[own, own] = d_rest * beta[i] - d_jacobian / pivot
        else:
            d_rest = d_shocks[i]
            d_x[i] = d_beta[i] + d_shocks[i] * pivot
            d_root[own, own] = d_shocks[i] * x[i]
        d_root[last, own] = -d_rest
        for j in range(i + 1, k):
            d_root[last - k + j, own] = d_rest * beta[j]
            d_beta[j] += d_rest * root[last - k + j, own]
    return d_sigma


def _density(
    grams: Array, loadings: Array, n: Array, column_of: Array, term_of: Array, loose: Array,
    series: Array, tabled: Array, sds: Array, x: Array, d_densities: Array, d_given: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(log-likelihood, log-Jacobian of x ↦ β) and β, and the gradient of their sum weighted by the d's.

    `column_of` has the column of `root` to which each row of a Gram matrix belongs, and `term_of` the term
    of each element of x. `series` ends with the outcome's log-Jacobian. `sds` is σ and the two factors'.
    """
    k, rows, strata = len(x), len(column_of), len(loadings)
    extra = rows - (len(series) - 1)
    last = extra + k
    sigma = sds[0]
    first_ratio, second_ratio = sds[1] / sigma, sds[2] / sigma
    densities, beta = np.zeros(2), np.zeros(k)
    d_series, d_tabled, d_sds, d_x = np.zeros(len(series)), np.zeros(len(tabled)), np.zeros(3), np.zeros(k)

    loglik = series[-1] + tabled[0] - n.item() * (math.log(sigma) + 0.5 * math.log(2 * math.pi))
    shares = np.zeros(len(grams))
    for at in range(len(grams)):
        if at < strata:
            shares[at] = 1.0 / (1.0 + loadings[at, 0] * first_ratio**2 + loadings[at, 1] * second_ratio**2)
            loglik += 0.5 * loadings[at, 2] * math.log(shares[at])
        else:
            shares[at] = tabled[at - strata + 1]
    gram = np.dot(shares, grams)
    weights, root = np.zeros(rows), np.zeros((last + 1, last + 1))
    for i in range(rows):
        weights[i] = second_ratio if i < extra else series[i - extra]
    for i in range(rows):
        for j in range(rows):
            root[column_of[i], column_of[j]] += weights[i] * weights[j] * gram[i * rows + j]
    for i in range(extra):
        root[i, i] += 1.0
    _cholesky(root)
    for i in range(extra):
        loglik -= math.log(root[i, i])
    ordered, shocks = np.zeros(k), np.zeros(k)
    densities[1] = _coefficients(root, loose.item(), sigma, x, ordered, shocks)
    squares = root[last, last] * root[last, last]
    for i in range(k):
        squares += shocks[i] * shocks[i]
        beta[term_of[i]] = ordered[i]
    precision = 1.0 / (sigma * sigma)
    densities[0] = loglik - 0.5 * squares * precision
    if len(d_densities) == 0:
        return densities, beta, d_series, d_tabled, d_sds, d_x

    d_loglik = d_densities[0]
    d_root, d_ordered, d_shocks = np.zeros((last + 1, last + 1)), np.zeros(k), np.zeros(k)
    d_root[last, last] = -d_loglik * root[last, last] * precision
    for i in range(extra):
        d_root[i, i] = -d_loglik / root[i, i]
    for i in range(k):
        d_shocks[i] = -d_loglik * shocks[i] * precision
        d_ordered[i] = d_given[term_of[i]] if len(d_given) else 0.0
    d_sigma = d_loglik * (squares * precision - n.item()) / sigma
    d_sigma += _coefficients_backwards(
        root, loose.item(), sigma, x, ordered, d_shocks, d_ordered, d_densities[1], d_root, d_x
    )
    _cholesky_backwards(root, d_root)
    d_gram, d_weights = np.zeros(rows * rows), np.zeros(rows)
    for i in range(rows):
        for j in range(rows):
            d_cell = d_root[column_of[i], column_of[j]]
            d_gram[i * rows + j] = d_cell * weights[i] * weights[j]
            d_weights[i] += d_cell * weights[j] * gram[i * rows + j]
            d_weights[j] += d_cell * weights[i] * gram[i * rows + j]
    d_first, d_second = 0.0, 0.0
    for i in range(rows):
        if i < extra:
            d_second += d_weights[i]
        else:
            d_series[i - extra] = d_weights[i]
    d_shares = np.dot(grams, d_gram)
    for at in range(len(grams)):
        if at < strata:
            d_divisor = -shares[at] * (d_shares[at] * shares[at] + 0.5 * d_loglik * loadings[at, 2])
            d_first += 2.0 * d_divisor * loadings[at, 0] * first_ratio
            d_second += 2.0 * d_divisor * loadings[at, 1] * second_ratio
        else:
            d_tabled[at - strata + 1] = d_shares[at]
    d_series[-1] = d_loglik
    d_tabled[0] = d_loglik
    d_sds[0] = d_sigma - (d_first * first_ratio + d_second * second_ratio) / sigma
    d_sds[1] = d_first / sigma
    d_sds[2] = d_second / sigma
    return densities, beta, d_series, d_tabled, d_sds, d_x


class PanelDensity(KernelOp):
    kernel = staticmethod(_density)
    dimensions = (1, 1, 1, 1, 1, 1)
    differentiable = 2

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_densities, d_beta = weights
        used = {"d_densities": constant(np.zeros(2)) if d_densities is None else d_densities}
        used |= {} if d_beta is None else {"d_given": d_beta}
        return dict(zip(("series", "tabled", "sds", "x"), self.of(**{**given, **used})[2:], strict=True))


def panel_density(
    strata: Strata, own: list[int], series: Any, tabled: Any, sds: Any, x: Any
) -> tuple[Any, Any]:
    """The log-likelihood with the log-Jacobian of x ↦ β, and the standardised β. x ends with the terms `own`."""
    k, extra = strata.expansion.columns.k, strata.extra
    term_of = [at for at in range(k) if at not in own] + own
    position = np.argsort([*term_of, k])[strata.expansion.owner]
    nothing = constant(np.zeros(0))
    densities, beta, *_ = PanelDensity.of(
        grams=constant(strata.grams.reshape(len(strata.grams), -1)),
        loadings=constant(strata.loadings),
        n=constant(strata.components.n),
        column_of=integers(np.r_[np.arange(extra), extra + position]),
        term_of=integers(term_of),
        loose=integers(k - len(own)),
        series=series,
        tabled=tabled,
        sds=sds,
        x=x,
        d_densities=nothing,
        d_given=nothing,
    )
    return densities, beta
