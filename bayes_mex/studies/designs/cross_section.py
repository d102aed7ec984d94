"""Cross-section designs: coverage under uneven variances, and choosing among networks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import collected
from bayes_mex.specifications import model_class
from bayes_mex.studies.networks import nearest_neighbours
from bayes_mex.studies.results import Row, estimate_rows

if TYPE_CHECKING:
    from bayes_mex.results.posterior import Posterior

_PICKS = "picks the right one"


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

    def fitted(self, rng: np.random.Generator) -> tuple[dict[str, Posterior], str]:
        """A fit for each network, and the name of the right one."""
        from bayes_mex.specifications.cross_section import MESS

        points, data = rng.random((self.n, 2)), pd.DataFrame(rng.normal(size=(self.n, 2)), columns=["a", "b"])
        networks = {str(count): nearest_neighbours(points, count) for count in (4, 8, 16)}
        right = str(rng.choice(list(networks)))
        data["y"] = PROCESSES["mess"](networks[right].sparse).solve(
            self.alpha, 1 + data["a"] + data["b"] + rng.normal(size=self.n)
        )
        seed = int(rng.integers(2**31))
        models = {name: MESS("y ~ a + b", data, lag=w) for name, w in networks.items()}
        return {name: model.fit(self.draws, 1, seed, progress=False) for name, model in models.items()}, right

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        from bayes_mex.results.comparison import compare

        with collected():  # few draws suffice for a ranking, but would warn of low ESS
            fits, right = self.fitted(rng)
            return [{"method": "LOO", "parameter": _PICKS, "value": compare(fits).index[0] == right}]


@dataclass(frozen=True)
class NetworkAverage(NetworkChoice):
    """The same data, with the networks weighed by their evidence and a's total impact averaged over them."""

    draws: int = 2000

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        from bayes_mex.results.averaging import average

        fits, right = self.fitted(rng)
        averaged = average(fits)
        total = averaged.impacts().loc[("a", "total"), :].rename({"mean": "estimate", "sd": "std_error"})
        rows: list[Row] = [
            {"parameter": _PICKS, "value": averaged.weights.idxmax() == right},
            {"parameter": "its probability", "value": averaged.weights[right]},
            {"parameter": "total impact", "truth": np.exp(-self.alpha), **total.drop("weight")},
        ]
        return [{"method": "evidence"} | row for row in rows]


DESIGNS = {
    "heteroskedastic": Heteroskedastic(),
    "network-choice": NetworkChoice(),
    "network-average": NetworkAverage(),
}
