"""A point estimate with its covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.errors import check_probability, warn
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary

if TYPE_CHECKING:
    from bayes_mex.specifications.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """What `model.estimate()` returns.

    Attributes
    ----------
    params : Series
        The estimates, by parameter name.
    loglik : float
        The log-likelihood at the estimate, with all constants and Jacobians.
    converged : bool
        False if the search failed or the parameters are not identified. `notes` then says why.
    method : str
        The estimator and its covariance.
    notes : tuple of str
        Everything that was warned about.
    details : dict
        Further figures of the specification.
    """

    model: Model
    params: pd.Series
    _root: Array  # F with F F' = cov
    loglik: float
    converged: bool
    method: str
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def _of(
        cls,
        model: Model,
        params: Mapping[str, float],
        root: Array,
        *,
        loglik: float,
        method: str,
        converged: bool = True,
        problems: Sequence[str] = (),
        details: Mapping[str, Any] | None = None,
    ) -> Self:
        """Build the result and warn of its problems. `details` must be JSON data: saved fits hold it."""
        for problem in problems:
            warn(problem)
        values = pd.Series(params, dtype=float)
        return cls(
            model, values, root, float(loglik), bool(converged), method, tuple(problems), details or {}
        )

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._root @ self._root.T, index=self.params.index, columns=self.params.index)

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.linalg.norm(self._root, axis=1), index=self.params.index)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Derived parameters, and effects that were removed, do not count."""
        return 2 * len(self.model._parameters) - 2 * self.loglik

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Wald intervals, as the columns `lower` and `upper`."""
        return _wald(self.params, self.std_errors, prob)[["lower", "upper"]]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, Wald intervals and tests of zero. It prints with the model's description."""
        table = _wald(self.params, self.std_errors, prob)
        testable = [not name.startswith("sigma") or name in self.model.terms for name in table.index]
        table["z"] = (table["estimate"] / table["std_error"]).where(testable)
        table["p_value"] = 2 * scipy.special.ndtr(-table["z"].abs())
        facts = self.model._describe() | {"Method": self.method} | self._facts()
        facts["Intervals"] = f"{100 * prob:g}% Wald"
        title = f"{self.model._title}: estimate" + ("" if self.converged else " (NOT CONVERGED)")
        return Summary.of(table, title, facts, [*self.model._notes, *self.notes])

    def _facts(self) -> dict[str, str]:
        return {"Fit": f"log-likelihood {self.loglik:,.3f}, AIC {self.aic:,.3f}"}

    def impacts(self, prob: float = 0.95, **options: Any) -> pd.DataFrame:
        """Average direct, indirect and total effects of each regressor, with delta-method intervals."""
        return self._delta(lambda draws: self.model._impacts(draws, **options), prob, "Impacts")

    def _delta(self, function: Callable[[Draws], pd.DataFrame], prob: float, title: str) -> pd.DataFrame:
        """Delta-method intervals for each column of a function of the parameters."""
        step, known = 1e-4, np.isfinite(self._root.sum(axis=1))
        shifts = step * np.where(known[:, None], self._root, 0.0).T
        points = self.params.to_numpy() + np.vstack([0 * shifts[:1], shifts, -shifts])
        result = function(Draws(pd.DataFrame(points, columns=self.params.index)))
        above, below = np.split(result.to_numpy()[1:], 2)
        errors = np.linalg.norm(above - below, axis=0) / (2 * step) if known.any() else np.nan
        table = _wald(result.iloc[0], pd.Series(errors, index=result.columns), prob)
        return Summary.of(table, f"{title}, with {100 * prob:g}% delta-method intervals")

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


def _wald(values: pd.Series, errors: pd.Series, prob: float) -> pd.DataFrame:
    check_probability(prob)
    half = scipy.special.ndtri((1 + prob) / 2) * errors
    return pd.DataFrame(
        {"estimate": values, "std_error": errors, "lower": values - half, "upper": values + half}
    )
