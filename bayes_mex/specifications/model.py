"""The verbs that every specification has, and the hooks through which it supplies them."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.checks.remedies import Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Prior, as_prior
from bayes_mex.components.structure import Structure
from bayes_mex.data.frame import Frame
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.slips import notice_lagged_outcome
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples, suggestion
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array
from bayes_mex.progress import Progress, announced
from bayes_mex.report.console import printable
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.results.model import rebuilt
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood, RobustLaw
    from bayes_mex.backend.sampler import Settings
    from bayes_mex.results.evidence import Evidence
    from bayes_mex.results.posterior import Posterior
    from bayes_mex.results.run import Run


def read_priors(priors: Mapping[str, Any] | None) -> dict[str, Prior]:
    """A constructor's argument `priors`."""
    if not isinstance(priors or {}, Mapping):
        raise BayesMexError("priors must be a dict such as {'sigma': 'HalfNormal(1)'}.")
    return {name: as_prior(prior, name) for name, prior in (priors or {}).items()}


def _notice_lagged_outcome(structure: Structure) -> None:
    frame = structure.frame
    own, shape = dict(enumerate(frame.terms.own_names)), (frame.units, frame.periods)
    matrices = [] if structure.transformation else [weights.matrix for weights in frame.weights.values()]
    regressors = frame.regressors.reshape(*shape, len(structure.terms))
    remedy = "Remove it, and give its weights as lag= of a model with a spatial lag."
    notice_lagged_outcome(frame.design, frame.y.reshape(shape), regressors, own, matrices, remedy)


def _is_adjusted(robust: bool, options: Mapping[str, Any]) -> bool:
    """Whether a posterior takes its spread from the estimate's sandwich."""
    return bool(robust) or options.get("cluster") is not None


