"""The term that frees the conditional likelihood of its short-panel bias.

    a = Σ_{j=1}^{T−1} (T − j) / (T j) · tr Φ^j

Its gradient is the trace terms of Yang's (2022) adjusted score (2.18). It does not involve the outcome,
so in the posterior it is a prior. Every method takes the first three elements of θ.

Under the two-way transformation each trace loses φ^j, where Φ 1 = φ 1.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.probing import Probes, other_signs
from bayes_mex.numerics.two_way import row_sum
from bayes_mex.specifications.dynamic_panel.spectrum import Rule, Spectrum
from bayes_mex.specifications.dynamic_panel.transition import LAG, SPACE_TIME, Transition


class Adjustment(ABC):
    def __init__(self, transition: Transition, periods: int) -> None:
        self.transition, powers = transition, np.arange(1, periods)
        self.weights: Array = np.r_[0.0, (periods - powers) / (periods * powers)]  # of each power of Φ

    @abstractmethod
    def value(self, theta: Array) -> float: ...

    @abstractmethod
    def derivatives(self, theta: Array, rough: bool = False) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian. A `rough` Hessian may be that of a nearby point."""

    @abstractmethod
    def gradient_error(self, theta: Array) -> Array:
        """The difference between two independent approximations of the gradient: zero if it is exact."""


class SpectralAdjustment(Adjustment):
    """Φ is a function of one matrix, so its traces are sums over eigenvalues."""

    def __init__(self, transition: Transition, periods: int, spectrum: Spectrum | None) -> None:
        super().__init__(transition, periods)
        self.spectrum = spectrum
        plain = Rule(np.zeros(1), np.full(1, float(transition.free_units)))
        self.rule = self._transformed(spectrum.trace) if spectrum else plain

    def _transformed(self, rule: Rule) -> Rule:
        """A rule for tr f(W), less the constant vector's part under the two-way transformation."""
        own = self.transition.lag or self.transition.space_time
        if not (self.transition.two_way and own and self.spectrum):
            return rule
        if not self.spectrum.exact:
            return Rule(np.r_[rule.nodes, row_sum(own)], np.r_[rule.weights, -1.0])
        # Where φ is explosive, subtracting its powers would cancel every digit.
        at = np.abs(rule.nodes - row_sum(own)).argmin()
        return Rule(np.delete(rule.nodes, at), np.delete(rule.weights, at))

    def value(self, theta: Array) -> float:
        lag, carry = self.transition.at_eigenvalues(theta, self.rule.nodes, self.rule.nodes)
        return float(self.rule(np.polyval(self.weights[::-1], carry / lag)))

    def derivatives(self, theta: Array, rough: bool = False) -> tuple[float, Array, Array]:
        return self._derivatives(theta, self.rule)

    def _derivatives(self, theta: Array, rule: Rule) -> tuple[float, Array, Array]:
        z, mess = rule.nodes, self.transition.mess
        lag, carry = self.transition.at_eigenvalues(theta, z, z)
        phi, rate = carry / lag, -z if mess else z / lag  # rate is the slope of log(1 / S)
        first = np.array([1 / lag, rate * phi, z * (np.exp(theta[SPACE_TIME] * z) if mess else 1) / lag])
        second = np.zeros((3, *first.shape), dtype=first.dtype)
        second[LAG] = second[:, LAG] = rate * first
        second[LAG, LAG] *= 1 if mess else 2
        second[SPACE_TIME, SPACE_TIME] = z * first[SPACE_TIME] * mess
        level, slope, curve = (np.polyval(np.polyder(self.weights[::-1], m), phi) for m in range(3))
        hessian = rule(slope * second + curve * first[:, None] * first)
        return float(rule(level)), rule(slope * first), hessian

    def gradient_error(self, theta: Array) -> Array:
        other = self._transformed(self.spectrum.second_trace) if self.spectrum else self.rule
        return self._derivatives(theta, self.rule)[1] - self._derivatives(theta, other)[1]


