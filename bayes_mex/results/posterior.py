"""The result of `fit`."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayes_mex.checks import finding, modes
from bayes_mex.components.draws import Draws, describe, variable_name
from bayes_mex.data.read.output import write_text
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_choice, check_count, suggestion
from bayes_mex.report.summary import Summary
from bayes_mex.results import evidence, marginal
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.fitted import Fitted
from bayes_mex.results.missing import summarize_missing
from bayes_mex.results.run import EFFICIENCY, Record, Run, interval_name, outcomes, spread_findings, summarize

_FEWEST_DRAWS = 200  # for the effects of each unit
Method = TypeVar("Method", bound=Callable[..., Any])


def working(message: str) -> Callable[[Method], Method]:
    """Make a method of a `Posterior` run within `Run.working`."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def within(self: Posterior, *arguments: Any, **options: Any) -> Any:
            with self.run.working(message):
                return method(self, *arguments, **options)

        return cast(Method, within)

    return decorate


class Posterior(Fitted):
    """What `model.fit()` and `bm.load()` return.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws, the sampler's statistics and the outcome, in ArviZ's schema.
    estimate : Estimate
        The estimate that seeded the sampler.
    model
        The specification and its data.
    """

    def __init__(self, estimate: Estimate, idata: Any, record: Record) -> None:
        self.model, self.estimate, self.idata = estimate.model, estimate, idata
        posterior = idata["posterior"].to_dataset()
        self.run = Run(
            self.model,
            Draws.from_posterior(posterior),
            int(posterior.sizes["chain"]),
            record,
            EFFICIENCY in posterior.attrs,
        )

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter."""
        return dict(self.run.record.priors)

    @property
    def notes(self) -> list[str]:
        """Everything that the data, the estimate and the sampler gave cause to warn of."""
        record = self.run.record
        seed = [
            note for note in self.estimate.notes if not (record.modes and finding.reports(note, modes.NAME))
        ]
        return [*self.model.structure.frame.design.notes, *seed, *record.problems]

    @working("Checking the assumptions")
    def checks(self) -> pd.DataFrame:
        """The estimate's `checks()`, and whether this posterior is as wide as the estimate's sandwich."""
        findings = self.estimate._findings()
        if self.run.record.modes:
            sampled = finding.Finding.measured(modes.NAME, 1 - self.run.record.modes[0], False, "")
            findings = [sampled if found.name == modes.NAME else found for found in findings]
        return finding.as_table([*findings, *spread_findings(self.estimate, self.run)])

    @working("Predicting the missing outcomes")
    def missing_outcomes(self, prob: float = 0.95) -> pd.DataFrame:
        """By id, the mean, sd and equal-tailed interval of each outcome that `missing="integrate"` kept.

        They are given the observed outcomes, neighbours' included, and are on the scale of the formula's left side.
        """
        laws = self.model.missing_laws(self.run.draws)
        return summarize_missing(self.model.structure.frame, laws, len(self.run.draws), prob, "equal-tailed")

    @property
    def diagnostics(self) -> dict[str, float]:
        """Divergences, the worst R-hat and ESS, and the likelihood table's error at the extreme draws."""
        return {
            "divergences": int(self.idata["sample_stats"]["diverging"].sum()),
            "max_r_hat": float(self.run.diagnostics["r_hat"].max()),
            "min_ess_bulk": float(self.run.diagnostics["ess_bulk"].min()),
            "min_ess_tail": float(self.run.diagnostics["ess_tail"].min()),
            "table_error": self.run.record.table_error,
        }

    def draws(self) -> pd.DataFrame:
        """One column for each parameter, chain after chain."""
        return self.run.draws.frame.copy()

    @working("Summarising the draws")
    def summary(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Means, sds, credible intervals and diagnostics. `kind` is "eti" (equal-tailed) or "hdi"."""
        frame = self.run.draws.frame
        table = describe(frame.to_numpy(), frame.columns, prob, kind).join(self.run.diagnostics)
        facts = self.model.describe() | self.facts() | {"Intervals": interval_name(prob, kind)}
        return Summary.of(table, f"{self.model.title}: posterior", facts, self.notes, folded=self.run.folded)

    def facts(self) -> dict[str, str]:
        """What the summary says of the priors and the sampler, by label."""
        record, found = self.run.record, self.diagnostics
        r_hat = f"R-hat at most {found['max_r_hat']:.3f}, " if self.run.chains > 1 else ""
        chains, length = self.run.chains, len(self.run.draws) // self.run.chains
        wide = [name for name in self.run.folded if name not in self.model.structure.priors]
        priors = [f"{name} ~ {prior}" for name, prior in record.priors.items() if name not in wide]
        facts = {
            "Priors": "; ".join(priors + ["wide normal ones for the period effects"] * bool(wide)),
            "Sampler": f"NUTS, {chains} × {length:,} draws, seed {record.seed}",
            "Diagnostics": f"{found['divergences']} divergences, {r_hat}ESS at least "
            f"{min(found['min_ess_bulk'], found['min_ess_tail']):,.0f}",
        }
        if record.robust:
            facts["Adjusted"] = f"robust: centred on the estimate, with its spread ({self.estimate.method})"
        if len(shares := [f"{share:.0%}" for share in record.modes if share >= 0.005]) > 1:
            facts["Modes"] = (
                f"{len(shares)}, sampled in proportion to their mass ({', '.join(shares)}). A mean can lie between them"
            )
        if record.hyper == "fixed":
            facts["Fixed"] = (
                "hyperparameters stay at their estimates, so intervals leave out their uncertainty"
            )
        return facts

    @working("Computing impacts")
    def impacts(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Average direct, indirect and total effects of each term, indexed by (term, effect).

        For a variable that has several terms, use `marginal_effects`.
        """
        return self.run.summarize(self.run.impacts(), "Impacts", prob, kind, marginal.parts_note(self.model))

    @working("Computing marginal effects")
    def marginal_effects(
        self,
        per_unit: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        prob: float = 0.95,
        kind: str = "eti",
    ) -> pd.DataFrame:
        """Average direct, indirect and total effects of each variable of the data, through all its terms.

        A number has a slope. A factor, or a variable of 0 and 1, has a contrast of each level with its reference.
        Effects are on the scale of the formula's left side, or of a discrete outcome's probability or mean.

        Parameters
        ----------
        per_unit
            Give the effects on each unit, or on each finest region of a multilevel model, and not their average.
        variables
            By default, all.
        prob, kind
            As in `summary`.

        Returns
        -------
        DataFrame
            Indexed by (variable, effect), and with `per_unit` also by id.
        """
        check_choice("per_unit", per_unit, (False, True))
        changes = marginal.changes_of(self.model, variables)

        def summary(values: pd.DataFrame) -> pd.DataFrame:
            return describe(values.to_numpy(), values.columns, prob, kind)

        if per_unit:
            affordable = self.run.affordable(self.model.structure.frame.units)
            draws = self.run.thinned(max(affordable, _FEWEST_DRAWS // self.run.chains, 1), 0)
            table, used = marginal.by_place(self.model, draws, changes, summary), len(draws)
        else:
            values = self.run.marginal_effects(variables)
            table, used = summary(values), len(values)
        notes = marginal.notes(self.model, changes)
        notes += [f"They rest on {used:,} evenly spaced draws."] * (used < len(self.run.draws))
        title = f"{marginal.title(self.model, per_unit)}, with {interval_name(prob, kind)} intervals"
        return Summary.of(table, title, notes=notes)

    @working("Computing fitted values")
    def _predictions(self) -> pd.DataFrame:
        return self.run.predictions()

    @working("Summarising the effects")
    def effects(self, level: str, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The effects of a level, named by its column, summarised by region id."""
        levels = [
            name.removeprefix("effect_") for name in self.run.draws.vectors if name.startswith("effect_")
        ]
        if level not in levels:
            remedy = suggestion(level, levels) if levels else "It has no regional or group effects."
            raise BayesMexError(f"This fit has no level {level!r}. {remedy}")
        variable = self.idata["posterior"][variable_name(f"effect_{level}")]
        ids = pd.Index(variable[variable.dims[-1]].to_numpy(), name=level)
        values = pd.DataFrame(self.run.draws.vectors[f"effect_{level}"], columns=ids, copy=False)
        return summarize(values, f"Effects of {level}", prob, kind)

    @working("Predicting")
    def predict(
        self, data: Any = None, *, draws: int | None = None, noise: bool = True, seed: Any = None
    ) -> Any:
        """Posterior predictive outcomes, as a DataArray over chain, draw and observation.

        Parameters
        ----------
        data
            A table with changed regressors. By default, the model's own.
        draws
            How many draws of each chain to use. By default all, or as many as fill 200 MB.
        noise
            False gives the outcome's mean instead, without fresh errors.
        """
        frame = self.model.structure.frame
        if data is not None:
            frame = frame.changed(as_table(data))
        used = self.run.thinned(draws, max(len(frame.labels), 1))
        return outcomes(
            self.model.structure, used, frame, self.run.chains, np.random.default_rng(seed) if noise else None
        )

    @working("Computing the log-likelihood")
    def log_likelihood(self) -> Any:
        """log p(y_i | y_-i, θ) over chain, draw and observation (Bürkner, Gabry and Vehtari 2021)."""
        return self.run.log_likelihood()

    def loo(self, subsample: int | None = None, seed: int = 0) -> Any:
        """Pareto-smoothed leave-one-out cross-validation, as ArviZ's `ELPDData`.

        With `subsample`, that many observations are computed in full and the rest approximated
        from a few draws (the difference estimator of Magnusson et al. 2020).
        """
        return self.run.criterion("loo", subsample, seed)

    def waic(self) -> Any:
        """The widely applicable information criterion on the log scale, as ArviZ's `ELPDData`."""
        return self.run.criterion("waic", None, 0)

    @working("Computing the evidence")
    def log_evidence(self, *, seed: int | None = None) -> evidence.Evidence:
        """The log marginal likelihood as `.value`, with its Monte Carlo `.error`, by bridge sampling.

        Without a `seed`, it follows from the fit's own. A fit whose evidence is not defined is refused.
        """
        return evidence.log_evidence(self, seed)

    @working("Computing spillovers")
    def spillovers(self, orders: int = 6, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Each regressor's total impact, split by the number of links that it travels. Indexed by (term, order)."""
        check_count("orders", orders)
        if (channel := self.model.structure.channel) is None:
            raise BayesMexError(
                "This model has no lag of the outcome, so impacts do not travel. See impacts()."
            )
        return self.run.summarize(
            channel.by_order(self.run.draws, orders), "Impacts by order of neighbour", prob, kind
        )

    @working("Scaling the priors and the likelihood")
    def sensitivity(self) -> pd.DataFrame:
        """How far each parameter moves when the priors or the likelihood are raised to a power near one.

        Figures above 0.05 matter (Kallioinen et al. 2024), and the column `diagnosis` interprets them.
        """
        from bayes_mex.results.sensitivity import power_scaling

        return power_scaling(self.run, self.idata["sample_stats"])

    @working("Plotting")
    def plot(
        self, kind: str = "forest", *, parameters: Sequence[str] | None = None, prob: float = 0.95
    ) -> Any:
        """A matplotlib figure.

        `kind` is "forest", "trace", "rank", "prior" (against the posterior, with the estimate marked),
        "predictive", "loo_pit", "spillovers", "effects" (each variable's slope over its range) or "moran"
        (residuals against their neighbours'). `parameters` picks among the parameters, or the variables.
        """
        from bayes_mex.results.plotting import plot

        return plot(self, kind, parameters, prob)

    @working("Writing the report")
    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page about the fit. It is returned, and written to `path` if given."""
        from bayes_mex.results.reporting import report

        page = report(self)
        if path is not None:
            write_text(path, page)
        return page

    def report_extras(self) -> dict[str, Any]:
        """A specification's own tables and matplotlib figures for the report, by heading."""
        return {}

    @working("Exporting to ArviZ")
    def to_arviz(self, draws: int | None = None, seed: Any = None) -> Any:
        """The fit in the installed ArviZ's container, with all that its summaries, LOO and predictive plots need.

        `log_likelihood` holds the densities of `log_likelihood()`, `posterior_predictive` the outcomes of
        `predict()`, and `prior` draws from the stated priors.

        Parameters
        ----------
        draws
            How many draws of each chain to keep. By default all, unless draws times observations exceed
            25 million (200 MB an array). The draws are then thinned, with a warning.
        seed
            Of the simulated outcomes and the prior's draws.
        """
        from bayes_mex.results.export import to_arviz

        return to_arviz(self.run, self.idata, draws, np.random.default_rng(seed))

    @working("Saving the fit")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and weights, to a netCDF file that `bm.load` and ArviZ can open."""
        from bayes_mex.results.storage import save

        save(self.estimate, self.idata, self.run.record, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())
