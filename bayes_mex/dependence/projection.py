"""What a test's regressors and group effects take out of the residuals, and what that does to a quadratic form."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.groups import Groups


def trace_products(matrices: Sequence[Sparse]) -> Array:
    """tr(A B) for each pair of symmetric matrices."""
    traces = np.diag([matrix.data @ matrix.data for matrix in matrices])
    for i, j in itertools.combinations(range(len(matrices)), 2):
        traces[i, j] = traces[j, i] = matrices[i].multiply(matrices[j]).data.sum()
    return traces


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    """M = I − U U′. U joins the groups' indicators, scaled to length one, and an orthonormal `basis` within groups."""

    basis: Array
    groups: Groups | None = None

    @cached_property
    def _indicators(self) -> Sparse:
        n, groups = len(self.basis), self.groups
        if groups is None:
            return scipy.sparse.csr_array((n, 0))
        return scipy.sparse.csr_array((groups.sizes[groups.codes] ** -0.5, (np.arange(n), groups.codes)))

    @property
    def rank(self) -> int:
        """Of U: the degrees of freedom that are lost."""
        return int(self.basis.shape[1] + self._indicators.shape[1])

    @cached_property
    def diagonal(self) -> Array:
        shares = 0.0 if self.groups is None else 1 / self.groups.sizes[self.groups.codes]
        return np.asarray(1 - shares - np.einsum("ij,ij->i", self.basis, self.basis))

    def residuals(self, columns: Array) -> Array:
        within = columns if self.groups is None else self.groups.demeaned(columns)
        return np.asarray(within - self.basis @ (self.basis.T @ within))

    def traces(self, matrices: Sequence[Sparse]) -> tuple[Array, Array]:
        """tr(M A) for each symmetric matrix with a zero diagonal, and tr(M A M B) for each pair."""
        basis, indicators = self.basis, self._indicators
        dense, sparse = [matrix @ basis for matrix in matrices], [matrix @ indicators for matrix in matrices]
        own = [basis.T @ part for part in dense]
        mixed = [indicators.T @ part for part in dense]
        between = [indicators.T @ part for part in sparse]
        singles = -np.array([np.trace(a) + b.trace() for a, b in zip(own, between, strict=True)])
        pairs = trace_products(matrices)
        for r, s in itertools.product(range(len(matrices)), repeat=2):
            pulled = np.vdot(dense[r], dense[s]) + sparse[r].multiply(sparse[s]).sum()
            inner = (
                np.vdot(own[r], own[s])
                + 2 * np.vdot(mixed[r], mixed[s])
                + between[r].multiply(between[s]).sum()
            )
            pairs[r, s] += inner - 2 * pulled
        return singles, pairs

    def diagonal_of(self, matrix: Sparse) -> Array:
        """diag(M A M) for a symmetric A with a zero diagonal."""
        basis, indicators = self.basis, self._indicators
        dense, sparse = matrix @ basis, matrix @ indicators
        across = basis @ (basis.T @ dense) + 2 * indicators @ (indicators.T @ dense) - 2 * dense
        between = indicators.multiply(indicators) @ (indicators.T @ sparse).diagonal()
        return np.asarray(
            np.einsum("ij,ij->i", basis, across) + between - 2 * indicators.multiply(sparse).sum(axis=1)
        )
