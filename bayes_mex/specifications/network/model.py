"""The social network model."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, coefficient_defaults, scale_default, spatial_default
from bayes_mex.components.spillovers import Channel
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.read.ids import positions
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import align, require_column, row_ids, same_units
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.filters import Exponential
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.regression_table import Axis, RegressionTable, Surface
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.network import checks, estimator
from bayes_mex.specifications.network.effects import Values, conditionals, group_effects, reach
from bayes_mex.specifications.network.regression import GroupRegression, Sample
from bayes_mex.specifications.network.results import NetworkEstimate
from bayes_mex.specifications.network.ties import nominations, within_groups

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.results.posterior import Posterior

_POOLING = "pooling_coordinate"  # the table's axis for σ_λ / σ
_METHODS = {
    ("transformation", False): "QML after transformation, with a sandwich for skewness and kurtosis",
    ("transformation", True): "robust M-estimate after transformation, for {} heteroskedasticity",
    ("direct", False): "direct M-estimate, with a bias-corrected sandwich for skewness and kurtosis",
    ("direct", True): "direct robust M-estimate, with a bias-corrected sandwich for {} heteroskedasticity",
}


class Network(Model):
    """Peer effects in groups (Yang, Doğan and Taşpınar 2025): e^{αW} y = Xβ + WXγ + λ_group + u, e^{τM} u = ε.

    α is `alpha_lag`, the endogenous effect, and τ is `alpha_error`, the correlated one. Negative values
    are positive dependence.

    Parameters
    ----------
    formula
        Such as "grade ~ age + female". Fixed effects absorb the intercept.
    data
        A DataFrame or a file's path, with one row for each person.
    group
        The column of groups. No tie may cross them.
    lag, error
        W and M: the result of `nominations`, or anything that `Weights` accepts. Leave one out to drop its term.
    contextual
        True adds W x for every regressor x, named W_x; a list adds it for those terms. Without `lag`, M serves.
    id
        The column that holds the networks' ids. By default, the table's index.
    effects
        "fixed" leaves the group effects free. "random" makes them normal with the sd `sigma_<group>`.
    stray
        "drop" leaves out ties across groups and to people outside the table.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "drop" leaves out incomplete rows, and their ties.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_mex as bm
    >>> from bayes_mex.studies.designs.network import simulated_schools
    >>> pupils = simulated_schools(np.random.default_rng(1))
    >>> w = bm.nominations(pupils, id="id", friends="friend*").normalized("row")
    >>> model = bm.Network("grade ~ effort + female", pupils, group="school", lag=w, id="id")
    >>> model.estimate(robust=True).params.index.tolist()
    ['effort', 'female', 'W_effort', 'W_female', 'alpha_lag', 'sigma']
    """

    _kind = "network"
    _title = "network model"
    _weights_arguments = ("lag", "error")
    _reads_weights = True  # in `_read_arguments`, which also takes nomination lists
    _estimate_class = NetworkEstimate

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        group: str,
        lag: Any = None,
        error: Any = None,
        contextual: bool | Sequence[str] = True,
        id: str | None = None,
        effects: str = "fixed",
        stray: str = "error",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("effects", effects, ("fixed", "random"))
        check_choice("stray", stray, ("error", "drop"))
        table, random = as_table(data), effects == "random"
        require_column(table, group, "group")
        given = {role: Weights(w) for role, w in (("lag", lag), ("error", error)) if w is not None}
        self._group, self._id, self._ids = group, id, row_ids(table, id, list(given.values()))
        self._names, self._between = [f"alpha_{role}" for role in given], f"sigma_{group}"
        reserved = ["sigma", "beta", self._between, *self._names]
        design = Design(formula, table, self._ids, missing=missing, structure=[id, group], reserved=reserved)
        if not random:
            design = _without_singletons(design, group)
        self._weights, every_code = {}, pd.factorize(table[group])[0]
        for role, weights in given.items():
            inside, notes = within_groups(weights, self._ids, every_code, stray, role)
            self._weights[role] = align(inside, self._ids, design.kept, f"{role} weights")
            design.notes += notes

        self._context = next((w.matrix for w in self._weights.values()), None)
        self._own = [at for at, term in enumerate(design.terms) if random or term != INTERCEPT]
        self._contextual: list[int] = []
        if contextual is not False:
            if self._context is None:
                raise BayesMexError(
                    "Contextual terms need a network. Pass lag= or error=, or contextual=False."
                )
            self._contextual = design.contextual(contextual, self._context)
        self._own_terms = [design.terms[at] for at in self._own]
        self._contextual_terms = [design.terms[at] for at in self._contextual]
        self.terms = self._own_terms + [f"W_{term}" for term in self._contextual_terms]

        codes, labels = pd.factorize(design.data[group], sort=True)
        self._group_ids = pd.Index(np.asarray(labels), name=group)
        filters = {role: Exponential(w.matrix) for role, w in self._weights.items()}
        regressors = self._with_context(design.matrix)
        self._sample = Sample(
            design.y, regressors, Groups(codes), filters.get("lag"), filters.get("error"), random
        )
        checks.check_sample(self._sample, self.terms, group, self._group_ids)
        if not self._sample.origin_free:
            design.notes.append(
                "The lag network's rows do not all have one sum, so the model depends on the origin of "
                f"{design.outcome}: adding a constant to it changes alpha_lag."
            )
        self._peaks: list[estimator.Peak] = []  # found once, and shared by all estimators
        arguments = {"group": group, "contextual": contextual, "id": id, "effects": effects, "stray": stray}
        super().__init__(design, priors, **given, **arguments, missing=missing)

    def estimate(
        self, approach: str = "direct", robust: bool = False, *, groupwise: bool = False
    ) -> NetworkEstimate:
        """One of the paper's four estimators, or maximum likelihood for random effects.

        Parameters
        ----------
        approach
            "direct" takes any networks. "transformation" needs every row to sum to one.
        robust
            Stay consistent under unknown heteroskedasticity.
        groupwise
            With the transformation approach's robust estimator, take variances to differ only between groups.
        """
        check_choice("approach", approach, ("direct", "transformation"))
        check_choice("robust", robust, (False, True))
        check_choice("groupwise", groupwise, (False, True))
        sample, direct = self._sample, approach == "direct"
        checks.check_estimator(sample, self._design.labels, direct, robust, groupwise)
        regression = GroupRegression(sample)
        self._peaks = self._peaks or estimator.find_peaks(regression)
        found = estimator.solve(regression, self._peaks, self._names, direct, robust, groupwise)
        errors = np.linalg.norm(found.root[len(self.terms) :][: len(self._names)], axis=1)
        problems = found.problems + checks.weak_identification(sample, self._names, errors)
        method = _METHODS[approach, robust].format("group-wise" if groupwise else "unknown")
        params = dict(zip(self._parameters, found.values, strict=True))
        if sample.random:
            method = "maximum likelihood, with errors from the observed information"
            if found.converged and params[self._between] < 1e-5 * params["sigma"]:
                params[self._between] = 0.0
                problems.append(
                    f"{self._between} is estimated at zero, the edge of its range, where its Wald interval does "
                    "not hold. fit() gives a valid one."
                )
        return NetworkEstimate._of(
            self,
            params,
            found.root,
            loglik=found.loglik,
            method=method,
            converged=found.converged,
            problems=problems,
            details=found.details,
        )

    @classmethod
    def _read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        """A network is a weights file, or a table with `friends` or `edges` for `nominations`."""
        for role in {"lag", "error"} & set(given):
            entry = given[role]
            if not isinstance(entry, dict) or not {"friends", "edges"} & set(entry):
                given[role] = reader.weights(entry, role)
                continue
            for key in set(entry) - (known := {"friends", "edges", "normalize"}):
                raise BayesMexError(f"{role} has an unknown key {key!r}. {suggestion(key, sorted(known))}")
            edges = reader.table(entry["edges"], f"{role}.edges") if "edges" in entry else None
            shared = {key: given[key] for key in ("id", "group", "stray") if key in given}
            weights = nominations(given["data"], friends=entry.get("friends"), edges=edges, **shared)
            kind = entry.get("normalize", "none")
            given[role] = weights if kind == "none" else weights.normalized(kind)
        return given

    def _with_context(self, own: Array) -> Array:
        if self._context is None:
            return own[:, self._own]
        return np.column_stack([own[:, self._own], self._context @ own[:, self._contextual]])

    @property
    def _equation(self) -> str:
        lag, error = self._sample.lag, self._sample.error
        context = f" + {'W' if lag else 'M'} X γ" if self._contextual else ""
        errors = "u, exp(alpha_error M) u = ε" if error else "ε"
        return f"{'exp(alpha_lag W) y' if lag else 'y'} = X β{context} + group effect + {errors}"

    @property
    def _conditioning(self) -> str:
        if self._sample.random:
            return super()._conditioning
        return f"the other observations, with a flat prior on the effects of {self._group}"

    def _describe(self) -> dict[str, str]:
        groups, kind = self._sample.groups, "random" if self._sample.random else "fixed"
        facts = {
            "Model": self._equation,
            "Formula": self._design.formula.text,
            "Observations": f"{groups.n:,}",
        }
        sizes = f"{groups.sizes.min():,} to {groups.sizes.max():,} people"
        facts["Groups"] = f"{groups.count:,} by {self._group}, of {sizes}, with {kind} effects"
        return facts | {f"{role.title()} weights": str(w) for role, w in self._weights.items()}

    def _default_parameters(self) -> dict[str, Parameter]:
        sample = self._sample
        columns = np.column_stack([sample.y, sample.regressors])
        if not sample.random:
            columns = sample.groups.demeaned(columns)
        y = columns[:, 0]
        parameters = coefficient_defaults(y, columns[:, 1:], self.terms)
        for name, network in zip(self._names, sample.filters, strict=True):
            parameters[name] = spatial_default(network.scale, network.bound)
        parameters["sigma"] = scale_default(y.std())
        if sample.random:  # without an intercept, the effects carry the outcome's level
            spread = y.std() if INTERCEPT in self.terms else np.sqrt(np.mean(y * y))
            parameters[self._between] = scale_default(spread)
        return parameters

    @property
    def _sampler_defaults(self) -> tuple[int, float]:  # type: ignore[override]
        return (300, 0.9) if self._sample.random else (200, 0.8)

    def _axis_values(self, values: Any) -> Any:
        found = {name: values[name] for name in self._names}
        if self._sample.random:
            found[_POOLING] = np.arcsinh(self._sample.pooling_scale * values[self._between] / values["sigma"])
        return found

    def _surface(self, estimate: Estimate) -> Surface:
        sample, regression = self._sample, GroupRegression(self._sample)
        axes = spatial.filter_axes(dict(zip(self._names, sample.filters, strict=True)), estimate)
        anchor = np.array(list(self._axis_values(estimate.params).values()))
        if sample.random:
            error = self._peaks[0].spread[-1] if estimate.converged else math.inf
            reach = min(10 * error, 3.0)
            high = anchor[-1] + reach
            low = max(anchor[-1] - 2 * reach, -0.07 * high)  # past zero, so that no draw is at the edge
            axes.insert(0, Axis(_POOLING, (low + high) / 2, (high - low) / 2, limit=25.0))
        return Surface(
            axes, regression.slices(anchor, self._peaks[0].trace), regression.basis, regression.dof
        )

    def _build(self, builder: Builder, estimate: Estimate, table: RegressionTable | None) -> None:
        if not self._sample.random:
            return super()._build(builder, estimate, table)
        import pymc as pm

        from bayes_mex.backend.ops.kernel import constant

        assert table is not None
        sigma, between = builder.parameter("sigma"), builder.parameter(self._between)
        pm.Deterministic(_POOLING, pm.math.arcsinh(constant(self._sample.pooling_scale) * between / sigma))
        builder.hidden.add(_POOLING)
        builder.regression(table, self.terms, builder.point(table), sigma)
        return None

    def _values(self, draws: Draws) -> Values:
        ratio = draws[self._between] / draws["sigma"] if self._sample.random else None
        return Values(draws.matrix(self._names), draws.matrix(self.terms), draws["sigma"], ratio)

    def _complete(
        self, posterior: Any, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[Any, list[str]]:
        mean, sd = group_effects(self._sample, self._values(Draws.from_posterior(posterior)))
        effects = (mean + sd * rng.standard_normal(mean.shape)).reshape(*posterior["sigma"].shape, -1)
        dimension = f"{self._group}_id"
        posterior = posterior.assign({f"effect_{self._group}": (("chain", "draw", dimension), effects)})
        problems, ratio = [], estimate.details.get("sandwich_over_curvature", 1.0)
        if ratio > 1.2 and np.ptp(posterior["alpha_lag"].to_numpy()) > 0:
            problems.append(
                f"The posterior of {examples(self._names)} may be too narrow: the estimate's standard errors are "
                f"up to {ratio:.1f} times those of the likelihood's curvature, as can happen with small groups "
                "and weakly identified networks. Use fit(robust=True)."
            )
        return posterior.assign_coords({dimension: np.asarray(self._group_ids)}), problems

    def _posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.network.posterior import NetworkPosterior

        return NetworkPosterior

    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return conditionals(self._sample, self._values(draws))

    def _innovations(self, draws: Draws) -> Array:
        sample, effects = self._sample, draws.vectors.get(f"effect_{self._group}")
        effects = group_effects(sample, self._values(draws))[0] if effects is None else effects
        y = np.repeat(sample.y[:, None], len(draws), axis=1)
        u = sample.lag.apply(draws["alpha_lag"], y) if sample.lag else y
        u -= sample.regressors @ draws.matrix(self.terms).T + effects.T[sample.groups.codes]
        return ((sample.error.apply(draws["alpha_error"], u) if sample.error else u) / draws["sigma"]).T

    @property
    def _spillover_channel(self) -> Channel | None:
        lag = self._sample.lag
        return Channel(lag, self._own_terms, self._context, self._contextual_terms) if lag else None

    def _alpha(self, draws: Draws) -> Array:
        return draws["alpha_lag"] if self._sample.lag else np.zeros(len(draws))

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        averages = multipliers(self._sample.lag, self._alpha(draws), self._context)
        return spatial.impact_draws(draws, self._own_terms, self._contextual_terms, averages)

    def _influence(self, draws: Draws, term: str | None) -> Callable[[slice], Array]:
        """A function from a run of people to their influence, draws by people."""
        weights = np.tile([1.0, 0.0], (len(draws), 1))
        if term is not None:
            known = [name for name in self._own_terms if name != INTERCEPT]
            if term not in known:
                raise BayesMexError(f"{term!r} is not a regressor of the formula. {suggestion(term, known)}")
            weights[:, 0] = draws[term]
            weights[:, 1] = draws[f"W_{term}"] if term in self._contextual_terms else 0.0
        table = reach(self._sample, self._alpha(draws))
        basis = table.basis(self._alpha(draws)[:, None])
        own, contextual = basis * weights[:, :1], basis * weights[:, 1:]
        return lambda people: own @ table.flat[:, people, 0] + contextual @ table.flat[:, people, 1]

    def _drawn_effects(self, draws: Draws, rng: np.random.Generator, noise: bool) -> Array:
        """The posterior's effects. Without them, fresh random effects, or the fixed ones that fit the data."""
        if (name := f"effect_{self._group}") in draws.vectors:
            return draws.vectors[name]
        if not self._sample.random:
            return group_effects(self._sample, self._values(draws))[0]
        return noise * draws[self._between][:, None] * rng.standard_normal((len(draws), len(self._group_ids)))

    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        design, sample, regressors = self._design, self._sample, self._sample.regressors
        rows = np.arange(len(regressors))
        if data is not None:
            rows = same_units(data, self._id, design.labels, self._ids)
            regressors = self._with_context(design.changed(data.iloc[rows], design.labels))
            if self._group in data.columns:
                codes = positions(pd.Index(np.asarray(data[self._group].iloc[rows])), self._group_ids)
                if len(moved := design.labels[codes != sample.groups.codes]):
                    raise BayesMexError(
                        f"The new data move {examples(moved)} to another {self._group}, but the networks stay "
                        "as they are. Change only the regressors."
                    )
        effects = self._drawn_effects(draws, rng, noise)
        order, outcomes = np.argsort(rows), np.empty((len(draws), len(rows)))
        for part in chunks(len(draws), len(rows), 500_000):
            some = draws.take(part)
            y = regressors @ some.matrix(self.terms).T + effects[part].T[sample.groups.codes]
            if noise:
                errors = rng.standard_normal(y.shape) * some["sigma"]
                y += sample.error.solve(some["alpha_error"], errors) if sample.error else errors
            outcomes[part] = (sample.lag.solve(some["alpha_lag"], y) if sample.lag else y)[order].T
        return outcomes, design.labels[order]


def _without_singletons(design: Design, group: str) -> Design:
    """Leave out those who are alone in their group: a fixed effect fits them exactly."""
    alone = ~design.data[group].duplicated(keep=False).to_numpy()
    if not alone.any():
        return design
    if alone.all():
        raise BayesMexError(
            f"{group!r} makes only groups of one, which fixed effects fit exactly. Check the column."
        )
    note = (
        f"{alone.sum():,} groups of one person carry no information under fixed effects, and were dropped: "
        f"{examples(design.data[group][alone])}."
    )
    warn(note)
    rest = copy.copy(design)
    rest.kept, rest.notes = design.kept.copy(), [*design.notes, note]
    rest.kept[design.kept] = ~alone
    rest.data, rest.labels = design.data[~alone], design.labels[~alone]
    rest.y, rest.matrix = design.y[~alone], design.matrix[~alone]
    return rest
