"""From each row's linear index to the scale on which its effects are reported. Arrays are draws by rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bayes_mex.components.draws import Draws
from bayes_mex.components.probit import LatentStructure
from bayes_mex.components.structure import Structure
from bayes_mex.components.transformation import Transformation
from bayes_mex.numerics.arrays import Array, chunks

_CELLS = 200_000  # draws times rows at a time
_STEP = 1e-5


@dataclass(frozen=True)
class Link:
    """The outcome's mean and its slope, once something is added to the index."""

    value: Callable[[Array | float], Array]
    slope: Callable[[Array | float], Array]


def is_linear(structure: Structure) -> bool:
    return structure.family.additive and structure.transformation is None


def links(structure: Structure, draws: Draws) -> Iterator[tuple[slice, Link | None]]:
    """For a few draws at a time. None is the identity."""
    if isinstance(structure, LatentStructure):
        for part, indices, sds in structure.indices(draws, structure.frame):
            yield part, _probit(indices, sds)
        return
    for part in chunks(len(draws), structure.frame.units, _CELLS):
        if structure.transformation is not None:
            yield part, _untransformed(structure.transformation, draws.take(part))
        else:
            yield part, None if structure.family.additive else _mean(structure, draws.take(part))


def _probit(indices: Array, sds: Array) -> Link:
    return Link(
        lambda added: ndtr(indices + added / sds),
        lambda added: np.exp(-((indices + added / sds) ** 2) / 2) / (math.sqrt(2 * math.pi) * sds),
    )


def _mean(structure: Structure, draws: Draws) -> Link:
    """A family needs to state only its mean."""
    family, predictor = structure.family.on(structure.frame), structure.predictor(draws, structure.frame).T
    extra = draws.matrix(family.names)

    def value(added: Array | float) -> Array:
        return family.mean(predictor + added, extra)

    return Link(value, lambda added: (value(added + _STEP) - value(added - _STEP)) / (2 * _STEP))


def _untransformed(columns: Transformation, draws: Draws) -> Link:
    """Each row keeps its errors. Past the end of h's range the outcome is zero, or NaN where it would be infinite."""
    transform, powers = columns.transform, draws.matrix(columns.names)
    power, observed = columns.power(columns.k, powers)[:, None], columns.outcome(powers)
    low, high = transform.limits(power)

    def logs(added: Array | float) -> Array:
        if np.ndim(added) == 0 and added == 0:
            return columns.logs[columns.k]
        moved = observed + added
        inside = (low < moved) & (moved < high)
        beyond = np.where((moved <= low) & transform.positive, -700.0, np.nan)
        return np.where(inside, transform.invert(np.where(inside, moved, observed), power), beyond)

    return Link(
        lambda added: transform.original(logs(added)),
        lambda added: np.exp(-transform.log_slope(logs(added), power)),
    )
