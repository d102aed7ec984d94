"""The static panel: a spatial regression of the deviations that remove the unit effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.components.draws import Draws
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.filters import Autoregressive, Exponential, Filter
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.regression_table import RegressionTable, Surface
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.dynamic_panel.base import FixedEffectsPanel
from bayes_mex.specifications.dynamic_panel.layout import deviations, stacked
from bayes_mex.specifications.dynamic_panel.transition import LAG, across

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder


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


def _quasi_likelihood_root(regression: SpatialRegression, phi: Array, periods: int) -> Array:
    """The covariance under non-normal errors (Lee and Yu 2010).

    Deviations of independent errors are only uncorrelated. Skewness then drops out, and kurtosis enters
    through the variance of each unit's sum of squares.
    """
    at, sandwich, copies = regression.profile(phi), Sandwich(regression), periods - 1
    k, variance = len(at.coefficients), at.sigma**2
    meat = np.zeros((k + len(phi) + 1,) * 2)
    meat[:k, :k] = variance * at.projection.gram
    meat[k:-1, k:-1] = -(variance**2) * at.hessian
    meat[-1, -1] = 2 * regression.n * variance**2
    diagonal = np.column_stack([at.sigma_slopes / at.sigma - sandwich._diagonals(phi), np.ones(regression.n)])
    sums = (at.innovations.reshape(-1, copies) ** 2).sum(axis=1)
    meat[k:, k:] += (sums.var() / copies - 2 * variance**2) * (diagonal.T @ diagonal)
    return sandwich._root(at, -np.linalg.inv(at.hessian) / variance, meat)


class StaticPanel(FixedEffectsPanel):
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
        Add an effect for each period.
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

    _kind = "static_panel"
    _title = "Static spatial panel"
    _weights_arguments = ("lag", "error")
    _initial = 0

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
        options = {"unit": unit, "time": time, "time_effects": time_effects, "process": process}
        self._bind(formula, data, {"lag": lag, "error": error}, priors, **options, missing=missing)

    def estimate(self, *, robust: bool = False) -> Estimate:
        """Quasi-maximum likelihood of the transformed data. `robust=True` lets variances differ between units."""
        check_choice("robust", robust, (False, True))
        found = spatial.estimate_regression(self, self._regression, self._spatial_names, robust)
        if robust or not found.converged:
            return found
        phi = found.params[self._spatial_names].to_numpy()
        return replace(found, _root=_quasi_likelihood_root(self._regression, phi, len(self._layout.periods)))

    @cached_property
    def _regression(self) -> SpatialRegression:
        y, transition = deviations(self._layout.y), self._transition

        def repeated(single: Filter | None) -> Filter | None:
            if single is None:
                return None
            if transition.mess:
                return Exponential(_repeated(single.matrix, y.shape[1]))
            return _RepeatedAutoregressive(single, y.shape[1])

        regressors = stacked(deviations(self._layout.regressors))
        return SpatialRegression(y.ravel(), regressors, repeated(transition.lag), repeated(transition.error))

    def _surface(self, estimate: Estimate) -> Surface:
        return spatial.regression_surface(self._regression, self._spatial_names, estimate)

    def _build(self, builder: Builder, estimate: Estimate, table: RegressionTable | None) -> None:
        super()._build(builder, estimate, table)
        self._period_prior(builder)

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        averages = multipliers(self._transition.lag, self._theta(draws)[:, LAG], None)
        return spatial.impact_draws(draws, self._layout.own_terms, [], averages)
