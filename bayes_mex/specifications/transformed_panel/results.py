"""The estimate, with its profile likelihood and its tests of functional form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special

from bayes_mex.checks.modes import rival_details
from bayes_mex.components import probing_errors
from bayes_mex.components.draws import Draws
from bayes_mex.components.outcomes import Outcomes
from bayes_mex.errors import BayesMexError, check_probability, examples, suggestion, warn
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.model import Specification
from bayes_mex.specifications.transformed_panel.bootstrap import bootstrap
from bayes_mex.specifications.transformed_panel.engine import TransformedEngine


class TransformedEstimate(Estimate):
    """What `TransformedPanel.estimate()` returns.

    `details["at_zero"]` lists the parameters that lie at zero, and after a bootstrap
    `details["outside_share"]` is the share of its cells that left the transformation's range.
    """

    @property
    def _engine(self) -> TransformedEngine:
        return self.model.engine

    def facts(self) -> dict[str, str]:
        few = [
            f"{level.scale_name} rests on {level.size}"
            for level in self.model.structure.random
            if level.size < 10
        ]
        caution = f"{' and '.join(few)} effects, too few for a Wald interval: use the posterior's"
        return super().facts() | ({"Caution": caution} if few else {})

    def _with_effects(self, draws: Draws) -> Draws:
        names = [level.name for level in self.model.structure.random]
        return Draws(draws.frame, dict(zip(names, self._engine.draw_effects(draws, None), strict=True)))

    def elasticities(self, prob: float = 0.95) -> pd.DataFrame:
        """The average of d log y / d log x for each continuous column x, with delta-method intervals."""
        return self.delta_method(self._engine.elasticities, prob, "Average elasticities")

    def profile(self, values: Any, name: str = "lambda") -> pd.Series:
        """The log-likelihood at each of these values of one λ, maximised over everything else."""
        index, bound = self._index(name), self._engine.columns.bound
        grid = np.atleast_1d(np.asarray(values, dtype=float))
        if grid.ndim > 1 or not (np.abs(grid) < bound).all():
            raise BayesMexError(f"profile needs a list of values between {-bound:.3g} and {bound:.3g}.")
        return pd.Series([self._held({index: v}) for v in grid], pd.Index(grid, name=name), name="loglik")

    def profile_interval(self, prob: float = 0.95, name: str = "lambda") -> tuple[float, float]:
        """The values of one λ that a likelihood-ratio test does not reject. An open end is infinite."""
        check_probability(prob)
        index, columns = self._index(name, tested=True), self._engine.columns
        level = self.loglik - self._inflation([name]) * scipy.special.chdtri(1, 1 - prob) / 2
        centre, error, ends = self.params[name], self.std_errors[name], []
        for limit in (0.0 if columns.even[index] else -columns.bound, columns.bound):
            inner, step = centre, math.copysign(2.5 * error if error > 0 else 0.1, limit - centre)
            while inner != limit:
                outer = min(inner + step, limit, key=lambda end: abs(end - inner))
                if self._held({index: outer}) < level:
                    gap = lambda value: self._held({index: value}) - level  # noqa: E731
                    ends.append(scipy.optimize.brentq(gap, inner, outer, xtol=1e-6 * abs(step)))
                    break
                inner, step = outer, 2 * step
            else:
                ends.append(limit and math.copysign(math.inf, limit))
        return float(ends[0]), float(ends[1])

    def form_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests that every estimated λ is 0 ("log") or 1 ("linear").

        After a bootstrap the statistic is divided by the mean ratio of the robust to the plain variance
        of λ (Rao and Scott 1981). The dual-power family has no linear member. The log form of a λ that serves
        only this family lies on the boundary, so the statistic is referred to a mixture of chi-squared laws.
        """
        names, columns = self._engine.power_names, self._engine.columns
        self._index(names[0] if names else "lambda", tested=True)
        rows, df, inflation = {}, len(names), self._inflation(names)
        bounded = int(columns.even.sum())
        for form, value in {"log": 0.0, "linear": 1.0}.items():
            if value and any(columns.family(at).even for at in columns.free):
                continue
            loglik = self._held(dict.fromkeys(range(df), value))
            statistic = max(2 * (self.loglik - loglik), 0.0) / inflation
            p_value = scipy.special.chdtrc(df, statistic)
            if bounded and statistic > 1e-8:
                orders = np.arange(max(df - bounded, 1), df + 1)
                shares = scipy.special.binom(bounded, df - orders) / 2**bounded
                p_value = shares @ scipy.special.chdtrc(orders, statistic)
            rows[form] = {"loglik": loglik, "statistic": statistic, "df": df, "p_value": float(p_value)}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("form")
        notes = [f"Divided by {inflation:.3g} for non-normal errors."] if inflation != 1 else []
        return Summary.of(table, f"Likelihood-ratio tests of {examples(names)}", notes=notes)

    def _index(self, name: str, tested: bool = False) -> int:
        names = self._engine.power_names
        if name not in names:
            remedy = suggestion(name, names) if names else "Leave out power= to estimate it."
            raise BayesMexError(f"{name!r} is not an estimated transformation parameter. {remedy}")
        if tested and not self.converged:
            raise BayesMexError(
                "The estimate did not converge, so it has no tests. Look at profile() instead."
            )
        return names.index(name)

    def _held(self, held: Mapping[int, float]) -> float:
        try:
            found = self._engine.likelihood.maximum(held, self._engine.solution)
        except np.linalg.LinAlgError:
            found = None
        if found is None or not found.converged:
            warn(f"The likelihood has no clear maximum with lambda held at {examples(set(held.values()))}.")
        return math.nan if found is None else found.loglik

    def _inflation(self, names: list[str]) -> float:
        """The mean eigenvalue of the robust covariance of some λs over the plain one."""
        names = [name for name in names if self.std_errors[name] > 0]
        if "outside_share" not in self.details or not names:
            return 1.0
        plain = self._engine.solution.root()[
            [len(self.model.terms) + 1 + self._index(name) for name in names]
        ]
        return float(np.trace(np.linalg.solve(plain @ plain.T, self.cov.loc[names, names]))) / len(names)


