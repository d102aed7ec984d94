"""The PyMC model: the conditional likelihood, with the adjustment as a prior.

The adjustment grows without bound, so one of two restrictions makes the posterior proper. Where the score
has a root, the adjustment turns down at its ceiling, where that root's basin ends. Where it has none, the process is
restricted to be stationary.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.ops.kernel import constant
from bayes_mex.backend.ops.table import table_at
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate
from bayes_mex.numerics.regression_table import Axis
from bayes_mex.specifications.dynamic_panel.adjustment import SpectralAdjustment
from bayes_mex.specifications.dynamic_panel.kernels import ConditionalLikelihood, SpectralTraces
from bayes_mex.specifications.dynamic_panel.layout import stacked
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, PERSISTENCE, SPACE_TIME

if TYPE_CHECKING:
    from bayes_mex.results.estimate import Estimate
    from bayes_mex.specifications.dynamic_panel.model import DynamicPanel

CAPPED = "adjustment_capped"
_WALL = 200.0


class Tables:
    """The polynomials behind one fit, over a box around the estimate that grows if the draws need it."""

    def __init__(self, model: DynamicPanel, estimate: Estimate, fixed: bool) -> None:
        self.model, self.fixed = model, fixed
        self.likelihood, self.transition = likelihood, transition = model._likelihood, model._transition
        self.adjusted = estimate.details["estimator"] == "m"
        self.stationary = self.adjusted and not estimate.converged
        self.limit = 1.0  # on the spectral radius, under the stationarity prior
        end = model._roots[0] if self.adjusted and not self.stationary else likelihood.maxima[0]
        self.anchor = anchor = likelihood.at(transition.whole(end.point))
        self.beta, k = likelihood.basis @ anchor.coefficients, len(model.terms)
        self.spread = likelihood.basis @ np.linalg.inv(np.linalg.cholesky(anchor.information[:k, :k])).T
        self.errors = np.full(4, np.nan)
        if end.converged:
            curvature = anchor.hessian
            if self.adjusted and not self.stationary:
                curvature = curvature + likelihood.adjustment_terms(model._adjustment, anchor.theta)[2]
            self.errors = transition.whole(np.sqrt(np.diag(np.linalg.inv(-curvature))))
        self.general = self.adjusted and not transition.shared
        self.axes: dict[int, Axis] = {}
        for at in transition.free:
            width = self.errors[at] * (2.0 if self.stationary else 0.65 if self.general else 1.0)
            axis = Axis.around(str(at), anchor.theta[at], width, transition.scales[at], transition.bounds[at])
            self.axes[at] = replace(axis, half=1e-6) if fixed else axis
        self.narrowed = False
        self._tabulate()

    def _tabulate(self) -> None:
        likelihood, transition, anchor = self.likelihood, self.transition, self.anchor
        self.centre, self.half = anchor.theta.copy(), np.ones(4)
        for at, axis in self.axes.items():
            low, high = axis.backward(np.array([axis.centre - axis.half, axis.centre + axis.half]))
            self.centre[at], self.half[at] = (low + high) / 2, (high - low) / 2
        # The series start from the anchor, where the disturbances are small, so that nothing large cancels.
        self.half[:ERROR] += np.abs(self.centre - anchor.theta)[:ERROR]
        self.centre[:ERROR] = anchor.theta[:ERROR]
        lags, moves = (
            transition.series(at, self.centre[at], self.half[at], x)[1:]
            for at, x in ((LAG, likelihood.y), (SPACE_TIME, -transition.sign * likelihood.before))
        )
        first = [likelihood.disturbances(anchor.theta, self.beta), -self.half[0] * likelihood.before]
        regressors = likelihood.columns @ np.linalg.solve(likelihood.basis, self.spread)
        columns = np.concatenate([np.stack([*first, *lags, *moves], axis=2), -regressors], axis=2)

        def gram(point: Array) -> Array:
            white = stacked(transition.apply(ERROR, point[0], columns))
            return white.T @ white

        size = 5 if transition.error else 1
        self.gram = tabulate(gram, self.centre[ERROR:], self.half[ERROR:], 1e-8 * anchor.sigma**2, [size])
        self.numbers = np.r_[self.centre, self.half, len(lags), len(moves), likelihood.dof]
        self.logdets = {
            at: self._table(
                lambda x, at=at: likelihood.copies * transition.filters[at].logdet(x[0]), [at], 1e-6
            )
            for at in (LAG, ERROR)
            if at in transition.filters and not transition.mess
        }
        if self.general:
            most = 40_000 if transition.n <= 64 else 5_000 if transition.n <= 150 else 800
            self.traces = self._table(
                self.model._adjustment.value, [PERSISTENCE, LAG, SPACE_TIME], 1e-3, most
            )

    def _table(self, function: Any, which: list[int], tolerance: float, most: int = 200) -> Table:
        axes = [self.axes[at] for at in which]
        return tabulate(
            lambda point: np.array(
                [function(np.array([a.backward(x) for a, x in zip(axes, point, strict=True)]))]
            ),
            np.array([axis.centre for axis in axes]),
            np.array([axis.half for axis in axes]),
            tolerance,
            most_nodes=most,
        )

    def _linked(self, at: int, value: Any) -> Any:
        axis = self.axes[at]
        return pt.arctanh(value / constant(axis.bound)) if axis.link == "tanh" else value

    def build(self, builder: Builder) -> None:
        model, transition, anchor = self.model, self.transition, self.anchor
        if self.fixed and not model.terms:
            raise BayesMexError("hyper='fixed' leaves nothing to sample in a model without regressors.")
        names = [*model.terms, *model._names, "sigma"]
        values = np.r_[self.beta, anchor.theta[transition.free], anchor.sigma]
        values[len(model.terms)] -= model._offset
        spreads = np.linalg.norm(self.spread, axis=1)
        errors = np.r_[
            spreads, self.errors[transition.free], anchor.sigma / math.sqrt(2 * self.likelihood.dof)
        ]
        builder.values, builder.errors = (dict(zip(names, x, strict=True)) for x in (values, errors))

        theta = [constant(0.0) for _ in range(4)]
        for at, name in zip(transition.filters, model._spatial_names, strict=True):
            theta[at] = builder.parameter(name)
        own_lag = self._stationary(builder, theta) if self.stationary else builder.parameter(model._names[0])
        theta[PERSISTENCE] = own_lag + constant(model._offset)
        x = pt.stack([*theta, builder.parameter("sigma")])
        if model.terms:
            own, spread = builder.own_variables(model.terms, spreads), self.spread
            rotation = np.linalg.qr(spread[own].T, mode="complete")[0] if own else np.eye(len(spread))
            z = builder.standard_coefficients(model.terms, own, constant(self.beta), spread @ rotation, 1.0)
            z = pt.dot(constant(rotation), z) if own else z
            builder.coefficients(model.terms, own, constant(self.beta) + pt.dot(constant(spread), z))
            x = pt.concatenate([x, z])
        density = ConditionalLikelihood()(constant(self.gram.coefficients), constant(self.numbers), x)[0]
        for at, table in self.logdets.items():
            density = density + table_at(table, pt.stack([self._linked(at, theta[at])]), _WALL)[0]
        pm.Potential("likelihood", density)
        if self.adjusted:
            self._adjust(theta, x)

    def _adjust(self, theta: list[Any], x: Any) -> None:
        adjustment = self.model._adjustment
        if isinstance(adjustment, SpectralAdjustment):
            nodes, weights = adjustment.rule.nodes, adjustment.rule.weights
            rule = np.column_stack([nodes.real, nodes.imag, weights.real, weights.imag])
            numbers = np.r_[self.transition.mess, adjustment.weights]
            value = SpectralTraces()(constant(rule), constant(numbers), x)[0]
        else:
            value = table_at(self.traces, pt.stack([self._linked(at, theta[at]) for at in range(3)]), _WALL)[
                0
            ]
        ceiling = constant(1e300 if self.stationary or self.fixed else self.model._ceiling)
        pm.Deterministic(CAPPED, value - ceiling)
        pm.Potential("adjustment", pt.minimum(value, 2 * ceiling - value))

    def _stationary(self, builder: Builder, theta: list[Any]) -> Any:
        """The time coefficient, sampled as a share of the interval in which the process is stationary."""
        model, name = self.model, self.model._names[0]
        one, two = model._dynamics.outlines
        (re1, im1), (re2, im2) = ((constant(z.real), constant(z.imag)) for z in (one, two))
        if self.transition.mess:
            size, growth = pt.exp(2 * theta[LAG] * re1), pt.exp(theta[SPACE_TIME] * re2)
            real, imag = (
                growth * pt.cos(theta[SPACE_TIME] * im2) - 1,
                growth * pt.sin(theta[SPACE_TIME] * im2),
            )
        else:
            size = (1 - theta[LAG] * re1) ** 2 + (theta[LAG] * im1) ** 2
            real, imag = theta[SPACE_TIME] * re2, theta[SPACE_TIME] * im2
        # |persistence + D| < limit · |S| at every eigenvalue.
        room = pt.sqrt(pt.maximum(constant(self.limit**2) * size - imag * imag, 1e-300))
        parameter, real = model._parameters[name], real + constant(model._offset)
        low = pt.maximum(pt.max(-room - real), constant(parameter.support[0]))
        width = pt.maximum(pt.minimum(pt.min(room - real), constant(parameter.support[1])) - low, 1e-300)
        z = builder.coordinates("stationary_share", 1, 2.0, 0.5)[0]
        value = pm.Deterministic(name, low + width * pt.sigmoid(z))
        arguments = {k: constant(v) for k, v in parameter.prior.arguments.items() if math.isfinite(v)}
        prior = pm.logp(getattr(pm, parameter.prior.family).dist(**arguments), value)
        pm.Potential("stationarity_prior", prior + pt.log(width) - pt.softplus(z) - pt.softplus(-z))
        return value

    def error(self, theta: Array, beta: Array, sigma: float) -> float:
        """How far the sampled log-density lies from the exact one at a point."""
        lags, moves = self.numbers[8:10].astype(int)
        share = (theta - self.centre) / self.half
        powers = [share[at] ** np.arange(1, count + 1) for at, count in enumerate((1, lags, moves))]
        c = np.concatenate([[1.0], *powers, np.linalg.solve(self.spread, beta - self.beta)])
        value = -c @ self.gram(theta[ERROR:]) @ c / (2 * sigma**2)
        value -= self.likelihood.dof / 2 * math.log(2 * math.pi * sigma**2)
        linked = np.array([self.axes[at].forward(theta[at]) if at in self.axes else 0.0 for at in range(4)])
        value += sum(table(linked[[at]])[0] for at, table in self.logdets.items())
        error = abs(value - self.likelihood.exact(theta, beta, sigma))
        if self.general:
            error += abs(self.traces(linked[:3])[0] - self.model._adjustment.value(theta))
        return float(error)

    def check(self, draws: Draws) -> tuple[float, bool]:
        """The error at the extreme draws, and whether the tables had to be rebuilt."""
        theta, beta, sigma = self.model._theta(draws), draws.matrix(self.model.terms), draws["sigma"]
        extreme = {*theta.argmin(axis=0), *theta.argmax(axis=0)}
        error = max(self.error(theta[at], beta[at], sigma[at]) for at in extreme)
        if self.fixed:
            return error, False
        axes = {at: axis.covering(theta[:, at]) for at, axis in self.axes.items()}
        if axes == self.axes and error > 0.01 and not self.narrowed:
            axes, self.narrowed = {at: axis.narrowed(theta[:, at]) for at, axis in axes.items()}, True
        if axes != self.axes:
            self.axes = axes
            self._tabulate()
            return error, True
        # With two matrices the interval of stationarity is approximate. Shrink it if many draws lie outside.
        if self.stationary and self.general:
            radius = float(np.quantile(self.model._dynamics.radius(theta), 0.7))
            if radius >= 1:
                self.limit /= 1.005 * radius
                return error, True
        return error, False


def only_stationary(posterior: Any, stationary: Array, rng: np.random.Generator) -> Any:
    """Replace each draw that is not stationary by one of its chain that is."""
    kept = stationary.reshape(posterior.sizes["chain"], -1)
    source = np.tile(np.arange(kept.shape[1]), (len(kept), 1))
    for row, good in zip(source, kept, strict=True):
        if good.any():
            row[~good] = rng.choice(row[good], (~good).sum())
    chosen = posterior.drop_vars("draw").isel(draw=xr.DataArray(source, dims=("chain", "draw")))
    return chosen.assign_coords(draw=posterior["draw"])