class Model(ABC):
    """A specification bound to its data. A model never changes: its methods return results."""

    kind: ClassVar[str]  # its name in TOML specifications and saved fits
    title: ClassVar[str]
    weights_arguments: ClassVar[tuple[str, ...]] = ()  # the constructor's arguments that take weights
    has_impacts: ClassVar[bool] = True
    estimate_class: ClassVar[type[Estimate]] = Estimate

    engine: Any = None  # a paper's own mathematics, for its results

    def __init_subclass__(cls) -> None:
        for name, message in (("__init__", "Building the model"), ("estimate", "Estimating")):
            if name in vars(cls):
                # One BLAS thread makes the rounding the same on any number of cores.
                setattr(cls, name, threads.limited(None)(announced(message)(vars(cls)[name])))

    def __init__(self, structure: Structure, **arguments: Any) -> None:
        """Call last in a constructor, with its other arguments as plain data, tables and `Weights`.

        A saved fit rebuilds the model by passing them to the constructor again.
        """
        self.structure, self.terms, design = structure, structure.terms, structure.frame.design
        self.conventions = conventions.current()
        _notice_lagged_outcome(structure)
        self.arguments = {"formula": design.formula.text, "data": design.source, **arguments}
        self.arguments["priors"] = {name: format(prior, "") for name, prior in structure.priors.items()}
        for name, prior in structure.priors.items():
            if (parameter := structure.parameters.get(name)) is None:
                raise BayesMexError(
                    f"priors names {name!r}, not a parameter. {suggestion(name, structure.parameters)}"
                )
            low, high = parameter.support
            if not low < high:
                raise BayesMexError(
                    f"The prior {prior} of {name!r} lies outside its range {parameter.domain}. Move it."
                )

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter, defaults included."""
        parameters = self.structure.parameters
        return {name: f"{p.prior:.4g}" + " standardised" * p.standardized for name, p in parameters.items()}

    def to_pymc(
        self, *, robust: bool = False, hyper: str = "sample", likelihood: str = "direct", **options: Any
    ) -> Any:
        """The model as a `pm.Model`, with the posterior that `fit` gives for the same arguments.

        Its free variables are `beta`, over the dimension `term`, each other parameter and the random
        effects. The observed variable is `y`, and its log-density is the joint one of all outcomes.

        `likelihood="table"` gives instead the faster graph that `fit` samples, which has no `y`. So does
        `robust=True`, because a robust posterior implies no law of the outcome.
        """
        from bayes_mex.backend.likelihood import Graph

        check_choice("likelihood", likelihood, ("direct", "table"))
        plan = self._plan(robust, hyper, options)
        if likelihood == "direct" and not plan.robust:
            return self._direct(plan).plain()
        return Graph.of(self.structure, self._table(plan) or self._direct(plan)).builder.model

    def fit(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        robust: bool = False,
        hyper: str = "sample",
        progress: bool = True,
        *,
        tune: int | None = None,
        target_accept: float | None = None,
        extend: Callable[[Any], object] | None = None,
        likelihood: str = "table",
        cores: int | None = None,
        **options: Any,
    ) -> Posterior:
        """Estimate, seed NUTS with the estimate, and sample the posterior.

        Parameters
        ----------
        draws, chains
            Draws kept in each chain, and the number of chains.
        seed
            The same seed gives the same draws.
        robust
            Centre on the robust estimate, with its sandwich's spread (Müller 2013).
        hyper
            "fixed" holds the non-linear parameters and the variances at their estimates.
        progress
            Report each step on standard error, and later any slow work on the fit.
        tune, target_accept
            NUTS's tuning steps in each chain and its acceptance rate. Raise them against divergences.
        extend
            A function that receives the `pm.Model`, inside its context, and adds to it.
        likelihood
            "table" costs the same for each gradient at any n. "direct" samples the model of `to_pymc()`, at
            a cost that grows with the data. A model that has no table is always sampled directly.
        cores
            The most threads at work, also in the fit's LOO and report. By default all of this process's
            cores, or as many as OMP_NUM_THREADS says. The draws do not depend on it.
        options
            Passed to `estimate`. With `cluster=`, the posterior has the clustered spread.
        """
        check_choice("likelihood", likelihood, ("table", "direct"))
        if _is_adjusted(robust, options) and likelihood == "direct":
            raise BayesMexError(
                "robust=True and cluster= replace the likelihood by the estimate's normal law, which has no "
                "direct form. Leave out likelihood=."
            )
        settings = self._settings(draws, chains, tune, target_accept)
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        check_count("seed", seed, 0)
        if "seed" in inspect.signature(self.estimate).parameters:
            options["seed"] = seed

        from bayes_mex.specifications.fitting import Request, posterior_of

        request = Request(
            settings, int(seed), hyper, likelihood == "table", extend, Progress(progress), tune, target_accept
        )
        with threads.limited(cores):
            result = posterior_of(self, lambda: self._plan(robust, hyper, options), request)
        result.run.progress, result.run.cores = request.progress, cores
        return result

    def simulate(
        self, params: Mapping[str, float] | None = None, *, data: Any = None, seed: Any = None
    ) -> pd.Series:
        """One simulated outcome, on the scale of the formula's left side, with fresh errors.

        `params` defaults to the estimate, and `data` to the model's own regressors.
        """
        values, parameters = (
            dict(self.estimate().params if params is None else params),
            self.structure.parameters,
        )
        if params is not None and "W_Intercept" in parameters:  # the model may have added it
            values.setdefault("W_Intercept", 0.0)
        if absent := [name for name in parameters if name not in values]:
            raise BayesMexError(f"params lacks {examples(absent, 20)}. Give a value for every parameter.")
        for name, parameter in parameters.items():
            if not parameter.domain[0] <= values[name] <= parameter.domain[1]:
                raise BayesMexError(f"{name} = {values[name]} lies outside its range {parameter.domain}.")
        table = None if data is None else as_table(data)
        frame = self._frame(table).whole
        outcomes = self.structure.simulate(self._draw_at(values), frame, np.random.default_rng(seed))[0]
        rows = frame.design.data if table is None else table
        index = rows.index if len(rows) == len(frame.labels) else frame.labels
        return pd.Series(outcomes, index, name=frame.design.outcome)

    def prior_predictive(self, draws: int = 200, *, data: Any = None, seed: Any = None) -> Any:
        """Outcomes simulated from the priors: a DataArray over chain, draw and observation."""
        from bayes_mex.results.run import outcomes

        rng = np.random.default_rng(seed)
        prior = self.structure.prior_draws(draws, rng)
        return outcomes(self.structure, prior, self._frame(None if data is None else as_table(data)), 1, rng)

    def with_outcome(self, outcome: pd.Series) -> Self:
        """The same model of another outcome, such as a simulated one."""
        right = self.arguments["formula"].partition("~")[2]
        data = self.structure.frame.design.source.assign(simulated_outcome=outcome)
        changed: dict[str, Any] = self.arguments | {"formula": f"simulated_outcome ~{right}", "data": data}
        with conventions.following(self.conventions):
            return type(self)(**changed)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (type(self), self.arguments, self.conventions)

    def __repr__(self) -> str:
        facts = (f"{label}: {fact}" for label, fact in self.describe().items())
        return printable("\n".join([self.title, *facts]))

    def _frame(self, table: pd.DataFrame | None) -> Frame:
        return self.structure.frame if table is None else self.structure.frame.changed(table)

    def _plan(self, robust: bool, hyper: str, options: Mapping[str, Any]) -> Plan:
        check_choice("hyper", hyper, ("sample", "fixed"))
        check_choice("robust", robust, (False, True))
        known = [*inspect.signature(self.estimate).parameters, *inspect.signature(self.fit).parameters]
        for name in set(options) - set(known):
            raise BayesMexError(f"fit() has no option {name!r}. {suggestion(name, known)}")
        return Plan(self.estimate(robust=robust, **options), _is_adjusted(robust, options), hyper == "fixed")

    def _settings(self, draws: int, chains: int, tune: int | None, target_accept: float | None) -> Settings:
        from bayes_mex.backend.sampler import Settings

        # The variance of a few random effects has a long tail towards zero, which takes shorter steps.
        usual_tune, usual_accept = (300, 0.9) if self.structure.random else (200, 0.8)
        tune = usual_tune if tune is None else tune
        return Settings(draws, chains, tune, usual_accept if target_accept is None else target_accept)

    def _evidence(self, run: Run, seed: int, saved_lp: Array | None) -> Evidence:
        from bayes_mex.specifications.integration import evidence_of

        # An older file can have default priors that are no longer the model's.
        older = {} if saved_lp is None else run.record.priors
        changed = {
            name: text
            for name, text in older.items()
            if text != self.priors[name] and not self.structure.parameters[name].standardized
        }
        arguments = self.arguments | {"priors": self.arguments["priors"] | changed}
        model = rebuilt(type(self), arguments, self.conventions) if changed else self
        return evidence_of(model, run, seed, saved_lp)

    def _robust_law(self, plan: Plan) -> RobustLaw:
        from bayes_mex.backend.likelihood import RobustLaw

        names = list(self.structure.parameters)
        return RobustLaw(plan.start, names, plan.cov_root[plan.estimate.params.index.get_indexer(names)])

    # What every specification supplies.

    @abstractmethod
    def estimate(self, *, robust: bool = False) -> Estimate:
        """The quasi-maximum-likelihood or M-estimate, with sandwich errors."""

    @property
    @abstractmethod
    def equation(self) -> str:
        """The model in one line of plain text."""

    # What a specification may replace.

    def describe(self) -> dict[str, str]:
        """Labelled facts for summaries."""
        frame = self.structure.frame
        facts = {"Model": self.equation, "Formula": frame.design.formula.text}
        return facts | self._sample_facts() | frame.weights_facts()

    def _draw_at(self, values: Mapping[str, float]) -> Draws:
        """What `simulate` starts from."""
        return Draws.at(values)

    def _sample_facts(self) -> dict[str, str]:
        return {"Observations": f"{len(self.structure.frame.y):,}"}

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        """A function from positions among the observed rows to log p(y_i | y_-i, θ), draws by observations."""
        return self.structure.pointwise(draws)

    def missing_laws(self, draws: Draws) -> Laws | None:
        """The normal laws of the outcomes that were integrated out, or None if no outcome is missing."""
        if self.arguments.get("missing") != "integrate":
            raise BayesMexError(
                "This model integrates out no outcomes. Give MESS, SAR or StaticPanel the rows to predict, with a "
                "missing outcome, and pass missing='integrate'. For changed regressors, use predict()."
            )
        return None

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        """As `Structure.innovations`. `rng` draws whatever the model has integrated out."""
        return self.structure.innovations(draws)

    def with_effects(self, draw: Draws) -> Draws:
        """One draw with the modes of those effects that vary within the finest regions, for the checks of counts."""
        return draw

    def residuals_at(self, draw: Draws) -> Residuals | None:
        """What the checks of the errors look at, if the model has such errors."""
        return (
            Residuals.of(self.structure, draw, self.structure.errors(draw)[:, 0])
            if self.structure.family.additive
            else None
        )

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        """By check, the remedies that differ from those of `checks.remedies.USUAL`."""
        return {}

    def _table(self, plan: Plan) -> Likelihood | None:
        """The fast path, if there is one."""
        return self._robust_law(plan) if plan.robust else None

    def _rival_tables(self, plan: Plan) -> list[Likelihood]:
        """The fast path around each other mode of the filters' parameters."""
        return []

    def _direct(self, plan: Plan) -> Direct:
        """The plain model. Replace it for a better start, or for a prior that is not a parameter's own."""
        from bayes_mex.backend.direct import Direct

        return Direct(self.structure, plan.start)

    def _closed_form(self, plan: Plan, settings: Settings, rng: np.random.Generator) -> Sampled | None:
        """Independent draws, where the posterior needs no sampler."""
        return None

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        """Add derived parameters, effects that were integrated out, and what to warn of."""
        return

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.results.posterior import Posterior

        return Posterior

    @classmethod
    def read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        """Convert the keys of a TOML specification, with `reader.table` and `reader.weights`."""
        return given | {
            role: reader.weights(given[role], role) for role in cls.weights_arguments if role in given
        }
