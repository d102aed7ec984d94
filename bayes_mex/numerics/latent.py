"""The normal law of a probit's latent outcome z, before any sign of it is known."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.filters import Filter
from bayes_mex.numerics.probing import Probes, other_signs

COLOURS = 128


class LatentLaw:
    """S z = predictor + e if the filter is `lagged`, and otherwise S (z − predictor) = e, with e standard normal.

    Either way z has the covariance (S'S)⁻¹. Without a filter S = I. `value` is the filter's parameter.
    """

    def __init__(self, own: Filter | None, lagged: bool, n: int) -> None:
        self.filter, self.lagged, self.n = own, lagged, n

    @cached_property
    def probes(self) -> Probes:
        assert self.filter is not None
        return Probes([self.filter.matrix], COLOURS)

    def mean(self, value: float, predictor: Array) -> Array:
        return self.noise(value, predictor) if self.lagged else predictor

    def noise(self, value: float, shocks: Array) -> Array:
        """S⁻¹ e."""
        return shocks if self.filter is None else self.filter.solve(value, shocks)

    def roots(self, value: float, signs: Array | None = None) -> Iterator[Array]:
        """Blocks of the columns of F = S⁻¹ V, for probes V. F F' is the covariance among units that lie close."""
        return (self.noise(value, block) for block in self.probes.blocks(signs))

    def sds(self, value: float, signs: Array | None = None) -> Array:
        if self.filter is None:
            return np.ones(self.n)
        return np.sqrt(sum(np.einsum("ij,ij->i", root, root) for root in self.roots(value, signs)))

    def moments(self, value: float, first: Array, second: Array) -> tuple[Array, Array]:
        """Each unit's sd, and the correlations of the units `first` with the units `second`."""
        if self.filter is None:
            return np.ones(self.n), np.zeros(len(first))
        variances, covariances = np.zeros(self.n), np.zeros(len(first))
        for root in map(np.ascontiguousarray, self.roots(value)):
            variances += np.einsum("ij,ij->i", root, root)
            for part in chunks(len(first), root.shape[1], 100_000):
                covariances[part] += np.einsum("ij,ij->i", root[first[part]], root[second[part]])
        sds = np.sqrt(variances)
        return sds, covariances / (sds[first] * sds[second])

    def probing_error(self, value: float) -> float:
        """The root-mean-square relative error of `sds`, from a second set of signs."""
        if self.filter is None or self.probes.exact:
            return 0.0
        gaps = np.log(self.sds(value) / self.sds(value, other_signs(self.n)))
        return float(np.sqrt(np.mean(gaps**2) / 2))
