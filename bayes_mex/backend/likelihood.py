"""What `fit` samples: a likelihood that builds its graph, and afterwards checks itself at the draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayes_mex.backend.builder import Builder
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array


class Likelihood(Protocol):
    @property
    def start(self) -> Start: ...

    def build(self, builder: Builder) -> Any:
        """Add the variables and every term of the density to the model, and return the log-likelihood."""

    def check(self, draws: Draws) -> tuple[float, Likelihood | None]:
        """The log-likelihood's error at the extreme draws, and a better one if sampling must run again."""


@dataclass(frozen=True)
class Graph:
    """A built model, and its log-likelihood."""

    builder: Builder
    log_likelihood: Any

    @classmethod
    def of(
        cls, structure: Structure, likelihood: Likelihood, extend: Callable[[Any], object] | None = None
    ) -> Graph:
        with Builder(structure.parameters, structure.terms, likelihood.start) as builder:
            log_likelihood = likelihood.build(builder)
            if extend is not None:
                extend(builder.model)
        return cls(builder, log_likelihood)


@dataclass(frozen=True)
class RobustLaw:
    """The normal law of a robust estimate. `root` has a row for each of `names`: the terms, then the others."""

    start: Start
    names: Sequence[str]
    root: Array

    @property
    def estimates(self) -> Array:
        return np.array([self.start.values[name] for name in self.names])

    def build(self, builder: Builder) -> Any:
        others = [builder[name] for name in self.names[len(builder.terms) :]]
        return builder.sandwich(others, self.estimates, self.root)

    def check(self, draws: Draws) -> tuple[float, Likelihood | None]:
        return 0.0, None
