"""The Gaussian likelihood, with every effect integrated out.

Coefficients with normal priors are integrated out too, and come back as their conditional mean plus their
conditional spread times a standard normal vector. NUTS thus meets no funnel, and a gradient's cost depends
on neither the people nor the finest regions.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg

from bayes_mex.backend.builder import Builder, normal_level
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.backend.tabulated import WALL, Tabulated
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import Axis
from bayes_mex.numerics.factorisations import Unsettled
from bayes_mex.specifications.multilevel.kernel import Collapsed
from bayes_mex.specifications.multilevel.marginal import Hyper
from bayes_mex.specifications.multilevel.nested_engine import NestedEngine
from bayes_mex.specifications.multilevel.table import FinestTable, SoftLog, find_axes, finer_near_zero

_CLEAR_EFFECTS = 25.0  # a gain in log-likelihood that keeps a variance of zero out of the table


def _first_axes(engine: NestedEngine, start: Start) -> list[Axis]:
    marginal, tier, parameters = engine.solution.marginal, engine.tiers[0], engine.structure.parameters
    hyper, sigma = engine.hyper(start.values), start.values["sigma"]
    if start.fixed:
        spatial = [Axis.at(tier.process.link, hyper.values[0])] if tier.process else []
        return [Axis.at(SoftLog(1e-3), hyper.ratios[0]), *spatial]
    names = [tier.scale_name, *([tier.process.name] if tier.process else [])]
    priors = [functools.cache(parameters[name].prior.frozen().logpdf) for name in names]
    widths = np.array([parameters[term].prior.frozen().std() for term in engine.structure.terms])

    def density(ratio: float, value: float) -> float:
        profile = marginal.profile(Hyper(np.r_[ratio, hyper.ratios[1:]], np.r_[value, hyper.values[1:]]))
        spread = np.nan_to_num(1 / widths)[:, None] * profile.root * profile.sigma
        shrinkage = np.linalg.slogdet(np.eye(len(spread)) + spread.T @ spread)[1] / 2
        log_prior = sum(max(prior(x), -1e6) for prior, x in zip(priors, (ratio * sigma, value), strict=False))
        return profile.loglik + np.linalg.slogdet(profile.root)[1] - shrinkage + log_prior

    errors = np.array([start.errors[name] for name in names])
    errors[0] /= start.values[tier.scale_name]
    return find_axes(marginal, np.array([hyper.ratios[0], hyper.values[0]])[: len(names)], errors, density)


class CollapsedTable(Tabulated[FinestTable]):
    """The axes are the finest level's: its standard deviation over σ, and any spatial parameter."""

    most_refinements = 2
    margin = 0.02  # these axes end where the posterior does, not at twice that distance

    def __init__(self, engine: NestedEngine, start: Start) -> None:
        super().__init__(start, _first_axes(engine, start))
        self.engine, self.marginal = engine, engine.solution.marginal

    @classmethod
    def if_affordable(cls, engine: NestedEngine, start: Start) -> Self | None:
        """Weak effects leave α to its prior, and a probed level cannot be tabulated over so wide a range."""
        process, marginal = engine.tiers[0].process, engine.solution.marginal
        if process is None or not process.is_probed or start.fixed:
            return cls(engine, start)
        hyper = engine.solution.found.hyper
        without = Hyper(np.r_[0.0, hyper.ratios[1:]], hyper.values)
        if marginal.value(hyper) - marginal.value(without) < _CLEAR_EFFECTS:
            return None
        try:
            table = cls(engine, start)
            _ = table.tables  # built now, while the fit can still go another way
        except Unsettled:
            return None
        return table

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        tier = self.engine.tiers[0]
        return [
            values[tier.scale_name] / values["sigma"],
            *([values[tier.process.name]] if tier.process else []),
        ]

    def tabulate(self) -> FinestTable:
        return FinestTable.of(self.marginal, self.axes, effort=1.4**self.refinements)

    def directions(self, points: Array) -> Array:
        """The two parameters trade off, so the draws also reach the table's corners."""
        return np.vstack([points, points[0] + points[1:], points[0] - points[1:]])

    def refined(self, points: Array) -> Self:
        finer = self.over([finer_near_zero(self.axes[0]), *self.axes[1:]])
        finer.refinements += 1
        return finer

    def error(self, draw: Draws) -> float:
        hyper = self.engine.hyper(draw.frame.iloc[0])
        given = hyper, draw.matrix(self.engine.structure.terms)[0], draw["sigma"][0]
        tabulated = self.tables.slice(np.ravel(self.linked(draw)))
        return abs(self.marginal.loglik(*given, tabulated) - self.marginal.loglik(*given))

    def build(self, builder: Builder) -> Any:
        """β = start + directions @ (the integrated coefficients) + (the others' distances from the start)."""
        marginal, terms, start = self.marginal, builder.terms, self.marginal.start
        parameters = [builder.parameters[term] for term in terms]
        own = [at for at, p in enumerate(parameters) if p.prior.family != "Normal" or self.start.holds(p)]
        integrated = [at for at in range(len(terms)) if at not in own]
        natural = marginal.coordinates[:, marginal.q : -1] @ np.linalg.inv(marginal.basis)
        columns, triangle = np.linalg.qr(natural[:, integrated])
        directions = np.eye(len(terms))[:, integrated] @ np.linalg.inv(triangle)
        means, widths = np.reshape([parameters[at].prior.values for at in integrated], (-1, 2)).T
        prior_rows = np.column_stack([directions[integrated], means - start[integrated]]) / widths[:, None]
        builder.omitted += normal_level(len(integrated)) + np.linalg.slogdet(prior_rows[:, :-1])[1]

        point, coarse_levels = self.point(builder), self._coarse_levels(builder)
        target, centre = constant(marginal.coordinates[:, -1]), constant(start)
        if own:
            shifts = builder.given(own) - constant(start[own])
            target = target - pt.dot(constant(natural[:, own]), shifts)
            centre = centre + pt.dot(constant(np.eye(len(terms))[:, own]), shifts)
        density, solution, *_ = Collapsed.of(
            loadings=constant(self.tables.loadings),
            coarse=constant(marginal.coordinates[:, : marginal.q]),
            regressors=constant(columns),
            prior=constant(scipy.linalg.block_diag(np.eye(marginal.q), prior_rows.T @ prior_rows)),
            n=constant(marginal.n),
            weights=table_at(self.tables.weights, point, WALL),
            target=target,
            z=builder.coordinates("beta_standard", len(integrated)),
            d_solution=constant(np.zeros(0)),
            **coarse_levels,
        )
        pm.Potential("marginal_density", density)
        coefficients, log_jacobian = solution[:-1], solution[-1]
        builder.name_coefficients(centre + pt.dot(constant(directions), coefficients))
        # The density is that of z. Without its Jacobian and the coefficients' priors, the likelihood remains.
        distances = pt.dot(constant(prior_rows[:, :-1]), coefficients) - constant(prior_rows[:, -1])
        return builder.hide("likelihood", density + log_jacobian + 0.5 * pt.dot(distances, distances))

    def _coarse_levels(self, builder: Builder) -> dict[str, Any]:
        """The kernel's arguments that describe the levels above the finest."""
        tiers = self.engine.tiers[1:]
        names = ["sigma", *(name for tier in tiers for name in (tier.scale_name, tier.spatial_name) if name)]
        blocks = [t.process.matrix.toarray() if t.process else np.zeros((t.size, t.size)) for t in tiers]

        def by_unit(values: Sequence[int]) -> Any:
            return integers(np.repeat(values, [tier.size for tier in tiers]) if tiers else [])

        return {
            "hyper": pt.stack([builder[name] for name in names]),
            "network": constant(scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)),
            "exponential": by_unit([bool(tier.process and tier.process.exponential) for tier in tiers]),
            "scale_at": by_unit([names.index(tier.scale_name) for tier in tiers]),
            "value_at": by_unit([names.index(tier.spatial_name or "sigma") for tier in tiers]),
        }
