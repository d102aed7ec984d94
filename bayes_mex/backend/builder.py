"""Assemble the PyMC model that `fit` samples, in coordinates that are close to standard normal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayes_mex.backend.symbolic import AS_INPUTS, constant
from bayes_mex.components.draws import variable_name
from bayes_mex.components.priors import Parameter, Prior, SharePrior
from bayes_mex.components.start import Start
from bayes_mex.components.transformation import Scaling
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.arrays import Array, rotated


def prior_arguments(prior: Prior, xp: Algebra) -> dict[str, Any]:
    return {key: xp.asarray(value) for key, value in prior.arguments.items() if math.isfinite(value)}


def log_prior(prior: Prior, value: Any, xp: Algebra) -> Any:
    """The log-density of a prior before any truncation."""
    if isinstance(prior, SharePrior):
        share = pt.clip((pt.log(value) - pt.log1p(-value)) / prior.REACH, -1 + 1e-12, 1 - 1e-12)
        return pt.sum(pt.cos(pt.arccos(share) * np.arange(prior.NODES)) * xp.asarray(prior.series))
    return pm.logp(getattr(pm, prior.family).dist(**prior_arguments(prior, xp)), value)


def _transform(low: float, high: float, prior: Prior) -> Any:
    """The map from the support to the real line. A support narrower than the prior's truncates it."""
    if math.isinf(low) and math.isinf(high):
        return None
    if low == 0 and math.isinf(high):
        return pm.distributions.transforms.log
    if prior.family == "Uniform" and prior.support == (low, high):
        return Interval(bounds_fn=lambda *inputs: inputs[-2:])  # bounds that are data compile nothing anew
    return Interval(*(None if math.isinf(end) else end for end in (low, high)))


def _unconstrained(value: float, error: float, low: float, high: float) -> tuple[float, float]:
    """A value and its spread on the scale of `_transform`, which takes logs of the distances to the ends."""
    below, above = value - low, high - value
    if math.isinf(below) and math.isinf(above):
        return value, error
    spread = min(1.0, error * (1 / below + 1 / above))
    if math.isinf(below):
        return math.log(above), spread
    return math.log(below) - (0.0 if math.isinf(above) else math.log(above)), spread


def log_volume(root: Array, own: Sequence[int]) -> float:
    """The log-Jacobian of the coordinates that remain flat in β = centre + root @ z, given the rows `own`."""
    triangle = np.linalg.qr(root[list(own)].T, mode="r")
    return float(np.linalg.slogdet(root)[1] - np.log(np.abs(np.diag(triangle))).sum())


def normal_level(size: int) -> float:
    """The log-density of so many standard normal values at zero."""
    return -size * math.log(2 * math.pi) / 2


class NamingModel(pm.Model):
    """Takes any parameter's name."""

    def name_for(self, name: str) -> str:
        return str(super().name_for(variable_name(name)))


