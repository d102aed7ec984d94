"""A small simulated hierarchy, and the model written with the full n by n covariance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.stats

import bayes_mex as bm
from tests.support import dense_filter, random_network


@dataclass
class Case:
    """Cities in prefectures, on asymmetric weights. The first cities are empty."""

    processes: tuple = ("sar", "mess")
    cities: int = 30
    prefectures: int = 6
    people: int = 200
    seed: int = 0
    scales: tuple = (0.7, 0.8)

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.columns = ["city", "prefecture"][: len(self.processes)]
        self.matrices = [random_network(n, rng) for n in (self.cities, self.prefectures)]
        self.regions = pd.DataFrame({"city": np.arange(self.cities), "z": rng.normal(size=self.cities)})
        self.regions["prefecture"] = self.regions["city"] % self.prefectures
        self.data = pd.DataFrame({"city": rng.integers(4, self.cities, self.people)})
        self.data["x"] = rng.normal(size=self.people) + 0.02 * self.data["city"]
        self.j = np.eye(self.cities)[self.data["city"]]
        self.x2 = np.column_stack([np.ones(self.cities), self.regions["z"]])
        self.x = np.column_stack([np.ones(self.people), self.data["x"], self.j @ self.regions["z"]])
        self.members = [np.eye(self.cities), np.eye(self.prefectures)[self.regions["prefecture"]]]
        self.truth = {"Intercept": 1.0, "x": 0.5, "z": -0.3, "sigma": 1.0}
        for column, process, scale in zip(self.columns, self.processes, self.scales, strict=False):
            self.truth[f"sigma_{column}"] = scale
            if process:
                self.truth[self.name(column, process)] = 0.4 if process == "sar" else -0.4
        self.data["y"] = self.outcome(rng.standard_normal)

    @staticmethod
    def name(column, process):
        return f"{'rho' if process == 'sar' else 'alpha'}_{column}"

    def outcome(self, draw):
        shocks = self.loadings(self.truth)
        return self.mean(self.truth) + sum(part @ draw(part.shape[1]) for part in shocks)

    def model(self, formula="y ~ x + z", **options):
        levels = [
            bm.Level(column, bm.Weights(matrix, ids=range(len(matrix))), process) if process else column
            for column, process, matrix in zip(self.columns, self.processes, self.matrices, strict=False)
        ]
        return bm.Multilevel(
            formula, **{"data": self.data, "levels": levels, "regions": self.regions} | options
        )

    def roots(self, p):
        """From standard innovations to each level's effects."""
        return [
            p[f"sigma_{column}"]
            * (
                np.linalg.inv(dense_filter(process, p[self.name(column, process)], w))
                if process
                else np.eye(len(w))
            )
            for column, process, w in zip(self.columns, self.processes, self.matrices, strict=False)
        ]

    def loadings(self, p):
        levels = [self.j @ u @ root for u, root in zip(self.members, self.roots(p), strict=False)]
        return [p["sigma"] * np.eye(self.people), *levels]

    def mean(self, p):
        return self.x @ [p["Intercept"], p["x"], p["z"]]

    def cov(self, p):
        return sum(part @ part.T for part in self.loadings(p))

    def loglik(self, p):
        return scipy.stats.multivariate_normal.logpdf(self.data["y"], self.mean(p), self.cov(p))

    def conditioned(self, p, flat):
        """The mean and covariance of each level's effects and of d. With `flat`, x's coefficient is unknown."""
        roots = self.roots(p)
        design = np.column_stack([*self.loadings(p)[1:], self.x[:, 1] * flat]) / p["sigma"]
        prior = np.eye(design.shape[1])
        prior[-1, -1] = not flat
        cov = np.linalg.inv(design.T @ design + prior)
        mean = cov @ design.T @ (self.data["y"] - self.mean({**p, "x": 0 if flat else p["x"]})) / p["sigma"]
        picks = np.split(np.eye(len(cov)), np.cumsum([len(root) for root in roots]))
        maps = [root @ pick for root, pick in zip(roots, picks, strict=False)]
        total = sum(u @ part for u, part in zip(self.members, maps, strict=False))
        result = {name: (a @ mean, a @ cov @ a.T) for name, a in zip(self.columns, maps, strict=True)}
        result["d"] = self.x2 @ [p["Intercept"], p["z"]] + total @ mean, total @ cov @ total.T
        return result | {"x": (mean[-1], cov[-1, -1])}
