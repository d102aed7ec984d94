"""The exact density of a model with random effects, in the coordinates of a `Conditional`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder, normal_level
from bayes_mex.backend.direct import Direct
from bayes_mex.backend.equation import Equation
from bayes_mex.backend.ops.cholesky import Assembled, GraphFactor
from bayes_mex.backend.ops.filter import GraphProcess, Multiplied
from bayes_mex.backend.symbolic import AS_INPUTS, constant, integers
from bayes_mex.components.approximation import Block
from bayes_mex.components.conditional import Conditional
from bayes_mex.components.priors import Parameter
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.components.varying import Varying
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.cholesky import Pattern


class Conditioned(Direct):
    def __init__(self, structure: Structure, start: Start, conditional: Conditional) -> None:
        super().__init__(structure, start)
        self.conditional, self.latent = conditional, conditional.latent

    def build(self, builder: Builder) -> Any:
        structure, family, conditional = self.structure, self.structure.family, self.conditional
        builder.laplace = False
        for level in self.latent.levels:
            self._add_scales(builder, level)
        own = [builder[name] for name in family.names if name not in family.cut_names]
        extra = pt.stack(own) if own else constant(np.zeros(0))
        given = builder.given(conditional.given) if conditional.given else None
        unknowns = self._unknowns(builder, given)

        first, k = self.latent.size, len(conditional.free)
        builder.omitted += normal_level(first) + np.linalg.slogdet(conditional.basis)[1]
        placing = np.eye(len(structure.terms))
        free = unknowns[integers(first + np.arange(k))]
        beta = pt.dot(constant(placing[:, conditional.free] @ conditional.basis), free) if k else 0.0
        if given is not None:
            beta = beta + pt.dot(constant(placing[:, list(conditional.given)]), given)
        beta = builder.coefficients(conditional.given, beta)
        if count := len(family.cut_names):
            cuts, centre = unknowns[integers(first + k + np.arange(count))], conditional.extra[:count]
            cuts = self._cutpoints(builder, Block(centre, np.eye(count)), cuts - constant(centre))
            extra = pt.concatenate([cuts, extra]) if own else cuts

        effects: dict[str, Any] = {}
        for level in self.latent.levels:
            effects |= self._level_effects(builder, level, unknowns)
        formula, y = Equation(structure, builder, AS_INPUTS), structure.frame.observed.to_numpy()
        return pm.Potential("likelihood", formula.log_density(y, formula.predictor(beta, effects), extra))

    def _add_scales(self, builder: Builder, level: Varying) -> None:
        """The data fix the size of a field's contrasts, so a matrix-exponential one's scale follows its gain."""
        unit = 1.0
        if (modes := self.conditional.modes.get(level)) and level.process:
            sizes, values = modes.vectors.var(axis=0), modes.values
            seed = self.start.of(level.process.name, self.structure.parameters[level.process.name])[0]
            shares = sizes * np.exp(-2 * seed * values)
            growth = pt.exp(constant(-2 * values) * (builder[level.process.name] - constant(seed)))
            unit = pt.sum(constant(shares / shares.sum()) * growth) ** -0.5
        for name in level.scale_names:
            builder.softly_positive(name, unit)

    def _law(self, builder: Builder, given: Any) -> tuple[GraphFactor, Any, Any]:
        """The precision's factor L, and the mean as L⁻ᵀ times one vector plus another."""
        conditional, pattern = self.conditional, self.conditional.pattern
        factors = [pt.atleast_1d(own) for own in conditional.factors_at(builder, given, AS_INPUTS)]
        equations = Assembled.of(
            **{
                name: constant(getattr(conditional, name), np.uint32)
                for name in ("positions", "first", "second")
            },
            products=constant(conditional.products),
            size=integers(pattern.count + pattern.size),
            factors=pt.concatenate(factors),
        )
        count = integers(pattern.count)
        factor = GraphFactor.of(pattern, equations[:count])
        return factor, factor.forward(equations[None, count:])[0], 0.0

    def _unknowns(self, builder: Builder, given: Any) -> Any:
        """The conditional mean, plus the conditional spread times the coordinates."""
        pattern, z = self.conditional.pattern, builder.coordinates("standard", self.conditional.size)
        factor, whitened, mean = self._law(builder, given)
        whitened, volume = whitened + z, -factor.logdet
        if (constraints := self.conditional.constraints).size:
            # Along the constraints the coordinates move nothing, and are standard normal (Rue and Held 2005).
            normals = factor.forward(constant(constraints[pattern.order].T))
            few = Pattern(np.ones((constraints.shape[1],) * 2), trailing=constraints.shape[1])
            lower = np.triu_indices(few.size)
            gram = GraphFactor.of(few, pt.dot(normals, normals.T)[integers(lower[0]), integers(lower[1])])
            along = gram.forward(pt.dot(pt.stack([whitened, z]), normals.T))
            whitened = whitened - pt.dot(gram.backward(along)[0], normals)
            volume = volume - gram.logdet - pt.sum(along[1] * along[1]) / 2
        pm.Potential("coordinates_volume", volume)
        return (mean + factor.backward(whitened[None])[0])[integers(pattern.place)]

    def _level_effects(self, builder: Builder, level: Varying, unknowns: Any) -> dict[str, Any]:
        fields, log_density = self._fields(builder, level, unknowns[integers(self.latent.of(level))])
        pm.Potential(f"{level.name}_prior", log_density)
        builder.model.add_coord(level.dimension, level.ids)
        effects = (
            builder[level.scale_name] * fields
            if level.is_plain
            else pt.dot(level.loadings(builder, AS_INPUTS), fields)
        )
        return {
            name: pm.Deterministic(name, effects[at], dims=level.dimension)
            for at, name in enumerate(level.names)
        }

    def _fields(self, builder: Builder, level: Varying, x: Any) -> tuple[Any, Any]:
        """A level's fields as rows, and their log-density without its constant."""
        if level.convolution is not None:
            links, own, smooth = level.convolution.precision.tocoo(), x[::2], x[1::2]
            pulls = Multiplied.of(
                rows=integers(links.row), columns=integers(links.col), entries=constant(links.data), x=smooth
            )
            builder.omitted += len(level.names) * level.convolution.logdet / 2
            return x, -pt.sum(own * own + smooth * pulls) / 2
        if level.process is None:
            return x, -pt.sum(x * x) / 2
        process = GraphProcess(level.process, builder[level.process.name], AS_INPUTS)
        if modes := self.conditional.modes.get(level):
            shocks = pt.dot(x, constant(modes.vectors.T))
            builder.omitted += len(level.names) * np.linalg.slogdet(modes.vectors)[1]
            return process.solve(shocks), -pt.sum(shocks * shocks) / 2
        shocks = process.apply(x)
        return x, len(level.names) * process.logdet - pt.sum(shocks * shocks) / 2


