"""Solves and log-determinants of a symmetric positive definite matrix A that is known only by its products.

`times` multiplies a block of columns by A, and may use another A for each column. A preconditioner multiplies
by an approximation of A⁻¹. All columns take their steps together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array

Operator = Callable[[Array], Array]
MOST_STEPS = 1_000


@dataclass(frozen=True)
class Iterated:
    """A result for each column, and which columns reached the tolerance. Callers must look at `settled`."""

    values: Array
    settled: Array


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


class _Recurrence:
    """The residuals and directions of conjugate gradients. `size` is each residual's preconditioned square."""

    def __init__(
        self,
        times: Operator,
        right: Array,
        precondition: Operator | None,
        tolerance: float,
        floor: float | Array = 0.0,
    ) -> None:
        self._times, self._precondition = times, precondition or (lambda columns: columns)
        self._residual = np.array(right, dtype=float, order="C")
        self.direction = np.array(self._precondition(self._residual))
        self.size = _dots(self._residual, self.direction)
        self._goal = np.maximum(tolerance**2 * self.size, np.square(floor))
        self._broken = ~np.isfinite(self.size)

    @property
    def active(self) -> Array:
        return (self.size > self._goal) & ~self._broken

    @property
    def settled(self) -> Array:
        return (self.size <= self._goal) & ~self._broken

    def advance(self, solution: Array | None = None) -> tuple[Array, Array]:
        """Take a step. Return its length and the old direction's weight in the new, or zeros for a finished column."""
        moved = self._times(self.direction)
        curvature = _dots(self.direction, moved)
        self._broken |= self.active & ~(curvature > 0)
        active, before = self.active, self.size
        length = np.divide(before, curvature, out=np.zeros(len(before)), where=active)
        if solution is not None:
            solution += length * self.direction
        self._residual -= length * moved
        better = self._precondition(self._residual)
        self.size = _dots(self._residual, better)
        weight = np.divide(self.size, before, out=np.zeros(len(before)), where=active)
        self.direction *= weight
        self.direction += better
        return length, weight


def conjugate_gradients(
    times: Operator,
    right: Array,
    precondition: Operator | None = None,
    tolerance: float = 1e-10,
    floor: float | Array = 0.0,
    most_steps: int = MOST_STEPS,
) -> Iterated:
    """A⁻¹ right. A column is settled when its residual's norm is `tolerance` of its first, or below `floor`."""
    recurrence, solution = _Recurrence(times, right, precondition, tolerance, floor), np.zeros(right.shape)
    for _ in range(most_steps):
        if not recurrence.active.any():
            break
        recurrence.advance(solution)
    return Iterated(solution, recurrence.settled)


def log_quadratures(
    times: Operator, probes: Array, tolerance: float = 1e-5, most_steps: int = MOST_STEPS
) -> Iterated:
    """z' log(A) z for each column z, by Lanczos quadrature (Ubaru, Chen and Saad 2017).

    Over the columns of `Probes` these sum to log det A. The error is about the square of `tolerance` times z'z,
    so for fixed probes the result is that smooth in A's parameters. To precondition by a diagonal D, pass
    D^−½ A D^−½ and add log det D.
    """
    recurrence = _Recurrence(times, probes, None, tolerance)
    squares, steps = recurrence.size, list[tuple[Array, Array]]()
    while len(steps) < most_steps and recurrence.active.any():
        steps.append(recurrence.advance())
    history: Array = np.array(steps).reshape(len(steps), 2, len(squares))
    lengths, weights = history[:, 0].T, history[:, 1].T
    logs = [_first_log(own[own > 0], weight[own > 0]) for own, weight in zip(lengths, weights, strict=True)]
    return Iterated(squares * logs, recurrence.settled & np.isfinite(logs))


def _first_log(lengths: Array, weights: Array) -> float:
    """The first element of log T, for the Lanczos matrix T that the steps of conjugate gradients imply."""
    if not len(lengths):
        return 0.0
    diagonal = 1 / lengths + np.r_[0.0, weights[:-1] / lengths[:-1]]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(weights[:-1]) / lengths[:-1])
    return float(vectors[0] ** 2 @ np.log(nodes)) if nodes[0] > 0 else np.nan
