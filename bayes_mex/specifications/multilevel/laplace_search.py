"""Maximise Laplace's likelihood over the variances, the spatial parameters and the family's own."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.factorisations import Unsettled
from bayes_mex.numerics.optimize import Maximum, climb, grid_peaks, jacobian, search
from bayes_mex.specifications.multilevel.laplace import Laplace, Mode
from bayes_mex.specifications.multilevel.precision import DENSE_FIELD
from bayes_mex.specifications.multilevel.tiers import Tier

_STEP = 5e-3
_STRENGTHS = np.array([0.1, 0.3, 0.7, 1.3, 2.2, 3.5])
_MOST_TILTED = 40  # coefficients whose information allows for the determinant


@dataclass(frozen=True)
class LaplaceSolution:
    """`values` and the rows of `root` are by parameter. `modes` are in the levels' spatial parameters."""

    values: dict[str, float]
    root: dict[str, Array]
    mode: Mode
    converged: bool
    modes: list[Maximum]
    family_at_limit: bool


class _Coordinates:
    """A level's coordinates, in which zero variances and the limits of the other parameters are ordinary points.

    They are the lower triangle of the covariance's root, with the slopes' terms standardised, and then an
    angle for the spatial parameter. The sinh of an entry is in units of the error of a unit's mean.
    """

    def __init__(self, tier: Tier, start: int, columns: Array, noise: float) -> None:
        self.tier, self._noise, self._lower = tier, noise, np.tril_indices(columns.shape[1])
        self.entries = start + np.arange(len(self._lower[0]))
        self.diagonal = self.entries[self._lower[0] == self._lower[1]]
        self.angle = self.entries[-1:] + 1 if tier.spatial_name else self.entries[:0]
        self.all = np.r_[self.entries, self.angle]
        self._from_standard = np.diag(np.r_[1.0, 1 / columns[:, 1:].std(axis=0)])
        self._from_standard[0, 1:] = -(columns.mean(axis=0) * self._from_standard.diagonal())[1:]
        self._gain = functools.cache(tier.gain)

    def spatial(self, point: Array) -> float:
        sine = float(np.sin(point[self.angle]).sum())
        return (1 + sine) / 2 if self.tier.convolution else self.tier.search_limit * sine

    def values(self, point: Array, unit: float) -> dict[str, float]:
        spatial, root = self.spatial(point), np.zeros(self._from_standard.shape)
        root[self._lower] = np.sinh(np.clip(point[self.entries], -20, 20))
        values = self.tier.values_of(self._from_standard @ root * (unit * self._noise / self._gain(spatial)))
        return values | ({self.tier.spatial_name: spatial} if len(self.angle) else {})

    @property
    def grid(self) -> Array:
        """Of the angle's sine. A large level's likelihood is peaked, and dear."""
        if self.tier.process is None:
            return np.array([-0.8, 0.0, 0.8] if self.tier.convolution else [0.0])
        if self.tier.size <= DENSE_FIELD:
            return np.array(self.tier.process.search_grid)
        return np.array([-0.2, 0.0, 0.2] if self.tier.process.exponential else [-0.5, 0.3, 0.8])