class Tangent(Conditioned):
    """For parameters that the data fix closely. The law is linear in them, so a gradient needs no factorisation."""

    # The tuning steps and the acceptance rate. So many nearly normal coordinates are best served by a low rate.
    tuning = 200, 0.7

    @staticmethod
    def suits(structure: Structure, start: Start, conditional: Conditional) -> bool:
        """Whether each parameter lies four standard errors inside its range, and an unbounded one is as close."""
        for name, parameter in _moving(structure).items():
            (value, error), (low, high) = start.of(name, parameter), parameter.support
            if 4 * error > min(value - low, high - value, 1.0 if math.isinf(low) else math.inf):
                return False
        return not conditional.given

    def _law(self, builder: Builder, given: Any) -> tuple[GraphFactor, Any, Any]:
        conditional, moving = self.conditional, _moving(self.structure)
        diagonal = conditional.pattern.diagonal
        seed = {name: self.start.of(name, parameter) for name, parameter in moving.items()}
        centre = {name: value for name, (value, _) in seed.items()}

        def law(values: Mapping[str, float]) -> list[Array]:
            mean, factor = conditional.law(values)
            pivots = factor[diagonal]
            return [mean, factor / np.repeat(pivots, np.diff(diagonal, append=len(factor))), np.log(pivots)]

        slopes, steps = [law(centre)], [constant(1.0)]
        for name, (value, error) in seed.items():
            if error > 0:
                link = functools.partial(_link, moving[name].support)
                above, below = (law(centre | {name: value + side * error}) for side in (1, -1))
                span = link(value + error, NUMERIC) - link(value - error, NUMERIC)
                slopes.append([(high - low) / span for high, low in zip(above, below, strict=True)])
                step = link(builder[name], AS_INPUTS) - constant(link(value, NUMERIC))
                steps.append(constant(4 * span) * pt.tanh(step / constant(4 * span)))
        mean, *factor = (
            pt.dot(pt.stack(steps), constant(np.array(own))) for own in zip(*slopes, strict=True)
        )
        return GraphFactor(conditional.pattern, *factor), 0.0, mean


def _moving(structure: Structure) -> dict[str, Parameter]:
    """The parameters that the conditional law depends on."""
    linear = {*structure.terms, *structure.family.cut_names}
    return {name: parameter for name, parameter in structure.parameters.items() if name not in linear}


def _link(support: tuple[float, float], value: Any, xp: Algebra) -> Any:
    """The logit of a parameter with two bounds. The loadings are linear in a standard deviation as it is."""
    low, high = support
    return (
        xp.log((value - xp.asarray(low)) / (xp.asarray(high) - value)) if math.isfinite(high - low) else value
    )
