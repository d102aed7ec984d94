"""Average spatial multipliers: what S⁻¹ does to a unit change in a regressor."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bayes_mex.errors import warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.filters import Exponential, Filter
from bayes_mex.numerics.probing import TOLERATED, Probes


def _unit_weights(block: Array, left: Array, context: Sparse | None) -> Array:
    """Given M' V: each unit's share in <V, M V> and in <V, M C V>, as two columns."""
    reached = [left] if context is None else [left, context.T @ left]
    weights = np.zeros((len(block), 2))
    for channel, own in enumerate(reached):
        weights[:, channel] = np.einsum("ij,ij->i", block, own)
    return weights


def _sources(n: int, probes: Probes) -> Iterator[tuple[int, Array]]:
    """Probes give a matrix's diagonal, for the direct effect, and ones its column sums, for the total."""
    yield 1, np.ones((n, 1))
    for block in probes.blocks():
        yield 0, block


def _power_averages(lag: Filter, context: Sparse | None, shifts: Array, probes: Probes, orders: int) -> Array:
    """As `weighted_multipliers`, for each power of W. It is divided by its typical row sum, to stay in range."""

    def of_block(source: tuple[int, Array]) -> Array:
        kind, block = source
        averages, power = np.zeros((orders, shifts.shape[1], 2, 2)), block
        for order in range(orders):
            averages[order, ..., kind] = shifts.T @ _unit_weights(block, power, context) / lag.n
            power = lag.lag(power, transpose=True)
            power /= lag.scale
        return averages

    sources, total = _sources(lag.n, probes), np.zeros((orders, shifts.shape[1], 2, 2))
    # All blocks at once could fill the memory.
    while batch := list(itertools.islice(sources, threads.allowed() + 1)):
        total = sum(threads.mapped(of_block, batch), total)
    return total


def multipliers(lag: Filter | None, values: Array, context: Sparse | None) -> Array:
    """The mean diagonal and mean row sum of S⁻¹ and S⁻¹ C, as [draw, own or contextual, direct or total]."""
    n = lag.n if lag else 1 if context is None else context.shape[0]
    return weighted_multipliers(lag, values, context, np.ones((n, 1)))[:, 0]


def weighted_multipliers(lag: Filter | None, values: Array, context: Sparse | None, shifts: Array) -> Array:
    """Those of S⁻¹ D and S⁻¹ C D, where the diagonal D is each column of `shifts`. The columns are the second axis."""
    if lag is None:
        own = shifts.mean(axis=0)
        total = 0 * own if context is None else (context @ shifts).mean(axis=0)
        averages = np.stack([own, own, 0 * own, total], axis=-1).reshape(-1, 2, 2)
        return np.broadcast_to(averages, (len(values), *averages.shape))
    probes = Probes([lag.matrix] + ([] if context is None else [context]))
    check_probes(lag, float(values[np.abs(values).argmax()]), context, probes)
    if isinstance(lag, Exponential) and (reach := float(np.abs(values).max()) * lag.norm) < 8:
        orders = int(2.8 * reach) + 14
        series = lag.inverse_series(values * lag.scale, orders)
        return np.tensordot(series, _power_averages(lag, context, shifts, probes, orders), 1)

    def exact(point: Array) -> Array:
        averages = np.zeros((shifts.shape[1], 2, 2))
        for kind, block in _sources(lag.n, probes):
            solved = lag.solve(float(lag.link.inverse(point[0])), block, transpose=True)
            averages[..., kind] += shifts.T @ _unit_weights(block, solved, context) / lag.n
        return averages

    points = lag.link(values)[:, None]
    return tabulate_over(exact, points, 1e-9 * np.abs(shifts).mean(axis=0)[:, None, None] + 1e-300)(points)


def diagonals(lag: Filter, value: float, context: Sparse | None, probes: Probes) -> Array:
    """Of S⁻¹ and of S⁻¹ C, as two columns."""
    return np.asarray(
        sum(
            _unit_weights(block, lag.solve(value, block, transpose=True), context)
            for block in probes.blocks()
        )
    )


def check_probes(lag: Filter, strongest: float, context: Sparse | None, probes: Probes) -> None:
    """Warn if the mean diagonals are inaccurate at the strongest dependence, where probes err most."""

    def multiplier(x: Array) -> Array:
        return lag.solve(strongest, x if context is None else x + context @ x / lag.scale)

    if (error := probes.trace_error(multiplier)) > TOLERATED:
        warn(
            f"In this large, tangled network the direct impacts are approximate, to about {error:.2%} of their "
            "size, and the indirect ones by the same amount. The total impacts are exact: rely on those."
        )
