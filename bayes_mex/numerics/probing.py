"""Diagonals and traces of functions of sparse matrices, without forming them.

Units get colours, and each colour is one probe vector. The result is exact when no two connected
units share a colour. In a larger network, units of one colour lie far apart, where spatial
filters have decayed, and random signs make what remains average out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.krylov import Operator

TOLERATED = 1e-3  # the relative error beyond which a probed result is warned of
_SAMPLED_COLOURS = 8


def random_signs(n: int, seed: int) -> Array:
    return np.random.default_rng(seed).choice([-1.0, 1.0], n)


def other_signs(n: int) -> Array:
    """A second set of signs for probes, whose disagreement with the first measures their error."""
    return random_signs(n, 1)


def squared_rows(blocks: Iterable[Array]) -> Array:
    """The sum of squares of each row of a matrix that comes in blocks of columns."""
    return np.asarray(sum(np.square(block).sum(axis=1) for block in blocks))


class Probes:
    """Probe vectors V with V V' ≈ I on the network that the matrices form together.

    `colours` is the number of probes for a network that is too large for an exact answer. `rows` is
    the length of the vectors that each probe leads to, if that is not the number of units.
    """

    def __init__(self, matrices: Sequence[Sparse], colours: int = 64, rows: int | None = None) -> None:
        graph = sum(abs(matrix) for matrix in matrices[1:]) + abs(matrices[0])
        self.n: int = graph.shape[0]
        self._rows = rows or self.n
        component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        sizes = np.bincount(component)
        self.exact = bool(sizes.max() <= max(colours, 1_200_000 // self._rows))
        if self.exact:
            self._colour = np.empty(self.n, dtype=np.int64)
            order = np.argsort(component, kind="stable")
            self._colour[order] = np.arange(self.n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        else:
            from bayes_mex.numerics.colouring import distant_colours

            graph = (graph + graph.T).tocsr()
            self._colour = distant_colours(graph.indptr, graph.indices, colours)
        self._signs = random_signs(self.n, 0)

    def _parts(self, colours: int | None) -> list[slice]:
        return chunks(colours or int(self._colour.max()) + 1, self._rows, max(500_000, 4 * self._rows))

    def _block(self, part: slice, signs: Array | None) -> Array:
        signs = self._signs if signs is None else signs
        return (self._colour[:, None] == np.arange(part.start, part.stop)) * signs[:, None]

    def blocks(self, signs: Array | None = None, colours: int | None = None) -> Iterator[Array]:
        """The columns of V, a few at a time. tr(A'B) is the sum over blocks of <A V, B V>."""
        for part in self._parts(colours):
            yield self._block(part, signs)

    def diagonal(
        self,
        operator: Operator,
        signs: Array | None = None,
        colours: int | None = None,
        *,
        concurrent: bool = False,
    ) -> Array:
        """The diagonal of the matrix that `operator` multiplies by; zero beyond the first `colours`.

        `concurrent` uses all allowed cores, and needs an operator that keeps no state.
        """
        total = np.zeros(self.n)

        def fill(part: slice) -> None:
            block = self._block(part, signs)
            own = (part.start <= self._colour) & (self._colour < part.stop)
            total[own] = np.einsum("ij,ij->i", block, operator(block))[own]

        if concurrent:
            parts = self._parts(colours)
            width = 2 ** (parts[0].stop.bit_length() - 1) if len(parts) > 1 else parts[0].stop
            threads.mapped(fill, chunks(parts[-1].stop, 1, width))  # powers of two divide evenly among cores
        else:
            for part in self._parts(colours):
                fill(part)
        return total

    def relative_error(self, operator: Operator) -> float:
        """The root-mean-square error of `diagonal` over its size, from a second set of signs on a few colours."""
        if self.exact:
            return 0.0
        first = self.diagonal(operator, None, _SAMPLED_COLOURS)
        second = self.diagonal(operator, other_signs(self.n), _SAMPLED_COLOURS)
        return float(np.linalg.norm(first - second) / (np.sqrt(2) * np.linalg.norm(first) + 1e-300))

    def trace_error(self, operator: Operator) -> float:
        """The same for the trace. Errors average out over the units, in pairs that share a sign."""
        return self.relative_error(operator) * (2 / self.n) ** 0.5


def moved_errors(root: Array, error: float, again: Callable[[Array], Array], n: int) -> list[str]:
    """A warning if standard errors move by over 1% when `again` computes their root with other signs.

    They move by less than the diagonals' relative `error`, so a small one needs no second computation.
    """
    if error <= 0.01:
        return []
    first = np.linalg.norm(root, axis=1)
    second = np.linalg.norm(again(other_signs(n)), axis=1)
    moved = float(np.nanmax(np.abs(second - first) / (first + 1e-300)))
    if moved <= 0.01:
        return []
    return [
        f"In this large, tangled network the standard errors rest on approximate traces, which move them by "
        f"about {moved:.1%}. The default fit() does not use them."
    ]
