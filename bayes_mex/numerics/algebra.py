"""Formulas that serve both arrays and PyMC graphs take their functions from an argument `xp`.

`NUMERIC` is the one for arrays, and the backend has its twin. `xp.asarray` marks data: in a graph it
makes them an input, so that other data compile nothing anew.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import scipy.special

Algebra: TypeAlias = Any


def _power_change(logs: Any, power: Any) -> Any:
    """(exp(power · logs) − 1) / power, which is exact to rounding at any power but zero, however small."""
    power = np.where(power == 0, 1e-100, power)
    return np.expm1(power * logs) / power


NUMERIC: Algebra = SimpleNamespace(
    asarray=np.asarray,
    vector=lambda *numbers: np.array(numbers),
    exp=np.exp,
    expm1=np.expm1,
    sqrt=np.sqrt,
    log=np.log,
    log1p=np.log1p,
    sinh=np.sinh,
    cosh=np.cosh,
    arctanh=np.arctanh,
    arcsinh=np.arcsinh,
    logaddexp=np.logaddexp,
    searchsorted=np.searchsorted,
    where=np.where,
    log_expit=scipy.special.log_expit,
    gammaln=scipy.special.gammaln,
    power_change=_power_change,
)
