"""Cross-section designs: coverage under uneven variances, and choosing among networks by LOO."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import collected
from bayes_mex.specifications import model_class
from bayes_mex.studies.networks import nearest_neighbours
from bayes_mex.studies.results import Row, estimate_rows


@dataclass(frozen=True)
class Heteroskedastic:
    """A lag and an error term on different networks, with variances that rise with a regressor."""

    process: str = "mess"
    n: int = 400
    lag: float = -0.5
    error: float = 0.5

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        points, x = rng.random((self.n, 2)), rng.normal(size=self.n)
        w, m = nearest_neighbours(points, 3), nearest_neighbours(points, 8)
        lag, error = (PROCESSES[self.process](weights.sparse) for weights in (w, m))
        y = lag.solve(self.lag, 1 + x + error.solve(self.error, np.abs(x) * rng.normal(size=self.n)))
        arguments = {"formula": "y ~ x", "data": pd.DataFrame({"y": y, "x": x}), "lag": w, "error": m}
        model = model_class(self.process)(**arguments)  # type: ignore[arg-type]
        truth = {"x": 1.0, f"{lag.prefix}_lag": self.lag, f"{lag.prefix}_error": self.error}
        return estimate_rows(model.estimate(), truth, "QML") + estimate_rows(
            model.estimate(robust=True), truth, "robust"
        )


@dataclass(frozen=True)
class NetworkChoice:
    """The 4, 8 and 16 nearest neighbours of the same points. One, picked at random, makes the data."""

    n: int = 400
    alpha: float = -0.5
    draws: int = 250

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        from bayes_mex.results.comparison import compare
        from bayes_mex.specifications.cross_section import MESS

        points, data = rng.random((self.n, 2)), pd.DataFrame(rng.normal(size=(self.n, 2)), columns=["a", "b"])
        networks = {str(count): nearest_neighbours(points, count) for count in (4, 8, 16)}
        right = str(rng.choice(list(networks)))
        data["y"] = PROCESSES["mess"](networks[right].sparse).solve(
            self.alpha, 1 + data["a"] + data["b"] + rng.normal(size=self.n)
        )
        with collected():  # few draws suffice for a ranking, but would warn of low ESS
            seed = int(rng.integers(2**31))
            fits = {
                k: MESS("y ~ a + b", data, lag=w).fit(self.draws, 1, seed, progress=False)
                for k, w in networks.items()
            }
            return [
                {
                    "method": "LOO",
                    "parameter": "picks the right one",
                    "value": compare(fits).index[0] == right,
                }
            ]


DESIGNS = {"heteroskedastic": Heteroskedastic(), "network-choice": NetworkChoice()}
