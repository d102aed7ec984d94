"""The posterior, with elasticities and the report's own sections."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.errors import BayesMexError, collected
from bayes_mex.results.posterior import Posterior, working
from bayes_mex.results.run import summarize
from bayes_mex.specifications.transformed_panel.engine import TransformedEngine
from bayes_mex.specifications.transformed_panel.results import TransformedEstimate


class TransformedPosterior(Posterior):
    """What `TransformedPanel.fit()` returns."""

    estimate: TransformedEstimate

    @property
    def _engine(self) -> TransformedEngine:
        return self.model.engine

    @working("Computing elasticities")
    def elasticities(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The average of d log y / d log x for each continuous column x."""
        return summarize(self._engine.elasticities(self.run.draws), "Average elasticities", prob, kind)

    def report_extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        with contextlib.suppress(BayesMexError):  # an outcome of both signs has none
            extras["Elasticities"] = self.elasticities()
        if self._engine.power_names and self.estimate.converged:
            extras["Tests of functional form"] = self.estimate.form_tests()
            if self.run.record.hyper != "fixed":
                extras["Transformation"] = self._profile_figure()
        return extras

    def _profile_figure(self) -> Any:
        """Each λ's posterior beside its profile likelihood."""
        from matplotlib.figure import Figure

        names = self._engine.power_names
        across, bound = min(len(names), 3), 0.999 * self._engine.columns.bound
        down = -(-len(names) // across)
        figure = Figure(figsize=(2.2 + 2.8 * across, 3 * down), layout="constrained")
        for at, name in enumerate(names, 1):
            axes, values = figure.add_subplot(down, across, at), self.run.draws[name]
            grid = np.clip(np.linspace(values.min(), values.max(), 25), -bound, bound)
            with collected():
                profile = self.estimate.profile(grid, name).to_numpy()
            height = np.nan_to_num(np.exp(profile - np.nanmax(profile)))
            axes.hist(values, 30, density=True, color="C0", alpha=0.5, label="posterior")
            axes.plot(
                grid, height / (height.sum() * (grid[1] - grid[0])), color="C1", label="profile likelihood"
            )
            axes.set(xlabel=name, yticks=[])
            axes.spines[["left", "top", "right"]].set_visible(False)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        return figure
