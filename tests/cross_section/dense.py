"""The cross-section model written out with dense matrices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_mex as bm
from tests.support import dense_filter, random_network


@dataclass
class Dense:
    """θ is (β, the lag's parameter, the error's parameter, σ), without the terms that are absent."""

    process: str
    y: np.ndarray
    x: np.ndarray
    lag: np.ndarray | None
    error: np.ndarray | None

    @classmethod
    def simulate(cls, process="mess", terms="both", n=60, normalize=True, level=0.0, seed=0, noise=None):
        rng = np.random.default_rng(seed)
        w, m = (random_network(n, rng, normalize=normalize) for _ in range(2))
        lag, error = {"lag": (w, None), "error": (None, m), "same": (w, w), "both": (w, m)}[terms]
        x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
        model = cls(process, np.zeros(n), x, lag, error)
        strength = (-0.5 if process == "mess" else 0.4) / (1 if normalize else 2.5)
        theta = np.r_[1, 2, -1, [strength] * (1 + (terms in ("same", "both"))), 1]
        s, r = model.filters(theta)
        shocks = rng.normal(size=n) if noise is None else noise(rng, x)
        model.y = level + np.linalg.solve(s, x @ theta[:3] + np.linalg.solve(r, shocks))
        model.truth = theta
        return model

    def model(self, **options):
        data = pd.DataFrame({"y": self.y, "a": self.x[:, 1], "b": self.x[:, 2]})
        return {"mess": bm.MESS, "sar": bm.SAR}[self.process](
            "y ~ a + b", data, lag=self.lag, error=self.error, **options
        )

    def filters(self, theta):
        identity = np.eye(len(self.y))
        s = identity if self.lag is None else dense_filter(self.process, theta[self.x.shape[1]], self.lag)
        return s, identity if self.error is None else dense_filter(self.process, theta[-2], self.error)

    def innovations(self, theta):
        s, r = self.filters(theta)
        return r @ (s @ self.y - self.x @ theta[: self.x.shape[1]])

    def loglik(self, theta):
        s, r = self.filters(theta)
        eps, variance = self.innovations(theta), theta[-1] ** 2
        return (
            np.linalg.slogdet(r @ s)[1]
            - len(eps) / 2 * np.log(2 * np.pi * variance)
            - eps @ eps / (2 * variance)
        )

    def moments(self, theta):
        s, r = self.filters(theta)
        inverse = np.linalg.inv(r @ s)
        return np.linalg.solve(s, self.x @ theta[: self.x.shape[1]]), theta[-1] ** 2 * inverse @ inverse.T

    def score_forms(self, theta):
        """(a, B) for each parameter but σ: σ² times its score is a'ε + ε'Bε, less its mean."""
        s, r = self.filters(theta)
        k, n = self.x.shape[1], len(self.y)
        forms = [(column, np.zeros((n, n))) for column in (r @ self.x).T]
        if self.lag is not None:
            g = self.lag if self.process == "mess" else -self.lag @ np.linalg.inv(s)
            forms.append((-r @ g @ self.x @ theta[:k], -r @ g @ np.linalg.inv(r)))
        if self.error is not None:
            forms.append(
                (np.zeros(n), -self.error if self.process == "mess" else self.error @ np.linalg.inv(r))
            )
        return forms


def gradient(function, point, steps):
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in np.diag(steps)])
