"""What the transition matrix implies: stationarity, and the average responses to a regressor."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.chebyshev import tabulate
from bayes_mex.numerics.probing import Probes
from bayes_mex.numerics.two_way import common_row_sum
from bayes_mex.specifications.dynamic_panel.spectrum import Rule, Spectrum, arnoldi
from bayes_mex.specifications.dynamic_panel.transition import LAG, SPACE_TIME, Transition

_FEW = 30  # so few points are computed one by one, and not tabulated


class Dynamics:
    """Every method takes θ with a row for each draw. Averages are [draw, …, channel, direct or total].

    The channels are a regressor's own, and that through the weights `context` of any contextual terms.
    """

    def __init__(self, transition: Transition, context: Sparse | None = None) -> None:
        self.transition, self.context = transition, context
        self._matrices = [f.matrix for f in (transition.lag, transition.space_time) if f is not None]
        self.spectra = [Spectrum(matrix) for matrix in self._matrices[: 1 if transition.shared else 2]]
        self._is_spectral = transition.shared and (
            context is None or all((context != matrix).nnz == 0 for matrix in self._matrices)
        )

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
        if not self._is_spectral:
            return self._checked(lambda point: self._exact(point, horizon)[:-1], theta, "responses")
        powers = np.arange(horizon + 1)[:, None]
        return self._spectral(lambda lag, carry: (carry / lag)[:, None] ** powers / lag[:, None], theta)

    def affordable(self, rows: Array, weighted: bool = False) -> Array:
        """The draws to pass to `long_run` or its weighted form: evenly spaced ones, where each costs dense solves."""
        if (self._is_spectral and not weighted) or not self.transition.small:
            return rows
        most = min(len(rows), max(400, 20_000_000 // self.transition.n**2))
        return rows[np.linspace(0, len(rows) - 1, most).astype(int)]

    def long_run(self, theta: Array) -> Array:
        """The same for (S − A)⁻¹, the sum over all horizons. θ must be stationary."""
        if self._is_spectral:
            return self._spectral(lambda lag, carry: 1 / (lag - carry), theta)
        if self.transition.small:
            return np.array([self._exact(point, 0)[-1] for point in theta])
        return _over_own(self._checked(lambda p: _over_own(self._exact(p, 0)[-1]), theta, "long-run impacts"))

    def weighted_long_run(self, theta: Array, shifts: Array) -> Array:
        """As `weighted_multipliers`, for shifts whose first column is ones."""
        plain = np.zeros((len(theta), 1, 2, 2))
        plain[:, 0, : len(self._channels)] = self.long_run(theta)
        if shifts.shape[1] == 1:
            return plain
        sizes = np.abs(shifts[:, 1:]).mean(axis=0) + 1e-300
        diagonals = [scipy.sparse.diags_array(column) for column in (shifts[:, 1:] / sizes).T]
        channels = [self._channels[0], *(channel @ own for own in diagonals for channel in self._channels)]

        def relative(point: Array) -> Array:
            """To the multiplier of a plain regressor, which stays smooth near a unit root."""
            found = self._exact(point, 0, channels)[-1]
            return found[1:] / found[0]

        if self.transition.small:
            ratios = np.array([relative(point) for point in theta])
        else:
            ratios = self._checked(relative, theta, "long-run effects")
        weighted = np.zeros((len(theta), len(sizes), 2, 2))
        weighted[:, :, : len(self._channels)] = ratios.reshape(len(theta), len(sizes), -1, 2)
        return np.concatenate([plain, weighted * plain[:, :, :1] * sizes[:, None, None]], axis=1)

    @cached_property
    def _channels(self) -> list[Sparse]:
        identity = scipy.sparse.eye_array(self.transition.n, format="csr")
        return [identity] if self.context is None else [identity, self.context]

    def _spectral(self, function: Callable[[Array, Array], Array], theta: Array) -> Array:
        transition, channels = self.transition, 1 + (self.context is not None)

        def average(rule: Rule, points: Array = theta) -> Array:
            rules = [Rule(rule.nodes, rule.weights * rule.nodes**power) for power in range(channels)]
            parts = chunks(len(points), len(rule.nodes), 50_000)
            values = (
                function(*transition.at_eigenvalues(points[at], rule.nodes, rule.nodes)) for at in parts
            )
            return np.concatenate([np.stack([r(v) for r in rules], axis=-1) for v in values]) / transition.n

        if not self.spectra:  # the function is a number, and any contextual weights have a zero diagonal
            reach = 0.0 if self.context is None else self.context.sum() / transition.n
            rules = [Rule(np.array([node]), np.full(1, transition.n)) for node in (0.0, reach)]
            return np.stack([average(rule) for rule in rules], axis=-1)
        spectrum = self.spectra[0]
        both = np.stack([average(spectrum.trace), average(spectrum.total)], axis=-1)
        again = np.stack(
            [average(rule, theta[:20]) for rule in (spectrum.second_trace, spectrum.second_total)], -1
        )
        errors = np.abs(again - both[:20]) / np.array([1.0, transition.scales[1:3].max()])[:channels, None]
        _report(float(errors.max() / np.abs(again[..., 0, 0]).max()), "impacts")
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
        return Probes(self._matrices + ([] if self.context is None else [self.context]), colours=32)

    def _exact(self, theta: Array, horizon: int, channels: list[Sparse] | None = None) -> Array:
        """The averages at each horizon, and last in the long run, for matrices that do not commute."""
        transition, n = self.transition, self.transition.n
        channels = channels or self._channels
        if transition.small:
            eye = np.eye(n)
            lag, moved = (transition.operator(at, theta[at])(eye) for at in (LAG, SPACE_TIME))
            carry = theta[0] * eye + transition.sign * (moved - eye)
            matrices = [np.linalg.inv(lag)]
            phi = matrices[0] @ carry if horizon else eye
            for _ in range(horizon):
                matrices.append(phi @ matrices[-1])
            products = (
                [m @ channel for channel in channels] for m in [*matrices, np.linalg.inv(lag - carry)]
            )
            return np.array([[(np.trace(m), m.sum()) for m in pair] for pair in products]) / n
        averages = np.zeros((horizon + 2, len(channels), 2))
        for kind, blocks in enumerate((self._probes.blocks(), [np.ones((n, 1))])):
            for block in blocks:
                for at, channel in enumerate(channels):
                    averages[:, at, kind] += self._along(theta, block, channel @ block, horizon) / n
        return averages

    def _along(self, theta: Array, left: Array, right: Array, horizon: int) -> Array:
        """<left, Φ^h S⁻¹ right> at each horizon, and last their sum over all."""
        start = self.transition.solve(LAG, theta[LAG], right)
        basis, phi = arnoldi(self._operator(theta), start, max(horizon + 1, 24))
        shares, eye = basis @ left.ravel() * np.linalg.norm(start), np.eye(len(phi))
        powers = [np.linalg.matrix_power(phi, h)[:, 0] for h in range(horizon + 1)]
        return np.asarray([*powers, np.linalg.solve(eye - phi, eye[0])] @ shares)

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


def _over_own(averages: Array) -> Array:
    """One and the contextual channel, over the own channel. That stays smooth near a unit root, and undoes itself."""
    own = averages[..., :1, :]
    return np.concatenate([np.ones_like(own), averages[..., 1:, :]], axis=-2) / own


def _report(error: float, what: str) -> None:
    if not error <= 5e-3:
        warn(f"The {what} rest on approximate traces, with errors of up to {error:.2%} of their size.")
