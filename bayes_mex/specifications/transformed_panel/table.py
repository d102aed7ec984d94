"""The transformed panel's tabulated likelihood, with the effects integrated out, and its robust law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.symbolic import AS_INPUTS, constant
from bayes_mex.backend.tabulated import WALL, Tabulated
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.axes import Axis, Linear, Link, box
from bayes_mex.numerics.factorisations import Unsettled
from bayes_mex.specifications.transformed_panel.anchor import Anchor
from bayes_mex.specifications.transformed_panel.expansion import Expansion
from bayes_mex.specifications.transformed_panel.kernel import panel_density
from bayes_mex.specifications.transformed_panel.series import column_series
from bayes_mex.specifications.transformed_panel.strata import Strata

_LARGEST_LINK = 7.0  # where tanh is within 2e-6 of 1
_WIDEST_PROBED = 2.0  # half the range of α, times W's typical row sum


def _axis(anchor: Anchor, link: Link, value: float, half: float, floor: float, ceiling: float) -> Axis:
    if anchor.start.fixed:
        return Axis.at(link, value)
    centre, half = float(np.clip(link(value), floor, ceiling)), max(half, 1e-6)
    return Axis.between(link, centre - half, centre + half, floor, ceiling)


def _power_axes(anchor: Anchor) -> list[Axis]:
    start, engine, axes = anchor.start, anchor.engine, []
    for name in engine.power_names:
        error, bound = start.errors[name], engine.columns.bound
        half = min(10 * error, max(7.5 * error, 1.0))
        axes.append(_axis(anchor, Linear(), start.values[name], half, -bound, bound))
    return axes


def _spatial_axes(anchor: Anchor) -> list[Axis]:
    """For spatial effects, the axes of their t and of their process's parameter."""
    engine, process = anchor.engine, anchor.engine.components.spatial
    if process is None:
        return []
    at = engine.columns.k + 1 + engine.columns.powers
    strength, strength_error = engine.solution.values[at], anchor.searched_errors[at] or 1.0
    value = anchor.start.values[process.name]
    error = anchor.start.errors[process.name] * process.link.slope(process.link.inside(value))
    return [
        _axis(anchor, Linear(), strength, min(8 * strength_error, 3.0), 0.0, math.inf),
        _axis(anchor, process.link, value, min(8 * error, 5.0), -_LARGEST_LINK, _LARGEST_LINK),
    ]


def _expansion(anchor: Anchor, axes: Sequence[Axis], refined: bool) -> Expansion:
    columns = anchor.engine.columns
    error = (1e-8 if refined else 1e-5) * anchor.values[-1] / math.sqrt(columns.n)
    return Expansion(columns, *box(axes[: columns.powers]), error)


def _add_powers(anchor: Anchor, expansion: Expansion, builder: Builder) -> Any:
    """Define the λs, give the builder their scaling, and return the weights of the expansion's rows."""
    powers = [builder[name] for name in anchor.engine.power_names]
    series, builder.scaling = column_series(expansion, powers, WALL)
    builder.seed_scaling = anchor.scaling
    return series


class PanelTable(Tabulated[Strata]):
    """The axes are each λ, then for spatial effects their t and their parameter."""

    def __init__(self, anchor: Anchor) -> None:
        super().__init__(anchor.start, _power_axes(anchor) + _spatial_axes(anchor))
        self.anchor, self.engine = anchor, anchor.engine

    @classmethod
    def if_affordable(cls, anchor: Anchor) -> Self | None:
        """Weak effects leave α to its prior, and probed effects cannot be tabulated over so wide a range."""
        process, table = anchor.engine.components.spatial, cls(anchor)
        if process is None or not process.is_probed:
            return table
        if table.axes[-1].half > _WIDEST_PROBED:
            return None
        try:
            _ = table.tables  # built now, while the fit can still go another way
        except Unsettled:
            return None
        return table

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        engine, process = self.engine, self.engine.components.spatial
        powers = [values[name] for name in engine.power_names]
        if process is None:
            return powers
        ratio = values[engine.sigma_names[0]] / values["sigma"]
        return [*powers, xp.arcsinh(xp.asarray(engine.components.typical[0]) * ratio), values[process.name]]

    def tabulate(self) -> Strata:
        expansion = _expansion(self.anchor, self.axes, self.refinements > 0)
        error = (1e-7 if self.refinements else 1e-4) * self.anchor.values[-1] ** 2
        return Strata.of(expansion, self.engine.components, self.axes[-2:], error)

    def build(self, builder: Builder) -> Any:
        engine, strata, k = self.engine, self.tables, len(builder.terms)
        series = _add_powers(self.anchor, strata.expansion, builder)
        *effects, sigma = (builder.standardized(name) for name in engine.sigma_names)
        tabled = constant([0.0])
        if strata.table is not None:
            tabled = table_at(strata.table, pt.stack(self.linked(builder, AS_INPUTS)[-2:]), WALL)
        own = builder.own_variables(np.sqrt(np.diag(np.linalg.inv(-engine.solution.hessian[:k, :k]))))
        x = builder.coordinates("beta_standard", k - len(own))
        if own:
            x = pt.concatenate([x, builder.given(own)])
        sds = pt.stack([sigma, *effects, constant(0.0)][:3])
        densities, beta = panel_density(strata, own, series, tabled, sds, x)
        likelihood = pm.Potential("likelihood", densities[0])
        pm.Potential("beta_jacobian", densities[1])
        builder.coefficients(own, beta)
        return likelihood

    def error(self, draw: Draws) -> float:
        engine = self.engine
        powers, point = draw.matrix(engine.power_names)[0], engine.points(draw)[0]
        scaling = engine.columns.scaling(powers)
        beta, sigma = (
            scaling.standardized(draw.matrix(engine.structure.terms)[0]),
            draw["sigma"][0] / scaling.unit,
        )
        exact = engine.likelihood.loglik(np.r_[beta, sigma, powers, point])
        return abs(self.tables.loglik(beta, sigma, powers, point) - exact)


class RobustPanel(Tabulated[Expansion]):
    """The estimate's normal law on the standardised scale, where it is nearly right. Only that scale is tabulated."""

    def __init__(self, anchor: Anchor) -> None:
        super().__init__(anchor.start, _power_axes(anchor))
        self.anchor, self.engine = anchor, anchor.engine

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        return [values[name] for name in self.engine.power_names]

    def tabulate(self) -> Expansion:
        return _expansion(self.anchor, self.axes, self.refinements > 0)

    def build(self, builder: Builder) -> Any:
        engine = self.engine
        _add_powers(self.anchor, self.tables, builder)
        others = [builder[name] for name in engine.power_names + engine.spatial_names]
        others += [builder.standardized(name) for name in engine.sigma_names]
        return builder.sandwich(others, self.anchor.values, self.anchor.root)

    def error(self, draw: Draws) -> float:
        """The law itself is exact."""
        return 0.0
