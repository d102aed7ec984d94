"""What results know of the model that they came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd

from bayes_mex.checks.remedies import Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.conventions import following
from bayes_mex.errors import BayesMexError, collected
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.missing import Laws

T = TypeVar("T")


class Specification(Protocol):
    """`specifications.model.Model` says what each member means."""

    kind: ClassVar[str]
    title: ClassVar[str]
    has_impacts: ClassVar[bool]

    terms: list[str]
    structure: Structure
    engine: Any
    arguments: dict[str, Any]
    conventions: int

    @property
    def weights_arguments(self) -> tuple[str, ...]: ...

    @property
    def equation(self) -> str: ...

    def describe(self) -> dict[str, str]: ...

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]: ...

    def missing_laws(self, draws: Draws) -> Laws | None: ...

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array: ...

    def with_effects(self, draw: Draws) -> Draws: ...

    def residuals_at(self, draw: Draws) -> Residuals | None: ...

    @property
    def remedies(self) -> Mapping[str, Remedy]: ...


def rebuilt(constructor: Callable[..., T], arguments: Mapping[str, Any], conventions: int = 1) -> T:
    """A model from the arguments that it recorded. Its warnings were given when it was first built."""
    with collected(), following(conventions):
        return constructor(**arguments)


def impacts_of(model: Specification, draws: Draws) -> pd.DataFrame:
    """A row for each draw, and a column for each (term, effect)."""
    if not model.has_impacts:
        raise BayesMexError(
            f"The {model.title} has no spillovers from regressors. Its coefficients are the effects."
        )
    return model.structure.impacts(draws)
