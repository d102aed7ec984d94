"""A fit's draws, with what is computed from them once and shared by its tables, plots and comparisons."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mex.checks.finding import Finding
from bayes_mex.checks.spread import sandwich
from bayes_mex.components.draws import Draws, describe
from bayes_mex.components.probit import LATENT
from bayes_mex.components.structure import Structure
from bayes_mex.data.frame import Frame
from bayes_mex.errors import BayesMexError, check_count, collected, warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.progress import Progress
from bayes_mex.report.summary import Summary
from bayes_mex.results import criteria, marginal
from bayes_mex.results.checking import with_remedies
from bayes_mex.results.conditional import TabulatedConditionals
from bayes_mex.results.diagnostics import convergence
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.fitted import predictions
from bayes_mex.results.model import Specification, impacts_of

Kept = TypeVar("Kept")

EFFICIENCY = "loo_efficiency"  # an attribute of the posterior group
MOST_CELLS = 25_000_000  # draws times observations in an array of the default size: 200 MB
_PREDICTED_CELLS = 500_000
_LARGEST_LOG_LIKELIHOOD = 8e9  # bytes


@dataclass(frozen=True)
class Record:
    """How a fit was made, and what it warned of. Saved fits hold it as JSON.

    `modes` has the mass of the estimate's mode and of each rival, if all were sampled.
    """

    seed: int
    robust: bool
    hyper: str
    table_error: float
    priors: dict[str, str]
    problems: list[str]
    modes: list[float] = field(default_factory=list)


class Run:
    """`draws` go chain after chain. `like_arviz` is false for a saved fit without the attribute `EFFICIENCY`."""

    progress = Progress(True)  # `fit` puts its own here; it is not saved
    cores: int | None = None  # likewise: the limit of `threads.limited` on the work that follows a fit

    def __init__(
        self, model: Specification, draws: Draws, chains: int, record: Record, like_arviz: bool = True
    ) -> None:
        self.model, self.draws, self.chains, self.record = model, draws, chains, record
        self._like_arviz = like_arviz
        self._criteria: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pointwise"}  # a closure

    @contextmanager
    def working(self, message: str) -> Iterator[None]:
        """Work on this fit: it keeps to the fit's cores, and gives the message if it proves slow."""
        with threads.limited(self.cores), self.progress.step(message, if_slow=True):
            yield

    @property
    def labels(self) -> pd.Index:
        return self.model.structure.frame.labels

    @property
    def folded(self) -> list[str]:
        return self.model.structure.frame.terms.folded

    def summarize(
        self, values: pd.DataFrame, title: str, prob: float, kind: str, notes: Sequence[str] = ()
    ) -> pd.DataFrame:
        """For columns that go by term. Those of period effects print as one line."""
        return summarize(values, title, prob, kind, self.folded, notes)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return convergence(self.draws.frame.to_numpy(), self.draws.frame.columns, self.chains)

    @cached_property
    def efficiency(self) -> float:
        """Of the effects too, as in ArviZ, so that its LOO is ours; or else of the parameters alone."""
        return criteria.relative_efficiency(
            self.draws if self._like_arviz else Draws(self.draws.frame), self.chains
        )

    def affordable(self, rows: int) -> int:
        """How many draws of each chain fill an array of the default size."""
        return max(1, MOST_CELLS // (rows * self.chains))

    def thinned(self, draws: int | None, rows: int) -> Draws:
        """At most `draws` evenly spaced draws of each chain; by default as many as are `affordable`."""
        draws = self.affordable(rows) if draws is None else draws
        check_count("draws", draws)
        return self.draws.thinned(self.chains, draws)

    @cached_property
    def _kept(self) -> dict[str, tuple[Any, list[str]]]:
        return {}

    def once(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """Computed once, with its warnings given each time."""
        if name not in self._kept:
            with collected() as problems:
                self._kept[name] = compute(), problems
        values, problems = self._kept[name]
        for problem in problems:
            warn(problem)
        return values

    def impacts(self) -> pd.DataFrame:
        """Of each draw."""
        return self.once("impacts", lambda: impacts_of(self.model, self.draws))

    def marginal_effects(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Of each draw, or in a large non-linear model of evenly spaced ones."""
        changes = marginal.changes_of(self.model, variables)
        most = marginal.affordable_draws(self.model, changes) or len(self.draws)
        draws = self.draws.thinned(self.chains, -(-most // self.chains))
        return self.once(f"effects {list(changes)}", lambda: marginal.averages(self.model, draws, changes))

    def predictions(self) -> pd.DataFrame:
        """Means over evenly spaced draws. The more rows, the less the draws differ, and the fewer are needed."""
        wanted = np.clip(_PREDICTED_CELLS // len(self.labels), 20, 1000)
        rows = self.draws.spaced_rows(self.chains, -(-wanted // self.chains))
        draws = self.draws.take(rows)

        def pointwise() -> Callable[[Array], Array]:
            if LATENT in draws.vectors:
                return self.pointwise
            known = vars(self).get("pointwise")
            return (
                known.of_draws(rows)
                if isinstance(known, TabulatedConditionals)
                else self.model.pointwise(draws)
            )

        return self.once("predictions", lambda: predictions(self.model, draws, pointwise))

    @cached_property
    def pointwise(self) -> Callable[[Array], Array]:
        return self.model.pointwise(self.draws)

    def log_likelihood(self) -> Any:
        count, rows = len(self.draws), len(self.labels)
        if (size := 8 * count * rows) > _LARGEST_LOG_LIKELIHOOD:
            raise BayesMexError(
                f"The pointwise log-likelihood would take {size / 1e9:.0f} GB. loo() and waic() work in "
                "chunks and do not need it whole."
            )
        values = np.empty((count, rows), order="F")  # each part then touches only its own pages
        for part in chunks(rows, count):
            values[:, part] = self.pointwise(np.arange(part.start, part.stop))
        return by_observation(values, self.chains, self.labels, "y")

    def criterion(self, kind: str, subsample: int | None, seed: int) -> Any:
        key = (kind, subsample, seed)
        if key not in self._criteria:
            with self.working(f"Computing {kind.upper()}"):
                efficiency = self.efficiency if kind == "loo" else None
                self._criteria[key] = criteria.compute(
                    kind, self.model, self.draws, efficiency, self.pointwise, subsample, seed
                )
        if self.record.robust:
            warn(criteria.ADJUSTED)
        criteria.warn_if_unreliable(self._criteria[key])
        return self._criteria[key]

    def quick_loo(self) -> Any:
        """LOO for tables and reports: in full if that is at hand or cheap, and otherwise from a subsample."""
        whole = ("loo", None, 0) in self._criteria or len(self.labels) <= 5000
        with collected():  # callers show the result's own warning flag
            return self.criterion("loo", None if whole else 1000, 0)


class Fit(Protocol):
    """What plots and the report use of a `Posterior`."""

    model: Specification
    estimate: Estimate
    run: Run
    idata: Any

    @property
    def priors(self) -> dict[str, str]: ...
    @property
    def diagnostics(self) -> dict[str, float]: ...
    def checks(self) -> pd.DataFrame: ...
    def missing_outcomes(self) -> pd.DataFrame: ...
    def facts(self) -> dict[str, str]: ...
    def summary(self) -> pd.DataFrame: ...
    def impacts(self) -> pd.DataFrame: ...
    def marginal_effects(self) -> pd.DataFrame: ...
    def residuals(self) -> pd.DataFrame: ...
    def r2(self) -> pd.Series: ...
    def sensitivity(self) -> pd.DataFrame: ...
    def spillovers(self, orders: int = 6, prob: float = 0.95) -> pd.DataFrame: ...
    def plot(self, kind: str, *, parameters: Sequence[str] | None = None) -> Any: ...
    def report_extras(self) -> dict[str, Any]: ...


def spread_findings(estimate: Estimate, run: Run) -> list[Finding]:
    """The check that only a posterior has, unless its spread is adjusted or its hyperparameters are held."""
    if run.record.robust or run.record.hyper == "fixed" or not estimate.converged:
        return []
    if estimate.details.get("composite"):  # its errors are wider because it uses less, and assume as much
        return []
    root = pd.DataFrame(estimate.cov_root, estimate.params.index)
    return with_remedies(run.model, [sandwich(run.model.structure, root, run.draws)], {})


def by_observation(values: Array, chains: int, labels: pd.Index, name: str) -> Any:
    """Draws by observations, chain after chain, as a labelled array."""
    shaped = values.reshape(chains, -1, len(labels))
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(shaped.shape[1]),
        "observation": np.asarray(labels),
    }
    return xr.DataArray(shaped, coords, list(coords), name=name)


def outcomes(
    structure: Structure, draws: Draws, frame: Frame, chains: int, rng: np.random.Generator | None
) -> Any:
    """Simulated outcomes, or without `rng` their means, over chain, draw and observation."""
    return by_observation(structure.simulate(draws, frame, rng), chains, frame.labels, frame.design.outcome)


def interval_name(prob: float, kind: str) -> str:
    return f"{100 * prob:g}% {'equal-tailed' if kind == 'eti' else 'highest-density'}"


def summarize(
    values: pd.DataFrame,
    title: str,
    prob: float,
    kind: str,
    folded: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> pd.DataFrame:
    """The summary of each column of draws."""
    table = describe(values.to_numpy(), values.columns, prob, kind)
    return Summary.of(
        table, f"{title}, with {interval_name(prob, kind)} intervals", notes=notes, folded=folded
    )