class LaplaceSearch:
    def __init__(self, laplace: Laplace) -> None:
        self.laplace, family, frame = laplace, laplace.family, laplace.frame
        self._own = [name for name in family.names if name not in family.cut_names]
        self._near = self._without_effects()
        self._first = np.array([self._near.values[name] for name in self._own])
        self.levels: list[_Coordinates] = []
        size = len(self._own)
        for tier in laplace.tiers:
            noise = math.sqrt(len(np.unique(frame.codes[tier.column])) / self._near.weights.sum())
            self.levels.append(_Coordinates(tier, size, laplace.columns[tier.column], noise))
            size += len(self.levels[-1].all)
        self._start = np.zeros(size)
        self._start[np.concatenate([np.arange(len(self._own)), *(own.diagonal for own in self.levels)])] = 0.5

    def _without_effects(self) -> Mode:
        laplace, family = self.laplace, self.laplace.family
        values, near = dict.fromkeys(laplace.structure.parameters, 0.0) | dict.fromkeys(self._own, 1.0), None
        for _ in range(2 if self._own else 0):
            near = laplace.mode(values, near, exact=False)
            extra = family.most_likely(laplace.frame.y, near.predictor, near.linear[laplace.k :])
            values = values | dict(zip(family.names, extra, strict=True))
        return laplace.mode(values, near, exact=False)

    def values(self, point: Array) -> dict[str, float]:
        family, y = self.laplace.family, self.laplace.frame.y
        own = family.searched(point[: len(self._own)], self._first, y)
        values = dict(zip(self._own, own.tolist(), strict=True))
        for level in self.levels:
            values |= level.values(point, float(own[0] / self._first[0]) if family.additive else 1.0)
        return values

    def _mode(self, point: Array, exact: bool = True) -> Mode:
        mode = self.laplace.mode(self.values(point), self._near, exact=exact)
        self._near = mode if mode.settled else self._near
        return mode

    def value(self, point: Array, exact: bool = True) -> float:
        try:
            return max(self._mode(point, exact).loglik, -1e100)
        except (np.linalg.LinAlgError, Unsettled):
            return -1e100

    def _scan(self, point: Array, level: _Coordinates) -> list[Array]:
        """The peaks over a level's spatial parameter, each at its best strength, with the other levels held."""
        best, strength = [], 2
        for angle in np.arcsin(level.grid):

            @functools.cache
            def trial(strength: int, angle: float = angle) -> tuple[float, Array]:
                moved = point.copy()
                moved[level.diagonal[0]], moved[level.angle] = _STRENGTHS[strength], angle
                return self.value(moved, exact=False), moved

            for step in (1, -1):
                while (
                    0 <= strength + step < len(_STRENGTHS) and trial(strength + step)[0] > trial(strength)[0]
                ):
                    strength += step
            best.append(trial(strength))
        peaks = [best[peak[0]] for peak in grid_peaks(np.array([value for value, _ in best]))]
        return [peak for value, peak in peaks if value > peaks[0][0] - 5]

    def _place(self, point: Array) -> Array:
        placed = np.abs(point)
        for level in self.levels:
            placed[level.angle] = np.sin(point[level.angle]) * (placed[level.entries].max() > 1e-3)
        return placed

    def _polished(self, end: Maximum) -> Maximum:
        """Climb again with shorter differences, if the maximum is so sharp that the usual ones misplace it."""
        assert end.hessian is not None
        steps = np.minimum(_STEP, 0.2 / np.sqrt(np.abs(end.hessian.diagonal()) + 1))
        is_sharp = steps.min() < _STEP / 2 and not self._near.precision.probed
        return climb(self.value, end.point, steps) if is_sharp else end

    def _on_edges(self, end: Maximum) -> tuple[Array, Array]:
        """The point with each coordinate on its edge where that loses nothing, and which coordinates are not."""
        point, free = end.point.copy(), np.ones(len(end.point), dtype=bool)

        def snap(at: Array, edge: Array | float, reach: float = 0.05) -> None:
            trial = point.copy()
            trial[at] = edge
            if len(at) and np.abs(trial - point).max() < reach and self.value(trial) > end.value - 1e-6:
                point[at], free[at] = edge, False

        if self.laplace.family.limit:
            snap(np.arange(len(self._own)), 0.0)
        for level in self.levels:
            snap(level.entries, 0.0)
            if not free[level.entries].any():
                point[level.angle], free[level.angle] = 0.0, False
                continue
            for at in level.diagonal[1:]:
                snap(np.array([at]), 0.0)
            snap(level.angle, np.pi * (np.floor(point[level.angle] / np.pi) + 0.5))
        return point, free

    def _linear_root(self, mode: Mode) -> Array:
        """Of the covariance of the coefficients and cutpoints, with the other parameters held."""
        laplace, root = self.laplace, np.linalg.inv(np.linalg.cholesky(mode.information)).T
        if laplace.family.additive or not 0 < len(root) <= _MOST_TILTED or mode.precision.probed:
            return root
        # A maximum moves with a linear tilt by the covariance times that tilt.
        lower = np.linalg.inv(root).T

        def tilted(shocks: Array) -> Array:
            return lower.T @ laplace.mode(mode.values, mode, tilt=lower @ shocks).linear

        moves = jacobian(tilted, np.zeros(len(root)), np.full(len(root), 0.1))
        return root @ np.linalg.cholesky((moves + moves.T) / 2)

    def _root(self, point: Array, free: Array, mode: Mode, curvature: Array) -> Array:
        """Rows for the coefficients and cutpoints, and then for `mode.values`."""
        laplace = self.laplace

        def everything(x: Array) -> Array:
            moved = point.copy()
            moved[free] = x
            # A Gaussian model's coefficients are independent of its variances in large samples.
            linear = mode.linear if laplace.family.additive else self._mode(moved).linear
            return np.r_[laplace.natural @ linear, list(self.values(moved).values())]

        held = scipy.linalg.block_diag(
            laplace.natural @ self._linear_root(mode), np.zeros((len(mode.values), 0))
        )
        if not free.any():
            return held
        slopes = jacobian(everything, point[free], np.full(free.sum(), _STEP))
        return np.column_stack([held, slopes @ np.linalg.inv(np.linalg.cholesky(curvature)).T])

    def _modes(self, ends: list[Maximum]) -> list[Maximum]:
        """The best end and its rivals, with their spatial parameters as points and their widths as volumes."""
        spatial = [level for level in self.levels if len(level.angle)]

        def is_rival(end: Maximum) -> bool:
            gaps = np.abs(self._place(end.point) - self._place(ends[0].point))
            has_variances = all(np.abs(end.point[level.entries]).max() > 0.05 for level in self.levels)
            return end.converged and has_variances and any(gaps[level.angle] > 0.1 for level in spatial)

        def weighed(end: Maximum) -> Maximum:
            assert end.hessian is not None
            # A flat direction is no wider than the coordinates' range.
            volume = -np.log(np.maximum(np.abs(np.linalg.eigvalsh(end.hessian)), 1.0)).sum() / 2
            point = np.array([level.spatial(end.point) for level in spatial])
            return replace(end, point=point, hessian=None, volume=volume)

        return [weighed(end) for end in (ends[0], *filter(is_rival, ends[1:]))]

    def maximum(self) -> LaplaceSolution:
        laplace, point = self.laplace, self._start
        if not self._near.settled:  # even without effects the coefficients have no maximum
            return self._solution(self._mode(point, exact=False), None, [], False)
        for level in reversed(self.levels[1:]):
            point = self._scan(point, level)[0]
        starts = self._scan(point, self.levels[0])
        ends = search(starts, lambda start, _: climb(self.value, start, _STEP), self._place)
        best = self._polished(ends[0])
        point, free = self._on_edges(best)
        assert best.hessian is not None
        mode, curvature, root = self._mode(point), -best.hessian[np.ix_(free, free)], None
        tested = free.copy()  # and the variances at zero, which may be only the end of a flat ridge
        tested[np.concatenate([level.diagonal for level in self.levels])] = True
        if (
            mode.settled
            and best.converged
            and (np.linalg.eigvalsh(best.hessian[np.ix_(tested, tested)]) < -2e-3).all()
        ):
            root = self._root(point, free, mode, curvature)
        at_limit = bool(laplace.family.limit) and not free[0]
        return self._solution(mode, root, self._modes(ends), at_limit)

    def _solution(
        self, mode: Mode, root: Array | None, modes: list[Maximum], at_limit: bool
    ) -> LaplaceSolution:
        linear: Mapping[str, float] = dict(
            zip(self.laplace.names, self.laplace.natural @ mode.linear, strict=True)
        )
        values = {**linear, **mode.values}
        rows = np.full((len(values), len(values)), np.nan) if root is None else root
        rows = np.pad(rows, ((0, 0), (0, len(values) - rows.shape[1])))
        return LaplaceSolution(
            values, dict(zip(values, rows, strict=True)), mode, root is not None, modes, at_limit
        )
