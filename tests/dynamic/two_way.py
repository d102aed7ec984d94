"""The two-way transformation with its dense matrices: F'y, F'X and F'WF (Lee and Yu 2010)."""

import itertools

import numpy as np
import scipy.linalg

from bayes_mex.data.panel import helmert
from tests.dynamic.dense import arrays, operators


def slopes(function, point, step=1e-5):
    """Central differences, along a new first axis."""
    return np.array(
        [(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))]
    )


def curvature(function, point):
    return slopes(lambda x: slopes(function, x, 1e-4), point, 1e-4)


class Transformed:
    """A panel of `simulated`. A point lists the slopes of x and z, the period terms, the free θ, and σ."""

    def __init__(self, data, weights, process, dynamic):
        self.y, x = arrays(data)
        self.n, self.process, self.dynamic, self.weights = len(weights[0]), process, dynamic, weights
        self.x = x[int(dynamic) :]
        self.periods, self.copies = len(self.x), len(self.x) - 1
        self.basis = scipy.linalg.null_space(np.ones((1, self.n)))
        self.starred = [self.basis.T @ w @ self.basis for w in weights]
        self.free, self.k = [0, 1, 2, 3] if dynamic else [1, 3], 2 + self.copies
        dummies = np.broadcast_to(np.eye(self.periods)[:, None, 1:], (self.periods, self.n, self.copies))
        self.regressors = np.concatenate([self.x, dummies], axis=2)

    def theta(self, point):
        theta = np.zeros(4)
        theta[self.free] = point[self.k : -1]
        return theta

    def innovations(self, point):
        """F'ε as periods by n − 1, with the unit effects still in it. The period terms play no part."""
        lag, carry, error = operators(self.process, self.theta(point), self.starred)
        y, past = self.y @ self.basis, self.y[:-1] @ self.basis @ carry.T if self.dynamic else 0
        return (y[int(self.dynamic) :] @ lag.T - past - self.x @ point[:2] @ self.basis) @ error.T

    def loglik(self, point):
        lag, _, error = operators(self.process, self.theta(point), self.starred)
        eps = helmert(self.periods) @ self.innovations(point) / point[-1]
        level = self.copies * np.linalg.slogdet(error @ lag)[1] - eps.size / 2 * np.log(
            2 * np.pi * point[-1] ** 2
        )
        return level - (eps**2).sum() / 2

    def adjustment(self, point):
        if not self.dynamic:
            return 0.0
        lag, carry, _ = operators(self.process, self.theta(point), self.starred)
        phi, count = np.linalg.solve(lag, carry), self.periods
        return sum(
            (count - j) / (count * j) * np.trace(np.linalg.matrix_power(phi, j)) for j in range(1, count)
        )

    def means(self, point):
        """The innovations along the constant vector, in deviations. The period terms set them to zero."""
        lag, carry, error = operators(self.process, self.theta(point), self.weights)
        past = self.y[:-1] @ carry.T if self.dynamic else 0
        eps = (self.y[int(self.dynamic) :] @ lag.T - past - self.regressors @ point[: self.k]) @ error.T
        return helmert(self.periods) @ eps.sum(axis=1) / self.n**0.5

    def objective(self, point, adjusted=True):
        """What the estimate maximises, the period terms included."""
        means = self.means(point) / point[-1]
        return self.loglik(point) + adjusted * self.adjustment(point) - means @ means / 2

    def forms(self, point):
        """M_l by free θ and by l, in the units' basis. A score has the part Σ_t ε_t' M_l ε_{t−l} / σ²."""
        theta = self.theta(point)
        lag, carry, error = operators(self.process, theta, self.starred)
        moves = slopes(lambda at: np.array(operators(self.process, at, self.starred)), theta)
        states = [
            np.linalg.matrix_power(np.linalg.solve(lag, carry), j) @ np.linalg.inv(error @ lag)
            for j in range(self.periods)
        ]
        forms = []
        for d_lag, d_carry, d_error in moves[self.free]:
            own = [-error @ d_lag @ states[0] - d_error @ np.linalg.inv(error)]
            own += [error @ (d_carry @ a - d_lag @ b) for a, b in itertools.pairwise(states)]
            forms.append(self.basis @ np.array(own) @ self.basis.T)
        return np.array(forms)
