"""The dynamic panel's estimate, with long-run impacts, impulse responses and the other process's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.checks.modes import rival_details
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.numerics.probing import other_signs
from bayes_mex.numerics.regression_table import coefficient_volume
from bayes_mex.progress import announced
from bayes_mex.results import marginal
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.model import Specification
from bayes_mex.specifications.dynamic_panel.covariance import differences, root_of
from bayes_mex.specifications.dynamic_panel.effects import PanelEstimate
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine
from bayes_mex.specifications.dynamic_panel.estimator import Point
from bayes_mex.specifications.dynamic_panel.horizons import HORIZONS, Horizons, short_run_only
from bayes_mex.specifications.dynamic_panel.robust import Reweighted, robust_root

COVARIANCES = {"opmd": "OPMD sandwich", "hessian": "Hessian-only", "outer": "outer-product-only"}
_METHODS = {"m": "M-estimate", "cqml": "Conditional QML (biased in short panels)"}


class DynamicEstimate(PanelEstimate):
    """What `DynamicPanel.estimate()` returns. If the score has no root, `params` is all NaN.

    `details` holds `roots` (each root found, the reported one first), and `trace_error` and
    `covariance_error`: what approximate traces may do to the estimates, in standard errors, and to the
    standard errors, as a share. Both are zero where traces are exact.
    """

    @property
    def _engine(self) -> DynamicEngine:
        return self.model.engine

    @property
    def spectral_radius(self) -> float:
        """The largest modulus of the transition matrix's eigenvalues. Below one, the process is stationary."""
        return float(self._engine.radius(self._point())[0])

    def facts(self) -> dict[str, str]:
        if self.params.hasnans:
            return {}
        radius = self.spectral_radius
        facts = super().facts()
        facts["Dynamics"] = (
            f"{'stationary' if radius < 1 else 'NOT stationary'}, spectral radius {radius:.3f}"
        )
        if self.details["trace_error"] or self.details["covariance_error"]:
            facts["Traces"] = (
                f"approximate, which may move estimates by {self.details['trace_error']:.1g} standard errors "
                f"and those errors by {self.details['covariance_error']:.2%}"
            )
        return facts

    def impacts(self, prob: float = 0.95, horizon: str = "both") -> pd.DataFrame:
        """Average direct, indirect and total effects, with delta-method intervals.

        `horizon` is "short", "long", or "both", which names the second kind `long_run_direct` and so on. An
        estimate that is not stationary has no long run.
        """
        self._point()
        return self._with_long_run(
            super().impacts(prob), self._engine.long_run_impacts, "impacts", horizon, prob
        )

    @announced("Computing marginal effects")
    def marginal_effects(
        self,
        per_unit: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        prob: float = 0.95,
        horizon: str = "both",
    ) -> pd.DataFrame:
        """As for other models, with the `horizon` of `impacts`. Each unit's effects are those in the same period."""
        short = super().marginal_effects(per_unit, variables=variables, prob=prob)
        if per_unit:
            return short_run_only(short, horizon)
        long_run = partial(self._engine.long_run_effects, changes=marginal.changes_of(self.model, variables))
        name = f"marginal effects on {marginal.scale_of(self.model)}"
        return self._with_long_run(short, long_run, name, horizon, prob)

    def _with_long_run(
        self,
        short: pd.DataFrame,
        long_run: Callable[[Draws], pd.DataFrame],
        name: str,
        horizon: str,
        prob: float,
    ) -> pd.DataFrame:
        check_choice("horizon", horizon, HORIZONS)
        folded = self.model.structure.frame.terms.folded
        horizons = Horizons(short, name, f"{100 * prob:g}% delta-method intervals", folded)
        if horizon == "short":
            return horizons.short_run()
        if (radius := self.spectral_radius) >= 1:
            return horizons.withheld(
                f"the estimate is not stationary (spectral radius {radius:.3f})", horizon, {}
            )
        facts = {"Spectral radius": f"{radius:.3f}"}
        return horizons.with_long_run(self.delta_method(long_run, prob, ""), horizon, facts, [])

    def responses(self, horizon: int = 10, prob: float = 0.95, *, cumulative: bool = False) -> pd.DataFrame:
        """Impulse responses, indexed by (term, effect, horizon), with delta-method intervals.

        The regressor rises by one for a single period, or with `cumulative=True` for good.
        """
        self._point()
        return self.delta_method(
            lambda draws: self._engine.responses(draws, horizon, cumulative), prob, "Responses"
        )

    def equivalent(self, prob: float = 0.95) -> pd.DataFrame:
        """The other process's coefficients with the same average total impacts (Yang 2022, section 2.2)."""
        self._point()
        return self.delta_method(self._engine.equivalent, prob, "Equivalent coefficients")


