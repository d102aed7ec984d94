"""The social network model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.checks.remedies import RESCALE, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import FixedGroups, Random
from bayes_mex.components.families import Gaussian
from bayes_mex.components.priors import Parameter, coefficient_defaults, scale_default
from bayes_mex.components.process import MatrixExponential, Process, notation
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.frame import Terms, UnitFrame, aligned, given_weights
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import id_column, require_column, row_ids
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.model import read_priors
from bayes_mex.specifications.network import checks, estimator
from bayes_mex.specifications.network.autoregression import GroupAutoregression
from bayes_mex.specifications.network.effects import conditionals
from bayes_mex.specifications.network.engine import NetworkEngine
from bayes_mex.specifications.network.regression import GroupRegression
from bayes_mex.specifications.network.results import NetworkEstimate
from bayes_mex.specifications.network.ties import nominations, within_groups
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood
    from bayes_mex.results.posterior import Posterior

_TOO_NARROW = 1.05  # the understatement of a posterior's sd that is warned of
_PROCESSES: dict[str, type[Process]] = {"mess": MatrixExponential, "sar": GroupAutoregression}
_METHODS = {
    ("transformation", False): "QML after transformation, with a sandwich for skewness and kurtosis",
    ("transformation", True): "robust M-estimate after transformation, for {} heteroskedasticity",
    ("direct", False): "direct M-estimate, with a bias-corrected sandwich for skewness and kurtosis",
    ("direct", True): "direct robust M-estimate, with a bias-corrected sandwich for {} heteroskedasticity",
}


class Network(spatial.RegressionModel):
    """Peer effects in groups (Yang, Doğan and Taşpınar 2025): e^{αW} y = Xβ + WXγ + λ_group + u, e^{τM} u = ε.

    α is `alpha_lag`, the endogenous effect, and τ is `alpha_error`, the correlated one. Negative values
    are positive dependence. With `process="sar"` it is the model of Lee, Liu and Lin (2010), whose filters
    are I − ρW and I − λM, with the parameters `rho_lag` and `rho_error`.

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
        True adds W x for every regressor x, named W_x; a list adds it for those terms. The list may hold
        "Intercept", whose lag is the row sums. Without `lag`, M serves.
    id
        The column that holds the networks' ids. By default, the one that their file names, or the table's index.
    effects
        "fixed" leaves the group effects free. "random" makes them normal with the sd `sigma_<group>`.
    stray
        "drop" leaves out ties across groups and to people outside the table.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "drop" leaves out incomplete rows, and their ties.
    process
        "mess" for matrix exponentials, or "sar" for autoregressions, which take the same estimators. Each ρ
        lies between the reciprocals of its network's least and greatest eigenvalue.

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

    kind = "network"
    title = "network model"
    weights_arguments = ("lag", "error")
    estimate_class = NetworkEstimate
    engine: NetworkEngine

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
        process: str = "mess",
    ) -> None:
        check_choice("process", process, tuple(_PROCESSES))
        check_choice("effects", effects, ("fixed", "random"))
        check_choice("stray", stray, ("error", "drop"))
        table, random, kind = as_table(data), effects == "random", _PROCESSES[process]
        require_column(table, group, "group")
        given = given_weights(lag=lag, error=error)
        id = id_column(table, id, given.values())
        ids = row_ids(table, id, list(given.values()))
        reserved = ["sigma", "beta", f"sigma_{group}", *(f"{kind.prefix}_{role}" for role in given)]
        design = Design(formula, table, ids, missing=missing, structure=[id, group], reserved=reserved)
        if not random:
            design = checks.without_singletons(design, group)
        inside, every_code = {}, pd.factorize(table[group])[0]
        for role, weights in given.items():
            inside[role], notes = within_groups(weights, ids, every_code, stray, role)
            design.notes += notes
        networks = aligned(inside, ids, Listing(table, id), design.kept)
        if contextual is not False and not networks:
            raise BayesMexError("Contextual terms need a network. Pass lag= or error=, or contextual=False.")
        context = next((weights.matrix for weights in networks.values()), None)
        codes, labels = pd.factorize(design.data[group], sort=True)
        terms = Terms.of(design, intercept=random, contextual=contextual, context=context)
        if random:
            terms = terms.without_redundant()
        else:
            terms = terms.without_redundant(Groups(codes).demeaned, f"effects of {group!r}")
        groups = pd.Index(np.asarray(labels), name=group)
        filters = kind.of_roles(networks)
        structure = Structure(
            UnitFrame.of(terms, networks, id=id, ids=ids, groups=groups, codes={group: codes}),
            Gaussian.of(design),
            lag=filters.get("lag"),
            error=filters.get("error"),
            fixed=None if random else FixedGroups(group, groups, f"{group}_id", codes),
            random=[Random(group, groups, f"{group}_id")] if random else [],
            priors=read_priors(priors),
            defaults=_defaults,
        )
        self.engine = NetworkEngine(structure)
        checks.check_sample(self.engine.sample, terms.names, group, groups)
        if not (self.engine.sample.origin_free or self.engine.sample.absorbs_origin):
            design.notes.append(
                "The lag network's rows do not all have one sum, so the model depends on the origin of "
                f"{design.outcome}: adding a constant to it changes {kind.prefix}_lag."
            )
        terms.note_origin()
        arguments = {"group": group, "contextual": contextual, "id": id, "effects": effects, "stray": stray}
        super().__init__(structure, **given, **arguments, missing=missing, process=process)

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
        sample, names, direct = self.engine.sample, self.engine.names, approach == "direct"
        checks.check_estimator(sample, self.structure.frame.labels, direct, robust, groupwise)
        regression = GroupRegression(sample)
        found = estimator.solve(regression, self.engine.peaks(regression), names, direct, robust, groupwise)
        errors = np.linalg.norm(found.root[len(self.terms) :][: len(names)], axis=1)
        problems, details = found.problems, found.details | checks.weak_identification(sample, names, errors)
        method = _METHODS[approach, robust].format("group-wise" if groupwise else "unknown")
        params = dict(zip(self.structure.parameters, found.values, strict=True))
        if sample.random:
            method = "maximum likelihood, with errors from the observed information"
            if found.converged:
                problems += spatial.settle_at_zero(params, self.structure.random[0].scale_name)
        return NetworkEstimate.of(
            self,
            params,
            found.root,
            loglik=found.loglik,
            method=method,
            converged=found.converged,
            robust=robust,
            problems=problems,
            details=details,
        )

    @classmethod
    def read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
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

    @property
    def equation(self) -> str:
        lag, error = self.structure.lag, self.structure.error
        context = f" + {'W' if lag else 'M'} X γ" if self.structure.frame.terms.lagged else ""
        errors = f"u, {notation(error, 'u', 'M')} = ε" if error else "ε"
        return f"{notation(lag, 'y')} = X β{context} + group effect + {errors}"

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        own = {
            "islands": Remedy("List 'Intercept' in contextual=, which gives those who name nobody their own.")
        }
        if self.structure.random:
            fixed = Remedy("Pass robust=True, with effects='fixed'.")
            own |= {"tails": fixed, "unequal_variances": fixed, "skewness": RESCALE, "sandwich": fixed}
        return {**super().remedies, **own}

    def _sample_facts(self) -> dict[str, str]:
        groups, kind = self.engine.sample.groups, "random" if self.structure.random else "fixed"
        sizes = f"{groups.sizes.min():,} to {groups.sizes.max():,} people"
        fact = f"{groups.count:,} by {self.engine.effects.column}, of {sizes}, with {kind} effects"
        return super()._sample_facts() | {"Groups": fact}

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return conditionals(self.engine.sample, self.engine.values(draws))

    def _surface(self, estimate: Estimate) -> Surface:
        return self.engine.surface(estimate.params)

    def _table(self, plan: Plan) -> Likelihood:
        from bayes_mex.specifications.network.likelihood import pooled_table

        return pooled_table(self.engine, plan) if self.structure.random else super()._table(plan)

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.specifications.network.likelihood import NetworkDirect

        return NetworkDirect(self.engine, plan)

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        sampled.add_effects([self.engine.effects], lambda draws: [self.engine.draw_effects(draws, rng)])
        ratio = plan.estimate.details.get("posterior_understatement", 1.0)
        if ratio > _TOO_NARROW and not plan.fixed:
            sampled.problems.append(
                f"The posterior of {examples(self.engine.names)} may be too narrow, by a factor of about "
                f"{ratio:.2f}: it takes the correction for the group effects as known, and with these networks "
                f"that correction depends on {self.engine.names[-1]}. Use fit(robust=True)."
            )

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.network.posterior import NetworkPosterior

        return NetworkPosterior


def _defaults(structure: Structure) -> dict[str, Parameter]:
    frame = structure.frame
    columns = np.column_stack([frame.y, frame.regressors])
    if structure.fixed is not None:
        columns = structure.fixed.within(columns, frame)
    y = columns[:, 0]
    parameters = coefficient_defaults(y, columns[:, 1:], structure.terms)
    parameters |= {process.name: process.default for process in structure.filters}
    parameters["sigma"] = scale_default(y.std())
    for effects in structure.random:  # without an intercept, the effects carry the outcome's level
        spread = y.std() if INTERCEPT in structure.terms else np.sqrt(np.mean(y * y))
        parameters |= effects.defaults(spread, structure.frame)
    return parameters
