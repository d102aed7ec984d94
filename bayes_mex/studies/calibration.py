"""Simulation-based calibration (Talts et al. 2018)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mex.errors import BayesMexError, examples
from bayes_mex.specifications.model import Model
from bayes_mex.studies.results import Row, posterior_rows

_THINNING = 4


@dataclass(frozen=True, repr=False)
class Calibration:
    """A design that draws parameters from a model's priors, simulates, refits, and ranks the truth among the draws.

    If the posterior is right the ranks are uniform. Every parameter needs a prior of the user's,
    because default priors are scaled to the outcome and so change with each simulation.
    `extend` is passed to `fit`.
    """

    model: Model
    draws: int = 400
    extend: Callable[[Any], object] | None = None

    def __post_init__(self) -> None:
        if default := [
            name for name in self.model.structure.parameters if name not in self.model.structure.priors
        ]:
            raise BayesMexError(
                f"Calibration needs priors of your own for {examples(default, 20)}. Add them."
            )

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        truth = self.model.structure.prior_draws(1, rng).frame.iloc[0].to_dict()
        model = self.model.with_outcome(self.model.simulate(truth, seed=rng))
        fit = model.fit(self.draws, 1, int(rng.integers(2**31)), progress=False, extend=self.extend)
        kept, rows = fit.draws().iloc[::_THINNING], posterior_rows(fit, truth)
        for row in rows:
            below = int((kept[row["parameter"]] < row["truth"]).sum())
            row["rank"] = (below + rng.random()) / (len(kept) + 1)
        return rows

    def __repr__(self) -> str:
        facts = [
            self.model.title,
            *self.model.describe().values(),
            str(self.model.priors),
            f"{self.draws} draws",
        ]
        return f"Calibration({'; '.join(facts)})"
