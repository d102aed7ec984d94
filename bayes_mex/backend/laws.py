"""Random variables of the plain model that PyMC has no distribution for.

Their densities are symbolic. They are drawn by the same NumPy code as `predict` and `prior_predictive` use.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from bayes_mex.backend.builder import log_prior, prior_arguments
from bayes_mex.backend.ops.python import PythonCall, with_gradient
from bayes_mex.backend.symbolic import AS_LITERALS
from bayes_mex.components.convolution import Convolution
from bayes_mex.components.priors import Increasing, Parameter, SharePrior
from bayes_mex.components.transformation import Scaling
from bayes_mex.numerics.arrays import Array


def law(
    name: str,
    inputs: Sequence[Any],
    length: int | None,
    log_density: Callable[..., Any],
    draw: Callable[..., Any],
    centre: Callable[..., Any],
    **options: Any,
) -> Any:
    """A scalar, or a vector of a `length`, that depends on scalars and vectors of known lengths.

    `log_density(value, *inputs)` and `centre(*inputs)` are symbolic. `draw(rng, *inputs)` takes arrays.
    """
    ends = np.cumsum([1, *(math.prod(x.type.shape) for x in inputs)])
    shapes = [x.type.shape for x in inputs]

    def from_packed(packed: Array) -> Any:
        rng = np.random.default_rng(int(packed[0] * 2**53))
        pieces = zip(itertools.pairwise(ends), shapes, strict=True)
        return draw(rng, *(packed[slice(*piece)].reshape(shape) for piece, shape in pieces))

    call = PythonCall(from_packed, length or 1)

    def drawn(*arguments: Any) -> Any:
        *given, _ = arguments  # the last is the size, and these variables are never repeated
        seed = pm.Uniform.dist(0.0, 1.0)
        values = call(pt.concatenate([x.ravel() for x in (seed, *given)]))
        return values if length else values[0]

    cores = ["()" if x.ndim == 0 else f"(k{at})" for at, x in enumerate(inputs)]
    return pm.CustomDist(
        name,
        *inputs,
        dist=drawn,
        logp=log_density,
        support_point=lambda variable, size, *given: centre(*given),
        signature=f"{','.join(cores)}->{'(n)' if length else '()'}",
        **options,
    )


def _parents(inputs: Sequence[Any]) -> list[Any]:
    """Among the inputs that PyMC hands a transform, those of `law`: not the size, nor the generator."""
    return [x for x in inputs if getattr(x.type, "dtype", "").startswith("float")]


class _Stated:
    """Independent, truncated priors, which may refer to another scale than the variable's.

    A vector's scale is that of `Scaling.only`, from the inputs (centre, scale). A scalar's is a multiple of its
    one input.
    """

    def __init__(self, parameters: Sequence[Parameter], scalar: bool, intercept: Array | None = None) -> None:
        self.parameters, self.scalar, self.intercept = parameters, scalar, intercept
        self.low, self.high = np.transpose([parameter.support for parameter in parameters])

    def _scaling(self, centre: Any, scale: Any) -> Scaling:
        return Scaling(centre, scale, self.intercept)

    def natural(self, stated: Any, *inputs: Any) -> Any:
        if self.scalar:
            return stated[0] * inputs[0]
        return self._scaling(*inputs).natural(stated) if self.intercept is not None else stated

    def stated(self, value: Any, *inputs: Any) -> Any:
        """As a vector."""
        if self.scalar:
            return (value / inputs[0])[None]
        return self._scaling(*inputs).standardized(value) if self.intercept is not None else value

    def log_factor(self, *inputs: Any) -> Any:
        """The log-Jacobian of `natural`."""
        if self.scalar:
            return pt.log(inputs[0])
        return pt.log(self._scaling(*inputs).factors).sum() if self.intercept is not None else 0.0

    def log_density(self, value: Any, *inputs: Any) -> Any:
        stated = self.stated(value, *inputs)
        total = -self.log_factor(*inputs) - sum(math.log(parameter.mass) for parameter in self.parameters)
        normal = [at for at, parameter in enumerate(self.parameters) if parameter.prior.family == "Normal"]
        if normal:
            means, sds = np.transpose([self.parameters[at].prior.values for at in normal])
            total = total + pm.logp(pm.Normal.dist(means, sds), stated[normal]).sum()
        for at in sorted(set(range(len(self.parameters))) - set(normal)):
            total = total + log_prior(self.parameters[at].prior, stated[at], AS_LITERALS)
        return pt.switch(pt.all((stated >= self.low) & (stated <= self.high)), total, -np.inf)

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Any:
        return self.natural(
            np.concatenate([parameter.draw(1, rng) for parameter in self.parameters]), *inputs
        )

    def centre(self, *inputs: Any) -> Any:
        return self.natural(
            pt.constant([parameter.bulk[0] for parameter in self.parameters], dtype="float64"), *inputs
        )


class _ToStated(Transform):
    """NUTS samples on the priors' own scale, with bounded values stretched to the whole line."""

    name = "stated"

    def __init__(self, priors: _Stated) -> None:
        self.priors = priors
        self.ndim_supp = 0 if priors.scalar else 1
        supports = (parameter.support for parameter in priors.parameters)
        self.intervals = {
            at: Interval(*(None if math.isinf(end) else end for end in support))
            for at, support in enumerate(supports)
            if np.isfinite(support).any()
        }

    def forward(self, value: Any, *inputs: Any) -> Any:
        free = self.priors.stated(value, *_parents(inputs))
        for at, interval in self.intervals.items():
            free = pt.set_subtensor(free[at], interval.forward(free[at]))
        return free[0] if self.priors.scalar else free

    def backward(self, value: Any, *inputs: Any) -> Any:
        stated = pt.atleast_1d(value)
        for at, interval in self.intervals.items():
            stated = pt.set_subtensor(stated[at], interval.backward(stated[at]))
        return self.priors.natural(stated, *_parents(inputs))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        free = pt.atleast_1d(value)
        stretches = [interval.log_jac_det(free[at]) for at, interval in self.intervals.items()]
        return pt.as_tensor_variable(
            sum(stretches, self.priors.log_factor(*_parents(inputs))), dtype="float64"
        )