def _covariance(
    engine: DynamicEngine, at: Point, method: str, kind: str, reweighted: Reweighted | None
) -> tuple[Array, dict[str, float]]:
    """The root for (β, free θ, σ), and the errors that approximate traces leave."""
    likelihood, transition, k = engine.likelihood, engine.transition, len(engine.structure.terms)
    information, errors = at.information.copy(), {"trace_error": 0.0, "covariance_error": 0.0}
    if method == "m":
        information[k:-1, k:-1] -= likelihood.adjustment_terms(engine.adjustment, at.theta)[2]
    if reweighted is not None:
        information[k:-1, k:-1] -= reweighted.slope

    def root(signs: Array | None) -> Array:
        terms = None if kind == "hessian" else differences(likelihood, at, signs)
        if terms is not None and reweighted is not None:
            terms.own[:, k:-1] += reweighted.terms
        return root_of(kind, information, terms)

    found = root(None)
    sizes = np.linalg.norm(found, axis=1)
    if kind != "hessian" and transition.filters and not transition.small and not transition.probes.exact:
        other = np.linalg.norm(root(other_signs(transition.n)), axis=1)
        errors["covariance_error"] = float(np.abs(other / sizes - 1).max())
    if method == "m":
        gap = np.zeros(len(information))
        gap[k:-1] = np.pad(engine.adjustment.gradient_error(at.theta), (0, 1))[transition.free]
        errors["trace_error"] = float(np.abs(np.linalg.solve(information, gap) / sizes).max())
    found[:k] = likelihood.basis @ found[:k]
    return found, errors


def _with_volume(engine: DynamicEngine, end: Maximum) -> Maximum:
    """With its point in the reported parameters."""
    k, at = len(engine.structure.terms), engine.likelihood.at(engine.transition.whole(end.point))
    point = np.array(list(engine.named(end.point).values()))
    return replace(end, point=point, volume=coefficient_volume(at.information[:k, :k], 1.0))


def estimate_panel(model: Specification, method: str, kind: str, robust: bool) -> Estimate:
    engine: DynamicEngine = model.engine
    likelihood, k = engine.likelihood, len(model.terms)
    best = likelihood.maxima[0]
    at = likelihood.at(engine.transition.whole(best.point))
    if at.sigma <= 1e-11 * np.abs(likelihood.y).max():
        raise BayesMexError(
            "The regressors and the lagged outcome explain the outcome exactly, so there is no error to model. "
            "Remove the terms that the outcome was computed from."
        )
    ends = (
        engine.roots
        if method == "m"
        else [end for end in likelihood.maxima if best.converged and end.converged]
    )
    reweighted, problems = None, []
    if robust and method == "m" and ends and engine.transition.filters:
        reweighted = robust_root(engine, likelihood.at(engine.transition.whole(ends[0].point)))
        if reweighted is None:
            problems.append(
                "The equations for unequal variances have no root, so this is the usual M-estimate. It is biased if "
                "the units' variances differ with their places in the network."
            )
        else:
            ends = [replace(ends[0], point=reweighted.point.theta[engine.transition.free]), *ends[1:]]
    details: dict[str, Any] = {"estimator": method, "roots": [engine.named(end.point) for end in ends]}
    names = [*model.terms, *engine.names, "sigma"]
    values, root = np.full(len(names), np.nan), np.full((len(names),) * 2, np.nan)
    if not best.converged:
        problems.append(
            f"There is no estimate: the conditional likelihood has no clear maximum in {', '.join(engine.names)}, "
            "which these data and weights do not identify. Drop a term or use other weights."
        )
    elif not ends:
        problems.append(
            "The adjusted score has no root, so there is no M-estimate. That is common in short, persistent "
            "panels with weak regressors. fit() gives a posterior under a stationarity prior."
        )
    else:
        at = likelihood.at(engine.transition.whole(ends[0].point))
        values = np.r_[likelihood.basis @ at.coefficients, list(details["roots"][0].values()), at.sigma]
        likelihood.release()
        root, errors = _covariance(engine, at, method, kind, reweighted)
        details |= errors
        if not np.isfinite(root).all():
            problems.append(
                f"{engine.transition.n} units are too few for an outer product over {len(names)} parameters, so "
                "there are no standard errors. Use covariance='hessian', or fewer terms."
            )
        if errors["trace_error"] > 0.1 or errors["covariance_error"] > 0.02:
            problems.append(
                f"The traces of this large network are approximate. That may move the estimates by "
                f"{errors['trace_error']:.2g} standard errors, and those errors by {errors['covariance_error']:.1%}."
            )
        details |= rival_details(
            [_with_volume(engine, end) for end in ends] if ends[1:] else ends, engine.names
        )
    if engine.transition.mess:  # tau, and then persistence
        rows = np.r_[: k + 1, k : len(names)]
        names[k : k + 1], values, root = ["tau", "persistence"], values[rows], root[rows]
        values[k : k + 2] += engine.offset - np.array([1.0, 0.0])
    return DynamicEstimate.of(
        model,
        dict(zip(names, values, strict=True)),
        root,
        loglik=at.loglik if ends else np.nan,
        method=f"{_METHODS[method]}{' for unequal variances' * bool(reweighted)}, with {COVARIANCES[kind]} errors",
        converged=bool(ends),
        robust=robust,
        problems=problems,
        details=details,
    )
