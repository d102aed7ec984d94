"""Areas on a map with two parts and two islands, crossed with years; and any such model in dense matrices."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import scipy.sparse.csgraph
import scipy.stats
from scipy.special import expit

import bayes_mex as bm
from bayes_mex.studies.networks import rook
from tests.support import dense_filter

LINKS = scipy.linalg.block_diag(rook(4, 4).sparse.toarray(), rook(2, 3).sparse.toarray(), np.zeros((2, 2)))
AREAS = len(LINKS)
ROWS = LINKS / np.maximum(LINKS.sum(axis=1, keepdims=True), 1)
MAP = bm.Weights(ROWS, ids=range(AREAS))
SPATIAL = {"sar": "rho_area", "mess": "alpha_area", "bym2": "mixing_area"}


def smooth_covariance(links):
    """Each component's generalised inverse, scaled to a geometric mean variance of one. An island's is one."""
    cov, labels = np.eye(len(links)), scipy.sparse.csgraph.connected_components(links)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        part = np.ix_(labels == label, labels == label)
        inverse = np.linalg.pinv(np.diag(links[part].sum(axis=1)) - links[part], rcond=1e-10)
        cov[part] = inverse / scipy.stats.gmean(inverse.diagonal())
    return cov


def field_covariance(process, value):
    if process == "bym2":
        return (1 - value) * np.eye(AREAS) + value * smooth_covariance(LINKS)
    root = np.linalg.inv(dense_filter(process, value, ROWS)) if process else np.eye(AREAS)
    return root @ root.T


class Survey:
    """Area 0 has no row."""

    def __init__(self, family="gaussian", process=None, slopes=(), crossed=False, years=6, seed=0):
        self.family, self.process, self.slopes, self.crossed = family, process, list(slopes), crossed
        rng, rows = np.random.default_rng(seed), np.arange(years, AREAS * years)
        data = pd.DataFrame({"area": rows // years, "year": rows % years, "x": rng.normal(0.5, 1, len(rows))})
        self.data = data.assign(z=rng.normal(size=len(rows)), n=rng.integers(3, 30, len(rows)))
        self.truth = {"Intercept": 0.2, "x": 0.4, "z": -0.3, "sigma": 0.5, "theta": 4.0, "sigma_year": 0.5}
        self.truth |= {"sigma_area": 0.8, "sigma_area_x": 0.4, "sigma_area_z": 0.4, "cor_area_x": 0.3}
        self.truth |= {
            "cor_area_z": -0.3,
            "pcor_area_x_z": 0.2,
            "rho_area": 0.4,
            "alpha_area": -0.5,
            "mixing_area": 0.5,
        }
        effects = np.linalg.cholesky(self.cov(self.truth)) @ rng.standard_normal(self.design.shape[1])
        self.data["y"] = self.law(self.truth, effects).rvs(random_state=rng)

    def model(self, data=None, **options):
        """The table of regions keeps the empty area."""
        law = (MAP, self.process) if self.process else ()
        options = {"levels": [bm.Level("area", *law, slopes=self.slopes), *["year"] * self.crossed]} | options
        options |= {"trials": "n"} if self.family == "binomial" else {}
        options |= {"offset": "log(n / 10)"} if self.family in ("poisson", "negative_binomial") else {}
        options = {"regions": pd.DataFrame({"area": range(AREAS)}), "family": self.family} | options
        return bm.Multilevel("y ~ x + z", self.data if data is None else data, **options)

    @property
    def names(self):
        return [
            "effect_area",
            *(f"effect_area_{term}" for term in self.slopes),
            *["effect_year"] * self.crossed,
        ]

    @property
    def design(self):
        areas = np.eye(AREAS)[self.data["area"]]
        blocks = [areas, *(areas * self.data[[term]].to_numpy() for term in self.slopes)]
        return np.hstack([*blocks, *[pd.get_dummies(self.data["year"]).to_numpy(float)] * self.crossed])

    def cov(self, p):
        """Of all effects."""
        scales = np.array([p["sigma_area"], *(p[f"sigma_area_{term}"] for term in self.slopes)])
        within = np.eye(len(scales))
        within[0, 1:] = within[1:, 0] = [p[f"cor_area_{term}"] for term in self.slopes]
        if len(self.slopes) == 2:
            a, b = within[0, 1:]
            within[1, 2] = within[2, 1] = a * b + p["pcor_area_x_z"] * np.sqrt((1 - a * a) * (1 - b * b))
        field = field_covariance(self.process, p.get(SPATIAL.get(self.process)))
        years = [p["sigma_year"] ** 2 * np.eye(self.data["year"].nunique())] if self.crossed else []
        return scipy.linalg.block_diag(np.kron(within * np.outer(scales, scales), field), *years)

    def mean(self, p):
        return (p["Intercept"] + p["x"] * self.data["x"] + p["z"] * self.data["z"]).to_numpy()

    def law(self, p, effects, shift=0.0):
        eta, n = self.mean(p) + self.design @ effects + shift, self.data["n"].to_numpy()
        if self.family == "gaussian":
            return scipy.stats.norm(eta, p["sigma"])
        if self.family in ("binomial", "bernoulli"):
            return scipy.stats.binom(n if self.family == "binomial" else 1, expit(eta))
        if self.family == "poisson":
            return scipy.stats.poisson(n / 10 * np.exp(eta))
        return scipy.stats.nbinom(p["theta"], p["theta"] / (p["theta"] + n / 10 * np.exp(eta)))

    def log_densities(self, p, effects, shift=0.0):
        law = self.law(p, effects, shift)
        return (law.logpdf if self.family == "gaussian" else law.logpmf)(self.data["y"].to_numpy())

    def laplace(self, p):
        """The log-likelihood, and the effects' mode and covariance."""
        values, vectors = np.linalg.eigh(self.cov(p))
        root = vectors * np.sqrt(np.maximum(values, 0))
        loadings, shocks, step = self.design @ root, np.zeros(len(root)), 3e-3
        for _ in range(12):
            far_below, below, here, above, far_above = self.log_densities(
                p, root @ shocks, step * np.c_[-2:3]
            )
            slopes = (8 * (above - below) - far_above + far_below) / (12 * step)
            weights = (30 * here + far_above + far_below - 16 * (above + below)) / (12 * step**2)
            precision = np.eye(len(root)) + loadings.T @ (weights[:, None] * loadings)
            move = np.linalg.solve(precision, loadings.T @ slopes - shocks)
            shocks += move if self.family == "gaussian" else move / max(1, np.abs(loadings @ move).max())
        loglik = here.sum() - (shocks @ shocks + np.linalg.slogdet(precision)[1]) / 2
        return loglik, root @ shocks, root @ np.linalg.solve(precision, root.T)