def estimate(
    model: Specification, robust: bool, resamples: int, rescale: bool, seed: int
) -> TransformedEstimate:
    engine: TransformedEngine = model.engine
    likelihood, solution, names = engine.likelihood, engine.solution, list(model.structure.parameters)
    _, sigma, powers, _ = likelihood.split(solution.values)
    if sigma < (3e-7 if solution.converged else 1e-5):
        raise BayesMexError(
            "The regressors and the effects explain the outcome exactly, so there is no error to model. Remove the "
            "terms that the outcome was computed from."
        )
    values, k = likelihood.reported(solution.values, natural=True), likelihood.k
    searched = [*engine.power_names, *engine.sigma_names[:-1], *engine.spatial_names]
    at_zero = [name for name, free in zip(searched, solution.free[k + 1 :], strict=True) if not free]
    problems, details = [_boundary(engine, name) for name in at_zero], dict[str, Any](at_zero=at_zero)
    method, root = "QML, with errors from the Hessian", np.full((len(names), len(names)), np.nan)
    if not solution.converged:
        problems.append(
            f"The estimate did not converge: the likelihood has no clear maximum in {examples(searched, 10)}. Do not "
            "report it. Fix lambda with power=, or drop a term or an effect."
        )
    else:
        root = solution.root()
        problems += _truncation(engine)
        if robust:
            method = f"QML, with errors from {resamples:,} resamples of the error components"
            found = bootstrap(likelihood, solution.values, resamples, rescale, np.random.default_rng(seed))
            scores = (found.scores - found.scores.mean(axis=0)) @ root / math.sqrt(resamples - 1)
            root, details["outside_share"] = root @ np.linalg.qr(scores).R.T, found.outside
            if found.outside:
                problems.append(
                    f"{100 * found.outside:.2g}% of the bootstrap's cells left the range of the "
                    f"{likelihood.columns.transform.title} transformation and were drawn again, which makes "
                    "its intervals somewhat short. transform='dualpower' has no such gap."
                )
            if found.retained < 0.8:
                problems.append(
                    f"In so short a panel the resampled errors have only {found.retained:.0%} of the estimated "
                    "variance, so the bootstrap's standard errors are too small. Pass rescale=True."
                )
        root = likelihood.reported_slopes(solution.values, natural=True) @ root
        root[[names.index(name) for name in at_zero]] = np.nan
    params, rows, c = (
        dict(zip(names, values, strict=True)),
        dict(zip(names, root, strict=True)),
        engine.components,
    )
    errors, doubts = probing_errors.of_estimate(c.levels[0], c.first_factors, params, rows, per_sigma=True)
    details |= errors | rival_details(solution.ends, engine.power_names)
    problems += doubts
    scaling = likelihood.columns.scaling(powers)
    if (np.abs(scaling.centre) > 1e11 * sigma * scaling.scale)[list(likelihood.columns.logs)].any():
        problems.append(
            "At this lambda a transformed variable is constant to 11 digits, so the intercept, the posterior and "
            "predictions lose accuracy. Change its units so that its values are near 1."
        )
    return TransformedEstimate.of(
        model,
        params,
        root,
        loglik=solution.loglik,
        method=method,
        converged=solution.converged,
        robust=robust,
        problems=problems,
        details=details,
    )


def _truncation(engine: TransformedEngine) -> list[str]:
    """A warning if the range of h cuts off enough of the errors' law to bias λ against its standard error."""
    columns, components = engine.columns, engine.components
    if columns.k not in columns.free:
        return []
    beta, sigma, powers, point = engine.likelihood.split(engine.solution.values)
    table = columns.at(powers)
    fitted, scaling = beta @ table[:-1, :-2], columns.scaling(powers, table[:, -2])
    effects = components.at(point).effects(components.sums(table[-1:, :-2] - fitted))
    mean = scaling.centre[-1] + scaling.scale[-1] * (fitted + (components.dummies @ effects).T)
    lost = Outcomes(
        columns.transform, columns.power(columns.k, powers[None]), mean, sigma * scaling.scale[-1]
    ).lost
    # In the design transformed_range, whose λ is biased by half a standard error, 9 samples in 10 exceed this.
    if lost < 0.002 * math.sqrt(columns.n):
        return []
    return [
        f"The fitted model puts {100 * lost / columns.n:.2g}% of its probability outside the range of the "
        f"{columns.transform.title} transformation. The likelihood ignores that, which biases lambda. Compare "
        "with transform='dualpower', which has no such gap."
    ]


def _boundary(engine: TransformedEngine, name: str) -> str:
    if name in engine.spatial_names:
        return f"{name} is not identified without variance in the unit effects, and is reported as 0."
    if name in engine.power_names:
        return (
            f"{name} is estimated at zero, the log form, and has no standard error. Use profile_interval()."
        )
    return (
        f"{name} is estimated at zero, so it has no standard error or Wald interval. The data show no such "
        "effects: drop them with effects=, or use fit() for an interval."
    )
