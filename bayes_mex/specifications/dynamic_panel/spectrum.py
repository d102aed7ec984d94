"""Traces of functions of a weights matrix as short sums over eigenvalues, or over Arnoldi's stand-ins for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.filters import DENSE_EIGENVALUES, Autoregressive
from bayes_mex.numerics.probing import Operator, Probes, other_signs
from bayes_mex.numerics.sparse_products import product

_STEPS = 40
LONG_VECTORS = 20_000  # from this length on, reading the basis costs more than the products
_WORST_CONDITION = 1e4


@dataclass(frozen=True)
class Rule:
    """A linear functional of f(W), as the real part of Σ weights · f(nodes)."""

    nodes: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        return (values @ self.weights).real


def arnoldi(operator: Operator, start: Array, steps: int, memory: int | None = None) -> tuple[Array, Array]:
    """An orthonormal basis (a row each) of a block's Krylov space, and the operator's matrix on it.

    With `memory`, each vector is orthogonal only to so many before it.
    """
    basis, matrix = np.empty((steps + 1, start.size)), np.zeros((steps + 1, steps))
    basis[0] = start.ravel() / np.linalg.norm(start)
    for step in range(steps):
        vector = operator(basis[step].reshape(start.shape)).flatten()
        size = before = np.linalg.norm(vector)
        earlier = slice(0 if memory is None else max(0, step + 1 - memory), step + 1)
        for _ in range(2):
            shares = basis[earlier] @ vector
            vector -= shares @ basis[earlier]
            matrix[earlier, step] += shares
            if (size := np.linalg.norm(vector)) > 0.3 * before:
                break
        if size <= 1e-10 * before:
            return basis[: step + 1], matrix[: step + 1, : step + 1]
        matrix[step + 1, step] = size
        np.multiply(vector, 1 / size, out=basis[step + 1])
    return basis[:steps], matrix[:steps]


def _by_short_recurrence(operator: Operator, start: Array, steps: int) -> Array | None:
    """Arnoldi's matrix without a pass over the whole basis in each step, or None if that would lose digits.

    Where W is nearly symmetric, a basis with a memory of two is nearly orthogonal, and one Cholesky factor mends it.
    """
    basis, matrix = arnoldi(operator, start, steps + 1, memory=2)
    gram = basis @ basis.T
    if len(gram) <= steps or not np.linalg.cond(gram) < _WORST_CONDITION:
        return None
    factor = np.linalg.cholesky(gram).T
    return np.asarray((factor @ matrix[:, :-1])[:-1] @ np.linalg.inv(factor[:-1, :-1]))


def quadrature(matrix: Sparse, blocks: Iterable[Array], steps: int = _STEPS) -> Rule:
    """The rule for the sum over blocks V of <V, f(W) V>."""
    operator, (first, *others) = partial(product, matrix), blocks

    def rule(block: Array, reduced: Array | None) -> tuple[Array, Array]:
        reduced = arnoldi(operator, block, steps)[1] if reduced is None else reduced
        for size in range(len(reduced), 0, -1):  # a nearly defective matrix has weights that cancel
            values, vectors = np.linalg.eig(reduced[:size, :size])
            if np.linalg.cond(vectors) < 1e12:
                share = vectors[0] * np.linalg.solve(vectors, np.eye(size)[0])
                if np.abs(share).sum() < 1e6:
                    break
        return values, np.vdot(block, block) * share

    # The first block shows whether the short recurrence suits this matrix.
    trial = _by_short_recurrence(operator, first, steps) if others and first.size >= LONG_VECTORS else None
    rules = threads.mapped(
        lambda block: rule(block, None if trial is None else _by_short_recurrence(operator, block, steps)),
        others,
    )
    nodes, weights = zip(rule(first, trial), *rules, strict=True)
    return Rule(np.concatenate(nodes), np.concatenate(weights))


class Spectrum:
    """What the dynamic model needs to know of one weights matrix."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self.exact = self.n <= DENSE_EIGENVALUES

    @cached_property
    def _probes(self) -> Probes:
        return Probes([self.matrix], colours=128 if self.n < 20_000 else 32)

    def _probed(self, signs: Array | None, steps: int) -> Rule:
        blocks = self._probes.blocks(signs)
        narrow = (b[:, part] for b in blocks for part in chunks(b.shape[1], self.n, max(100_000, 4 * self.n)))
        return quadrature(self.matrix, narrow, steps)

    @cached_property
    def trace(self) -> Rule:
        """tr f(W)."""
        if self.exact:
            return Rule(np.linalg.eigvals(self.matrix.toarray()), np.ones(self.n))
        return self._probed(None, _STEPS)

    @cached_property
    def second_trace(self) -> Rule:
        """The same from other probes and a shorter rule: the difference shows both sources of error."""
        return self.trace if self.exact else self._probed(other_signs(self.n), _STEPS - 10)

    @cached_property
    def total(self) -> Rule:
        """1' f(W) 1."""
        return quadrature(self.matrix, [np.ones(self.n)], min(self.n, 80))

    @cached_property
    def second_total(self) -> Rule:
        """A shorter rule, unless the first is exact because its few steps spanned all that W can reach."""
        steps = len(self.total.nodes)
        spanned = len(arnoldi(self.matrix.__matmul__, np.ones(self.n), steps + 1)[1]) == steps
        return self.total if spanned else quadrature(self.matrix, [np.ones(self.n)], max(1, steps - 2))

    @cached_property
    def outline(self) -> Array:
        """The eigenvalues, or for a large matrix Ritz values, which find the outer ones first."""
        if self.exact:
            return self.trace.nodes
        start = np.random.default_rng(0).standard_normal(self.n)
        values = np.linalg.eigvals(arnoldi(self.matrix.__matmul__, start, 150)[1])
        radius = 1 / Autoregressive(self.matrix).bound
        values = values * np.minimum(1, radius / np.maximum(np.abs(values), 1e-300))
        return np.r_[values, radius] if self.matrix.data.min() >= 0 else values
