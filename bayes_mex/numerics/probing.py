"""Diagonals and traces of functions of sparse matrices, without forming them.

Units get colours, and each colour is one probe vector. The result is exact when no two connected
units share a colour. In a larger network, units of one colour lie far apart, where spatial
filters have decayed, and random signs make what remains average out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.numerics.arrays import Array, Sparse, chunks

Operator = Callable[[Array], Array]


class Probes:
    """Probe vectors V with V V' ≈ I on the network that the matrices form together.

    `colours` is the number of probes for a network that is too large for an exact answer.
    """

    def __init__(self, matrices: Sequence[Sparse], colours: int = 64) -> None:
        graph = sum(abs(matrix) for matrix in matrices[1:]) + abs(matrices[0])
        self.n: int = graph.shape[0]
        component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        sizes = np.bincount(component)
        self.exact = bool(sizes.max() <= max(colours, 1_200_000 // self.n))
        if self.exact:
            self._colour = np.empty(self.n, dtype=np.int64)
            order = np.argsort(component, kind="stable")
            self._colour[order] = np.arange(self.n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        else:
            from bayes_mex.numerics.colouring import distant_colours

            graph = (graph + graph.T).tocsr()
            self._colour = distant_colours(graph.indptr, graph.indices, colours)
        self._signs = self._random_signs(0)

    def _random_signs(self, seed: int) -> Array:
        return np.random.default_rng(seed).choice([-1.0, 1.0], self.n)

    def blocks(self, signs: Array | None = None) -> Iterator[Array]:
        """The columns of V, a few at a time. tr(A'B) is the sum over blocks of <A V, B V>."""
        signs = self._signs if signs is None else signs
        for part in chunks(int(self._colour.max()) + 1, self.n, max(500_000, 4 * self.n)):
            yield (self._colour[:, None] == np.arange(part.start, part.stop)) * signs[:, None]

    def diagonal(self, operator: Operator, signs: Array | None = None) -> Array:
        """The diagonal of the matrix that `operator` multiplies by."""
        total = np.zeros(self.n)
        for block in self.blocks(signs):
            total += np.einsum("ij,ij->i", block, operator(block))
        return total

    def relative_error(self, operator: Operator) -> float:
        """The root-mean-square error of `diagonal` over its size, from a second set of signs."""
        if self.exact:
            return 0.0
        first, second = self.diagonal(operator), self.diagonal(operator, self._random_signs(1))
        return float(np.linalg.norm(first - second) / (np.sqrt(2) * np.linalg.norm(first) + 1e-300))
