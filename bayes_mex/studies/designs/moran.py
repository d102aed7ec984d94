"""The simulation designs of Liu and Prucha (2024), and one with period dummies."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.weights.weights import Weights
from bayes_mex.dependence import moran_test, proxy_network
from bayes_mex.errors import check_choice, collected
from bayes_mex.numerics.arrays import Array
from bayes_mex.studies.networks import nearest_neighbours
from bayes_mex.studies.results import Row, pvalue_row

_PANEL: dict[str, Any] = {"unit": "unit", "time": "time"}


def _frame(**columns: Array) -> pd.DataFrame:
    time, unit = np.indices(columns["y"].shape)
    return pd.DataFrame(
        {name: values.ravel() for name, values in (columns | {"unit": unit, "time": time}).items()}
    )


def _lag(network: dict[int, Weights], values: Array) -> Array:
    return np.array([w.matrix @ row for w, row in zip(network.values(), values, strict=True)])


def _spread(network: dict[int, Weights], strength: float, values: Array) -> Array:
    """(I − strength W_t)⁻¹ of each period's values, by its series."""
    total = term = values
    while strength and np.abs(term).max() > 1e-13:
        term = strength * _lag(network, term)
        total = total + term
    return total


def _homophily(traits: Array, group: int, cutoff: float) -> dict[int, Weights]:
    """In each period, link the members of a group whose traits lie within the cutoff."""
    groups = np.arange(traits.shape[1]) // group
    together = (groups[:, None] == groups) & ~np.eye(len(groups), dtype=bool)
    return {
        t: Weights(together & (np.abs(x[:, None] - x) <= cutoff)).normalized("row")
        for t, x in enumerate(traits)
    }


@functools.lru_cache(maxsize=8)
def _two_networks(n: int, periods: int, layout: int) -> tuple[Array, list[dict[int, Weights]]]:
    rng, networks = np.random.default_rng(layout), []
    for persistence in (0.0, 0.5):
        traits = rng.normal(size=(periods, n))
        for t in range(1, periods):
            traits[t] = persistence * traits[t - 1] + np.sqrt(1 - persistence**2) * traits[t]
        networks.append(_homophily(traits, 50, 0.2))
    return rng.uniform(0, 3, (2, periods, n)), networks


@dataclass(frozen=True)
class PaperTables:
    """Tables 1 and 5 to 10. `rho`, `lag` and `context` act through the first of two changing networks.

    As in the paper, the regressors and networks are drawn once, here from the seed `layout`.
    """

    table: int = 5
    rho: float = 0.0
    lag: float = 0.0
    context: float = 0.0
    n: int = 250
    periods: int = 5
    layout: int = 0

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("table", self.table, (1, 5, 6, 7, 8, 9, 10))
        x, networks = _two_networks(self.n, self.periods, self.layout)
        first, (eps, own) = networks[0], rng.normal(size=(2, self.periods, self.n))
        other = x.sum(axis=0) + rng.normal(size=self.n) + 0.5 * eps + np.sqrt(0.75) * own
        formula, mean = "y ~ 0 + x1 + x2", x.sum(axis=0)
        options: dict[str, Any] = {"kind": "y" if self.table >= 9 else "u"}
        lag, context = self.lag, self.context
        if self.table in (6, 10):
            formula, mean = "y ~ 0 + other", other
            options |= {"endogenous": ["other"], "instruments": ["x1", "x2"]}
        if self.table in (7, 8):
            lag, context = 0.5, float(self.table == 8)
            options |= {"lag": [first], "contextual": self.table == 8}
        errors = _spread(first, self.rho, rng.normal(size=self.n) + eps)
        y = _spread(first, lag, mean + context * _lag(first, mean) + errors)
        data = _frame(y=y, x1=x[0], x2=x[1], other=other)
        rows = []
        for weighting in ("helmert", "average", "initial") if self.table == 1 else ("helmert",):
            test = moran_test(formula, data, weights=networks, weighting=weighting, **_PANEL, **options)
            rows += [
                pvalue_row(test.pvalue, weighting, "both"),
                pvalue_row(test.candidates["pvalue"]["W1"], weighting, "W1"),
            ]
        return rows


