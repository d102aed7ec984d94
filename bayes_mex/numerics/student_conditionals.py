"""The law of one outcome given the others, under Student-t errors ε = A y − mean. Kept apart because it imports numba.

Moving y_i by δ moves ε by δ times column i of A. So the density is the joint one over its integral in δ.
That integral is a trapezoid sum in u, with δ = mode + width · sinh(u), which turns heavy tails into short ones.
The step is halved until the sum settles, and until it resolves the second peak that an outlier makes.
"""

from __future__ import annotations

import math

import numpy as np
from numba.extending import register_jitable

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.compiling import compiled

_FIRST_STEP = 1.0
_NEGLIGIBLE = 1e-5  # the share of the sum below which a tail is cut
_SETTLED = 5e-3  # halving the step squares the error, so a change of this size leaves one near 1e-5
_FAINT = 3e-4  # the mass of a second peak, over the first's, that may be missed
_MOST_HALVINGS = 7


@register_jitable
def _peak(errors: Array, entries: Array, nu: float) -> tuple[float, float]:
    """The mode near the δ that removes the outcome's own error, and its width, by reweighted least squares."""
    own = np.argmax(np.abs(entries))
    mode, precision = -errors[own] / entries[own], 1.0
    for _ in range(3):
        pull, precision = 0.0, 0.0
        for j in range(len(errors)):
            weighted = entries[j] / (nu + (errors[j] + mode * entries[j]) ** 2)
            pull += weighted * errors[j]
            precision += weighted * entries[j]
        mode = -pull / precision
    return mode, 1 / math.sqrt((nu + 1) * precision)


@register_jitable
def _relative(errors: Array, entries: Array, at_mode: Array, nu: float, shift: float) -> float:
    """The log of the joint density at a shift over that at the mode."""
    product = 1.0
    for j in range(len(errors)):
        product *= (nu + (errors[j] + shift * entries[j]) ** 2) * at_mode[j]
    return -(nu + 1) / 2 * math.log(product)


@register_jitable
def _resolving_step(errors: Array, entries: Array, at_mode: Array, nu: float, width: float) -> float:
    """The step that sees each peak at which an outlier's error vanishes, if that peak has any mass."""
    step = _FIRST_STEP
    for j in range(len(errors)):
        own = math.sqrt(nu * at_mode[j])  # roughly its width in u
        if own < min(step, 0.3) and entries[j] != 0:
            height = math.exp(_relative(errors, entries, at_mode, nu, -errors[j] / entries[j]))
            if height * math.sqrt(nu) > _FAINT * width * abs(entries[j]):
                step = own
    return step


@register_jitable
def _conditional(
    errors: Array, entries: Array, at_mode: Array, nu: float, halvings: int
) -> tuple[float, float]:
    """The log-density at δ = 0 and the probability below it, for σ = 1. `at_mode` is working space."""
    mode, width = _peak(errors, entries, nu)
    for j in range(len(errors)):
        at_mode[j] = 1 / (nu + (errors[j] + mode * entries[j]) ** 2)
    here = math.asinh(-mode / width)

    def term(u: float) -> float:
        growth = math.exp(u)
        shift = mode + width * (growth - 1 / growth) / 2
        return (growth + 1 / growth) / 2 * math.exp(_relative(errors, entries, at_mode, nu, shift))

    def reach(side: float) -> tuple[float, float]:
        u, total = 0.0, 0.0
        while u < 40.0:
            u += _FIRST_STEP
            last = term(side * u)
            total += last
            if u > side * here and not last > _NEGLIGIBLE * (1 + total):
                break
        return side * u, total

    (low, left), (high, right) = reach(-1.0), reach(1.0)
    step, total = _FIRST_STEP, 1 + left + right
    coarsest = _resolving_step(errors, entries, at_mode, nu, width)
    for _ in range(_MOST_HALVINGS):
        between = 0.0
        for node in range(round((high - low) / step)):
            between += term(low + (node + 0.5) * step)
        step, total, change = step / 2, total + between, abs(between - total)
        if change < _SETTLED * total and step <= coarsest:
            break
    log_density = _relative(errors, entries, at_mode, nu, 0.0) - math.log(total * step * width)
    if not halvings:
        return log_density, math.nan
    # The midpoint rule, over the tail that lies away from the mode.
    fine, side, tail = step / 2**halvings, math.copysign(1.0, here), 0.0
    for node in range(round(max(high - here if side > 0 else here - low, 2.0) / fine)):
        tail += term(here + side * (node + 0.5) * fine)
    tail *= fine / (total * step)
    return log_density, 1 - tail if side > 0 else tail


def _conditionals(
    errors: Array, basis: Array, coefficients: Array, starts: Array, rows: Array, nu: Array, halvings: int
) -> tuple[Array, Array]:
    """Log-densities and, if `halvings` is positive, probabilities below the outcomes: draws by columns of A.

    `errors` are over σ, draws by rows. A is in compressed columns, with the entries `basis` @ `coefficients`.
    """
    draws, columns = len(errors), len(starts) - 1
    log_densities, below = np.empty((draws, columns)), np.empty((draws, columns))
    own, entries, space = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows))
    for draw in range(draws):
        for at in range(len(rows)):
            own[at], entries[at] = errors[draw, rows[at]], 0.0
        for term in range(len(coefficients)):
            for at in range(len(rows)):
                entries[at] += basis[draw, term] * coefficients[term, at]
        for column in range(columns):
            first, end = starts[column], starts[column + 1]
            log_densities[draw, column], below[draw, column] = _conditional(
                own[first:end], entries[first:end], space[first:end], nu[draw], halvings
            )
    return log_densities, below


conditionals = compiled(_conditionals, reordered=True)
