"""The PyMC model. NUTS works on the standardised scale, where β and σ hardly depend on λ."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.ops.kernel import constant
from bayes_mex.backend.ops.table import table_at
from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.transformed_panel.columns import Expansion
from bayes_mex.specifications.transformed_panel.density import WALL, column_series, panel_density
from bayes_mex.specifications.transformed_panel.strata import Strata, link

if TYPE_CHECKING:
    from bayes_mex.specifications.transformed_panel.model import TransformedPanel

_WIDTH = 10.0  # standard errors on each side of the estimate that a table covers at first
_LARGEST_LINK = 7.0  # where tanh is within 2e-6 of 1


@dataclass
class Box:
    """The tables' range: each λ, then for spatial effects their t and their linked parameter."""

    low: Array
    high: Array
    floor: Array
    ceiling: Array
    refined: bool = False

    def __post_init__(self) -> None:
        self.low, self.high = np.maximum(self.low, self.floor), np.minimum(self.high, self.ceiling)

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Array:
        return (self.high - self.low) / 2


def _informed(parameter: Parameter, value: float, error: float) -> tuple[float, float]:
    """Roughly the posterior's centre and spread, which the prior sets where the data say little."""
    prior = parameter.prior.frozen()
    low, high = prior.cdf(parameter.support)
    below, centre, above = prior.ppf(low + (high - low) * np.array([0.16, 0.5, 0.84]))
    spread = (above - below) / 2
    share = spread**2 / (spread**2 + error**2) if error > 0 else 0.0
    centre = float(np.clip(centre + share * (value - centre), *parameter.support))
    return centre, spread * math.sqrt(1 - share)


