"""Run a panel forward from its parameters, with the unit effects that the data imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, Transition


@dataclass(frozen=True)
class Simulator:
    """θ, β and σ have a row for each draw. Results are draws by flattened (unit, period)."""

    layout: Layout
    transition: Transition
    theta: Array
    beta: Array
    sigma: Array

    def _parts(self, cells: int, solving: bool) -> Iterator[tuple[slice, Array]]:
        """Draws a few at a time, with θ as columns. A sparse factorisation serves only one."""
        single = solving and not self.transition.mess and bool(self.transition.filters)
        for part in chunks(len(self.sigma), cells, 1 if single else 200_000):
            yield part, self.theta[part.start] if single else self.theta[part].T

    def _residuals(self, theta: Array, beta: Array, y: Array, before: Array, regressors: Array) -> Array:
        """S y − A y₋₁ − X β, with the draws as a last axis."""
        y, before = (np.repeat(x[..., None], len(beta), axis=-1) for x in (y, before))
        return (
            self.transition.apply(LAG, theta[LAG], y)
            - self.transition.carry(theta, before)
            - regressors @ beta.T
        )

    def _series(self) -> tuple[Array, Array, Array]:
        layout = self.layout
        return layout.y[:, layout.initial :], layout.y[:, : layout.regressors.shape[1]], layout.regressors

    def innovations(self) -> Array:
        """Standardised errors less their unit means, scaled back to unit variance."""
        within = [x - x.mean(axis=1, keepdims=True) for x in self._series()]
        count, values = within[0].shape[1], np.empty((len(self.sigma), within[0].size))
        for part, theta in self._parts(within[0].size, False):
            eps = self.transition.apply(ERROR, theta[ERROR], self._residuals(theta, self.beta[part], *within))
            values[part] = (eps / self.sigma[part]).reshape(within[0].size, -1).T
        return values / np.sqrt(1 - 1 / count)

    def outcomes(self, regressors: Array, periods: Array, rng: np.random.Generator | None) -> Array:
        """Outcomes in the given periods, or without `rng` their means.

        Given the other parameters the unit effects are the mean residuals, up to the mean of T errors.
        Period effects past the sample follow a random walk, with the steps' past variance.
        """
        layout, transition = self.layout, self.transition
        (n, count), known = regressors.shape[:2], layout.regressors.shape[1]
        means = [x.mean(axis=1) for x in self._series()]
        values = np.empty((len(self.sigma), n * count))
        for part, theta in self._parts(n * count, True):
            beta = self.beta[part]
            paths = regressors @ beta.T + self._residuals(theta, beta, *means)[:, None]
            if rng is not None:
                errors = (
                    rng.standard_normal(paths.shape) + rng.standard_normal((n, 1, len(beta))) / known**0.5
                )
                paths += transition.solve(ERROR, theta[ERROR], errors * self.sigma[part])
                if layout.period_terms:
                    steps = np.diff(beta[:, len(layout.own_terms) :], axis=1, prepend=0)
                    shocks = rng.standard_normal((count, len(beta))) * (periods >= known)[:, None]
                    paths += np.cumsum(shocks, axis=0) * np.sqrt((steps**2).mean(axis=1))
            if layout.initial:
                y = np.repeat(layout.y[:, [periods[0]]], len(beta), axis=1)
                for t in range(count):
                    paths[:, t] = y = transition.solve(
                        LAG, theta[LAG], paths[:, t] + transition.carry(theta, y)
                    )
            else:
                paths = transition.solve(LAG, theta[LAG], paths)
            values[part] = paths.reshape(n * count, -1).T
        return values
