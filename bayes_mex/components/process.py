"""A spatial or network process: a filter with its parameter's name, default prior and notation."""

from __future__ import annotations

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayes_mex.components.priors import Parameter, Prior
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import warn
from bayes_mex.numerics import factorisations
from bayes_mex.numerics.arrays import Array, Sparse, are_equal, chunks
from bayes_mex.numerics.chebyshev import Table, interpolate, nodes, tabulate_over
from bayes_mex.numerics.factorisations import Factor
from bayes_mex.numerics.filters import BLOCK_WIDTH, Autoregressive, Exponential, Filter, least_real_part
from bayes_mex.numerics.krylov import Operator
from bayes_mex.numerics.probing import TOLERATED, squared_rows

if TYPE_CHECKING:
    from bayes_mex.numerics.iterative import Probed

Factors = Callable[[float, float], Factor]  # of a ratio of standard deviations and the process's value
_FEWEST_SHARED_CELLS = 50_000  # a smaller factorisation spends its time in Python
LOGDET_REACH, _LOGDET_NODES = 8.0, 193  # the table covers ρ to within 2e-7 of its bound
# Matrix-exponential effects are dense up to the first size, and up to the second where probes would be coarse.
DENSE_EFFECTS, DENSE_TANGLED_EFFECTS = 2_000, 4_000


class Process(Filter):
    """S(value) on the weights `matrix`. `role` completes the parameter's name, as in alpha_lag or rho_city."""

    prefix: ClassVar[str]
    exponential: ClassVar[bool]  # which of the two algorithms a compiled graph runs
    sign: ClassVar[float]  # of W in S(value) − I for a small value
    search_grid: ClassVar[tuple[float, ...]]  # where to start a search, as shares of `search_limit`
    pole_distance: ClassVar[
        float
    ]  # of a likelihood with such effects from the real axis, on the link's scale
    effects_reach: ClassVar[float]  # how far, on that scale, such a likelihood keeps its digits

    def __init__(self, matrix: Sparse, role: str = "") -> None:
        super().__init__(matrix)
        self.name = f"{self.prefix}_{role}"
        self._inverses: dict[float, Array] = {}

    @classmethod
    def of_roles(cls, weights: Mapping[str, Weights]) -> dict[str, Process]:
        processes = {role: cls(own.matrix, role) for role, own in weights.items()}
        for one, other in itertools.combinations(processes.values(), 2):
            if (
                isinstance(one, Autoregressive)
                and isinstance(other, Autoregressive)
                and are_equal(one.matrix, other.matrix)
            ):
                other.determinants = one.determinants
        return processes

    @property
    @abstractmethod
    def default(self) -> Parameter:
        """The parameter with its default prior."""

    @property
    def unbounded_default(self) -> Parameter:
        """A normal prior scaled by W's typical row sum, which suits a filter that is never inverted."""
        return Parameter(Prior("Normal", (0.0, 2.5 / self.scale)))

    @abstractmethod
    def notation(self, weights: str = "W") -> str:
        """S in plain text."""

    @property
    @abstractmethod
    def search_limit(self) -> float:
        """How far a search takes the parameter of random effects."""

    @abstractmethod
    def least_gain(self, value: Array) -> Array:
        """Roughly the smallest factor by which S shrinks a vector."""

    @abstractmethod
    def factors(self, counts: Array) -> Factors:
        """What integrates out effects that follow this process and have these numbers of observations."""

    @property
    def is_probed(self) -> bool:
        """Whether `factors` iterates with probe vectors, so that each one is costly and not quite exact."""
        return False

    @property
    def has_concurrent_factors(self) -> bool:
        """Whether threads can make `factors` side by side, once `logdets` has seen their values, and gain by it."""
        return False

    @property
    def for_blocks(self) -> Filter:
        """The same filter for iterations on many columns, which need only ten digits of it."""
        return self

    def batches(self, count: int, width: int, cells: int) -> list[slice]:
        """`chunks` of columns, wide enough for `for_blocks` to be fast."""
        return chunks(count, width, max(cells, BLOCK_WIDTH * width * self.is_probed))

    def rough_inverses(self, counts: Array) -> Callable[[Array, Array], Operator | None]:
        """For a batch's ratios and values, a preconditioner of S'S + r² N, if one pays beside its diagonal."""
        return lambda ratios, values: None

    @abstractmethod
    def precisions(self, values: Array, units: Array) -> Array:
        """The diagonal of S'S, values by these units."""

    def squared_gains(self, values: Array) -> Array:
        """The diagonal of (S'S)⁻¹, values by units."""
        return _over(values, lambda value: self._squared_rows(lambda block: self.solve(value, block)))

    def _squared_rows(self, times: Callable[[Array], Array]) -> Array:
        """The sum of squares of each row of the matrix that `times` multiplies by."""
        blocks = (np.eye(self.n, part.stop - part.start, -part.start) for part in chunks(self.n, self.n))
        return squared_rows(map(times, blocks))

    def inverse(self, value: float) -> Array:
        """S⁻¹ in full, for a small network. The last few are kept."""
        if value not in self._inverses:
            if len(self._inverses) * self.n**2 > 2_000_000:
                self._inverses.clear()
            self._inverses[value] = self.solve(float(value), np.eye(self.n))
        return self._inverses[value]


def _over(values: Array, positive: Callable[[float], Array], tolerance: float = 1e-8) -> Array:
    """A positive function at each of many values, interpolated to a relative tolerance."""
    table = tabulate_over(lambda point: np.log(positive(float(point[0]))), values[:, None], tolerance)
    logs = table(values[:, None])
    return np.exp(logs, out=logs)


