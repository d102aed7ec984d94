"""The transformation that removes period effects (Lee and Yu 2010), without its dense matrix.

Let F be n × (n − 1), orthonormal and orthogonal to 1, so that FF' = J takes out a period's mean. If W 1 = w 1,
then F'y follows the same model with F'WF and no period effects. Its sums of squares are those of a regression
with period dummies. But it has n − 1 units, and the eigenvalue w leaves every determinant and trace.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import Exponential, Filter
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.probing import Probes

_JOINED = 128  # up to this many units, the ties that a period's mean makes are probed exactly


def common_row_sum(matrix: Sparse) -> float | None:
    """The eigenvalue of the constant vector, if it has one."""
    sums = matrix.sum(axis=1)
    return float(sums[0]) if np.ptp(sums) <= 1e-9 * abs(sums[0]) else None


def row_sum(own: Filter) -> float:
    """That of a filter's weights, which have a common one."""
    return float(own.matrix.data[: own.matrix.indptr[1]].sum())


def log_gain(own: Filter, value: float) -> Array:
    """log s and its first two derivatives, where S 1 = s 1."""
    total = row_sum(own)
    if isinstance(own, Exponential):
        return np.array([value * total, total, 0.0])
    gain = 1 - value * total
    return np.array([math.log(gain), -total / gain, -((total / gain) ** 2)])


def joined_probes(matrices: Sequence[Sparse], units: int, colours: int, rows: int | None = None) -> Probes:
    """Probes for operators that take out period means, and so tie even the units that no path joins.

    Those ties have a share of about 1 / `units` in a variance, so among many the probes' signs suffice.
    """
    if units > _JOINED:
        return Probes(matrices, colours, rows)
    size = matrices[0].shape[0]
    chain = scipy.sparse.eye_array(size, k=size // units, format="csr")
    return Probes([*matrices, chain], _JOINED, rows)


@dataclass(frozen=True)
class PeriodMeans:
    """The periods of a regression whose rows go unit by unit, and whose regressors give each period a level."""

    units: int
    periods: int

    def _of_units(self, clusters: Groups) -> Groups:
        return Groups(clusters.codes[:: self.periods])

    def total(self, x: Array, clusters: Groups | None = None) -> Array:
        """For each row of x, the sum over its period, or over its cluster in that period."""
        by_unit = x.reshape(self.units, x.size // self.units)
        if clusters is None:
            return np.broadcast_to(by_unit.sum(axis=0), by_unit.shape).reshape(x.shape)
        groups = self._of_units(clusters)
        return groups.total(by_unit)[groups.codes].reshape(x.shape)

    def centred(self, x: Array) -> Array:
        return x - self.total(x) / self.units

    def shifted(self, shift: Array, x: Array, clusters: Groups | None = None) -> Array:
        """(1p' + p1') x for the column p = `shift`, or the part of it within clusters."""
        return self.total(shift * x, clusters) + shift * self.total(x, clusters)

    def shift(self, outside: Array, clusters: Groups | None = None) -> Array:
        """p such that the part of A − 1p' − p1' that joins different clusters has rows that sum to zero.

        `outside` has those sums for the symmetric A, alike in every period. J leaves such a part as it is, so
        its form in centred residuals has mean zero, whatever the errors do within a cluster (by default a unit).
        """
        groups = Groups(np.arange(self.units)) if clusters is None else self._of_units(clusters)
        others = self.units - groups.sizes[groups.codes]

        def sums(p: Array) -> Array:
            return others * p + p.sum() - groups.total(p)[groups.codes]

        system = scipy.sparse.linalg.LinearOperator((self.units,) * 2, sums, dtype=float)
        solved = scipy.sparse.linalg.cg(system, outside[:: self.periods], rtol=1e-12)[0]
        return np.repeat(solved, self.periods)
