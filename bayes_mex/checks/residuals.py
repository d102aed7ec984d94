"""The residuals that the checks look at: those of one point, with every set of effects removed.

Random effects are removed as if they were fixed. Their estimates are shrunk, and would leave a part behind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import FixedUnits
from bayes_mex.components.families import Additive
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Direction, Groups
from bayes_mex.numerics.probing import Operator

_FEWEST = 20  # degrees of freedom, below which no test tells anything
_SWEEPS = 20  # over crossed effects of an unbalanced panel


@dataclass(frozen=True, eq=False)
class Residuals:
    """In the frame's order. `values` are standard normal if the model is right, and zero where not `used`.

    `stretch` is the factor that has made up for each row's share in the effects and the regressors.
    `basis` spans the regressors as the likelihood sees them, and `leverage` is each row's share in it.
    `effects` has the direction of each set of effects, the finest first. `gaps` gives tr(B P) for an operator B,
    where P projects on what missing outcomes absorb.
    """

    structure: Structure
    values: Array
    used: Array
    stretch: Array
    fitted: Array
    basis: Array
    leverage: Array
    effects: Sequence[Direction]
    gaps: Callable[[Operator], float] | None

    @classmethod
    def of(
        cls,
        structure: Structure,
        draw: Draws,
        errors: Array,
        gaps: Callable[[Operator], float] | None = None,
        shares: Array | float = 1.0,
    ) -> Residuals | None:
        """From R u at the one `draw`. None if the effects and the regressors leave too little.

        `shares` is what the errors of predicted regressors leave of each row's variance.
        """
        frame, family = structure.frame, structure.family
        assert isinstance(family, Additive)
        effects = _directions(structure, draw)
        basis = within_basis(structure, draw, effects, frame.regressors, INTERCEPT in structure.terms)
        leverage = np.einsum("ij,ij->i", basis, basis)
        left: dict[Groups, Array | float] = {}  # the directions of one set of groups are orthogonal
        for direction in effects:
            left[direction.groups] = left.get(direction.groups, 1.0) - direction.q**2
        kept = shares * (math.prod(left.values()) - leverage)
        used = (kept > 0.05) & frame.seen
        if kept[used].sum() < _FEWEST:
            return None
        stretch = used / np.sqrt(np.maximum(kept, 0.05))
        errors = stretch * without(effects, errors[:, None])[:, 0]
        values = family.normal_scores(errors, draw.matrix(family.names)[0])
        values /= np.sqrt(values @ values / used.sum())
        return cls(
            structure,
            values,
            used,
            stretch,
            structure.predictor(draw, frame)[:, 0],
            basis,
            leverage,
            effects,
            gaps,
        )

    @cached_property
    def count(self) -> int:
        return int(self.used.sum())

    def inflation(self, power: int) -> float:
        """How much the residuals' correlation within effects adds to the variance of a sum of this even power."""
        if not self.effects:
            return 1.0
        others = self.effects[0].groups.sizes - 1.0
        others = others[others > 0]
        return 1 + float(np.average(others ** (1 - power), weights=others + 1))


def _directions(structure: Structure, draw: Draws) -> list[Direction]:
    """Of the finest effects, of any that cross them, and of slopes."""
    frame = structure.frame
    if isinstance(structure.fixed, FixedUnits):
        every = [np.repeat(np.arange(frame.units), frame.periods)]
    else:
        every = [
            np.unique(frame.codes[level.column], return_inverse=True)[1] for level in structure.drawn_effects
        ]
    if not every:
        return []
    finest, ones = Groups(every[0]), np.ones((len(frame.y), 1))
    crossed = [Groups(codes) for codes in every[1:] if np.abs(finest.demeaned(codes[:, None])).max() > 1e-6]
    seen = np.where(frame.seen[:, None], 1.0, 1e-9)  # so that a unit without outcomes has a direction
    direction = seen if frame.periods > 1 else structure.apply(structure.error, draw, ones)
    directions = [Direction(groups, direction[:, 0]) for groups in (finest, *crossed)]
    for level in structure.random:
        codes = np.unique(frame.codes[level.column], return_inverse=True)[1]
        own = next(
            (one.groups for one in directions if np.array_equal(one.groups.codes, codes)), Groups(codes)
        )
        for column in level.columns(frame).T[1:]:
            rest = without([one for one in directions if one.groups in (finest, own)], column[:, None])[:, 0]
            directions.append(Direction(own, rest * (own.total(rest**2) > 1e-12 * column.var())[codes]))
    return directions


def without(effects: Sequence[Direction], columns: Array) -> Array:
    """Columns less their projection on the effects."""
    for _ in range(_SWEEPS if len(effects) > 1 else 1):
        before = columns
        for direction in effects:
            columns = direction.split(columns)[0]
        if len(effects) > 1 and np.linalg.norm(columns - before) <= 1e-6 * np.linalg.norm(columns):
            break
    return columns


def within_basis(
    structure: Structure, draw: Draws, effects: Sequence[Direction], columns: Array, has_intercept: bool
) -> Array:
    """Orthonormal columns that span what the filter and the effects leave of these."""
    if has_intercept:  # centring keeps the cross-products well conditioned
        is_constant = np.ptp(columns[:: max(1, len(columns) // 1000)], axis=0) == 0
        columns = _centred(columns, is_constant)
    columns = structure.apply(structure.error, draw, columns)
    if structure.frame.unseen is not None:
        columns = columns * structure.frame.seen[:, None]
    within = without(effects, columns)
    gram = tall.cross(within, within)
    sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns) if effects else np.diag(gram)) + 1e-300
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    real = values > 1e-13
    return tall.times(within, vectors[:, real] / np.sqrt(values[real]) / sizes[:, None])


def _centred(columns: Array, is_constant: Array) -> Array:
    means, result = tall.cross(columns, np.ones(len(columns))) / len(columns), np.empty(columns.shape)

    def fill(rows: slice) -> None:
        np.subtract(columns[rows], means, out=result[rows])
        result[rows, is_constant] += 1

    tall.over_rows(fill, *columns.shape)
    return result
