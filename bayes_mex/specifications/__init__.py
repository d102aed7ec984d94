"""The models, a folder each. None imports another, and each is imported when it is first used."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING

from bayes_mex.errors import BayesMexError, suggestion

if TYPE_CHECKING:
    from bayes_mex.results.posterior import Posterior
    from bayes_mex.specifications.model import Model

# The name of each model in TOML specifications and saved fits, with its folder and class.
KINDS = {
    "mess": ("cross_section", "MESS"),
    "sar": ("cross_section", "SAR"),
    "network": ("network", "Network"),
    "static_panel": ("dynamic_panel", "StaticPanel"),
    "dynamic_panel": ("dynamic_panel", "DynamicPanel"),
    "transformed_panel": ("transformed_panel", "TransformedPanel"),
    "multilevel": ("multilevel", "Multilevel"),
}


def model_class(kind: str) -> type[Model]:
    if not isinstance(kind, str) or kind.lower() not in KINDS:
        raise BayesMexError(f"This release has no model {kind!r}. {suggestion(kind, KINDS)}")
    folder, name = KINDS[kind.lower()]
    return getattr(importlib.import_module(f"{__name__}.{folder}"), name)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a fit that `Posterior.save` or `bayes-mex fit` wrote. It needs no other file, and runs no stored code."""
    from bayes_mex.results.storage import read

    return read(path, model_class)
