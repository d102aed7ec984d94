"""Bayesian spatial and network econometrics. PyMC and ArviZ are imported only when they are needed."""

from __future__ import annotations

import importlib
from typing import Any

from bayes_mex.data import datasets
from bayes_mex.data.read.tables import read_table
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, BayesMexWarning
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import load

__version__ = "0.1.0"

_LAZY = {
    "MESS": "specifications.cross_section",
    "SAR": "specifications.cross_section",
    "Network": "specifications.network",
    "StaticPanel": "specifications.dynamic_panel",
    "DynamicPanel": "specifications.dynamic_panel",
    "TransformedPanel": "specifications.transformed_panel",
    "Multilevel": "specifications.multilevel",
    "Level": "specifications.multilevel",
    "MatrixExponentialNormal": "backend.distributions",
    "SARNormal": "backend.distributions",
    "moran_test": "dependence",
    "moran_check": "dependence",
    "proxy_network": "dependence",
    "nominations": "specifications.network",
    "Posterior": "results.posterior",
    "table": "results.tabulation",
    "plot_comparison": "report.plots",
    "compare": "results.comparison",
    "average": "results.averaging",
}

__all__ = ["BayesMexError", "BayesMexWarning", "Estimate", "Weights", "datasets", "load", "read_table"]
__all__ += list(_LAZY)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'bayes_mex' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bayes_mex.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
