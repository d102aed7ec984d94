"""Simulated data that break one assumption of the usual errors, with and without its remedy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mex.components.process import PROCESSES
from bayes_mex.dependence import moran_test
from bayes_mex.errors import check_choice, collected
from bayes_mex.specifications import model_class
from bayes_mex.studies.results import Row, estimate_rows, pvalue_row
from bayes_mex.studies.samples import LAGS, classes, long_table, persistent, scattered_map


@dataclass(frozen=True)
class ClusteredErrors:
    """The coverage of a slope and a lag.

    `clusters` is "unit" (a panel whose errors and regressor persist), "scattered" (groups unrelated to the
    map) or "regions" (squares of the map). A share `common` of the variance is a cluster's own.
    """

    clusters: str = "unit"
    process: str = "mess"
    n: int = 100
    count: int = 64
    common: float = 0.5

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("clusters", self.clusters, ("unit", "scattered", "regions"))
        (points, w), lag = scattered_map(self.n), LAGS[self.process]
        process, side = PROCESSES[self.process](w.matrix, "lag"), round(self.count**0.5)
        if self.clusters == "unit":
            cluster, (x, errors) = np.arange(self.n), (persistent(rng, 16, self.n, 0.9) for _ in range(2))
            kind, options = "static_panel", {"unit": "unit", "time": "time", "process": self.process}
        else:
            scattered = np.arange(self.n) % self.count
            cluster = (side * points).astype(int) @ [side, 1] if self.clusters == "regions" else scattered
            shared, own = rng.standard_normal((2, 1, self.count)), rng.standard_normal((2, 1, self.n))
            x, errors = np.sqrt(self.common) * shared[..., cluster] + np.sqrt(1 - self.common) * own
            kind, options = self.process, {}
        constructor: Any = model_class(kind)
        model = constructor(
            "y ~ x", long_table(process.solve(lag, (x + errors).T).T, x, cluster=cluster), lag=w, **options
        )
        rows: list[Row] = []
        for method, chosen in _METHODS.items():
            with collected() as said:
                found = model.estimate(**chosen)
            rows += estimate_rows(found, {"x": 1.0, process.name: lag}, method)
            rows.append({"method": method, "parameter": "warns", "value": bool(said)})
        return rows


_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "cluster": {"cluster": "cluster"},
    "cluster, robust": {"cluster": "cluster", "robust": True},
}

_TESTS: dict[str, dict[str, Any]] = {
    "as published": {"recenter": False},
    "default": {},
    "robust": {"robust": True},
}


@dataclass(frozen=True)
class MoranSize:
    """How often the Moran test rejects, and how often it warns. With `rho`, the errors do depend on each other.

    `breach` is "none", "groups" (effects of groups of ten that hold the ties), "variances" (four times the
    sd in a corner, or in a sixth of the groups), "groups and variances", or "serial" (a panel of 15 periods).
    """

    breach: str = "groups"
    kind: str = "u"
    n: int = 400
    rho: float = 0.0

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("breach", self.breach, ("none", "groups", "variances", "groups and variances", "serial"))
        (points, w), group = scattered_map(self.n), np.arange(self.n) // 10
        periods, is_noisy = 15 if self.breach == "serial" else 1, (points < 0.4).all(axis=1)
        options: dict[str, Any] = {"unit": "unit", "time": "time"} if periods > 1 else {}
        x, errors = rng.standard_normal((periods, self.n)), persistent(rng, periods, self.n, 0.9)
        mean = x
        if "groups" in self.breach:
            w, is_noisy, options = classes(self.n, 10), group % 6 == 0, {"group": "group"}
            mean = x + rng.standard_normal(group.max() + 1)[group]
        if "variances" in self.breach:
            errors = errors * np.where(is_noisy, 4, 1)
        data = long_table(mean + PROCESSES["sar"](w.matrix).solve(self.rho, errors.T).T, x, group=group)
        rows: list[Row] = []
        for method, chosen in _TESTS.items():
            with collected() as said:
                test = moran_test("y ~ x", data, weights=w, kind=self.kind, **options, **chosen)
            rows += [
                pvalue_row(test.pvalue, method),
                {"method": method, "parameter": "warns", "value": bool(said)},
            ]
        return rows


DESIGNS = {"clustered": ClusteredErrors(), "moran-size": MoranSize()}
