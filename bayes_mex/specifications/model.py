"""The verbs that every specification has, and the hooks through which it supplies them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, as_prior
from bayes_mex.data.formula.design import Design
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_count, collected, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.regression_table import RegressionTable, Surface
from bayes_mex.results.estimate import Estimate

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.components.spillovers import Channel
    from bayes_mex.results.posterior import Posterior


class Model(ABC):
    """A specification bound to its data. A model never changes: its methods return results."""

    _kind: ClassVar[str]  # its name in TOML specifications and saved fits
    _title: ClassVar[str]
    _weights_arguments: ClassVar[tuple[str, ...]] = ()  # the constructor's arguments that take weights
    _estimate_class: ClassVar[type[Estimate]] = Estimate

    terms: list[str]  # the names of the regression coefficients

    def __init__(self, design: Design, priors: Mapping[str, Any] | None, **arguments: Any) -> None:
        """Call last in a constructor, with its other arguments as plain data, tables and `Weights`.

        A saved fit rebuilds the model by passing them to the constructor again.
        """
        self._design = design
        if not isinstance(priors or {}, Mapping):
            raise BayesMexError("priors must be a dict such as {'sigma': 'HalfNormal(1)'}.")
        self._priors = {name: as_prior(prior, name) for name, prior in (priors or {}).items()}
        self._arguments = {"formula": design.formula.text, "data": design.source, **arguments}
        self._arguments["priors"] = {name: format(prior, "") for name, prior in self._priors.items()}
        for name, prior in self._priors.items():
            if name not in self._parameters:
                raise BayesMexError(
                    f"priors names {name!r}, not a parameter. {suggestion(name, self._parameters)}"
                )
            low, high = self._parameters[name].support
            if not low < high:
                domain = self._parameters[name].domain
                raise BayesMexError(
                    f"The prior {prior} of {name!r} lies outside its range {domain}. Move it."
                )

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter, defaults included."""
        return {name: str(parameter.prior) for name, parameter in self._parameters.items()}

    @abstractmethod
    def estimate(self, *, robust: bool = False) -> Estimate:
        """The quasi-maximum-likelihood or M-estimate, with sandwich errors."""

    def to_pymc(self, *, robust: bool = False, hyper: str = "sample", **options: Any) -> Any:
        """The `pm.Model` that `fit` samples with the same arguments.

        It has the variable `beta` over the dimension `term`, and one variable for each other parameter.
        """
        from bayes_mex.specifications.fitting import Plan

        return Plan(self, robust, hyper, options).build().model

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
            Report each step on standard error.
        tune, target_accept
            NUTS's tuning steps in each chain and its acceptance rate. Raise them against divergences.
        extend
            A function that receives the `pm.Model`, inside its context, and adds to it.
        options
            Passed to `estimate`.
        """
        from bayes_mex.specifications.fitting import fit

        return fit(self, draws, chains, seed, robust, hyper, progress, tune, target_accept, extend, options)

    def simulate(
        self, params: Mapping[str, float] | None = None, *, data: Any = None, seed: Any = None
    ) -> pd.Series:
        """One simulated outcome, on the scale of the formula's left side, with fresh errors.

        `params` defaults to the estimate, and `data` to the model's own regressors.
        """
        values = dict(self.estimate().params if params is None else params)
        if absent := [name for name in self._parameters if name not in values]:
            raise BayesMexError(f"params lacks {examples(absent, 20)}. Give a value for every parameter.")
        for name, parameter in self._parameters.items():
            if not parameter.domain[0] <= values[name] <= parameter.domain[1]:
                raise BayesMexError(f"{name} = {values[name]} lies outside its range {parameter.domain}.")
        table = None if data is None else as_table(data)
        draws = Draws(pd.DataFrame([values], dtype=float))
        outcomes, labels = self._predict(draws, table, np.random.default_rng(seed), True)
        rows = self._design.data if table is None else table
        return pd.Series(
            outcomes[0], rows.index if len(rows) == len(labels) else labels, name=self._design.outcome
        )

    def prior_predictive(self, draws: int = 200, *, data: Any = None, seed: Any = None) -> Any:
        """Outcomes simulated from the priors: a DataArray over chain, draw and observation."""
        from bayes_mex.results.posterior import by_observation

        rng = np.random.default_rng(seed)
        values, labels = self._predict(
            self._prior_draws(draws, rng), None if data is None else as_table(data), rng, True
        )
        return by_observation(values, 1, labels, self._design.outcome)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self._arguments)

    def __repr__(self) -> str:
        return "\n".join([self._title, *(f"{label}: {fact}" for label, fact in self._describe().items())])

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        return {
            name: replace(default, prior=self._priors.get(name, default.prior))
            for name, default in self._default_parameters().items()
        }

    def _prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        check_count("draws", count)
        return Draws(pd.DataFrame({name: p.draw(count, rng) for name, p in self._parameters.items()}))

    def _on_prior_scale(self, draws: Draws) -> pd.DataFrame:
        """The draws on the scale that their priors refer to, for a model whose priors are not on the natural one."""
        return draws.frame

    def _with_outcome(self, outcome: pd.Series) -> Self:
        """The same model of another outcome, such as a simulated one."""
        right = self._arguments["formula"].partition("~")[2]
        data = self._design.source.assign(simulated_outcome=outcome)
        changed: dict[str, Any] = self._arguments | {"formula": f"simulated_outcome ~{right}", "data": data}
        return type(self)(**changed)

    # What a specification supplies.

    _sampler_defaults: tuple[int, float] = (200, 0.8)  # tuning steps and acceptance rate

    @classmethod
    def _read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        """Convert further keys of a TOML specification, with `reader.table` and `reader.weights`."""
        return given

    @property
    def _notes(self) -> list[str]:
        """What every summary says about the data."""
        return self._design.notes

    @property
    def _observed(self) -> pd.Series:
        """The outcomes that have a pointwise log-likelihood, by label, in the data's row order."""
        return pd.Series(self._design.y, index=self._design.labels, name=self._design.outcome)

    @property
    def _conditioning(self) -> str:
        """What the pointwise densities take as given. Fits are compared only if this is equal."""
        return "the other observations"

    @property
    @abstractmethod
    def _equation(self) -> str:
        """The model in one line of plain text."""

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """Labelled facts for summaries: the formula, the observations, each set of weights."""

    @abstractmethod
    def _default_parameters(self) -> dict[str, Parameter]:
        """Each free parameter with its default prior: the terms, then the others, in the order of results."""

    def _seed(self, robust: bool, **options: Any) -> Estimate:
        """The estimate that seeds the sampler."""
        return self.estimate(robust=robust, **options)

    def _surface(self, estimate: Estimate) -> Surface | None:
        """The regression to tabulate around the estimate, or None for a model that `_build` writes itself."""
        return None

    def _axis_values(self, values: Any) -> Any:
        """Where parameters lie on the surface's axes, by axis name. `values` is an estimate's `params` or `Draws`.

        Override it if an axis is not itself a parameter, such as a ratio of two.
        """
        return values

    def _check_table(self, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
        """For a model with tables of its own: their error at the extreme draws, and whether to sample again.

        `state` lasts for one fit, and `_build` finds it as `builder.state`.
        """
        return 0.0, False

    def _build(self, builder: Builder, estimate: Estimate, table: RegressionTable | None) -> None:
        """Add the variables and the likelihood to the PyMC model."""
        assert table is not None
        builder.regression(table, self.terms, builder.point(table), builder.parameter("sigma"))

    def _build_robust(self, builder: Builder, estimate: Estimate, table: RegressionTable | None) -> None:
        """The same for `robust=True`."""
        others = [name for name in self._parameters if name not in self.terms]
        root = estimate._root[estimate.params.index.get_indexer(self.terms + others)]
        builder.sandwich(self.terms, others, root, table)

    def _complete(
        self, posterior: Any, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[Any, list[str]]:
        """Add derived parameters and `effect_<level>` variables to the sampled dataset, and say what to warn of."""
        return posterior, []

    def _posterior_class(self) -> type[Posterior]:
        from bayes_mex.results.posterior import Posterior

        return Posterior

    @abstractmethod
    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        """A function from positions in `_observed` to log p(y_i | y_-i, θ), draws by observations."""

    @abstractmethod
    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        """Outcomes, or without noise their means, draws by rows; and the rows' labels."""

    def _innovations(self, draws: Draws) -> Array:
        """Residuals that are independent and standard normal if the model is right, draws by observations."""
        raise BayesMexError(f"The {self._title} has no residual check. Use moran_test on its formula.")

    @property
    def _spillover_channel(self) -> Channel | None:
        """How regressors reach other units' outcomes in the same period, if they do."""
        return None

    @property
    def _has_impacts(self) -> bool:
        return type(self)._impacts is not Model._impacts

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        """A row for each draw, and a column for each (term, effect)."""
        raise BayesMexError(
            f"The {self._title} has no spillovers from regressors. Its coefficients are the effects."
        )


def _rebuilt(model: type[Model], arguments: dict[str, Any]) -> Model:
    """A model from the arguments that it recorded. Its warnings were given when it was first built."""
    with collected():
        return model(**arguments)
