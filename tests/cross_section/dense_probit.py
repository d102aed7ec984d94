"""The spatial probit with dense matrices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import ndtr, owens_t

import bayes_mex as bm
from tests.support import dense_filter, random_network

FORMS = [("sar", "lag"), ("mess", "lag"), ("sar", "error"), ("mess", "error")]


def bivariate(a, b, r):
    """Φ₂ by Owen's T function, for a and b that are not zero."""
    rest = np.sqrt(1 - r * r)
    wedges = owens_t(a, (b / a - r) / rest) + owens_t(b, (a / b - r) / rest)
    return (ndtr(a) + ndtr(b)) / 2 - wedges - (a * b < 0) / 2


@dataclass
class DenseProbit:
    """The model y ~ x + offset(o) with W x. A point is (intercept, x, W_x, spatial parameter)."""

    process: str
    role: str
    w: np.ndarray
    data: pd.DataFrame

    @classmethod
    def simulated(cls, process, role, n, w=None):
        """By default on an asymmetric network with an island."""
        rng = np.random.default_rng(n)
        w = random_network(n, rng) * (np.arange(n) > 0)[:, None] if w is None else w
        dense = cls(process, role, w, pd.DataFrame({"x": rng.normal(size=n), "o": rng.normal(0, 0.3, n)}))
        mean, root = dense.law(dense.truth)
        dense.data["y"] = (mean + root @ rng.normal(size=n) > 0).astype(int)
        return dense

    @property
    def truth(self):
        return np.array([-0.1, 0.8, 0.3, 0.5 if self.process == "sar" else -0.7])

    def model(self, **options):
        kind = bm.SAR if self.process == "sar" else bm.MESS
        options[self.role] = self.w
        return kind("y ~ x + offset(o)", self.data, contextual=True, family="probit", **options)

    def law(self, point, x=None):
        """The latent mean, and a root of the latent covariance."""
        x = self.data["x"].to_numpy() if x is None else x
        root = np.linalg.inv(dense_filter(self.process, point[3], self.w))
        predictor = point[0] + point[1] * x + point[2] * self.w @ x + self.data["o"].to_numpy()
        return root @ predictor if self.role == "lag" else predictor, root

    def probabilities(self, point, x=None):
        mean, root = self.law(point, x)
        return ndtr(mean / np.linalg.norm(root, axis=1))

    def log_density(self, point, latent):
        mean, root = self.law(point)
        return scipy.stats.multivariate_normal(mean, root @ root.T).logpdf(latent)

    def pairwise(self, point):
        (mean, root), signs = self.law(point), 2 * self.data["y"].to_numpy() - 1
        sds = np.linalg.norm(root, axis=1)
        x, correlations = signs * mean / sds, root @ root.T * np.outer(signs / sds, signs / sds)
        links = self.w + self.w.T
        i, j = np.nonzero(np.triu(links))
        weights = links[i, j] / np.maximum(links.sum(axis=1)[i], links.sum(axis=1)[j])
        ratios = bivariate(x[i], x[j], correlations[i, j]) / (ndtr(x[i]) * ndtr(x[j]))
        return np.log(ndtr(x)).sum() + weights @ np.log(ratios)
