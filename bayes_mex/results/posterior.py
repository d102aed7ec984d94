"""The result of `fit`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mex.data.read.output import write_text
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_count, collected, suggestion, warn
from bayes_mex.results import criteria
from bayes_mex.results.diagnostics import convergence
from bayes_mex.components.draws import Draws, describe
from bayes_mex.results.estimate import Estimate
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.report.summary import Summary

_PREDICTED_CELLS = 25_000_000
_LARGEST_LOG_LIKELIHOOD = 8e9  # bytes


@dataclass(frozen=True)
class Record:
    """How a fit was made, and what it warned of. Saved fits hold it as JSON."""

    seed: int
    robust: bool
    hyper: str
    table_error: float
    priors: dict[str, str]
    problems: list[str]


def by_observation(values: Array, chains: int, labels: pd.Index, name: str) -> Any:
    """Draws by observations, chain after chain, as a labelled array."""
    shaped = values.reshape(chains, -1, len(labels))
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(shaped.shape[1]),
        "observation": np.asarray(labels),
    }
    return xr.DataArray(shaped, coords, list(coords), name=name)


class Posterior:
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
        self.model, self.estimate, self.idata, self._record = estimate.model, estimate, idata, record
        self._draws = Draws.from_posterior(idata["posterior"].to_dataset())
        self._chains = int(idata["posterior"].sizes["chain"])
        self._criteria: dict[Any, Any] = {}

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter."""
        return dict(self._record.priors)

    @property
    def notes(self) -> list[str]:
        """Everything that the data, the estimate and the sampler gave cause to warn of."""
        return [*self.model._notes, *self.estimate.notes, *self._record.problems]

    @property
    def diagnostics(self) -> dict[str, float]:
        """Divergences, the worst R-hat and ESS, and the likelihood table's error at the extreme draws."""
        return {
            "divergences": int(self.idata["sample_stats"]["diverging"].sum()),
            "max_r_hat": float(self._diagnostics["r_hat"].max()),
            "min_ess_bulk": float(self._diagnostics["ess_bulk"].min()),
            "min_ess_tail": float(self._diagnostics["ess_tail"].min()),
            "table_error": self._record.table_error,
        }

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence(self._draws.frame.to_numpy(), self._draws.frame.columns, self._chains)

    def draws(self) -> pd.DataFrame:
        """One column for each parameter, chain after chain."""
        return self._draws.frame.copy()

    def summary(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Means, sds, credible intervals and diagnostics. `kind` is "eti" (equal-tailed) or "hdi"."""
        frame = self._draws.frame
        table = describe(frame.to_numpy(), frame.columns, prob, kind).join(self._diagnostics)
        facts = self.model._describe() | self._facts() | {"Intervals": _interval_name(prob, kind)}
        return Summary.of(table, f"{self.model._title}: posterior", facts, self.notes)

    def _facts(self) -> dict[str, str]:
        record, found = self._record, self.diagnostics
        r_hat = f"R-hat at most {found['max_r_hat']:.3f}, " if self._chains > 1 else ""
        facts = {
            "Priors": "; ".join(f"{name} ~ {prior}" for name, prior in record.priors.items()),
            "Sampler": f"NUTS, {self._chains} × {len(self._draws) // self._chains:,} draws, seed {record.seed}",
            "Diagnostics": f"{found['divergences']} divergences, {r_hat}ESS at least "
            f"{min(found['min_ess_bulk'], found['min_ess_tail']):,.0f}",
        }
        if record.robust:
            facts["Adjusted"] = f"robust: centred on the estimate, with its spread ({self.estimate.method})"
        if record.hyper == "fixed":
            facts["Fixed"] = (
                "hyperparameters stay at their estimates, so intervals leave out their uncertainty"
            )
        return facts

    def _summarize(self, values: pd.DataFrame, title: str, prob: float, kind: str) -> pd.DataFrame:
        table = describe(values.to_numpy(), values.columns, prob, kind)
        return Summary.of(table, f"{title}, with {_interval_name(prob, kind)} intervals")

    def impacts(self, prob: float = 0.95, kind: str = "eti", **options: Any) -> pd.DataFrame:
        """Average direct, indirect and total effects of each regressor, indexed by (term, effect)."""
        return self._summarize(self.model._impacts(self._draws, **options), "Impacts", prob, kind)

    def effects(self, level: str, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The effects of a level, named by its column, summarised by region id."""
        levels = [name.removeprefix("effect_") for name in self._draws.vectors if name.startswith("effect_")]
        if level not in levels:
            remedy = suggestion(level, levels) if levels else "It has no regional or group effects."
            raise BayesMexError(f"This fit has no level {level!r}. {remedy}")
        variable = self.idata["posterior"][f"effect_{level}"]
        ids = pd.Index(variable[variable.dims[-1]].to_numpy(), name=level)
        values = pd.DataFrame(self._draws.vectors[f"effect_{level}"], columns=ids)
        return self._summarize(values, f"Effects of {level}", prob, kind)

    def _thinned(self, draws: int | None, rows: int) -> Draws:
        """At most `draws` evenly spaced draws of each chain; by default as many as fill 200 MB."""
        length = len(self._draws) // self._chains
        draws = max(1, _PREDICTED_CELLS // (rows * self._chains)) if draws is None else draws
        check_count("draws", draws)
        within = np.linspace(0, length - 1, min(draws, length)).round().astype(int)
        return self._draws.take((length * np.arange(self._chains)[:, None] + within).ravel())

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
        table = None if data is None else as_table(data)
        used = self._thinned(draws, len(self.model._design.y) if table is None else max(len(table), 1))
        values, labels = self.model._predict(used, table, np.random.default_rng(seed), noise)
        return by_observation(values, self._chains, labels, self.model._design.outcome)

    @cached_property
    def _pointwise(self) -> Callable[[Array], Array]:
        return self.model._pointwise(self._draws)

    def log_likelihood(self) -> Any:
        """log p(y_i | y_-i, θ) over chain, draw and observation (Bürkner, Gabry and Vehtari 2021)."""
        labels, count = self.model._observed.index, len(self._draws)
        if (size := 8 * count * len(labels)) > _LARGEST_LOG_LIKELIHOOD:
            raise BayesMexError(
                f"The pointwise log-likelihood would take {size / 1e9:.0f} GB. loo() and waic() work in "
                "chunks and do not need it whole."
            )
        values = np.empty((count, len(labels)))
        for part in chunks(len(labels), count):
            values[:, part] = self._pointwise(np.arange(part.start, part.stop))
        return by_observation(values, self._chains, labels, "y")

    def loo(self, subsample: int | None = None, seed: int = 0) -> Any:
        """Pareto-smoothed leave-one-out cross-validation, as ArviZ's `ELPDData`.

        With `subsample`, that many observations are computed in full and the rest approximated
        from a few draws (the difference estimator of Magnusson et al. 2020).
        """
        return self._criterion("loo", subsample, seed)

    def waic(self) -> Any:
        """The widely applicable information criterion on the log scale, as ArviZ's `ELPDData`."""
        return self._criterion("waic", None, 0)

    def _criterion(self, kind: str, subsample: int | None, seed: int) -> Any:
        key = (kind, subsample, seed)
        if key not in self._criteria:
            self._criteria[key] = criteria.compute(kind, self, subsample, seed)
        if self._record.robust:
            warn(criteria.ADJUSTED)
        criteria.warn_if_unreliable(self._criteria[key])
        return self._criteria[key]

    def _quick_loo(self) -> Any:
        """LOO for tables and reports: in full if that is at hand or cheap, and otherwise from a subsample."""
        whole = ("loo", None, 0) in self._criteria or len(self.model._observed) <= 5000
        with collected():  # callers show the result's own warning flag
            return self.loo(None if whole else 1000)

    def spillovers(self, orders: int = 6, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Each regressor's total impact, split by the number of links that it travels. Indexed by (term, order)."""
        check_count("orders", orders)
        if (channel := self.model._spillover_channel) is None:
            raise BayesMexError(
                "This model has no lag of the outcome, so impacts do not travel. See impacts()."
            )
        return self._summarize(
            channel.by_order(self._draws, orders), "Impacts by order of neighbour", prob, kind
        )

    def sensitivity(self) -> pd.DataFrame:
        """How far each parameter moves when the priors or the likelihood are raised to a power near one.

        Figures above 0.05 matter (Kallioinen et al. 2024), and the column `diagnosis` interprets them.
        """
        from bayes_mex.results.sensitivity import power_scaling

        return power_scaling(self)

    def plot(
        self, kind: str = "forest", *, parameters: Sequence[str] | None = None, prob: float = 0.95
    ) -> Any:
        """A matplotlib figure.

        `kind` is "forest", "trace", "rank", "prior" (against the posterior, with the estimate marked),
        "predictive", "loo_pit" or "spillovers". `parameters` picks among the parameters.
        """
        from bayes_mex.results.plotting import plot

        return plot(self, kind, parameters, prob)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page about the fit. It is returned, and written to `path` if given."""
        from bayes_mex.results.reporting import report

        page = report(self)
        if path is not None:
            write_text(path, page)
        return page

    def _report_extras(self) -> dict[str, Any]:
        """A specification's own tables and matplotlib figures for the report, by heading."""
        return {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and weights, to a netCDF file that `bm.load` and ArviZ can open."""
        from bayes_mex.results.storage import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_pointwise"}  # a closure

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


def _interval_name(prob: float, kind: str) -> str:
    return f"{100 * prob:g}% {'equal-tailed' if kind == 'eti' else 'highest-density'}"
