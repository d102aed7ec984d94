"""The likelihood that any structure has: its exact equation, at O(links) a gradient.

`plain` gives it as users would write it. `build` gives the same posterior in the coordinates of an
`Approximation`, for `fit`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend import equation, plain
from bayes_mex.backend.builder import Builder, NamingModel, log_volume, normal_level
from bayes_mex.backend.equation import Equation
from bayes_mex.backend.ops.filter import GraphProcess
from bayes_mex.backend.symbolic import AS_INPUTS, AS_LITERALS, constant
from bayes_mex.components.approximation import Approximation, Block
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import Random
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.algebra import Algebra

CUTPOINTS = "cutpoints"  # one vector in the sampled graph, so that it compiles once for any number


def _at(block: Block, joint: Any, unit: float = 1.0) -> Any:
    return constant(block.centre / unit) + pt.dot(constant(block.slopes / unit), joint)


class Direct:
    def __init__(self, structure: Structure, start: Start) -> None:
        self.structure, self.start = structure, start

    def add_priors(self, values: Any, xp: Algebra) -> None:
        """Add a model's Potentials that do not involve the outcome. `values` has the parameters by name."""

    def plain(self) -> Any:
        """The `pm.Model` with the posterior's own variables."""
        parameters = self.structure.parameters
        held = {name: float(self.start.values[name]) for name, p in parameters.items() if self.start.holds(p)}
        with NamingModel() as model:
            self.add_priors(plain.add_variables(self.structure, held), AS_LITERALS)
        return model

    def check(self, draws: Draws) -> tuple[float, Self | None]:
        return 0.0, None

    def build(self, builder: Builder) -> Any:
        structure, k = self.structure, len(self.structure.terms)
        builder.laplace = not structure.random  # the joint mode of effects and their variance is no guide
        approximation = Approximation(structure, self._seed_values(builder))
        if (unseen := structure.frame.unseen) is not None:
            standard = builder.coordinates("missing_standard", len(unseen))
            stand_ins = constant(structure.frame.y[unseen])
            builder.hide(equation.MISSING, stand_ins + constant(approximation.values["sigma"]) * standard)
            builder.omitted += len(unseen) * np.log(approximation.values["sigma"])
        if structure.frame.noise is not None:
            errors = builder.coordinates(equation.NOISE, structure.frame.noise.size)
            pm.Potential(f"{equation.NOISE}_prior", -0.5 * errors * errors)
            builder.omitted += normal_level(structure.frame.noise.size)
        formula = Equation(structure, builder, AS_INPUTS)
        y = structure.frame.observed.to_numpy()
        target = formula.target(y) if structure.family.additive else None

        own = builder.own_variables()
        first, *blocks = approximation.blocks(own)
        if not self.start.fixed:
            builder.omitted += self._log_volume(own, first, blocks, approximation.values)
        centre = constant(first.centre[:k])
        joint = builder.standard_coordinates(own, centre, first.slopes)
        beta = centre + pt.dot(constant(first.slopes[:k]), joint)
        if k and target is not None and (structure.lag or structure.carry):
            # The coefficients follow the filtered outcome, which straightens their ridge with its parameters.
            tight = builder.own_variables(approximation.spreads)
            gain = approximation.gain([at for at in range(k) if at not in tight])
            beta = beta + pt.dot(constant(gain), target[0].T.ravel() - constant(approximation.target))
        beta = builder.coefficients(own, beta)

        if structure.family.cut_names:
            extra = self._cutpoints(builder, Block(first.centre[k:], first.slopes[k:]), joint)
        else:
            names = structure.family.names
            extra = pt.stack([builder[name] for name in names]) if names else constant(np.zeros(0))
        effects = {
            level.name: self._effects(builder, level, block, joint, approximation.values[level.scale_name])
            for level, block in zip(structure.random, blocks, strict=True)
        }
        likelihood = pm.Potential(
            "likelihood", formula.log_density(y, formula.predictor(beta, effects), extra, target)
        )
        self.add_priors(builder, AS_INPUTS)
        return likelihood

    def _log_volume(
        self, own: Sequence[int], first: Block, blocks: Sequence[Block], anchors: Mapping[str, float]
    ) -> float:
        """The log-Jacobian of the linear map from the coordinates to the coefficients and the scaled effects."""
        rows, finest = [first.slopes], 0.0
        for level, block in zip(self.structure.random, blocks, strict=True):
            if block.spread is None:
                rows.append(block.slopes / anchors[level.scale_name])
            else:
                finest = np.log(block.spread / anchors[level.scale_name]).sum()
        return finest + log_volume(np.vstack(rows), own)

    def _seed_values(self, builder: Builder) -> dict[str, float]:
        """The start of all but the coefficients, on the scale of the approximation, which it gives the builder."""
        structure, transformation = self.structure, self.structure.transformation
        parameters = {name: p for name, p in structure.parameters.items() if name not in structure.terms}
        values = {name: self.start.of(name, parameter)[0] for name, parameter in parameters.items()}
        if transformation is None:
            return values
        builder.scaling = equation.scaling(transformation, builder, AS_INPUTS)
        builder.seed_scaling = transformation.scaling(
            np.array([values[name] for name in transformation.names])
        )
        for name in ["sigma", *(effects.scale_name for effects in structure.random)]:
            if self.start.fixed or not parameters[name].standardized:
                values[name] /= float(builder.seed_scaling.unit)
        return values

    def _cutpoints(self, builder: Builder, block: Block, joint: Any) -> Any:
        """The first cutpoint and the logarithms of the gaps are linear in the coordinates, so order is kept."""
        names = self.structure.family.cut_names
        gaps = np.diff(block.centre)
        gaps = np.where(gaps > 0, gaps, 0.1)
        slopes = np.vstack([block.slopes[:1], np.diff(block.slopes, axis=0) / gaps[:, None]])
        free = _at(Block(np.r_[block.centre[0], np.log(gaps)], slopes), joint)
        builder.omitted -= np.log(gaps).sum()
        is_gap = constant(np.arange(len(names)) > 0)
        steps = is_gap * pt.exp(is_gap * free) + (1 - is_gap) * free
        cuts = pt.dot(constant(np.tri(len(names))), steps)
        builder.add_priors(CUTPOINTS, names, cuts, log_jacobian=is_gap * free)
        builder.model.add_coord("cutpoint", names)
        return pm.Deterministic(CUTPOINTS, cuts, dims="cutpoint")

    def _effects(self, builder: Builder, level: Random, block: Block, joint: Any, anchor: float) -> Any:
        """A set of effects with its prior. They are sampled over their standard deviation, which starts at `anchor`."""
        value = builder[level.process.name] if level.process else None
        scale = builder[level.scale_name]
        builder.model.add_coord(level.dimension, level.ids)
        if anchor == 0:  # a variance that is held at zero
            return pm.Deterministic(level.name, constant(np.zeros(level.size)), dims=level.dimension)
        x = _at(block, joint, anchor)
        if block.spread is not None:
            x = x + constant(block.spread / anchor) * builder.coordinates("finest_standard", level.size)
        centred, log_jacobian = block.reliability is not None, 0.0
        if centred:
            # Each unit follows σ as far as the data leave it free to (Papaspiliopoulos, Roberts and Sköld 2007).
            growth = pt.log(builder.standardized(level.scale_name) / constant(anchor))
            log_jacobian = -constant(block.reliability) * growth
            x = x * pt.exp(log_jacobian)
        shocks = effects = x
        if level.process is not None:
            process = GraphProcess(level.process, value, AS_INPUTS, logdets=centred)
            if centred:
                shocks = process.apply(x)
                pm.Potential(f"{level.name}_volume", pt.as_tensor_variable(process.logdet, dtype="float64"))
            else:
                effects = process.solve(x)
        pm.Potential(f"{level.name}_prior", log_jacobian - 0.5 * shocks * shocks)
        builder.omitted += normal_level(level.size)
        return pm.Deterministic(level.name, scale * effects, dims=level.dimension)
