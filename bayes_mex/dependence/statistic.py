"""The chi-squared statistic of any subset of a test's candidate networks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.special

from bayes_mex.dependence.moments import Quadratic, span
from bayes_mex.dependence.projection import ResidualMaker
from bayes_mex.dependence.robust import RobustMoments
from bayes_mex.dependence.sample import Fit, Sample, sizes
from bayes_mex.numerics.arrays import Array


class Moments:
    """`maker` is what to recentre for, and `exogenous` has the variables whose lags give linear moments."""

    def __init__(
        self, sample: Sample, fit: Fit, maker: ResidualMaker | None, exogenous: Array | None, weighting: str
    ) -> None:
        networks, free = sample.candidates.values(), len(fit.y) - (0 if maker is None else maker.rank)
        self._fit, self._residuals = fit, fit.residuals / np.sqrt(fit.residuals @ fit.residuals / free)
        matrices = [network.quadratic(weighting) for network in networks]
        self._plain = Quadratic.of(matrices, self._residuals[:, None])
        if maker is not None:
            self._plain = self._plain.recentred(matrices, maker)
        self.robust = RobustMoments(matrices, self._residuals, sample.y.shape[1], maker)
        self._linear = []
        self._pulls = np.zeros((len(matrices), fit.basis.shape[1]))
        if exogenous is None:
            # Σ_Q of (7): estimating the coefficients of endogenous regressors moves the moments.
            self._pulls = np.array(
                [(matrix @ self._residuals) @ (fit.regressors - fit.basis) for matrix in matrices]
            )
            return
        for network in networks:
            columns = sample.without_effects(lagged := network.lag(exogenous))
            self._linear.append((columns - fit.basis @ (fit.regressors.T @ columns), sizes(lagged)))

    @cached_property
    def _quadratic(self) -> Quadratic:
        return replace(self._plain, cov=self._plain.cov + 4 * self._pulls @ self._pulls.T)

    @cached_property
    def _robust_quadratic(self) -> Quadratic:
        quadratic, moved = (
            self.robust.quadratic(self._plain),
            self.robust.spread(self._fit.basis @ self._pulls.T),
        )
        return replace(quadratic, cov=quadratic.cov + 4 * moved.T @ moved)

    def test(self, chosen: Sequence[int], robust: bool) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value."""
        values, df = (self._robust_quadratic if robust else self._quadratic).statistic(chosen)
        statistic = float(values[0])
        if self._linear:
            columns, lengths = zip(*(self._linear[at] for at in chosen), strict=True)
            basis = span(np.hstack(columns), np.concatenate(lengths))
            plain = float(np.sum((self._residuals @ basis) ** 2)), basis.shape[1]
            added, rank = self.robust.linear(basis) if robust and basis.size else plain
            statistic, df = statistic + added, df + rank
        return statistic, df, float(scipy.special.chdtrc(df, statistic)) if df else np.nan
