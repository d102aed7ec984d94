"""A small static panel, and the joint normal law of its outcomes from dense matrices. Rows go unit by unit."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats

import bayes_mex as bm
from tests.support import dense_filter, random_network

N, T = 14, 5
PANEL = {"unit": "unit", "time": "time"}


class Dense:
    def __init__(self, process, effects, share=0.0, time_effects=False, error=True):
        rng = np.random.default_rng(4)
        self.process, self.effects, self.time_effects = process, effects, time_effects
        self.w, self.m = random_network(N, rng), random_network(N, rng) if error else None
        x, noise = rng.standard_normal((2, N, T))
        y = np.linalg.solve(
            np.eye(N) - 0.3 * self.w, 2 + x + rng.standard_normal((N, 1)) + 0.6 * noise
        ).ravel()
        self.seen = (rng.random(N * T) >= share) | (np.arange(N * T) % T == np.arange(N * T) // T % T)
        self.seen |= np.arange(N * T) % T == (np.arange(N * T) // T + 1) % T
        unit, time = np.indices((N, T)).reshape(2, -1)
        self.y = y[self.seen]
        self.data = pd.DataFrame(
            {"unit": unit, "time": time, "x": x.ravel(), "y": np.where(self.seen, y, np.nan)}
        )
        self.noise = np.zeros((N * T, 0))
        self.dummies, self.periods = np.eye(N)[unit], np.eye(T)[time]

    def model(self, data=None, **options):
        lag, error = (None if w is None else bm.Weights(w, ids=np.arange(N)) for w in (self.w, self.m))
        options |= {"process": self.process, "effects": self.effects, "time_effects": self.time_effects}
        data = self.data if data is None else data
        return bm.StaticPanel("y ~ x", data, lag=lag, error=error, missing="integrate", **options, **PANEL)

    def _inverse(self, values, role, matrix):
        if matrix is None:
            return np.eye(N * T)
        value = values[f"{'alpha' if self.process == 'mess' else 'rho'}_{role}"]
        return np.kron(np.linalg.inv(dense_filter(self.process, value, matrix)), np.eye(T))

    def law(self, values):
        """The mean and covariance of (all outcomes, effects). A huge variance stands for the flat prior."""
        lag, error = self._inverse(values, "lag", self.w), self._inverse(values, "error", self.m)
        levels = np.r_[0, [values.get(f"time[{t}]", 0.0) for t in range(1, T)]]
        mean = values.get("Intercept", 0.0) + values["x"] * self.data["x"].to_numpy() + self.periods @ levels
        effects = np.vstack([lag @ self.dummies, np.eye(N)]) * values.get("sigma_unit", 2e3)
        errors = np.pad(lag @ np.hstack([error, self.noise]), [(0, N), (0, 0)]) * values["sigma"]
        return np.r_[lag @ mean, np.zeros(N)], effects @ effects.T + errors @ errors.T

    def observed_law(self, values):
        (mean, cov), seen = self.law(values), np.flatnonzero(self.seen)
        return mean[seen], cov[np.ix_(seen, seen)]

    def hidden(self, values):
        """The means and sds of the missing outcomes and then the effects, given the observed outcomes."""
        (mean, cov), seen = self.law(values), np.r_[self.seen, np.zeros(N, dtype=bool)]
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, ~seen)]).T
        left = cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]
        return mean[~seen] + gain @ (self.y - mean[seen]), np.sqrt(np.diag(left))

    def loglik(self, values):
        """Of orthonormal contrasts that are free of any fixed and period effects."""
        fixed, lag = self.effects == "fixed", self._inverse(values, "lag", self.w)
        mean, cov = self.observed_law({**values, "sigma_unit": 0.0} if fixed else values)
        removed = np.column_stack(
            [self.dummies[:, : N * fixed], self.periods[:, int(fixed) : T * self.time_effects]]
        )
        if not removed.size:
            return scipy.stats.multivariate_normal.logpdf(self.y, mean, cov)
        # With gaps, the directions that fixed effects take depend on the lag. A flat prior then has a volume.
        moved = np.column_stack([lag @ removed[:, : N * fixed], removed[:, N * fixed :]])[self.seen]
        contrasts = scipy.linalg.null_space(moved.T)
        volume = (
            np.linalg.slogdet(moved.T @ moved)[1]
            - np.linalg.slogdet(removed[self.seen].T @ removed[self.seen])[1]
        )
        gain = np.linalg.slogdet(lag)[1] / T * fixed
        density = scipy.stats.multivariate_normal.logpdf(
            contrasts.T @ (self.y - mean), cov=contrasts.T @ cov @ contrasts
        )
        return density - volume / 2 + gain
