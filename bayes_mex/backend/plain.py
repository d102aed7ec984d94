"""The plain PyMC model of a structure: named free variables with their priors, and the observed `y`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend import equation, laws
from bayes_mex.backend.distributions import process_normal
from bayes_mex.backend.equation import Equation
from bayes_mex.backend.symbolic import AS_LITERALS
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import Random
from bayes_mex.components.structure import Structure
from bayes_mex.components.transformation import Scaling
from bayes_mex.components.varying import Varying
from bayes_mex.data.frame import Frame
from bayes_mex.errors import collected
from bayes_mex.numerics.arrays import Array

_RESERVED = ("y", "observation", "likelihood", "adjustment")


def add_variables(structure: Structure, held: Mapping[str, float]) -> dict[str, Any]:
    """Add the model to the one in context, and return its parameters by name. Those `held` are `pm.Data`."""
    scalars = [name for name in structure.parameters if name not in structure.terms]
    values = {name: pm.Data(name, np.array(held[name])) for name in scalars if name in held}
    transformation, scaling = structure.transformation, None
    if transformation is not None:
        for name in transformation.names:
            if name not in values:
                values[name] = laws.scalar(name, structure.parameters[name])
        scaling = equation.scaling(transformation, values, AS_LITERALS)
    for name in scalars:
        if name not in values:
            values[name] = _scalar(structure, name, values, scaling)
    if structure.terms:
        values["beta"] = _coefficients(structure, held, scaling)
    for effects in structure.random:
        values |= _effects(effects, values, held)
    if structure.frame.noise is not None:
        values[equation.NOISE] = pm.Normal(equation.NOISE, 0.0, 1.0, shape=(structure.frame.noise.size,))
    if structure.frame.unseen is not None:
        values[equation.MISSING] = _Outcome(structure, values).unobserved(structure.frame.unseen)
    _Outcome(structure, values).observe()
    return values


def _scalar(structure: Structure, name: str, values: Mapping[str, Any], scaling: Scaling | None) -> Any:
    parameter, cuts = structure.parameters[name], structure.family.cut_names
    if name in cuts:
        at = cuts.index(name)
        return laws.cutpoint(name, parameter, structure.cutpoints, at, values[cuts[at - 1]] if at else None)
    return laws.scalar(name, parameter, scaling.unit if scaling and parameter.standardized else None)


def _coefficients(structure: Structure, held: Mapping[str, float], scaling: Scaling | None) -> Any:
    model, terms = pm.modelcontext(None), structure.terms
    model.add_coord("term", terms)
    if scaling is not None and structure.transformation is not None:
        chosen = structure.standardized_terms
        stated = replace(scaling, intercept=structure.transformation.intercept).only(chosen, AS_LITERALS)
        return laws.coefficients("beta", "term", [structure.parameters[term] for term in terms], stated)
    free = [term for term in terms if term not in held]
    if free == terms:
        return laws.coefficients("beta", "term", [structure.parameters[term] for term in terms])
    beta = pm.Data("beta_held", np.array([held.get(term, 0.0) for term in terms]))
    if free:
        model.add_coord("free_term", free)
        sampled = laws.coefficients("beta_free", "free_term", [structure.parameters[term] for term in free])
        beta = pt.set_subtensor(beta[[terms.index(term) for term in free]], sampled)
    return pm.Deterministic("beta", pt.specify_shape(beta, (len(terms),)), dims="term")


def _effects(level: Random, values: Mapping[str, Any], held: Mapping[str, float]) -> dict[str, Any]:
    """The intercepts, then each slope given the columns before it."""
    dimension = level.dimension + "_id" * (level.dimension in _RESERVED)
    pm.modelcontext(None).add_coord(dimension, level.ids)
    # Held values can leave a column no variance of its own.
    own_spreads = [row[-1] for row in level.root(defaultdict(lambda: 0.5, held))]
    effects, fields = {}, list[Any]()
    for name, (*shared, scale), spread in zip(
        level.names, level.root(values, AS_LITERALS), own_spreads, strict=True
    ):
        mean = sum(map(math.prod, zip(shared, fields, strict=True)), pt.zeros(level.size))
        if spread == 0:
            effects[name] = pm.Deterministic(name, mean, dims=dimension)
            fields.append(0.0)
        else:
            effects[name] = _field(name, level, values, mean, scale, dimension)
            fields.append((effects[name] - mean) / scale)
    return effects


def _field(name: str, level: Random, values: Mapping[str, Any], mean: Any, scale: Any, dimension: str) -> Any:
    """A static shape keeps PyMC from redrawing the effects when a trace spells their labels otherwise."""
    if level.process is not None:
        return process_normal(name, level.process, values[level.process.name], mean, scale, dimension)
    if isinstance(level, Varying) and level.convolution is not None:
        return laws.convolved(name, level.convolution, values[level.convolution.name], mean, scale, dimension)
    return pm.Normal(name, mean, scale, dims=dimension, shape=(level.size,))


class _Outcome:
    """The law of y given all the parameters, which come in the order of `names`."""

    def __init__(self, structure: Structure, values: Mapping[str, Any]) -> None:
        self.structure, self.names, self.inputs = structure, list(values), list(values.values())

    def observe(self) -> None:
        observed = self.structure.frame.observed
        y = observed.to_numpy()
        pm.modelcontext(None).add_coord("observation", observed.index)
        laws.law(
            "y",
            self.inputs,
            len(y),
            self.log_density,
            self.draw,
            lambda *_: pt.constant(y),
            observed=y,
            dims="observation",
        )
        pm.Deterministic("likelihood", self.log_density(y, *self.inputs))

    def unobserved(self, unseen: Array) -> Any:
        """The missing outcomes. Their density is flat, because that of `y` is the joint one of both."""
        frame = self.structure.frame
        pm.modelcontext(None).add_coord("missing", frame.gaps.labels)
        return laws.law(
            equation.MISSING,
            self.inputs,
            len(unseen),
            lambda value, *_: 0.0 * value.sum(),
            lambda rng, *inputs: self._simulate(frame.gaps, rng, inputs),
            lambda *_: pt.constant(frame.y[unseen]),
            dims="missing",
        )

    def log_density(self, y: Any, *inputs: Any) -> Any:
        values = dict(zip(self.names, inputs, strict=True))
        formula = Equation(self.structure, values, AS_LITERALS)
        extra = [values[name] for name in self.structure.family.names]
        predictor = formula.predictor(values.get("beta"), values)
        return formula.log_density(y, predictor, pt.stack(extra) if extra else pt.zeros(0))

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self._simulate(self.structure.frame, rng, inputs)

    def _simulate(self, frame: Frame, rng: np.random.Generator, inputs: Sequence[Array]) -> Array:
        values = dict(zip(self.names, inputs, strict=True))
        scalars = dict(zip(self.structure.terms, values.pop("beta", ()), strict=True))
        scalars |= {name: float(value) for name, value in values.items() if value.ndim == 0}
        vectors = {name: value[None] for name, value in values.items() if value.ndim == 1}
        structure = self.structure
        if equation.MISSING in values:  # fixed effects follow from all the outcomes
            y = structure.frame.y.copy()
            y[structure.frame.unseen] = values[equation.MISSING]
            structure = replace(structure, frame=replace(structure.frame, y=y))
        draws = structure.with_fixed_effects(Draws(pd.DataFrame([scalars]), vectors), rng)
        with collected():  # what `predict` warns of over all draws means nothing for one
            return structure.simulate(draws, frame, rng)[0]
