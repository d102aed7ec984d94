"""What a fit starts from, and what it has before it becomes a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws, variable_name
from bayes_mex.components.effects import Effects
from bayes_mex.components.start import Start
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.estimate import Estimate, quantile, t_dof


@dataclass(frozen=True)
class Plan:
    """The estimate that seeds a fit. A `robust` posterior has its spread, and `fixed` holds the hyperparameters."""

    estimate: Estimate
    robust: bool
    fixed: bool

    def __post_init__(self) -> None:
        estimate = self.estimate
        if estimate.details.get("singular"):
            raise BayesMexError(
                f"A clustered posterior needs the errors of all terms, which the clusters of "
                f"{estimate.details['cluster']} cannot show. Drop terms, cluster more finely, or use estimate()."
            )
        if (self.robust or self.fixed) and not estimate.converged:
            raise BayesMexError(
                f"{'robust=True' if self.robust else 'Fixing the hyperparameters'} needs an estimate, and there is "
                f"none. {' '.join(estimate.notes)} The default fit() does not need one."
            )
        if self.robust and len(unknown := estimate.params.index[~(estimate.std_errors > 0)]):
            raise BayesMexError(
                f"robust=True needs standard errors, and {examples(unknown)} has none. Use the default fit()."
            )

    @property
    def cov_root(self) -> Array:
        """With few clusters it is widened, so that a normal law has the 95% intervals of the estimate's t."""
        return self.estimate.cov_root * (quantile(0.975, t_dof(self.estimate.details)) / quantile(0.975))

    @property
    def rivals(self) -> list[Plan]:
        """The same plan from each other mode that a posterior must cover."""
        estimate = self.estimate
        found = [] if self.robust or self.fixed else estimate.details.get("rivals", [])
        points = [pd.Series({**estimate.params, **rival["values"]}) for rival in found]
        return [replace(self, estimate=replace(estimate, params=point)) for point in points]

    @property
    def start(self) -> Start:
        return Start(dict(self.estimate.params), dict(self.estimate.std_errors), self.fixed)


@dataclass
class Sampled:
    """The datasets of the draws and of the sampler's statistics, which a specification may complete.

    `priors` replaces the model's own in the record.
    """

    posterior: Any
    statistics: Any
    table_error: float = 0.0
    problems: list[str] = field(default_factory=list)
    priors: dict[str, str] | None = None
    modes: list[float] = field(default_factory=list)

    @classmethod
    def independent(cls, draws: Draws, terms: Sequence[str], chains: int, priors: dict[str, str]) -> Sampled:
        """Draws that no sampler made, laid out as chains."""
        import xarray as xr

        shape = chains, len(draws) // chains
        coords: dict[str, Any] = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        statistics = xr.Dataset({"diverging": (tuple(coords), np.zeros(shape, dtype=bool))}, coords)
        return cls(
            xr.Dataset(draws.variables(terms, chains), coords | {"term": terms}), statistics, priors=priors
        )

    @property
    def draws(self) -> Draws:
        return Draws.from_posterior(self.posterior)

    def add_effects(self, levels: Sequence[Effects], draw: Callable[[Draws], Sequence[Array]]) -> None:
        """Add effects that were integrated out. `draw` gives each level's, with a row for each draw."""
        if all(variable_name(level.name) in self.posterior for level in levels):
            return
        shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"], -1
        for level, values in zip(levels, draw(self.draws), strict=True):
            self.posterior = self.posterior.assign_coords({level.dimension: np.asarray(level.ids)})
            self.posterior[variable_name(level.name)] = (
                ("chain", "draw", level.dimension),
                values.reshape(shape),
            )

    def keep_only(self, allowed: Array, rng: np.random.Generator) -> None:
        """Replace each draw that is not allowed by one that is: of its own chain, if that has any.

        The statistics that describe a draw go with it. Those of the sampler's steps stay, divergences too.
        """
        by_chain = allowed.reshape(self.posterior.sizes["chain"], -1)
        source = np.arange(allowed.size).reshape(by_chain.shape)
        for positions, good in zip(source, by_chain, strict=True):
            pool = positions[good] if good.any() else np.flatnonzero(allowed)
            positions[~good] = rng.choice(pool, (~good).sum())

        def moved(dataset: Any, names: Sequence[str]) -> Any:
            arrays = {name: dataset[name].to_numpy() for name in names}
            flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}
            return dataset.assign(
                {name: (dataset[name].dims, values[source]) for name, values in flat.items()}
            )

        self.posterior = moved(self.posterior, list(self.posterior.data_vars))
        self.statistics = moved(self.statistics, ["lp", "energy", "joint_log_likelihood"])
