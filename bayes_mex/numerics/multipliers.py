"""Average spatial multipliers: what S⁻¹ does to a unit change in a regressor."""

from __future__ import annotations

import numpy as np

from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.filters import Exponential, Filter
from bayes_mex.numerics.probing import TOLERATED, Probes


def _power_averages(lag: Filter, context: Sparse | None, probes: Probes, orders: int) -> Array:
    """The mean diagonal and mean row sum of W^j and of W^j C, as [j, own or contextual, direct or total].

    W is divided by its typical row sum, so that high powers stay in range.
    """
    averages = np.zeros((orders, 2, 2))
    blocks = [(1, [np.ones((lag.n, 1))]), (0, probes.blocks())]
    for kind, source in blocks:
        for block in source:
            for channel, power in enumerate([block] + ([] if context is None else [context @ block])):
                for order in range(orders):
                    averages[order, channel, kind] += np.vdot(block, power) / lag.n
                    power = lag.lag(power) / lag.scale
    return averages


def multipliers(lag: Filter | None, values: Array, context: Sparse | None) -> Array:
    """The mean diagonal and mean row sum of S⁻¹ and S⁻¹ C, as [draw, own or contextual, direct or total]."""
    if lag is None:
        total = 0.0 if context is None else context.sum() / context.shape[0]
        return np.broadcast_to([[1.0, 1.0], [0.0, total]], (len(values), 2, 2))
    probes = Probes([lag.matrix] + ([] if context is None else [context]))
    check_probes(lag, float(values[np.abs(values).argmax()]), context, probes)
    if isinstance(lag, Exponential) and (reach := float(np.abs(values).max()) * lag.norm) < 8:
        orders = int(2.8 * reach) + 14
        series = lag.inverse_series(values * lag.scale, orders)
        return np.tensordot(series, _power_averages(lag, context, probes, orders), 1)

    def exact(point: Array) -> Array:
        averages = np.zeros((2, 2))
        for kind, source in ((1, [np.ones((lag.n, 1))]), (0, probes.blocks())):
            for block in source:
                solved = lag.solve(float(lag.link.inverse(point[0])), block, transpose=True)
                averages[0, kind] += np.vdot(solved, block) / lag.n
                averages[1, kind] += 0.0 if context is None else np.vdot(solved, context @ block) / lag.n
        return averages

    points = lag.link(values)[:, None]
    return tabulate_over(exact, points, 1e-9)(points)


def check_probes(lag: Filter, strongest: float, context: Sparse | None, probes: Probes) -> None:
    """Warn if the mean diagonals are inaccurate at the strongest dependence, where probes err most."""

    def multiplier(x: Array) -> Array:
        return lag.solve(strongest, x if context is None else x + context @ x / lag.scale)

    if (error := probes.trace_error(multiplier)) > TOLERATED:
        warn(
            f"In this large, tangled network the direct impacts are approximate, to about {error:.2%} of their "
            "size, and the indirect ones by the same amount. The total impacts are exact: rely on those."
        )
