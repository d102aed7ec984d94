"""Spatial priors for any PyMC model."""

from __future__ import annotations

import inspect
import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_mex.backend.compat import register_log_density, register_support_point
from bayes_mex.backend.ops.filter import Network
from bayes_mex.backend.symbolic import AS_LITERALS
from bayes_mex.components.process import Autoregression, MatrixExponential, Process
from bayes_mex.data.read.ids import as_ids
from bayes_mex.data.weights.matching import align
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError

_ASKS_FOR_RNG = "return_next_rng" in inspect.signature(RandomVariable.__call__).parameters  # PyTensor 3


class FilteredNormalRV(SymbolicRandomVariable):
    """mu + sigma S⁻¹ z. The parameters after mu, sigma and the filter's own are those of a `Network`."""

    extended_signature = "[rng],[size],(m),(),(),(a),(a),(a),(),(),(b)->[rng],(m)"
    exponential: ClassVar[bool]

    @classmethod
    def rv_op(cls, mu: Any, sigma: Any, value: Any, *network: Any, size: Any = None, rng: Any = None) -> Any:
        given = [normalize_rng_param(rng), normalize_size_param(size), mu, sigma, value, *network]
        rng, own_size, mu, sigma, value, *arrays = inputs = [x.type() for x in given]
        batch = pt.broadcast_shape(mu[..., 0], sigma, value) if rv_size_is_none(own_size) else tuple(own_size)
        options = {"size": (*batch, mu.shape[-1]), "rng": rng}
        if _ASKS_FOR_RNG:
            next_rng, shocks = pt.random.normal(**options, return_next_rng=True)
        else:
            next_rng, shocks = pt.random.normal(**options).owner.outputs
        draws = mu + sigma[..., None] * Network(*arrays).filter(cls.exponential, value, shocks, inverse=True)
        draws = pt.specify_shape(draws, (*shocks.type.shape[:-1], mu.type.shape[-1]))
        return cls(inputs=inputs, outputs=[next_rng, draws])(*given)


class MatrixExponentialNormalRV(FilteredNormalRV):
    name, exponential = "matrix_exponential_normal", True
    _print_name = ("MatrixExponentialNormal", "\\operatorname{MatrixExponentialNormal}")


class SARNormalRV(FilteredNormalRV):
    name, exponential = "sar_normal", False
    _print_name = ("SARNormal", "\\operatorname{SARNormal}")


