"""Where a sampler starts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from bayes_mex.components.priors import Parameter


@dataclass(frozen=True)
class Start:
    """Roughly each parameter's posterior mean and sd, on the scale of its prior.

    With `fixed`, the hyperparameters are held at these values.
    """

    values: Mapping[str, float]
    errors: Mapping[str, float]
    fixed: bool

    def holds(self, parameter: Parameter) -> bool:
        return self.fixed and parameter.role == "hyper"

    def of(self, name: str, parameter: Parameter) -> tuple[float, float]:
        """A value well inside the parameter's support, unless it is held, and a positive spread."""
        value, error = float(self.values[name]), float(self.errors.get(name, math.nan))
        if self.holds(parameter):
            return value, 0.0
        if not 0 < error < math.inf:
            error = 0.1 * (abs(value) or 1.0)
        low, high = parameter.support
        margin = min(error, (high - low) / 4) / 2
        return min(max(value, low + margin), high - margin), error
