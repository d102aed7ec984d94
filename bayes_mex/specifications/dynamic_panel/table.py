"""The panels' tabulated likelihoods."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.regression import Pooling, TabulatedRegression
from bayes_mex.backend.symbolic import AS_INPUTS, constant, integers
from bayes_mex.backend.tabulated import WALL, Tabulated
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import WIDTH, Axis, Linear, tabulate_on
from bayes_mex.numerics.chebyshev import Table, tabulate
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.specifications.contrasts import Contrasts
from bayes_mex.specifications.dynamic_panel import priors
from bayes_mex.specifications.dynamic_panel.adjustment import SpectralAdjustment
from bayes_mex.specifications.dynamic_panel.anchor import Anchor
from bayes_mex.specifications.dynamic_panel.contrasts import contrasts_of
from bayes_mex.specifications.dynamic_panel.engine import PanelEngine
from bayes_mex.specifications.dynamic_panel.kernels import ConditionalLikelihood
from bayes_mex.specifications.dynamic_panel.layout import stacked
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, PERSISTENCE, SPACE_TIME


class StaticTable(TabulatedRegression):
    def __init__(self, engine: PanelEngine, start: Start, surface: Surface, pooling: Pooling | None) -> None:
        super().__init__(start, surface, engine.structure.terms, engine.structure.filters, pooling)
        self.engine = engine

    def build(self, builder: Builder) -> Any:
        likelihood = super().build(builder)
        priors.add_period_prior(self.engine, builder, AS_INPUTS, self.axes[self.pooling is not None :])
        return likelihood

    def contrasts(self) -> Contrasts:
        return contrasts_of(self.engine)


@dataclass(frozen=True)
class Polynomials:
    """`gram`, `centre`, `half` and `powers` are the arguments of `ConditionalLikelihood`.

    `logdets` has a table for each autoregression, by its place in θ. `traces` is the adjustment of two matrices.
    """

    gram: Table
    centre: Array
    half: Array
    powers: Array
    logdets: dict[int, Table]
    traces: Table | None


class DynamicTable(Tabulated[Polynomials]):
    """There is an axis for each free element of θ."""

    def __init__(self, anchor: Anchor) -> None:
        self.anchor, self.engine, self.transition = anchor, anchor.engine, anchor.engine.transition
        self.has_traces = anchor.adjusted and not self.transition.shared
        super().__init__(anchor.start, list(map(self._first_axis, self.transition.free, anchor.errors)))

    def _first_axis(self, at: int, error: float) -> Axis:
        transition, value = self.transition, self.anchor.point.theta[at]
        link = transition.filters[at].link if at in (LAG, ERROR) else Linear(transition.scales[at])
        if self.anchor.start.fixed:
            return Axis.at(link, value)
        # A posterior without a root lies far from the anchor, and a table of traces is costly.
        share = 2.0 if self.anchor.stationary else 0.65 if self.has_traces else 1.0
        return Axis.around(link, value, error, share * WIDTH)

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        return self.engine.free_theta(values, xp)

    def _by_element(self, values: Sequence[Any]) -> dict[int, Any]:
        return dict(zip(self.transition.free, values, strict=True))

    def tabulate(self) -> Polynomials:
        transition, likelihood, point = self.transition, self.engine.likelihood, self.anchor.point
        centre, half = self._box()
        lags = transition.series(LAG, centre[LAG], half[LAG], likelihood.y)[1:]
        carried = -transition.sign * likelihood.before
        moves = transition.series(SPACE_TIME, centre[SPACE_TIME], half[SPACE_TIME], carried)[1:]
        first = [
            likelihood.disturbances(point.theta, self.anchor.beta),
            -half[PERSISTENCE] * likelihood.before,
        ]
        regressors = likelihood.columns @ np.linalg.solve(likelihood.basis, self.anchor.spread)
        columns = np.concatenate([np.stack([*first, *lags, *moves], axis=2), -regressors], axis=2)

        def cross_products(error: Array) -> Array:
            white = stacked(transition.apply(ERROR, error[0], columns))
            return white.T @ white

        size = 5 if transition.error else 1
        gram = tabulate(cross_products, centre[ERROR:], half[ERROR:], 1e-8 * point.sigma**2, [size])
        determined = [] if transition.mess else [at for at in (LAG, ERROR) if at in transition.filters]
        logdets = {at: self._logdets(at) for at in determined}
        powers = np.array([1, len(lags), len(moves)])
        return Polynomials(gram, centre, half, powers, logdets, self._traces() if self.has_traces else None)

    def _box(self) -> tuple[Array, Array]:
        """The centre and half-width of each element of θ, on its own scale."""
        theta = self.anchor.point.theta
        centre, half = theta.copy(), np.ones(4)
        for at, axis in self._by_element(self.axes).items():
            low, high = axis.link.inverse(np.array([axis.low, axis.high]))
            centre[at], half[at] = (low + high) / 2, (high - low) / 2
        # The series start from the anchor, where the disturbances are small, so that nothing large cancels.
        half[:ERROR] += np.abs(centre - theta)[:ERROR]
        centre[:ERROR] = theta[:ERROR]
        return centre, half

    def _logdets(self, at: int) -> Table:
        process, copies = self.transition.filters[at], self.engine.likelihood.copies
        axis = self._by_element(self.axes)[at]
        return tabulate_on(
            [axis], lambda value: np.array([copies * process.logdet(value[0])]), 1e-6, most_nodes=200
        )

    def _traces(self) -> Table:
        n, adjustment = self.transition.n, self.engine.adjustment
        most = 40_000 if n <= 64 else 5_000 if n <= 150 else 800
        return tabulate_on(
            self.axes[:ERROR], lambda theta: np.array([adjustment.value(theta)]), 1e-3, most_nodes=most
        )

    def build(self, builder: Builder) -> Any:
        anchor, engine, tables = self.anchor, self.engine, self.tables
        if anchor.stationary:
            priors.add_stationary_coefficient(engine, builder, anchor.limit)
        theta = pt.stack(priors.whole_theta(engine, builder, AS_INPUTS))
        linked = self.linked(builder, AS_INPUTS)
        z = constant(np.zeros(0))
        if builder.terms:
            own = builder.own_variables(np.linalg.norm(anchor.spread, axis=1))
            z = builder.normal_coefficients(own, constant(anchor.beta), anchor.spread)
        density = ConditionalLikelihood.of(
            gram=constant(tables.gram.coefficients),
            centre=constant(tables.centre),
            half=constant(tables.half),
            powers=integers(tables.powers),
            dof=constant(engine.likelihood.y.size),
            wall=constant(WALL),
            theta=theta,
            sigma=builder["sigma"],
            z=z,
        )[0]
        for at, table in tables.logdets.items():
            density = density + table_at(table, pt.stack([self._by_element(linked)[at]]), WALL)[0]
        likelihood = pm.Potential("likelihood", density)
        if tables.traces is not None:
            value = table_at(tables.traces, pt.stack(linked[:ERROR]), WALL)[0]
            priors.add_adjustment(anchor, value, AS_INPUTS, watched=True)
        elif anchor.adjusted:
            assert isinstance(engine.adjustment, SpectralAdjustment)
            value = priors.spectral_adjustment(engine.adjustment, theta, AS_INPUTS)
            priors.add_adjustment(anchor, value, AS_INPUTS, watched=True)
        priors.add_widening(anchor, builder, AS_INPUTS)
        priors.add_period_prior(engine, builder, AS_INPUTS, self.axes)
        return likelihood

    def error(self, draw: Draws) -> float:
        engine, tables, linked = self.engine, self.tables, np.ravel(self.linked(draw))
        theta, beta, sigma = engine.theta(draw)[0], draw.matrix(engine.structure.terms)[0], draw["sigma"][0]
        # The kernel itself, not compiled. A series of one term keeps its loops short.
        value = ConditionalLikelihood.kernel(
            gram=tables.gram(theta[ERROR:])[None],
            centre=tables.centre,
            half=tables.half,
            powers=tables.powers,
            dof=np.array(engine.likelihood.y.size),
            wall=np.array(0.0),
            theta=theta,
            sigma=np.array(sigma),
            z=np.linalg.solve(self.anchor.spread, beta - self.anchor.beta),
        )[0]
        for at, table in tables.logdets.items():
            value = value + table(np.array([self._by_element(list(linked))[at]]))[0]
        error = abs(value - engine.likelihood.exact(theta, beta, sigma))
        if tables.traces is not None:
            error += abs(tables.traces(linked[:ERROR])[0] - engine.adjustment.value(theta))
        return float(error)

    def check(self, draws: Draws) -> tuple[float, Self | None]:
        error, better = super().check(draws)
        if better is None and (tighter := self.anchor.tightened(draws)):
            better = copy.copy(self)
            better.anchor = tighter
        return error, better
