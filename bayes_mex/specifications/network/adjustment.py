"""What the likelihood subtracts to free the lag's parameter of the bias that fixed effects cause.

Under flat priors on the effects, the score of α lacks −tr(P T), which biases α by about one over the group size.
With τ held, the integral of that trace from zero to α is w' log(S) 1, where w = R' c / |c|² in each group.
"""

from __future__ import annotations

from dataclasses import dataclass

from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.network.autoregression import GroupAutoregression


@dataclass(frozen=True)
class LinearAdjustment:
    """For a matrix exponential, whose logarithm is αW. It is zero without a lag or without fixed effects."""

    constant: float

    def __call__(self, alpha: float) -> float:
        return alpha * self.constant

    def trace(self, alpha: float) -> float:
        return self.constant


@dataclass(frozen=True)
class LogAdjustment:
    """For an autoregression. On row-normalised networks it is log(1 − ρ) for each group (Lee, Liu and Lin 2010)."""

    lag: GroupAutoregression
    weights: Array

    def __call__(self, alpha: float) -> float:
        return float(self.weights @ self.lag.log_gains(alpha))

    def trace(self, alpha: float) -> float:
        return float(self.weights @ self.lag.log_gain_slopes(alpha))


Adjustment = LinearAdjustment | LogAdjustment
