"""The functions of `numerics.algebra` for PyTensor graphs, and the two ways in which data enter a graph."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from bayes_mex.numerics.algebra import NUMERIC, Algebra

_NUMBERS = itertools.count()


def constant(value: Any, dtype: Any = float) -> Any:
    """A number or an array as an input of the graph, so that changing it compiles nothing."""
    # nutpie's own compiler, which `pm.sample` may use, needs a different name for each.
    return pytensor.shared(np.array(value, dtype=dtype, order="C"), name=f"constant_{next(_NUMBERS)}")


def integers(value: Any) -> Any:
    return constant(value, np.int64)


def _power_change(logs: Any, power: Any) -> Any:
    exponent = power * logs
    small = pt.abs(exponent) < 1e-4
    safe = pt.switch(small, 1.0, exponent)
    series = 1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent / 24))
    return logs * pt.switch(small, series, pt.expm1(safe) / safe)


_FUNCTIONS = {
    "vector": lambda *numbers: pt.stack(numbers),
    "exp": pt.exp,
    "expm1": pt.expm1,
    "sqrt": pt.sqrt,
    "log": pt.log,
    "log1p": pt.log1p,
    "sinh": pt.sinh,
    "cosh": pt.cosh,
    "arctanh": pt.arctanh,
    "arcsinh": pt.arcsinh,
    "logaddexp": pt.logaddexp,
    "searchsorted": pt.searchsorted,
    "where": pt.switch,
    "log_expit": lambda x: -pt.softplus(-x),
    "gammaln": pt.gammaln,
    "power_change": _power_change,
}


def _algebra(wrap: Callable[..., Any]) -> Algebra:
    """Functions that compute at once what does not depend on a variable, and so keep it out of each gradient."""

    def asarray(value: Any) -> Any:
        if isinstance(value, Variable):
            return value
        array = np.asarray(value)
        return wrap(array, {"b": bool, "i": np.int64}.get(array.dtype.kind, float))

    def function(name: str) -> Callable[..., Any]:
        def either(*arguments: Any) -> Any:
            if any(isinstance(argument, Variable) for argument in arguments):
                return _FUNCTIONS[name](*map(asarray, arguments))
            return getattr(NUMERIC, name)(*arguments)

        return either

    return SimpleNamespace(asarray=asarray, **{name: function(name) for name in _FUNCTIONS})


# For the graphs that `fit` compiles, which serve any data.
AS_INPUTS = _algebra(constant)
# For the plain model: PyMC takes an unknown input for changed data, and redraws whatever depends on it.
AS_LITERALS = _algebra(lambda array, dtype: pt.constant(np.array(array, dtype=dtype, order="C")))