class Graph:
    """The variables that the plain and the robust model share."""

    def __init__(self, model: TransformedPanel, builder: Builder, estimate: Estimate, robust: bool) -> None:
        self.model, self.builder = model, builder
        likelihood, self.k = model._likelihood, len(model.terms)
        self.solution = solution = model._solution
        self.values = likelihood.reported(solution.values, natural=False)
        root = solution.root() if solution.converged else np.zeros((len(self.values), 1))
        if robust:
            root = np.linalg.solve(likelihood.reported_slopes(solution.values, natural=True), estimate._root)
        self.root = likelihood.reported_slopes(solution.values, natural=False) @ root
        self._seed(np.linalg.norm(root, axis=1))

        box, count = builder.state["box"], likelihood.columns.powers
        error = 1e-5 * self.values[-1] / math.sqrt(likelihood.n) * (1e-3 if box.refined else 1)
        self.expansion = Expansion(likelihood.columns, box.centre[:count], box.half[:count], error)
        self.shape = [builder.parameter(name) for name in model._power_names + model._spatial_names]
        self.series, self.log_scale, self.centre = column_series(self.expansion, self.shape[:count])
        self.unit = pt.exp(self.log_scale[-1])
        self.log_factor = self.log_scale[-1] - self.log_scale[:-1]
        self.sds = [self._deviation(name) for name in model._sigma_names]

    def _seed(self, errors: Array) -> None:
        """Give the builder starting values on the scale of each prior, and the tables their first range."""
        model, builder, likelihood = self.model, self.builder, self.model._likelihood
        columns, components, names = likelihood.columns, likelihood.components, list(model._parameters)
        _, sigma, powers, point = likelihood.split(self.solution.values)
        values, spreads = self.values.copy(), np.linalg.norm(self.root, axis=1)
        shape = slice(self.k, len(names) - len(model._sigma_names))
        if not builder.fix_hyper:
            for at in range(shape.start, shape.stop):
                values[at], spreads[at] = _informed(model._parameters[names[at]], values[at], spreads[at])
            # A variance at zero starts where its posterior lies: at what the data could just detect.
            detectable = sigma / components.typical / np.power(components.sizes, 0.25)
            values[shape.stop : -1] = np.maximum(values[shape.stop : -1], detectable)
        powers = values[shape][: columns.powers]
        self.scaling = scaling = columns.scaling(powers)
        ones = np.ones(shape.stop - shape.start)
        natural = np.r_[
            scaling.scale[-1] / scaling.scale[:-1], ones, [scaling.scale[-1]] * len(model._sigma_names)
        ]
        self.standardized = {
            name for name in model._standardized if name in model.terms or not builder.fix_hyper
        }
        factors = np.where([name in self.standardized for name in names], 1.0, natural)
        builder.values = dict(zip(names, values * factors, strict=True))
        builder.errors = dict(zip(names, spreads * factors, strict=True))
        if "box" in builder.state:
            return
        centre, spread = powers, spreads[shape][: columns.powers]
        floor, ceiling = np.full((2, len(powers)), columns.bound) * [[-1], [1]]
        half = np.minimum(_WIDTH * spread, np.maximum(7.5 * spread, 1.0))
        if components.spatial:
            value, step = (
                values[shape][-1],
                1e-3 * components.steps(np.append(point[:-1], values[shape][-1]))[-1],
            )
            linked = link(components, value + np.array([0, step]))
            centre, error = np.r_[centre, point[0], linked[0]], errors[self.k + 1 + columns.powers] or 1.0
            half = np.r_[half, min(8 * error, 3.0), min(8 * spreads[shape][-1] * np.ptp(linked) / step, 5.0)]
            floor, ceiling = np.r_[floor, 0, -_LARGEST_LINK], np.r_[ceiling, np.inf, _LARGEST_LINK]
        half = np.full(len(half), 1e-6) if builder.fix_hyper else np.maximum(half, 1e-6)
        builder.state["box"] = Box(centre - half, centre + half, floor, ceiling)

    def _deviation(self, name: str) -> Any:
        """A standard deviation, standardised. The model has the natural one under its name."""
        if name not in self.standardized:
            return self.builder.parameter(name) / self.unit
        self.builder.hidden.add(label := f"{name}_standardized")
        value = self.builder.parameter(name, label)
        pm.Deterministic(name, value * self.unit)
        return value

    def own_variables(self, spreads: Array) -> list[int]:
        """The slopes that must be sampled directly: their priors are bounded, or tight against `spreads`."""
        own, natural = [], spreads * self.scaling.scale[-1] / self.scaling.scale[:-1]
        for at, term in enumerate(self.model.terms):
            parameter = self.model._parameters[term]
            if term not in self.standardized and not self.scaling.intercept[at]:
                width = np.ptp(parameter.prior.frozen().ppf([0.16, 0.84])) / 2
                if np.isfinite(parameter.support).any() or width < 3 * natural[at]:
                    own.append(at)
        return own

    def given(self, own: list[int]) -> Any:
        """Those slopes as variables with their priors, standardised."""
        self.builder.hidden.update(labels := [f"beta_{at}" for at in own])
        slopes = [
            self.builder.parameter(self.model.terms[at], label) for at, label in zip(own, labels, strict=True)
        ]
        return pt.stack(slopes) * pt.exp(-self.log_factor[own])

    def coefficients(self, own: list[int], standardized: Any) -> None:
        """Name the natural `beta`, and add the priors that no variable carries."""
        model, terms = self.model, self.model.terms
        if not terms:
            return
        slopes = standardized * pt.exp(self.log_factor)
        shift = self.centre[-1] - pt.dot(slopes, self.centre[:-1])
        self.builder.model.add_coord("term", list(terms))
        beta = pm.Deterministic("beta", slopes + constant(self.scaling.intercept) * shift, dims="term")
        means, precisions, levels, natural = np.zeros((4, len(terms)))
        for at in sorted(set(range(len(terms))) - set(own)):
            prior, natural[at] = model._parameters[terms[at]].prior, terms[at] not in self.standardized
            if prior.family == "Normal":
                mean, sd = prior.values
                means[at], precisions[at], levels[at] = mean, 1 / sd, -math.log(sd * math.sqrt(2 * math.pi))
            else:
                arguments = {key: constant(v) for key, v in prior.arguments.items() if math.isfinite(v)}
                pm.Potential(
                    f"beta_{at}_prior", pm.logp(getattr(pm, prior.family).dist(**arguments), beta[at])
                )
        value, level = standardized, constant(levels)
        if natural.any():
            mask = constant(natural)
            value, level = mask * beta + (1 - mask) * standardized, level + mask * self.log_factor
        distance = (value - constant(means)) * constant(precisions)
        pm.Potential("beta_prior", level - 0.5 * distance * distance)