@functools.lru_cache(maxsize=2)
def _many_networks(n: int, count: int, correlation: float) -> list[dict[int, Weights]]:
    shared, *own = np.random.default_rng(0).normal(size=(count + 1, 5, n))
    return [_homophily(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * x, 10, 1.0) for x in own]


@dataclass(frozen=True)
class ManyNetworks:
    """Table E.3: the size of the joint test and of Holm's, with many correlated candidates."""

    n: int = 250
    count: int = 10
    correlation: float = 0.9

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        x = rng.uniform(0, 3, (2, 5, self.n))
        data = _frame(
            y=x.sum(axis=0) + rng.normal(size=self.n) + rng.normal(size=(5, self.n)), x1=x[0], x2=x[1]
        )
        test = moran_test(
            "y ~ 0 + x1 + x2", data, weights=_many_networks(self.n, self.count, self.correlation), **_PANEL
        )
        return [pvalue_row(test.pvalue, "joint"), pvalue_row(test.candidates["holm_pvalue"].min(), "Holm")]


@dataclass(frozen=True)
class EndogenousNetwork:
    """Table E.7: links that depend on the errors, tested with the network itself and with proxies.

    The `proxy` shares the group and the quartile of the trait that draws links, and the `weak proxy` that of
    another trait. The paper has no column for the network as `projected` on the group and both traits.
    """

    rho: float = 0.0
    n: int = 250

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        mu, eps = rng.normal(size=self.n), rng.normal(size=(5, self.n))
        x, trait = mu + rng.uniform(0, 3, (2, 5, self.n)), mu + rng.normal(size=(5, self.n))
        groups = np.broadcast_to(np.arange(self.n) // 10, eps.shape)
        data = _frame(
            y=eps, x1=x[0], x2=x[1], trait=trait, other=mu + rng.normal(size=eps.shape), group=groups
        )
        stand_in: Any = functools.partial(proxy_network, data, "group", id="unit", time="time")
        proxy, weak = (stand_in(quantiles={name: 4}, normalize="row") for name in ("trait", "other"))
        together, network = (groups[0][:, None] == groups[0]) & ~np.eye(self.n, dtype=bool), {}
        for t, shocks in enumerate(eps):
            alike, pull = proxy[t].sparse.toarray() > 0, mu + shocks / np.sqrt(2)
            standard = (alike - alike[together].mean()) / alike[together].std()
            network[t] = Weights(together & (standard + pull[:, None] + pull > 0)).normalized("row")
        data["y"] = (x.sum(axis=0) + _spread(network, self.rho, mu + eps)).ravel()
        projected = stand_in(quantiles={"trait": 4, "other": 4}, project=network)
        test = functools.partial(moran_test, "y ~ 0 + x1 + x2", data, **_PANEL)
        proxies = test(weights={"proxy": proxy, "weak proxy": weak})
        others = test(weights={"network": network, "projected": projected})
        pvalues = {
            **others.candidates["pvalue"],
            **proxies.candidates["pvalue"],
            "both proxies": proxies.pvalue,
        }
        return [pvalue_row(pvalue, name) for name, pvalue in pvalues.items()]


@dataclass(frozen=True)
class PeriodDummies:
    """The size with period dummies and fixed nearest neighbours, with and without recentring."""

    n: int = 100
    periods: int = 20
    neighbours: int = 10

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        w = nearest_neighbours(rng.random((self.n, 2)), self.neighbours)
        x, eps = rng.normal(size=(2, self.periods, self.n))
        data = _frame(y=x + rng.normal(size=self.n) + rng.normal(size=(self.periods, 1)) + eps, x=x)
        rows = []
        for name, recenter in (("recentred", True), ("as published", False)):
            with collected():  # the published statistic warns of the bias that this design measures
                test = moran_test("y ~ x", data, weights=w, time_effects=True, recenter=recenter, **_PANEL)
            rows.append(pvalue_row(test.pvalue, name))
        return rows


DESIGNS = {
    "moran": PaperTables(),
    "moran-many": ManyNetworks(),
    "moran-endogenous": EndogenousNetwork(),
    "moran-dummies": PeriodDummies(),
}
