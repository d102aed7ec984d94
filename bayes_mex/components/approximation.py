"""A normal approximation to the law of a model's coefficients and random effects, given its other parameters.

It only chooses the sampler's coordinates, so it needs to be close and not exact. The coefficients, the
cutpoints and the shocks of all but the first set of effects are jointly normal. Each effect of the first
set is taken as independent given those. A transformed model is approximated on its standardised scale.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Working
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array, Sparse, orthonormalize, rotated
from bayes_mex.numerics.factorisations import kept_share

_MOST_STEPS = 30


@dataclass(frozen=True)
class Block:
    """Some quantities as centre + slopes @ (joint coordinates) + spread × (coordinates of their own).

    For effects, `reliability` is the share of each one's variance that the data remove. Those that the data
    pin down are sampled as they are. For the others it is None, and the block is that of their innovations.
    """

    centre: Array
    slopes: Array
    spread: Array | None = None
    reliability: Array | None = None


class Approximation:
    """At `values`: the non-linear parameters and the standard deviations, on the approximation's scale."""

    def __init__(self, structure: Structure, values: Mapping[str, float]) -> None:
        self.structure, self.values = structure, values
        self._draw = Draws.at(values)
        self.target, self.regressors = self._columns()
        self._priors = self._prior_rows()
        self._dummies = [effects.design(structure.frame) for effects in structure.random]
        roots = [values[e.scale_name] * e.inverse(e.spatial_value(values)) for e in structure.random[1:]]
        self._coarse_root = scipy.linalg.block_diag(np.zeros((0, 0)), *roots)
        self._shocks = len(self._coarse_root)
        self._find_mode()

    def _columns(self) -> tuple[Array, Array]:
        structure, transformation = self.structure, self.structure.transformation
        if transformation is None:
            return structure.target(self._draw, structure.frame)[:, 0], structure.frame.regressors
        rows = transformation.at(self._draw.matrix(transformation.names)[0])[:, :-2]
        return rows[-1], rows[:-1].T

    def _prior_rows(self) -> tuple[Array, Array]:
        """Each coefficient's and cutpoint's prior mean, and the reciprocal of its prior spread."""
        structure, transformation = self.structure, self.structure.transformation
        names = [*structure.terms, *structure.family.cut_names]
        means, widths = np.reshape([structure.parameters[name].bulk for name in names], (-1, 2)).T
        if transformation is None:
            return means, 1 / widths
        natural = ~structure.standardized_terms
        factors = np.where(
            natural, transformation.scaling(self._draw.matrix(transformation.names)[0]).factors, 1
        )
        # A prior on the natural intercept says next to nothing about the standardised one.
        return means / factors, factors / widths * ~(natural & (transformation.intercept > 0))

    def _find_mode(self) -> None:
        """Newton steps on the working model. For a Gaussian family the first one arrives."""
        family, frame = self.structure.family, self.structure.frame
        offset = 0.0 if frame.offset is None else frame.offset
        predictor, cuts = family.start(self.target)
        others = [self.values[name] for name in family.names if name not in family.cut_names]
        k, before = self.regressors.shape[1], None
        for _ in range(_MOST_STEPS):
            working = family.working(self.target, predictor, np.r_[cuts, others])
            if before is not None and all(map(np.array_equal, working, before)):
                break
            self._solve(before := working, offset)
            step = offset + self.regressors @ self._coefficients[:k, 0] + self._effects_total() - predictor
            cut_step = self._coefficients[k:, 0] - cuts
            share, length = damped(step, cuts, cut_step)
            if family.additive:  # a step is in the outcome's units, and cannot overshoot
                share, length = 1.0, length / self.values["sigma"]
            predictor, cuts = predictor + share * step, cuts + share * cut_step
            if length < 1e-3:
                break

    def _whiten(self, columns: Array) -> Array:
        """Columns as the likelihood sees them: without fixed effects, and through the error filter."""
        structure = self.structure
        if structure.fixed is not None and columns.size:
            columns = structure.fixed.within(columns, structure.frame)
        return structure.apply(structure.error, self._draw, columns)

    def _solve(self, working: Working, offset: Array | float) -> None:
        """Set the mode, as the first column, and a root of the covariance, as the others, of every quantity."""
        k, shocks = self.regressors.shape[1], self._shocks
        root_weights = np.sqrt(working.weights)[:, None]
        data = root_weights * self._whiten(
            np.column_stack([self.regressors, working.columns, working.target - offset])
        )
        means, precisions = self._priors
        priors = np.column_stack([np.diag(precisions), precisions * means])
        stacked = np.vstack([data, np.pad(working.rows, ((0, 0), (k, 0))), priors])
        # Least squares without effects comes first, so that nothing large cancels afterwards.
        columns, basis = orthonormalize(stacked[:, :-1])
        first_fit = columns.T @ stacked[:, -1]
        dense = np.column_stack([columns, stacked[:, -1] - columns @ first_fit])

        # R Z is taken as diag(R 1) Z, which is exact when no tie crosses from one effect's rows to another's.
        direction = root_weights * self.structure.apply(
            self.structure.error, self._draw, np.ones((len(data), 1))
        )
        dummies = [scipy.sparse.diags_array(direction[:, 0]) @ design for design in self._dummies]
        system, crossed = self._normal_equations(dense, dummies, len(data))
        if dummies:
            finest = self.structure.random[0]
            self._counts = dummies[0].power(2).sum(axis=0)
            scale, value = self.values[finest.scale_name], finest.spatial_value(self.values)
            self._factor = finest.factors(self._counts)(scale, value)
            smoothed = self._factor.smooth(crossed)
            system -= crossed.T @ smoothed

        root = np.linalg.inv(np.linalg.cholesky(system[:-1, :-1])).T
        joint = np.column_stack([root @ (root.T @ system[:-1, -1]), root])
        self._shock_variances = np.diag(np.linalg.inv(system[:shocks, :shocks]))
        self._coefficients = basis @ joint[shocks:]
        self._coefficients[:, 0] += basis @ first_fit
        self._effects = []
        if dummies:
            fine = -smoothed[:, :-1] @ joint
            fine[:, 0] += smoothed[:, -1]
            self._effects = [fine, *self._split(self._coarse_root @ joint[:shocks])]

    def _normal_equations(self, dense: Array, dummies: Sequence[Sparse], rows: int) -> tuple[Array, Array]:
        """The cross-products of [coarse shocks, coefficients, residual], and theirs with the first dummies."""
        coarse = scipy.sparse.hstack([scipy.sparse.csr_array((rows, 0)), *dummies[1:]], format="csr")
        root = self._coarse_root
        among_shocks = np.eye(self._shocks) + root.T @ ((coarse.T @ coarse) @ root)
        with_dense = root.T @ (coarse.T @ dense[:rows])
        system = np.block([[among_shocks, with_dense], [with_dense.T, dense.T @ dense]])
        if not dummies:
            return system, np.zeros((0, len(system)))
        return system, np.column_stack([(dummies[0].T @ coarse) @ root, dummies[0].T @ dense[:rows]])

    def _split(self, coarse: Array) -> list[Array]:
        return np.split(
            coarse, np.cumsum([effects.size for effects in self.structure.random[1:]], dtype=int)
        )[:-1]

    def _effects_total(self) -> Array | float:
        return sum(
            design @ effects[:, 0] for design, effects in zip(self._dummies, self._effects, strict=True)
        )

    @property
    def spreads(self) -> Array:
        """Each coefficient's standard error in least squares that knows no prior and no random effect."""
        basis = orthonormalize(self._whiten(self.regressors))[1]
        return self.values["sigma"] * np.linalg.norm(basis, axis=1)

    def blocks(self, leading: Sequence[int]) -> list[Block]:
        """The coefficients with the cutpoints, then each set of effects.

        The coefficients `leading` depend only on the first joint coordinates.
        """
        slopes = self._coefficients[:, 1:]
        rotation = rotated(slopes, leading) if leading else None

        def block(both: Array, *rest: Array | None) -> Block:
            return Block(both[:, 0], both[:, 1:] if rotation is None else both[:, 1:] @ rotation, *rest)

        blocks = [block(self._coefficients)]
        if not self._effects:
            return blocks
        finest = self.structure.random[0]
        scale = self.values[finest.scale_name]
        left = kept_share(self._counts, scale)
        reliabilities = [1 - left, *self._split(1 - self._shock_variances)]
        for effects, both, reliability in zip(
            self.structure.random, self._effects, reliabilities, strict=True
        ):
            if reliability.mean() > 0.5:
                spread = np.sqrt(self._factor.variances()) if effects is finest else None
                blocks.append(block(both, spread, reliability))
            else:
                innovations = effects.apply(effects.spatial_value(self.values), both)
                blocks.append(block(innovations, scale * np.sqrt(left) if effects is finest else None))
        return blocks

    def gain(self, followers: Sequence[int]) -> Array:
        """The matrix that moves these coefficients with the target, as least squares would."""
        fixed, columns = self.structure.fixed, self.regressors[:, list(followers)]
        if fixed is not None and columns.size:
            columns = fixed.within(columns, self.structure.frame)
        orthonormal, basis = orthonormalize(columns)
        gain = np.zeros(self.regressors.shape[::-1])
        gain[list(followers)] = basis @ orthonormal.T
        return gain


def damped(step: Array, cuts: Array, cut_step: Array) -> tuple[float, float]:
    """The share of a Newton step to take, which keeps it short and the cutpoints in order; and its length."""
    length = float(max(np.abs(step).max(), np.abs(cut_step).max(initial=0)))
    share = min(1.0, 3 / max(length, 1e-300))
    while (np.diff(cuts + share * cut_step) <= 0).any():
        share /= 2
    return share, length
