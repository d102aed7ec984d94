"""What the transition matrix implies: stationarity, and the average responses to a regressor."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import tabulate
from bayes_mex.numerics.probing import Probes
from bayes_mex.numerics.two_way import common_row_sum
from bayes_mex.specifications.dynamic_panel.spectrum import Rule, Spectrum, arnoldi
from bayes_mex.specifications.dynamic_panel.transition import LAG, SPACE_TIME, Transition

_FEW = 30  # so few points are computed one by one, and not tabulated


class Dynamics:
    """Every method takes θ with a row for each draw. Averages are [draw, …, direct or total]."""

    def __init__(self, transition: Transition) -> None:
        self.transition = transition
        self._matrices = [f.matrix for f in (transition.lag, transition.space_time) if f is not None]
        self.spectra = [Spectrum(matrix) for matrix in self._matrices[: 1 if transition.shared else 2]]

    @cached_property
    def outlines(self) -> tuple[Array, Array]:
        """Pairs of eigenvalues of W₁ and W₂. Different matrices are paired by rank, which is only a guide."""
        if len(self.spectra) < 2:
            nodes = self.spectra[0].outline if self.spectra else np.zeros(1)
            return nodes, nodes
        one, two = (np.quantile(s.outline.real, np.linspace(0, 1, 21)) for s in self.spectra)
        return one, two

    def radius(self, theta: Array) -> Array:
        """The largest modulus of Φ's eigenvalues. The process is stationary where it is below one."""
        if self.transition.shared:
            parts = chunks(len(theta), len(self.outlines[0]), 500_000)
            pairs = (self.transition.at_eigenvalues(theta[part], *self.outlines) for part in parts)
            return np.concatenate([np.abs(carry / lag).max(axis=1) for lag, carry in pairs])
        values, error = self._over(self._exact_radius, theta)
        distance = np.abs(values[:, 0] - 1)
        for at in np.argsort(distance)[
            : min(int((distance < 3 * error).sum()), 200_000 // self.transition.n)
        ]:
            values[at] = self._exact_radius(theta[at])
        return values[:, 0]

    def responses(self, theta: Array, horizon: int) -> Array:
        """The mean diagonal and mean row sum of Φ^h S⁻¹, for h = 0 … horizon."""
        if not self.transition.shared:
            return self._checked(lambda point: self._exact(point, horizon)[:-1], theta, "responses")
        powers = np.arange(horizon + 1)[:, None]
        return self._spectral(lambda lag, carry: (carry / lag)[:, None] ** powers / lag[:, None], theta)

    def affordable(self, rows: Array) -> Array:
        """The draws to pass to `long_run`: evenly spaced ones, where each costs dense solves."""
        if self.transition.shared or not self.transition.small:
            return rows
        most = min(len(rows), max(400, 20_000_000 // self.transition.n**2))
        return rows[np.linspace(0, len(rows) - 1, most).astype(int)]

    def long_run(self, theta: Array) -> Array:
        """The same for (S − A)⁻¹, the sum over all horizons. θ must be stationary."""
        if not self.transition.shared and self.transition.small:
            return np.array([self._exact(point, 0)[-1] for point in theta])
        if not self.transition.shared:  # reciprocals stay smooth near a unit root
            return 1 / self._checked(lambda point: 1 / self._exact(point, 0)[-1], theta, "long-run impacts")
        return self._spectral(lambda lag, carry: 1 / (lag - carry), theta)

    def _spectral(self, function: Callable[[Array, Array], Array], theta: Array) -> Array:
        transition = self.transition

        def average(rule: Rule, points: Array = theta) -> Array:
            parts = chunks(len(points), len(rule.nodes), 50_000)
            pairs = (transition.at_eigenvalues(points[part], rule.nodes, rule.nodes) for part in parts)
            return np.concatenate([rule(function(*pair)) for pair in pairs]) / transition.n

        if not self.spectra:
            return np.stack([average(Rule(np.zeros(1), np.full(1, transition.n)))] * 2, axis=-1)
        spectrum = self.spectra[0]
        both = np.stack([average(spectrum.trace), average(spectrum.total)], axis=-1)
        again = np.stack(
            [average(rule, theta[:20]) for rule in (spectrum.second_trace, spectrum.second_total)], -1
        )
        _report(float(np.abs(again - both[:20]).max() / np.abs(again[..., 0]).max()), "impacts")
        return both

    def _operator(self, theta: Array) -> Callable[[Array], Array]:
        return lambda x: self.transition.solve(LAG, theta[LAG], self.transition.carry(theta, x))

    def _exact_radius(self, theta: Array) -> Array:
        n, operator = self.transition.n, self._operator(theta)
        start = np.random.default_rng(0).standard_normal(n)
        matrix = operator(np.eye(n)) if n <= 150 else arnoldi(operator, start, 60)[1]
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        if None not in (sums := [common_row_sum(matrix) for matrix in self._matrices]):
            lag, carry = self.transition.at_eigenvalues(theta, *np.array(sums)[:, None])
            radius = max(radius, abs(carry[0] / lag[0]))
        return np.array([radius])

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._matrices, colours=32)

    def _exact(self, theta: Array, horizon: int) -> Array:
        """The averages at each horizon, and last in the long run, for matrices that do not commute."""
        transition, n = self.transition, self.transition.n
        if transition.small:
            lag, eye = transition.dense(LAG, theta[LAG]), np.eye(n)
            carry = theta[0] * eye + transition.sign * (transition.dense(SPACE_TIME, theta[SPACE_TIME]) - eye)
            matrices = [np.linalg.inv(lag)]
            phi = matrices[0] @ carry if horizon else eye
            for _ in range(horizon):
                matrices.append(phi @ matrices[-1])
            return np.array([(np.trace(m), m.sum()) for m in [*matrices, np.linalg.inv(lag - carry)]]) / n
        averages = np.zeros((horizon + 2, 2))
        for kind, blocks in enumerate((self._probes.blocks(), [np.ones((n, 1))])):
            for block in blocks:
                start = transition.solve(LAG, theta[LAG], block)
                basis, phi = arnoldi(self._operator(theta), start, max(horizon + 1, 24))
                left, eye = basis @ block.ravel() * np.linalg.norm(start) / n, np.eye(len(phi))
                averages[:-1, kind] += [
                    left @ np.linalg.matrix_power(phi, h)[:, 0] for h in range(horizon + 1)
                ]
                averages[-1, kind] += left @ np.linalg.solve(eye - phi, eye[0])
        return averages

    def _over(self, function: Callable[[Array], Array], theta: Array) -> tuple[Array, float]:
        """A costly function at each draw, through a table, and the table's error at the extreme draws."""
        points, inverse = np.unique(theta[:, :3], axis=0, return_inverse=True)
        if len(points) <= _FEW:
            return np.array([function(point) for point in points])[inverse.ravel()], 0.0
        # Principal axes keep the table's corners near the draws.
        centre = points.mean(axis=0)
        axes = np.linalg.svd(points - centre, full_matrices=False).Vh
        rotated = (points - centre) @ axes.T
        low, high, n = rotated.min(axis=0), rotated.max(axis=0), self.transition.n
        size = 5 if self.transition.small else 3
        table = tabulate(
            lambda x: function(centre + x @ axes),
            (low + high) / 2,
            np.maximum((high - low) / 2, 1e-12),
            1e-6,
            [size] * 3,
            most_nodes=800 if n <= 100 else size**3,
        )
        values = table(rotated)
        extreme = {*rotated.argmin(axis=0), *rotated.argmax(axis=0)}
        error = max(np.abs(values[at] - function(points[at])).max() for at in extreme)
        return values[inverse.ravel()], float(error)

    def _checked(self, function: Callable[[Array], Array], theta: Array, what: str) -> Array:
        values, error = self._over(function, theta)
        _report(error / np.abs(values).max(), what)
        if not self.transition.small:
            operator = self._operator(theta[0])
            _report(
                self._probes.relative_error(lambda x: x + operator(operator(x))) / self.transition.n**0.5,
                what,
            )
        return values


def _report(error: float, what: str) -> None:
    if not error <= 5e-3:
        warn(f"The {what} rest on approximate traces, with errors of up to {error:.2%} of their size.")