class Builder:
    """Use as a context manager, inside which plain PyMC statements work too.

    Every number goes into the graph as data (`constant`), so models of one structure share one
    compiled function. `seed` maps a free variable to its start and spread on the sampler's scale.
    A transformed model sets `scaling` and `seed_scaling` first. Its coefficients are then handed in and
    out standardised.

    The evidence needs every constant. A likelihood adds to `omitted` those that its graph leaves out, but for
    the priors' truncation.
    """

    def __init__(self, parameters: Mapping[str, Parameter], terms: Sequence[str], start: Start) -> None:
        self.model = NamingModel(check_bounds=False)
        self.parameters, self.terms, self.start = parameters, list(terms), start
        self.seed: dict[str, tuple[Array, Array]] = {}
        self.laplace = True  # False keeps the seed as given, where the joint mode is no guide
        self.omitted = 0.0
        self.held: dict[str, float] = {}
        self.hidden: set[str] = set()  # sampling coordinates and other variables that results leave out
        self.scaling: Scaling | None = None
        self.seed_scaling: Scaling | None = None  # its value at the start

    def __enter__(self) -> Builder:
        self.model.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self.model.__exit__(*details)

    # Scalars.

    def __getitem__(self, name: str) -> Any:
        """A scalar parameter, which is defined when it is first asked for."""
        if variable_name(name) in self.model.named_vars:
            return self.model[name]
        parameter = self.parameters[name]
        if self.start.holds(parameter):
            # Not `pm.Data`: a table is right only at this value.
            self.held[name] = float(self.start.values[name])
            return self.hide(name, constant(self.held[name]))
        if not parameter.standardized:
            return self._variable(name, name)
        assert self.scaling is not None
        self.hidden.add(label := f"{name}_standardized")
        return pm.Deterministic(name, self._variable(name, label) * self.scaling.unit)

    def standardized(self, name: str) -> Any:
        """A standard deviation in the units of the coefficients that the builder takes."""
        natural = self[name]
        if self.scaling is None:
            return natural
        return self.model.named_vars.get(f"{name}_standardized", natural / self.scaling.unit)

    def _variable(self, name: str, label: str) -> Any:
        parameter = self.parameters[name]
        value, error = self.start.of(name, parameter)
        centre, spread = _unconstrained(value, error, *parameter.support)
        self.seed[label] = np.array(centre), np.array(spread)
        if isinstance(parameter.prior, SharePrior):
            share = pm.Uniform(label, initval=value)
            pm.Potential(f"{label}_prior", log_prior(parameter.prior, share, AS_INPUTS))
            return share
        return getattr(pm, parameter.prior.family)(
            label,
            **prior_arguments(parameter.prior, AS_INPUTS),
            default_transform=_transform(*parameter.support, parameter.prior),
            initval=value,
        )

    def softly_positive(self, name: str, unit: Any = 1.0) -> None:
        """Define a standard deviation as `unit` times a softplus, unless it is held or has other bounds.

        The logarithm of one that may be near zero has a long left tail and a steep right side, and no step suits both.
        """
        parameter = self.parameters[name]
        if self.start.holds(parameter) or parameter.support != (0.0, math.inf):
            return
        value, error = self.start.of(name, parameter)
        knee = max(min(error, value), value / 4)
        self.seed[label := f"{name}_coordinate"] = (
            np.log(np.expm1(value / knee)),
            np.array(min(error / knee, 1.0)),
        )
        self.hidden.add(label)
        coordinate, size = pm.Flat(label), constant(knee) * unit
        scale = pm.Deterministic(name, size * pt.softplus(coordinate))
        log_jacobian = pt.log(size) - pt.softplus(-coordinate)
        pm.Potential(f"{name}_prior", log_prior(parameter.prior, scale, AS_INPUTS) + log_jacobian)

    def hide(self, name: str, value: Any) -> Any:
        """Name a value for `extend`, and keep it out of the results."""
        self.hidden.add(name)
        return pm.Deterministic(name, value)

    def coordinates(self, name: str, size: int, start: Any = 0.0, spread: Any = 1.0) -> Any:
        """A flat vector of sampling coordinates, for the caller to map to parameters."""
        if not size:
            return constant(np.zeros(0))
        self.model.add_coord(f"{name}_index", np.arange(size))
        self.seed[name] = np.zeros(size) + start, np.zeros(size) + spread
        self.hidden.add(name)
        return pm.Flat(name, dims=f"{name}_index")

    # Coefficients.

    def own_variables(self, spreads: Array | None = None) -> list[int]:
        """The coefficients that no standard coordinate can stand for, and so need variables of their own.

        They are held, or bounded, or have priors that are narrow against `spreads`, their standard errors.
        """
        own = []
        for at, term in enumerate(self.terms):
            parameter = self.parameters[term]
            if parameter.standardized or (self.seed_scaling is not None and self.seed_scaling.intercept[at]):
                continue  # on the standardised scale these priors are wide, or bear on all the coefficients
            factor = 1.0 if self.seed_scaling is None else self.seed_scaling.factors[at]
            narrow = spreads is not None and parameter.bulk[1] < 3 * spreads[at] * factor
            if narrow or self.start.holds(parameter) or np.isfinite(parameter.support).any():
                own.append(at)
        return own

    def given(self, own: Sequence[int]) -> Any:
        """Those coefficients as a vector: variables with their priors, or constants where they are held."""
        values = []
        for at in own:
            term, label = self.terms[at], f"beta_{at}"
            self.hidden.add(label)
            held = self.start.holds(self.parameters[term])
            values.append(constant(self.start.values[term]) if held else self._variable(term, label))
        return (
            pt.stack(values) if self.scaling is None else pt.stack(values) / self.scaling.factors[list(own)]
        )

    def standard_coordinates(self, own: Sequence[int], centre: Any, root: Array, size: Any = 1.0) -> Any:
        """The sampler's coordinates z for β = centre + size · root @ z.

        The first ones are solved from the coefficients `own`, whose rows of `root` must be zero beyond the
        first len(own) columns. The rest are flat.
        """
        if not own:
            return self.coordinates("beta_standard", root.shape[1])
        inverse = constant(np.linalg.inv(root[list(own), : len(own)]))
        solved = pt.dot(inverse, self.given(own) - centre[list(own)]) / size
        if len(own) == root.shape[1]:
            return solved
        return pt.concatenate([solved, self.coordinates("beta_standard", root.shape[1] - len(own))])

    def normal_coefficients(self, own: Sequence[int], centre: Any, root: Array) -> Any:
        """Define β = centre + root @ z with its priors, and return z."""
        rotation = rotated(root, own) if own else np.eye(len(root))
        z = self.standard_coordinates(own, centre, root @ rotation)
        z = pt.dot(constant(rotation), z) if own else z
        self.coefficients(own, centre + pt.dot(constant(root), z))
        return z

    def name_coefficients(self, values: Any) -> Any:
        if not self.terms:
            return values
        self.model.add_coord("term", self.terms)
        return pm.Deterministic("beta", values, dims="term")

    def coefficients(self, own: Sequence[int], values: Any) -> Any:
        """Name `beta`, on the natural scale, and add the priors of those that are not `own`."""
        if not self.terms:
            return values
        beta = self.name_coefficients(values if self.scaling is None else self.scaling.natural(values))
        stated, log_jacobian = beta, 0.0
        if self.scaling is not None:
            natural = np.array([not self.parameters[term].standardized for term in self.terms])
            stated = values
            if natural.any():
                stated = pt.switch(constant(natural, bool), beta, values)
                natural[list(own)] = False
                log_jacobian = constant(natural) * pt.log(self.scaling.factors)
        self.add_priors("beta", self.terms, stated, log_jacobian, without=own)
        return beta

    def add_priors(
        self, label: str, names: Sequence[str], values: Any, log_jacobian: Any, without: Sequence[int] = ()
    ) -> None:
        """The priors of a vector that is a function of the coordinates. Normal ones go in one term, for any length."""
        means, precisions, levels = np.zeros((3, len(names)))
        for at in sorted(set(range(len(names))) - set(without)):
            prior = self.parameters[names[at]].prior
            if prior.family != "Normal":
                pm.Potential(f"{label}_{at}_prior", log_prior(prior, values[at], AS_INPUTS))
                continue
            means[at], sd = prior.values
            precisions[at] = 1 / sd
            levels[at] = -math.log(sd * math.sqrt(2 * math.pi))
        standard = (values - constant(means)) * constant(precisions)
        pm.Potential(f"{label}_prior", constant(levels) + log_jacobian - 0.5 * standard * standard)

    def sandwich(self, others: Sequence[Any], estimates: Array, root: Array, shift: Any = 0.0) -> Any:
        """The normal law of a robust estimate (Müller 2013), which takes the likelihood's place.

        `estimates` and the rows of `root` run over the terms, then over `others`. The coefficients' centre
        moves by `shift`.
        """
        k, count = len(self.terms), len(others)
        # A lower-triangular root with the other parameters first gives the coefficients' conditional law.
        lower = np.linalg.qr(np.vstack([root[k:], root[:k]]).T).R.T
        inverse = np.linalg.inv(lower[:count, :count])
        shocks = pt.dot(constant(inverse), pt.stack(others) - constant(estimates[k:]))
        squares = pt.sum(shocks * shocks)
        if k:
            spread = lower[count:, count:]
            centre = constant(estimates[:k]) + shift + pt.dot(constant(lower[count:, :count]), shocks)
            z = self.normal_coefficients(self.own_variables(np.linalg.norm(spread, axis=1)), centre, spread)
            squares = squares + pt.sum(z * z)
        return pm.Potential("sandwich_likelihood", -0.5 * squares)