def build(model: TransformedPanel, builder: Builder, estimate: Estimate) -> None:
    graph = Graph(model, builder, estimate, robust=False)
    components, box, k = model._likelihood.components, builder.state["box"], graph.k
    error = (1e-7 if box.refined else 1e-4) * graph.values[-1] ** 2
    strata = Strata.of(graph.expansion, components, box.centre[-2:], box.half[-2:], error)
    builder.state["strata"] = None if builder.fix_hyper else strata
    *effects, sigma = graph.sds
    tabled = constant([0.0])
    if strata.table is not None and (spatial := components.spatial):
        value = graph.shape[-1]
        linked = (
            value * constant(spatial.scale)
            if math.isinf(spatial.bound)
            else pt.arctanh(value / constant(spatial.bound))
        )
        tabled = table_at(
            strata.table,
            pt.stack([pt.arcsinh(constant(components.typical[0]) * effects[0] / sigma), linked]),
            WALL,
        )
    own = graph.own_variables(np.sqrt(np.diag(np.linalg.inv(-graph.solution.hessian[:k, :k]))))
    parts = [builder.coordinates("beta_standard", k - len(own))] if len(own) < k else []
    parts += [graph.given(own)] if own else []
    x = pt.concatenate(parts) if parts else constant(np.zeros(0))
    sds = pt.stack([sigma, *effects, constant(0.0)][:3])
    densities, beta = panel_density(strata, own, graph.series, tabled, sds, x)
    pm.Potential("likelihood", densities[0])
    pm.Potential("beta_jacobian", densities[1])
    graph.coefficients(own, beta)


def build_robust(model: TransformedPanel, builder: Builder, estimate: Estimate) -> None:
    """The normal law of the estimate (Müller 2013) on the standardised scale, where it is nearly right."""
    graph = Graph(model, builder, estimate, robust=True)
    k, m = graph.k, len(graph.values) - graph.k
    # A lower-triangular root with the other parameters first gives the coefficients' conditional law.
    lower = np.linalg.qr(np.vstack([graph.root[k:], graph.root[:k]]).T).R.T
    inverse = scipy.linalg.solve_triangular(lower[:m, :m], np.eye(m), lower=True)
    shocks = pt.dot(constant(inverse), pt.stack([*graph.shape, *graph.sds]) - constant(graph.values[k:]))
    squares = pt.sum(shocks * shocks)
    if k:
        spread = lower[m:, m:]
        own = graph.own_variables(np.linalg.norm(spread, axis=1))
        centre, parts = constant(graph.values[:k]) + pt.dot(constant(lower[m:, :m]), shocks), []
        if own:
            spread = spread @ np.linalg.qr(spread[own].T, mode="complete")[0]
            parts.append(
                pt.dot(constant(np.linalg.inv(spread[own, : len(own)])), graph.given(own) - centre[own])
            )
        if len(own) < k:
            parts.append(builder.coordinates("beta_standard", k - len(own)))
        z = pt.concatenate(parts)
        graph.coefficients(own, centre + pt.dot(constant(spread), z))
        squares = squares + pt.sum(z * z)
    pm.Potential("sandwich_likelihood", -0.5 * squares)
    builder.state["strata"] = None
    builder.state["follows"] = not builder.fix_hyper


def check(model: TransformedPanel, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
    """The tables' largest error at the extreme draws, and whether their range changed."""
    box, strata, likelihood = state["box"], state["strata"], model._likelihood
    if strata is None and not state.get("follows"):
        return 0.0, False
    powers, points, components = draws.matrix(model._power_names), model._points(draws), likelihood.components
    places = (
        np.column_stack([powers, points[:, 0], link(components, points[:, -1])])
        if components.spatial
        else powers
    )
    error = 0.0
    if strata is not None:
        for at in {0, *places.argmin(axis=0), *places.argmax(axis=0)}:
            scaling = likelihood.columns.scaling(powers[at])
            beta, sigma = (
                scaling.standardized(draws.matrix(model.terms)[at]),
                draws["sigma"][at] / scaling.scale[-1],
            )
            exact = likelihood.loglik(np.r_[beta, sigma, powers[at], points[at]])
            error = max(error, abs(strata.loglik(beta, sigma, powers[at], points[at]) - exact))
    low, high, margin = places.min(axis=0), places.max(axis=0), 0.05 * box.half
    near = ((low < box.low + margin) & (box.low > box.floor)) | (
        (high > box.high - margin) & (box.high < box.ceiling)
    )
    if strata is None:
        near[powers.shape[1] :] = False
    if near.any():
        reach = np.maximum(high - low, box.half) / 2
        wider = np.where(near, low - reach, box.low), np.where(near, high + reach, box.high)
        state["box"] = Box(*wider, box.floor, box.ceiling, box.refined)
    elif error > 0.01 and not box.refined:
        # A table is accurate relative to its largest value, so refining includes dropping unused ranges.
        reach = 0.3 * (high - low) + 1e-6
        state["box"] = Box(
            np.maximum(low - reach, box.low), np.minimum(high + reach, box.high), box.floor, box.ceiling, True
        )
    return error, state["box"] is not box
