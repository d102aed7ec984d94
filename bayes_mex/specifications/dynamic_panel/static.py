"""The static panel: a spatial regression of the deviations that remove the unit effects."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from bayes_mex.checks.remedies import BY_UNIT, Remedy
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.filters import Autoregressive, Exponential, Filter, across
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.numerics.spatial_regression import Profile, SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.numerics.two_way import PeriodMeans
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.clusters import Clusters
from bayes_mex.specifications.dynamic_panel.base import FixedEffectsPanel
from bayes_mex.specifications.dynamic_panel.layout import deviations, stacked
from bayes_mex.specifications.plan import Plan

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood


def _repeated(matrix: Any, copies: int) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr"))


class _RepeatedAutoregressive(Autoregressive):
    """One filter in every period, which needs only that filter's factorisation."""

    def __init__(self, single: Filter, copies: int) -> None:
        super().__init__(_repeated(single.matrix, copies))
        self.single, self.copies, self.bound = single, copies, single.bound

    def solve(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        return across(self.single.solve, value, x.reshape(self.single.n, -1), transpose).reshape(x.shape)

    def logdet(self, value: float) -> float:
        return self.copies * self.single.logdet(value)

    def logdet_derivatives(self, value: float) -> tuple[float, float]:
        first, second = self.single.logdet_derivatives(value)
        return self.copies * first, self.copies * second


def _quasi_likelihood(copies: int, sandwich: Sandwich, profile: Profile, signs: Array | None) -> Array:
    """A root of the covariance under non-normal errors (Lee and Yu 2010), with `copies` deviations a unit.

    Deviations of independent errors are only uncorrelated. Skewness then drops out, and kurtosis enters
    through the variance of each unit's sum of squares.
    """
    regression, k, variance = sandwich.regression, len(profile.coefficients), profile.sigma**2
    meat = np.zeros((k + len(profile.phi) + 1,) * 2)
    meat[:k, :k] = variance * profile.projection.gram
    meat[k:-1, k:-1] = -(variance**2) * profile.hessian
    meat[-1, -1] = 2 * regression.dof * variance**2
    slopes = profile.sigma_slopes / profile.sigma - sandwich.diagonals(profile.phi, signs)
    # Centring in each period shrinks these diagonals by 1 − 2 / n, and σ's own and the squares by 1 − 1 / n.
    share = regression.share
    diagonal = np.column_stack([(2 * share - 1) * slopes, np.full(regression.n, share)]) / share
    sums = (profile.innovations.reshape(-1, copies) ** 2).sum(axis=1) / share
    meat[k:, k:] += (sums.var() / copies - 2 * variance**2) * (diagonal.T @ diagonal)
    return sandwich.root(profile, -np.linalg.inv(profile.hessian) / variance, meat)


class StaticPanel(FixedEffectsPanel, spatial.RegressionModel):
    """A spatial panel with fixed effects: e^{αW} y_t = X_t β + μ + u_t, e^{τM} u_t = ε_t.

    The unit effects μ are removed by an orthonormal transformation, which leaves no bias in a short panel.

    Parameters
    ----------
    formula
        Such as "log(gsp) ~ log(emp) + unemp". Terms that the effects absorb are dropped, by name.
    data
        A DataFrame or a file's path, with a row for each unit and period, in any order.
    unit, time
        The columns that hold the weights' ids and the periods.
    lag, error
        W and M: anything that `Weights` accepts. Leave one out to drop its term.
    time_effects
        Add an effect for each period. It leaves no bias if each matrix has rows of one common sum.
    process
        "mess", or "sar" for I − ρW in place of each exponential.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "drop" keeps the balanced part: the units that are complete in every period.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w, states = bm.datasets.weights("munnell").normalized("row"), bm.datasets.load("munnell")
    >>> formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    >>> model = bm.StaticPanel(formula, states, unit="state", time="year", lag=w)
    >>> round(float(model.estimate().params["alpha_lag"]), 3)
    -0.286
    """

    kind = "static_panel"
    title = "Static spatial panel"
    weights_arguments = ("lag", "error")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        lag: Any = None,
        error: Any = None,
        time_effects: bool = False,
        process: str = "mess",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        sources = {"lag": lag, "error": error}
        self._bind(
            formula,
            data,
            sources,
            priors,
            None,
            unit=unit,
            time=time,
            time_effects=time_effects,
            process=process,
            missing=missing,
        )

    def estimate(self, *, robust: bool = False, cluster: str | None = None) -> Estimate:
        """Quasi-maximum likelihood of the transformed data. `robust=True` lets variances differ between units.

        `cluster` names the unit column, to allow for serial correlation, or one that groups whole units.
        """
        frame = self.structure.frame
        clusters = None if cluster is None else Clusters.of(frame, cluster, frame.periods - 1)
        covariance = partial(_quasi_likelihood, frame.periods - 1)
        return spatial.estimate_regression(self, self._regression, robust, covariance, clusters)

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {**super().remedies, "serial_correlation": BY_UNIT, "changing_variance": BY_UNIT}

    @cached_property
    def _regression(self) -> SpatialRegression:
        y, transition = deviations(self.engine.layout.y), self.engine.transition

        def repeated(single: Filter | None) -> Filter | None:
            if single is None:
                return None
            if transition.mess:
                return Exponential(_repeated(single.matrix, y.shape[1]))
            return _RepeatedAutoregressive(single, y.shape[1])

        regressors = stacked(deviations(self.engine.layout.regressors))
        lag, error = repeated(transition.lag), repeated(transition.error)
        means = PeriodMeans(*y.shape) if transition.two_way else None
        return SpatialRegression(y.ravel(), regressors, lag, error, means=means)

    def _surface(self, estimate: Estimate) -> Surface:
        return spatial.regression_surface(self._regression, estimate)

    def _table(self, plan: Plan) -> Likelihood:
        from bayes_mex.specifications.dynamic_panel.table import StaticTable

        if plan.robust:
            return super()._table(plan)
        return StaticTable(self.engine, plan.start, self._surface(plan.estimate))

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.specifications.dynamic_panel.direct import PanelDirect

        return PanelDirect(self.engine, plan.start)
