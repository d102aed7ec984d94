"""A structure's equation in a graph: the joint log-density of the outcomes, at O(links) a gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.filter import GraphProcess
from bayes_mex.components.effects import FixedGroups, FixedUnits
from bayes_mex.components.process import Process
from bayes_mex.components.structure import Structure
from bayes_mex.components.transformation import Scaling, Transformation
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.nuisance import Noise

MISSING = "y_missing"  # the variable of the outcomes that a frame lacks
NOISE = "regressor_errors"  # the standard normal variable behind a frame's noise


def _power(transformation: Transformation, at: int, values: Any, xp: Algebra) -> Any:
    if at in transformation.free:
        return values[transformation.names[transformation.free[at]]]
    return xp.asarray(transformation.fixed[at])


def scaling(transformation: Transformation, values: Any, xp: Algebra) -> Scaling:
    """The symbolic twin of `Transformation.scaling`."""
    fixed = transformation.scaling(np.full(transformation.powers, 0.5))
    centre, scale = xp.asarray(fixed.centre), xp.asarray(fixed.scale)
    for at in transformation.free:
        power, reference = _power(transformation, at, values, xp), transformation.reference[at]
        change = transformation.family(at).change(transformation.logs[at], reference, power, xp)
        centre = pt.set_subtensor(centre[at], transformation.family(at).apply(reference, power, xp))
        scale = pt.set_subtensor(scale[at], pt.sqrt(pt.mean(change * change)))
    return Scaling(centre, scale, xp.asarray(transformation.intercept))


class Equation:
    """`values` gives the scalar parameters by name. Outcomes are in the table's order, as data or as a variable.

    Filters act along the last axis, so a panel's rows are laid out as periods by units.
    """

    def __init__(self, structure: Structure, values: Any, xp: Algebra) -> None:
        self.structure, self.frame, self.values, self.xp = structure, structure.frame, values, xp
        self._processes: dict[str, GraphProcess] = {}

    def _process(self, process: Process) -> GraphProcess:
        if process.name not in self._processes:
            logdets = process in self.structure.filters
            self._processes[process.name] = GraphProcess(process, self.values[process.name], self.xp, logdets)
        return self._processes[process.name]

    def _apply(self, process: Process | None, x: Any) -> Any:
        return x if process is None else self._process(process).apply(x)

    def _by_period(self, rows: Any) -> Any:
        return rows if self.frame.periods == 1 else rows.reshape((-1, self.frame.periods)).T

    def _in_frame_order(self, y: Any) -> Any:
        if self.frame.order is None:
            return y
        positions = np.argsort(self.frame.order)
        if self.frame.unseen is not None:
            others = np.setdiff1d(np.flatnonzero(self.frame.seen), self.frame.order)
            parts = [self.xp.asarray(y), self.values[MISSING]]
            y = pt.concatenate([*parts, self.xp.asarray(self.frame.y[others])] if len(others) else parts)
            positions = np.argsort(np.r_[self.frame.order, self.frame.unseen, others])
        return y[positions if isinstance(y, np.ndarray) else self.xp.asarray(positions)]

    def predictor(self, beta: Any, effects: Mapping[str, Any]) -> Any:
        """X β, the offset, any noise and the random effects, which are given by name."""
        frame, transformation, xp = self.frame, self.structure.transformation, self.xp
        changing = [] if transformation is None else transformation.changing
        plain = (
            frame.regressors * ~np.isin(np.arange(len(self.structure.terms)), changing)
            if changing
            else frame.regressors
        )
        total = pt.dot(xp.asarray(plain), beta) if self.structure.terms else xp.asarray(np.zeros(len(plain)))
        for at in changing:
            assert transformation is not None
            power = _power(transformation, at, self.values, xp)
            total = total + beta[at] * transformation.family(at).apply(transformation.logs[at], power, xp)
        if frame.offset is not None:
            total = total + xp.asarray(frame.offset)
        if frame.noise is not None:
            total = total + self.values["sigma"] * self._noise(frame.noise)
        for level in self.structure.random:
            codes = xp.asarray(frame.codes[level.column])
            total = total + effects[level.name][codes]
            for name, column in zip(level.names[1:], level.columns(frame).T[1:], strict=True):
                total = total + effects[name][codes] * xp.asarray(column)
        return total

    def _noise(self, noise: Noise) -> Any:
        xp, lag = self.xp, self.structure.lag

        def moved(value: float) -> Any:
            entries = noise.matrix(self.frame.periods, value).tocoo()
            parts = xp.asarray(entries.data) * self.values[NOISE][xp.asarray(entries.col.astype(int))]
            return pt.inc_subtensor(
                xp.asarray(np.zeros(entries.shape[0]))[xp.asarray(entries.row.astype(int))], parts
            )

        return moved(0.0) if lag is None else moved(0.0) + self.values[lag.name] * (moved(1.0) - moved(0.0))

    def target(self, y: Any) -> tuple[Any, Any]:
        """S h(y) − A y₋₁ as periods by units, and the log-Jacobian of h."""
        structure, transformation, xp = self.structure, self.structure.transformation, self.xp
        y, log_jacobian = self._in_frame_order(y), 0.0
        if transformation is not None:
            power = _power(transformation, transformation.k, self.values, xp)
            logs = transformation.transform.logs(y, xp)
            y = transformation.transform.apply(logs, power, xp)
            log_jacobian = pt.sum(transformation.transform.log_slope(logs, power, xp))
        y = xp.asarray(self._by_period(y))
        target = self._apply(structure.lag, y)
        if structure.carry is not None:
            before = pt.concatenate([xp.asarray(self.frame.start)[None], y[:-1]])
            target = target - structure.carry.times(self.values, before, self._apply)
        return target, log_jacobian

    def log_density(self, y: Any, predictor: Any, extra: Any, target: tuple[Any, Any] | None = None) -> Any:
        """Given the random effects, and with fixed ones integrated out. `extra` has the family's parameters."""
        structure, family = self.structure, self.structure.family
        if not family.additive:
            return pt.sum(family.log_density(self._in_frame_order(y), predictor, extra, self.xp))
        filtered, log_jacobian = target or self.target(y)
        errors = self._apply(structure.error, filtered - self._by_period(predictor))
        free_periods = self.frame.periods - isinstance(structure.fixed, FixedUnits)
        for process in structure.filters:
            log_jacobian = log_jacobian + free_periods * self._process(process).logdet
        if structure.fixed is not None:
            errors, log_volume = self._without_fixed_effects(errors)
            # Each effect takes one dimension of the errors, and with it one factor 1 / (σ √2π).
            normalizer = pt.log(self.values["sigma"]) + math.log(2 * math.pi) / 2
            log_jacobian = (
                log_jacobian + log_volume + self.xp.asarray(float(structure.fixed.size)) * normalizer
            )
        return pt.sum(family.log_density(errors.ravel(), 0.0, extra, self.xp)) + log_jacobian

    def _without_fixed_effects(self, errors: Any) -> tuple[Any, Any]:
        """The errors less their projection on the filtered dummies, and what a flat prior adds to the density."""
        fixed, xp = self.structure.fixed, self.xp
        if not isinstance(fixed, FixedGroups):
            return errors - errors.mean(axis=0, keepdims=True), 0.0
        codes, sizes = xp.asarray(fixed.codes), xp.asarray(fixed.groups.sizes.astype(float))

        def total(x: Any) -> Any:
            return pt.inc_subtensor(pt.zeros_like(sizes)[codes], x)

        direction = self._apply(self.structure.error, xp.asarray(np.ones(len(fixed.codes))))
        lengths = total(direction * direction)
        within = errors - direction * (total(direction * errors) / lengths)[codes]
        return within, -0.5 * pt.sum(pt.log(lengths / sizes))
