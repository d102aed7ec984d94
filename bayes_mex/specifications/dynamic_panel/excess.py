"""How far the adjusted score's variance exceeds its slope, under the model's own assumptions.

The score of θ_j has the quadratic part ε'M G_j ε, where M takes out each unit's mean and P = I − M. Its
variance holds tr(M G_j M G_k), where the slope holds tr(M G_j G_k). The excess is −tr(P G_k M G_j).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.probing import Probes
from bayes_mex.specifications.dynamic_panel.transition import LAG, PERSISTENCE, SPACE_TIME, Transition


def _slopes(transition: Transition, theta: Array, shocks: Array) -> Iterator[tuple[int, Array]]:
    """(j, G_j shocks), for shocks by unit, period and column. The error filter cancels in every trace."""
    paths, rights = np.zeros((2, shocks.shape[0], shocks.shape[1] + 1, shocks.shape[2]))
    for t in range(shocks.shape[1]):
        rights[:, t + 1] = shocks[:, t] + transition.carry(theta, paths[:, t])
        paths[:, t + 1] = transition.solve(LAG, theta[LAG], rights[:, t + 1])
    before = paths[:, :-1]
    yield PERSISTENCE, before
    if transition.lag:
        yield LAG, -transition.slope(LAG, paths[:, 1:], rights[:, 1:])
    if transition.space_time:
        moved = transition.apply(SPACE_TIME, theta[SPACE_TIME], before)
        yield SPACE_TIME, transition.sign * transition.slope(SPACE_TIME, before, moved)


def excess_variance(transition: Transition, theta: Array, periods: int) -> Array:
    """Among the free elements of θ. It is a small part of the variance, so few probes suffice."""
    n, excess = transition.n, np.zeros((4, 4))
    colours = int(np.clip(10_000 // n, 2, 64))
    matrices = [own.matrix for own in (transition.lag, transition.space_time) if own is not None]
    blocks = Probes(matrices, colours, 4 * n * periods).blocks() if matrices else [np.ones((n, 1))]
    for block in blocks:
        probes = transition.centred(block) if matrices else block * (transition.free_units / n)
        for j, once in _slopes(transition, theta, np.repeat(block[:, None], periods, axis=1)):
            for k, twice in _slopes(transition, theta, once - once.mean(axis=1, keepdims=True)):
                excess[j, k] -= np.vdot(probes, twice.mean(axis=1))
    return np.asarray((excess + excess.T)[np.ix_(transition.free, transition.free)] / 2)
