"""The functions, constants and operators that a formula may use."""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from bayes_mex.data.formula import bases

_UNARY = ("abs", "arcsinh", "ceil", "cos", "exp", "expm1", "floor", "log10", "log1p", "log2", "sign", "sin")
_UNARY += ("round", "sqrt", "square", "tanh")  # type: ignore[assignment]


def _where(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _unary(function: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: function(x)  # numpy would take a second argument as the place to write to


ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {name: _unary(getattr(np, name)) for name in _UNARY} | {
    "I": lambda x: x,
    "as.numeric": lambda x: x,
    "asinh": _unary(np.arcsinh),
    "ceiling": _unary(np.ceil),
    "ifelse": lambda test, yes, no: _where(test, yes, no),
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "maximum": lambda x, y: np.maximum(x, y),
    "minimum": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "pmin": lambda x, y: np.minimum(x, y),
    "power": lambda x, y: np.power(x, y),
    "where": _where,
}
STEPS = ("ceil", "ceiling", "floor", "round", "sign")
FACTORS = ("C", "as.factor", "factor", "relevel")
FUNCTIONS = sorted({*ARITHMETIC, *FACTORS, *bases.BASES, "Treatment", "c", "center", "scale"}, key=str.lower)
CONSTANTS = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False, "pi": np.pi}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TESTS: dict[type, Any] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}


def tested(kind: type, *values: np.ndarray) -> np.ndarray:
    """A comparison or a logical operation as 0 or 1, which stays undefined where an operand is."""
    return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, _TESTS[kind](*values))