class GeneralAdjustment(Adjustment):
    """Two different matrices: dense products for a small network, and probes for a large one."""

    def __init__(self, transition: Transition, periods: int) -> None:
        super().__init__(transition, periods)
        self.matrices = [transition.filters[at].matrix for at in (LAG, SPACE_TIME)]
        self.probes = None if transition.small else Probes(self.matrices, colours=32)
        self._known: tuple[Array, Array] | None = None
        self._dense = functools.lru_cache(maxsize=40)(transition.dense)
        self._parts = functools.lru_cache(maxsize=2)(self._dense_parts)

    def _dense_parts(self, lag: float, space_time: float) -> tuple[Array, Array]:
        """S⁻¹ and S⁻¹ D. With centred columns, their products have the traces of the transformed ones."""
        inverse = self.transition.centred(self._dense(LAG, lag, True))
        return inverse, self.transition.sign * (inverse @ self._dense(SPACE_TIME, space_time) - inverse)

    def _signed(self, blocks: Iterable[Array]) -> Iterator[tuple[float, Array]]:
        """The probes, whose forms add up to a trace, and the constant vector if its part is to be subtracted."""
        yield from ((1.0, block) for block in blocks)
        if self.transition.two_way:
            yield -1 / self.transition.n, np.ones((self.transition.n, 1))

    def value(self, theta: Array) -> float:
        if self.probes is not None:
            blocks = self._signed(self.probes.blocks())
            return sum(factor * self._forward(theta, block)[0] for factor, block in blocks)
        inverse, moved = self._parts(theta[LAG], theta[SPACE_TIME])
        powers = [theta[0] * inverse + moved]
        total = self.weights[1] * np.trace(powers[0])
        for j in range(2, len(self.weights)):  # tr Φ^j needs the powers only up to j / 2
            if j % 2:
                powers = [powers[0], powers[-1], powers[-1] @ powers[0]]
            total += self.weights[j] * np.einsum("ij,ji", powers[-1], powers[-1 - j % 2])
        return float(total)

    def _forward(self, theta: Array, block: Array) -> tuple[float, list[Array]]:
        transition, powers = self.transition, [block]
        for _ in self.weights[1:]:
            powers.append(transition.solve(LAG, theta[LAG], transition.carry(theta, powers[-1])))
        return float(self.weights @ [np.vdot(block, power) for power in powers]), powers

    def _probed(self, theta: Array, blocks: Iterable[Array]) -> tuple[float, Array]:
        """The value, and its gradient by a backward pass through the powers."""
        transition, total, gradient = self.transition, 0.0, np.zeros(3)
        for factor, block in self._signed(blocks):
            value, powers = self._forward(theta, block)
            total, pull = total + factor * value, np.zeros_like(block)
            for j in range(len(powers) - 1, 0, -1):
                solved = transition.solve(LAG, theta[LAG], pull + self.weights[j] * block, True)
                moved = transition.apply(SPACE_TIME, theta[SPACE_TIME], solved, True)
                through = -(pull + self.weights[j] * block) if transition.mess else solved
                slopes = [
                    np.vdot(solved, powers[j - 1]),
                    np.vdot(through, self.matrices[0] @ powers[j]),
                    np.vdot(moved if transition.mess else solved, self.matrices[1] @ powers[j - 1]),
                ]
                gradient += factor * np.array(slopes)
                pull = theta[0] * solved + transition.sign * (moved - solved)
        return total, gradient

    def with_gradient(self, theta: Array) -> tuple[float, Array]:
        if self.probes is not None:
            return self._probed(theta, self.probes.blocks())
        inverse, moved = self._parts(theta[LAG], theta[SPACE_TIME])
        phi, eye = theta[0] * inverse + moved, np.eye(len(inverse))
        power, slope, total = eye, np.zeros_like(eye), 0.0  # da = tr(slope · dΦ)
        for j, weight in enumerate(self.weights[1:], 1):
            slope += j * weight * power
            power = power @ phi if j > 1 else phi
            total += weight * np.trace(power)
        solved, mess = slope @ inverse, self.transition.mess
        lagged = self.matrices[0] @ phi
        carried = self.matrices[1] @ (self._dense(SPACE_TIME, theta[SPACE_TIME]) if mess else eye)
        pairs = (solved, eye), (-slope if mess else solved, lagged), (solved, carried)
        return float(total), np.array([np.einsum("ij,ji", *pair) for pair in pairs])

    def derivatives(self, theta: Array, rough: bool = False) -> tuple[float, Array, Array]:
        value, gradient = self.with_gradient(theta)
        scales, known = self.transition.scales[:3], self._known
        near = 0.03 if rough and self.transition.n > 100 else 1e-6
        if known is None or np.abs((theta[:3] - known[0]) * scales).max() > near:
            steps = np.diag(1e-7 / scales)
            hessian = np.array([(self.with_gradient(theta[:3] + h)[1] - gradient) / h.sum() for h in steps])
            self._known = known = theta[:3].copy(), (hessian + hessian.T) / 2
        return value, gradient, known[1]

    def gradient_error(self, theta: Array) -> Array:
        if self.probes is None or self.probes.exact:
            return np.zeros(3)
        other = self.probes.blocks(other_signs(self.transition.n))
        return self.with_gradient(theta)[1] - self._probed(theta, other)[1]