class MatrixExponential(Process, Exponential):
    prefix = "alpha"
    exponential = True
    sign = 1.0
    search_grid = (-0.99, -0.7, -0.45, -0.27, -0.12, 0.0, 0.15, 0.35, 0.65, 0.99)
    pole_distance = math.pi / 2
    effects_reach = 10.0

    @property
    def default(self) -> Parameter:
        return self.unbounded_default

    def notation(self, weights: str = "W") -> str:
        return f"exp({self.name} {weights})"

    @property
    def search_limit(self) -> float:
        return 6 / self.scale

    def least_gain(self, value: Array) -> Array:
        return np.exp(-np.abs(value) * self.scale)

    @cached_property
    def probed(self) -> Probed:
        from bayes_mex.numerics.block_exponential import BlockExponential
        from bayes_mex.numerics.iterative import Probed

        return Probed(BlockExponential(self.matrix))

    @cached_property
    def is_probed(self) -> bool:
        if not DENSE_EFFECTS < self.n <= DENSE_TANGLED_EFFECTS:
            return self.n > DENSE_EFFECTS
        return self.probed.factors(np.ones(self.n))(1.0, -1 / self.scale).variance_error() < TOLERATED / 10

    @property
    def for_blocks(self) -> Filter:
        return self.probed.filter if self.is_probed else self

    def rough_inverses(self, counts: Array) -> Callable[[Array, Array], Operator | None]:
        return self.probed.rough_inverses(counts) if self.is_probed else super().rough_inverses(counts)

    def precisions(self, values: Array, units: Array) -> Array:
        return self._diagonals(values, units, transpose=True)

    def squared_gains(self, values: Array) -> Array:
        return self._diagonals(-values, np.arange(self.n), transpose=False)

    def _diagonals(self, values: Array, units: Array, transpose: bool) -> Array:
        """The diagonal of S S', or with `transpose` of S'S, values by units."""
        if not self.is_probed:
            return _over(values, lambda v: self._squared_rows(lambda x: self.apply(v, x, transpose))[units])
        ends = {float(values.min()), float(values.max())}
        if (error := max(self.probed.squared_rows_error(end, transpose) for end in ends)) > 10 * TOLERATED:
            warn(
                f"In this large network the prior variances of the effects come from probe vectors, and err by "
                f"about {error:.1%} at the most extreme {self.name}. process='sar' needs no probes."
            )
        return _over(values, lambda value: self.probed.squared_rows(value, transpose)[units], 1e-6)

    def factors(self, counts: Array) -> Factors:
        if self.is_probed:
            return self.probed.factors(counts)

        @functools.lru_cache(maxsize=3)
        def spectrum(value: float) -> tuple[Array, Array]:
            return factorisations.spectrum(self.inverse(value), counts)

        return lambda ratio, value: factorisations.Spectral(counts, ratio, *spectrum(value))


class Autoregression(Process, Autoregressive):
    prefix = "rho"
    exponential = False
    sign = -1.0
    search_grid = (-0.995, -0.93, -0.75, -0.4, 0.0, 0.35, 0.6, 0.8, 0.92, 0.98, 0.997)
    pole_distance = math.pi / 4
    effects_reach = 6.5  # ρ within 5e-6 of its bound

    @property
    def default(self) -> Parameter:
        ends = (self.lower, self.bound)
        return Parameter(Prior("Uniform", ends), ends)

    def notation(self, weights: str = "W") -> str:
        return f"(I − {self.name} {weights})"

    @property
    def search_limit(self) -> float:
        return 0.999 * self.bound

    def least_gain(self, value: Array) -> Array:
        return 1 - np.abs(value) / self.bound

    def precisions(self, values: Array, units: Array) -> Array:
        matrix, rho = self.matrix, values[:, None]
        return 1 - 2 * rho * matrix.diagonal()[units] + rho**2 * matrix.power(2).sum(axis=0)[units]

    @cached_property
    def bands(self) -> factorisations.Bands:
        return factorisations.Bands(self.matrix)

    @property
    def has_concurrent_factors(self) -> bool:
        return _FEWEST_SHARED_CELLS <= self.bands.offsets[-1] <= factorisations.WIDEST_BANDS

    def factors(self, counts: Array) -> Factors:
        narrow = self.bands.offsets[-1] <= factorisations.WIDEST_BANDS
        kind: Any = factorisations.Banded if narrow else factorisations.SparseFactor
        return lambda ratio, value: kind(counts, ratio, value, self, self.bands)

    @cached_property
    def logdet_table(self) -> Table:
        return self.tabulated(self.logdet)

    def tabulated(self, function: Callable[[float], float]) -> Table:
        """A function such as log det S over the whole range, on the link's scale."""
        points = self.link.inverse(nodes(0.0, LOGDET_REACH, _LOGDET_NODES))
        values = np.array([function(float(point)) for point in points])
        return interpolate(values, np.zeros(1), np.array([LOGDET_REACH])).trimmed(1e-11)


class WholeAutoregression(Autoregression):
    """I − ρW stays invertible down to the reciprocal of W's least eigenvalue, which is often far below −bound."""

    @cached_property
    def lower(self) -> float:
        least = least_real_part(self.matrix) * self.bound
        # Without a clearly negative eigenvalue, as in a network without cycles, the range would have no end.
        return self.bound / round(least, 12) if -1 < least < -1e-3 else -self.bound


PROCESSES: dict[str, type[Process]] = {"mess": MatrixExponential, "sar": Autoregression}


def notation(process: Process | None, vector: str, weights: str = "W") -> str:
    """A vector in plain text, filtered if there is a process."""
    return vector if process is None else f"{process.notation(weights)} {vector}"
