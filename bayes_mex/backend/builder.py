"""Assemble a PyMC model from named parameters, and record where its sampler should start."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayes_mex.backend.ops.kernel import constant
from bayes_mex.backend.ops.regression import regression_density
from bayes_mex.backend.ops.table import table_at
from bayes_mex.components.priors import Parameter, Prior
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.regression_table import RegressionTable


def _transform(low: float, high: float, prior: Prior) -> Any:
    """The map from the support to the real line. A support narrower than the prior's truncates it."""
    if low == 0 and math.isinf(high):
        return pm.distributions.transforms.log
    if prior.family == "Uniform" and prior.support == (low, high):
        return Interval(bounds_fn=lambda *inputs: inputs[-2:])  # bounds that are data compile nothing anew
    return Interval(*(None if math.isinf(end) else end for end in (low, high)))


class Builder:
    """Use as a context manager, inside which plain PyMC statements work too.

    Every number goes into the graph as data (`constant`), so models of one structure share one
    compiled function. `seed` maps a free variable to its start and spread on the sampler's scale.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        values: Mapping[str, float],
        errors: Mapping[str, float],
        fix_hyper: bool,
    ) -> None:
        self.model = pm.Model(check_bounds=False)
        self.parameters, self.values, self.errors, self.fix_hyper = parameters, values, errors, fix_hyper
        self.seed: dict[str, tuple[Array, Array]] = {}
        self.state: dict[str, Any] = {}  # what a specification keeps between the rounds of one fit
        self.laplace = True  # False keeps the seed as given, where the joint mode is no guide
        self.fixed: dict[str, float] = {}
        self.hidden: set[str] = set()  # sampling coordinates, which results leave out

    def __enter__(self) -> Builder:
        self.model.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self.model.__exit__(*details)

    def parameter(self, name: str, label: str | None = None) -> Any:
        """A scalar with its prior, or its estimate if hyperparameters are fixed."""
        parameter, value = self.parameters[name], float(self.values[name])
        if self.fix_hyper and parameter.role == "hyper":
            self.fixed[name] = value
            return pm.Data(name, np.array(value))
        low, high = parameter.support
        error = float(self.errors.get(name, math.nan))
        error = error if error > 0 and math.isfinite(error) else 0.1 * (abs(value) or 1.0)
        margin = min(error, (high - low) / 4) / 2
        value = min(max(value, low + margin), high - margin)
        # Each is the distance to an end of the support, which the sampler sees on the log scale.
        below, above = value - low, high - value
        centre = (math.log(below) if low > -math.inf else 0.0) - (math.log(above) if high < math.inf else 0.0)
        if math.isinf(low) and math.isinf(high):
            transform, centre, spread = None, value, error
        else:
            transform = _transform(low, high, parameter.prior)
            centre, spread = -centre if math.isinf(low) else centre, min(1.0, error * (1 / below + 1 / above))
        arguments = {k: constant(v) for k, v in parameter.prior.arguments.items() if math.isfinite(v)}
        family, label = getattr(pm, parameter.prior.family), label or name
        self.seed[label] = np.array(centre), np.array(spread)
        return family(label, **arguments, default_transform=transform, initval=value)

    def coordinates(self, name: str, size: int, start: Any = 0.0, spread: Any = 1.0) -> Any:
        """A flat vector of sampling coordinates, for the caller to map to parameters."""
        self.model.add_coord(f"{name}_index", np.arange(size))
        self.seed[name] = np.zeros(size) + start, np.zeros(size) + spread
        self.hidden.add(name)
        return pm.Flat(name, dims=f"{name}_index")

    def own_variables(self, terms: Sequence[str], spreads: Array) -> list[int]:
        """The coefficients that need variables of their own: their priors are not wide normals."""
        priors = [self.parameters[term].prior for term in terms]
        return [at for at, p in enumerate(priors) if p.family != "Normal" or p.values[1] < 3 * spreads[at]]

    def standard_coefficients(
        self, terms: Sequence[str], own: list[int], centre: Any, root: Array, size: Any
    ) -> Any:
        """The sampler's coordinates z for β = centre + size · root @ z.

        The first ones are solved from the coefficients `own`, which become variables with their own
        priors; their rows of `root` must be zero beyond the first len(own) columns. The rest are flat.
        """
        parts = []
        if own:
            self.hidden.update(labels := [f"beta_{at}" for at in own])
            given = [self.parameter(terms[at], label) for at, label in zip(own, labels, strict=True)]
            inverse = constant(np.linalg.inv(root[own, : len(own)]))
            parts.append(pt.dot(inverse, pt.stack(given) - centre[own]) / size)
        if len(own) < len(terms):
            parts.append(self.coordinates("beta_standard", len(terms) - len(own)))
        return pt.concatenate(parts) if parts else constant(np.zeros(0))

    def coefficients(self, terms: Sequence[str], own: list[int], values: Any) -> Any:
        """Name `beta`, and add the normal priors of the coefficients that have no variable of their own."""
        if not terms:
            return values
        self.model.add_coord("term", list(terms))
        beta = pm.Deterministic("beta", values, dims="term")
        means, precisions, levels = np.zeros((3, len(terms)))
        for at in set(range(len(terms))) - set(own):
            mean, sd = self.parameters[terms[at]].prior.values
            means[at], precisions[at], levels[at] = mean, 1 / sd, -math.log(sd * math.sqrt(2 * math.pi))
        standard = (beta - constant(means)) * constant(precisions)
        pm.Potential("beta_prior", constant(levels) - 0.5 * standard * standard)
        return beta

    def point(self, table: RegressionTable) -> Any:
        """The table's non-linear parameters, defined here unless the model has them, on their link scales."""
        linked = []
        for axis in table.surface.axes:
            value = self.model[axis.name] if axis.name in self.model.named_vars else self.parameter(axis.name)
            linked.append(
                pt.arctanh(value / constant(axis.bound)) if axis.link == "tanh" else axis.forward(value, pt)
            )
        return pt.stack(linked) if linked else constant(np.zeros(0))

    def regression(self, table: RegressionTable, terms: Sequence[str], point: Any, sigma: Any) -> Any:
        """Add `beta` and the Potential "likelihood" of a tabulated regression, and return `beta`.

        The sampler sees each coefficient's distance from its conditional mean, over its conditional
        spread, so it meets neither the curved ridge between the intercept and α nor a funnel in σ.
        """
        own = self.own_variables(terms, table.unit * np.linalg.norm(table.spread, axis=1))
        table = table.leading(own) if own else table
        x = self.standard_coefficients(terms, own, table_at(table.ridge, point), table.spread, sigma)
        likelihood, jacobian, beta = regression_density(table, own, point, sigma, x)
        pm.Potential("likelihood", likelihood)
        pm.Potential("beta_jacobian", jacobian)
        return self.coefficients(terms, own, beta)

    def sandwich(
        self, terms: Sequence[str], names: Sequence[str], root: Array, table: RegressionTable | None
    ) -> None:
        """Replace the likelihood by the normal law of a robust estimate (Müller 2013).

        `root` has a row for each term, then for each of `names`. With a table, the coefficients are
        normal around its ridge rather than around a straight line, which keeps predictions right.
        """
        k = len(terms)
        others = [self.parameter(name) for name in names]
        estimates = np.array([self.values[name] for name in names])
        centre, root = constant([self.values[term] for term in terms]), root.copy()
        if table is not None and k and set() < {axis.name for axis in table.surface.axes} <= set(names):
            rows = [k + list(names).index(axis.name) for axis in table.surface.axes]
            anchor = table.linked(estimates[np.array(rows) - k])
            stretch = [axis.link_slope(self.values[axis.name]) for axis in table.surface.axes]
            root[:k] -= (table.ridge.slopes(anchor).T * stretch) @ root[rows]
            centre = centre + (table_at(table.ridge, self.point(table)) - constant(table.ridge(anchor)))
        # A lower-triangular root with the other parameters first gives the coefficients' conditional law.
        m = len(names)
        lower = np.linalg.qr(np.vstack([root[k:], root[:k]]).T).R.T
        shocks = pt.dot(constant(np.linalg.inv(lower[:m, :m])), pt.stack(others) - constant(estimates))
        squares = pt.sum(shocks * shocks)
        if k:
            spread = lower[m:, m:]
            own = self.own_variables(terms, np.linalg.norm(spread, axis=1))
            spread = spread @ np.linalg.qr(spread[own].T, mode="complete")[0] if own else spread
            centre = centre + pt.dot(constant(lower[m:, :m]), shocks)
            z = self.standard_coefficients(terms, own, centre, spread, 1.0)
            self.coefficients(terms, own, centre + pt.dot(constant(spread), z))
            squares = squares + pt.sum(z * z)
        pm.Potential("sandwich_likelihood", -0.5 * squares)