def _stated(name: str, priors: _Stated, inputs: Sequence[Any], **options: Any) -> Any:
    length = None if priors.scalar else len(priors.parameters)
    transform = _ToStated(priors)
    return law(
        name,
        inputs,
        length,
        priors.log_density,
        priors.draw,
        priors.centre,
        default_transform=transform,
        **options,
    )


def scalar(name: str, parameter: Parameter, unit: Any = None) -> Any:
    """A parameter with its prior, which is that of its ratio to `unit` if there is one."""
    prior = parameter.prior
    if unit is None and parameter.support == prior.support and not isinstance(prior, SharePrior):
        return getattr(pm, prior.family)(name, **prior_arguments(prior, AS_LITERALS))
    return _stated(
        name, _Stated([parameter], scalar=True), [pt.constant(1.0, dtype="float64") if unit is None else unit]
    )


def coefficients(
    name: str, dimension: str, parameters: Sequence[Parameter], scaling: Scaling | None = None
) -> Any:
    """A vector of coefficients.

    `scaling`, whose `intercept` is an array, leads from the scale of their priors to the natural one.
    """
    count = len(parameters)
    if scaling is not None:
        inputs = [pt.specify_shape(x, (count + 1,)) for x in (scaling.centre, scaling.scale)]
        return _stated(name, _Stated(parameters, False, scaling.intercept), inputs, dims=dimension)
    if all(parameter.prior.family == "Normal" for parameter in parameters):
        means, sds = np.transpose([parameter.prior.values for parameter in parameters])
        return pm.Normal(name, means, sds, shape=count, dims=dimension)
    return _stated(
        name, _Stated(parameters, scalar=False), [pt.constant(1.0, dtype="float64")], dims=dimension
    )


def convolved(name: str, field: Convolution, mixing: Any, mean: Any, scale: Any, dimension: str) -> Any:
    """BYM2 effects. Their density integrates out the smooth part, at one sparse factorisation a gradient."""

    def log_density(value: Any, mixing: Any, mean: Any, scale: Any) -> Any:
        standard = pt.specify_shape((value - mean) / scale, (field.n,))
        return with_gradient(field.log_density, [mixing, standard]) - field.n * pt.log(scale)

    def draw(rng: np.random.Generator, mixing: Array, mean: Array, scale: Array) -> Array:
        return mean + scale * field.draw(mixing[None], rng)[:, 0]

    inputs = [mixing, pt.specify_shape(mean, (field.n,)), scale]
    return law(name, inputs, field.n, log_density, draw, lambda mixing, mean, scale: mean, dims=dimension)


def cutpoint(name: str, parameter: Parameter, joint: Increasing, at: int, previous: Any | None) -> Any:
    """One of the ordered cutpoints, given the one before. Their densities add up to the normalised one of all."""
    low, high = parameter.support
    level = -math.log(parameter.mass) - math.log(joint.mass) / joint.count
    median = joint.quantiles(np.full((1, joint.count), 0.5))[0, at]
    open_below = previous is None and math.isinf(low)

    def log_density(value: Any, floor: Any) -> Any:
        inside = (value > floor) & (value < high)
        return pt.switch(inside, log_prior(parameter.prior, value, AS_LITERALS) + level, -np.inf)

    def draw(rng: np.random.Generator, floor: Array) -> Any:
        return joint.quantile(at, floor, rng.random())

    def centre(floor: Any) -> Any:
        return pt.switch(floor < median, median, floor + pt.minimum(1.0, (high - floor) / 2))

    def bounds(*inputs: Any) -> tuple[Any, Any]:
        return None if open_below else _parents(inputs)[0], None if math.isinf(high) else high

    floor = pt.constant(low, dtype="float64") if previous is None else pt.maximum(previous, low)
    transform = None if open_below and math.isinf(high) else Interval(bounds_fn=bounds)
    return law(name, [floor], None, log_density, draw, centre, default_transform=transform)