@register_log_density(FilteredNormalRV)
def _log_density(op: FilteredNormalRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    mu, sigma, value, *arrays = parameters
    network = Network(*arrays)
    shocks = network.filter(op.exponential, value, (values[0] - mu) / sigma[..., None])
    logp = -0.5 * pt.sum(shocks * shocks, axis=-1) - mu.shape[-1] * (
        pt.log(sigma) + math.log(2 * math.pi) / 2
    )
    if op.exponential:
        return check_parameters(logp, sigma > 0, msg="sigma > 0")
    logp = pt.switch(pt.abs(value) < network.bound, logp + network.logdet(value), -np.inf)
    return check_parameters(logp, sigma > 0, msg="sigma > 0")


@register_support_point(FilteredNormalRV)
def _start(op: FilteredNormalRV, rv: Any, rng: Any, size: Any, mu: Any, *_: Any) -> Any:
    return pt.full_like(rv, mu)


class FilteredNormal(Continuous):
    def __new__(
        cls, name: str, weights: Any, *args: Any, centered: bool = True, dims: Any = None, **kwargs: Any
    ) -> Any:
        weights, model = Weights(weights), pm.modelcontext(None)
        last = dims if dims is None or isinstance(dims, str) else dims[-1]
        if last is not None and last not in model.coords:
            model.add_coord(last, weights.labels)
        elif last is not None and model.coords[last] is not None:
            weights = align(weights, as_ids(pd.Index(model.coords[last]), f"the coordinate {last!r}"), None)
        if centered:
            return super().__new__(cls, name, weights, *args, dims=dims, **kwargs)
        if kwargs.get("observed") is not None:
            raise BayesMexError(
                f"{name} is observed, so it has no non-centred form. Leave out centered=False."
            )
        shape = kwargs.pop("shape", None)
        mu, sigma, value, *arrays = cls._parameters(weights, *args, **kwargs, logdets=False)
        if shape is None and dims is None:
            shape = (*pt.broadcast_shape(mu[..., 0], sigma, value), weights.n)
        shocks, network = pm.Normal(f"{name}_raw", dims=dims, shape=shape), Network(*arrays)
        if not cls.rv_type.exponential:
            pm.Potential(f"{name}_range", pt.switch(pt.abs(value) < network.bound, 0.0, -np.inf))
        effects = network.filter(cls.rv_type.exponential, value, shocks, inverse=True)
        return pm.Deterministic(name, mu + sigma[..., None] * effects, dims=dims)

    @classmethod
    def _checked(cls, weights: Any, value: Any, sigma: Any, mu: Any, logdets: bool) -> list[Any]:
        weights = Weights(weights)
        spatial = (MatrixExponential if cls.rv_type.exponential else Autoregression)(weights.matrix)
        mu, sigma, value = (pt.as_tensor_variable(x, dtype="float64") for x in (mu, sigma, value))
        if mu.ndim and mu.type.shape[-1] not in (None, 1, weights.n):
            raise BayesMexError(
                f"mu has {mu.type.shape[-1]:,} elements, but the weights have {weights.n:,} units."
            )
        if isinstance(value, Constant) and not (np.abs(value.data) < spatial.bound).all():
            raise BayesMexError(
                f"{spatial.prefix} must lie strictly within ±{spatial.bound:.6g} for these weights. "
                "Row-normalised weights allow ±1."
            )
        network = Network.of(spatial, AS_LITERALS, logdets)
        return [mu + pt.zeros(weights.n), sigma, value, *network]


class MatrixExponentialNormal(FilteredNormal):
    """The law of x when exp(alpha W) (x − mu) is independent N(0, sigma²).

    Parameters
    ----------
    weights
        W: anything that `Weights` accepts. If it has ids and the last of `dims` has labels, they are
        matched by id. A dimension that the model lacks is added, with the weights' ids.
    alpha
        Any real number. Negative values are positive dependence.
    sigma, mu
        The innovations' standard deviation, and the mean: a scalar or a vector.
    centered
        False samples the standard normal innovations, `<name>_raw`, and makes `<name>` a
        Deterministic. That suits effects of which the data say little.

    Examples
    --------
    >>> import bayes_mex as bm, pymc as pm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> with pm.Model():
    ...     u = bm.MatrixExponentialNormal("u", w, alpha=pm.Normal("alpha"), sigma=0.5, dims="area")
    >>> u.type.shape
    (49,)
    """

    rv_type = MatrixExponentialNormalRV
    rv_op = MatrixExponentialNormalRV.rv_op

    @classmethod
    def _parameters(
        cls, weights: Any, alpha: Any, sigma: Any = 1.0, mu: Any = 0.0, *, logdets: bool
    ) -> list[Any]:
        return cls._checked(weights, alpha, sigma, mu, logdets)

    @classmethod
    def dist(cls, weights: Any, alpha: Any, sigma: Any = 1.0, mu: Any = 0.0, **kwargs: Any) -> Any:
        """The distribution outside a model, as for `pm.draw` and `pm.logp`. Its units are in the weights' order."""
        return super().dist(cls._parameters(weights, alpha, sigma, mu, logdets=True), **kwargs)


class SARNormal(FilteredNormal):
    """The law of x when (I − rho W) (x − mu) is independent N(0, sigma²).

    The other arguments are those of `MatrixExponentialNormal`. `rho` lies within the reciprocal of W's
    spectral radius, which is ±1 for row-normalised weights; beyond it the density is zero.

    Examples
    --------
    >>> import bayes_mex as bm, pymc as pm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> with pm.Model():
    ...     u = bm.SARNormal("u", w, rho=pm.Uniform("rho", -1, 1), dims="area", centered=False)
    """

    rv_type = SARNormalRV
    rv_op = SARNormalRV.rv_op

    @classmethod
    def _parameters(
        cls, weights: Any, rho: Any, sigma: Any = 1.0, mu: Any = 0.0, *, logdets: bool
    ) -> list[Any]:
        return cls._checked(weights, rho, sigma, mu, logdets)

    @classmethod
    def dist(cls, weights: Any, rho: Any, sigma: Any = 1.0, mu: Any = 0.0, **kwargs: Any) -> Any:
        """The distribution outside a model, as for `pm.draw` and `pm.logp`. Its units are in the weights' order."""
        return super().dist(cls._parameters(weights, rho, sigma, mu, logdets=True), **kwargs)


def process_normal(name: str, process: Process, value: Any, mu: Any, sigma: Any, dimension: str) -> Any:
    """Effects that follow one of the package's own processes, in the order of its weights."""
    kind = MatrixExponentialNormalRV if process.exponential else SARNormalRV
    variable = kind.rv_op(mu, sigma, value, *Network.of(process, AS_LITERALS))
    return pm.modelcontext(None).register_rv(variable, name, dims=(dimension,))
