"""A point estimate with its covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.checks.finding import Finding, as_table
from bayes_mex.components.draws import Draws
from bayes_mex.components.marginal import is_proportional
from bayes_mex.errors import BayesMexError, check_choice, check_probability, warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array
from bayes_mex.progress import announced
from bayes_mex.report.summary import Summary
from bayes_mex.results import checking, marginal
from bayes_mex.results.fitted import Fitted, predictions
from bayes_mex.results.missing import summarize_missing
from bayes_mex.results.model import Specification, impacts_of

_STEP = 1e-4  # of the delta method, in standard errors
_DEVIATIONS = 400


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Fitted):
    """What `model.estimate()` returns.

    Attributes
    ----------
    params : Series
        The estimates, by parameter name.
    cov_root : array
        F, with F F' the covariance `cov`.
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

    model: Specification
    params: pd.Series
    cov_root: Array
    loglik: float
    converged: bool
    method: str
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Specification,
        params: Mapping[str, float],
        root: Array,
        *,
        loglik: float,
        method: str,
        converged: bool = True,
        robust: bool = False,
        problems: Sequence[str] = (),
        details: Mapping[str, Any] | None = None,
    ) -> Self:
        """Build the result, and warn of its problems and failed checks. Saved fits hold `details`, as JSON."""
        values, recorded = pd.Series(params, dtype=float), {**(details or {}), "robust": robust}
        result = cls(model, values, root, float(loglik), bool(converged), method, tuple(problems), recorded)
        if converged:
            failed = [finding.message for finding in result._findings() if not finding.passed]
            result = replace(result, notes=(*problems, *failed))
        for note in result.notes:
            warn(note)
        return result

    def _findings(self) -> list[Finding]:
        if self.converged:
            return checking.of_estimate(self.model, self.params, dict(self.std_errors), self.details)
        consequence = "There is no estimate whose assumptions could be checked."
        return [Finding("identification", np.nan, np.nan, False, consequence, " ".join(self.notes))]

    def checks(self) -> pd.DataFrame:
        """The checks of the assumptions that apply to this model, by name.

        The columns are `statistic`, `p_value`, `passed`, and for a failed check its `consequence` and `remedy`.
        A check fails if its test rejects at 0.5% and the breach is large enough to do harm.
        """
        with threads.limited(None):
            return as_table(self._findings())

    def missing_outcomes(self, prob: float = 0.95) -> pd.DataFrame:
        """By id, the mean, sd and interval of each outcome that `missing="integrate"` kept in the model.

        The parameters are held at their estimates, so the posterior's intervals are somewhat wider.
        """
        laws = self.model.missing_laws(Draws.at(self.params))
        return summarize_missing(self.model.structure.frame, laws, 1, prob, "plug-in")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, by parameter name."""
        return pd.DataFrame(
            self.cov_root @ self.cov_root.T, index=self.params.index, columns=self.params.index
        )

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by parameter name."""
        return pd.Series(np.linalg.norm(self.cov_root, axis=1), index=self.params.index)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Derived parameters, and effects that were removed, do not count."""
        return 2 * len(self.model.structure.parameters) - 2 * self.loglik

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Wald intervals, as the columns `lower` and `upper`."""
        return wald(self.params, self.std_errors, prob, t_dof(self.details))[["lower", "upper"]]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, Wald intervals and tests of zero. It prints with the model's description."""
        table = wald(self.params, self.std_errors, prob, t_dof(self.details))
        positive = "sigma", "nu", "theta", "mixing_"
        testable = [not name.startswith(positive) or name in self.model.terms for name in table.index]
        table["z"] = (table["estimate"] / table["std_error"]).where(testable)
        dof = t_dof(self.details)
        tail = scipy.special.ndtr if np.isinf(dof) else partial(scipy.special.stdtr, dof)
        table["p_value"] = 2 * tail(-table["z"].abs())
        facts = self.model.describe() | {"Method": self.method} | self.facts()
        facts["Intervals"] = f"{100 * prob:g}% Wald" + f", from t({dof:.0f})" * ("clusters" in self.details)
        title = f"{self.model.title}: estimate" + ("" if self.converged else " (NOT CONVERGED)")
        terms = self.model.structure.frame.terms
        return Summary.of(table, title, facts, [*terms.design.notes, *self.notes], folded=terms.folded)

    def facts(self) -> dict[str, str]:
        """What the summary says of the estimate, by label."""
        return {"Fit": f"log-likelihood {self.loglik:,.3f}, AIC {self.aic:,.3f}"}

    def impacts(self, prob: float = 0.95) -> pd.DataFrame:
        """Average direct, indirect and total effects of each term, with delta-method intervals."""
        notes = marginal.parts_note(self.model)
        return self.delta_method(lambda draws: impacts_of(self.model, draws), prob, "Impacts", notes)

    @announced("Computing marginal effects")
    def marginal_effects(
        self, per_unit: bool = False, *, variables: str | Sequence[str] | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The effect of each variable of the data through all its terms, with delta-method intervals.

        The arguments and the index are those of `Posterior.marginal_effects`.
        """
        check_choice("per_unit", per_unit, (False, True))
        changes = marginal.changes_of(self.model, variables)
        with threads.limited(None):
            draws, describe = self._around_with_effects(), partial(self._intervals, prob=prob)
            if per_unit:
                table = marginal.by_place(self.model, draws, changes, describe)
            else:
                table = describe(marginal.averages(self.model, draws, changes))
        title = f"{marginal.title(self.model, per_unit)}, with {100 * prob:g}% delta-method intervals"
        return Summary.of(table, title, notes=marginal.notes(self.model, changes))

    def _around_with_effects(self) -> Draws:
        """Where marginal effects need the random effects, these follow the parameters and also vary by themselves."""
        self._point()
        structure, draws = self.model.structure, self._around()
        if is_proportional(structure) or not structure.random or structure.transformation:
            return draws
        near, deviations = self._with_effects(draws), self._effect_deviations(_DEVIATIONS)
        vectors = {
            name: np.vstack([own, own[0] + _STEP * deviations[name]]) for name, own in near.vectors.items()
        }
        frame = draws.frame.iloc[np.r_[: len(draws), np.zeros(_DEVIATIONS, dtype=int)]]
        return Draws(frame, vectors)

    def _point(self) -> Draws:
        if self.params.hasnans:
            raise BayesMexError(f"There is no estimate to work from. {' '.join(self.notes)}")
        return Draws.at(self.params)

    def _with_effects(self, draws: Draws) -> Draws:
        """The draws with the model's effects, at their means or modes given the data."""
        return draws

    def _effect_deviations(self, count: int) -> dict[str, Array]:
        """Draws of how far those effects lie from their modes, for models whose marginal effects depend on them."""
        raise NotImplementedError

    @announced("Computing fitted values")
    def _predictions(self) -> pd.DataFrame:
        with threads.limited(None):
            draw = self._with_effects(self._point())
            return predictions(self.model, draw, lambda: self.model.pointwise(draw))

    def delta_method(
        self, function: Callable[[Draws], pd.DataFrame], prob: float, title: str, notes: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Delta-method intervals for each column of a function of the parameters."""
        table = self._intervals(function(self._around()), prob)
        title = f"{title}, with {100 * prob:g}% delta-method intervals"
        return Summary.of(table, title, notes=notes, folded=self.model.structure.frame.terms.folded)

    def _around(self) -> Draws:
        """The estimate, then a step up along each column of `cov_root`, then a step down."""
        known = np.isfinite(self.cov_root.sum(axis=1))
        shifts = _STEP * np.where(known[:, None], self.cov_root, 0.0).T
        points = self.params.to_numpy() + np.vstack([0 * shifts[:1], shifts, -shifts])
        return Draws(pd.DataFrame(points, columns=self.params.index))

    def _intervals(self, result: pd.DataFrame, prob: float) -> pd.DataFrame:
        """From a function's values `_around` the estimate, and any further ones at deviations of the effects."""
        count = self.cov_root.shape[1]
        centre, above, below, others = np.split(result.to_numpy(), [1, 1 + count, 1 + 2 * count])
        variances = np.square((above - below) / 2).sum(axis=0)
        variances += np.square(others - centre).sum(axis=0) / max(len(others), 1)
        errors = np.sqrt(variances) / _STEP if np.isfinite(self.cov_root.sum(axis=1)).any() else np.nan
        return wald(result.iloc[0], pd.Series(errors, index=result.columns), prob, t_dof(self.details))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


def t_dof(details: Mapping[str, Any]) -> float:
    """Of the t distribution that an estimate's intervals and tests use: one less than any clusters."""
    return float(details.get("clusters", np.inf)) - 1


def quantile(share: float, dof: float = np.inf) -> float:
    return float(scipy.special.ndtri(share) if np.isinf(dof) else scipy.special.stdtrit(dof, share))


def wald(values: pd.Series, errors: pd.Series, prob: float, dof: float = np.inf) -> pd.DataFrame:
    check_probability(prob)
    half = quantile((1 + prob) / 2, dof) * errors
    return pd.DataFrame(
        {"estimate": values, "std_error": errors, "lower": values - half, "upper": values + half}
    )
