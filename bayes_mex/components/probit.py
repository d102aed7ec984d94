"""A binary outcome that is the sign of a latent one: S z = X β + u, R u = e, y = 1[z > 0], with one of S and R."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Working, YesOrNo
from bayes_mex.components.process import Process
from bayes_mex.components.spillovers import Channel, impact_draws
from bayes_mex.components.structure import Structure
from bayes_mex.data.frame import Frame
from bayes_mex.errors import warn
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, chunks, orthonormalize
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.latent import COLOURS, LatentLaw
from bayes_mex.numerics.multipliers import check_probes, diagonals
from bayes_mex.numerics.pairwise import mills
from bayes_mex.numerics.probing import Probes

LATENT = "latent"  # the posterior's variable for z
_TOLERANCE = 1e-7  # of tables over the draws, on the scale of an index
NOTICED = (
    0.01  # the relative error of probed latent sds, which moves a probability by at most a quarter of it
)


class Probit(YesOrNo):
    link = "probit P(y = 1) ="

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        """For arrays only. `backend.probit` has the graphs."""
        return log_ndtr((2 * y - 1) * predictor)

    def mean(self, predictor: Array, extra: Array) -> Array:
        return ndtr(predictor)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        return (predictor + rng.standard_normal(predictor.shape) > 0).astype(float)

    def start(self, y: Array) -> tuple[Array, Array]:
        return np.full(len(y), ndtri(y.mean())), np.zeros(0)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        signs = 2 * y - 1
        slope = mills(signs * predictor)
        bend = signs * predictor + slope
        return Working.plain(predictor + signs / bend, slope * bend)


class LatentStructure(Structure):
    """Its filter acts on the latent outcome. Means and impacts are on the scale of P(y = 1)."""

    def __post_init__(self) -> None:
        if len(self.filters) > 1 or self.carry or self.fixed or self.random or self.transformation:
            raise NotImplementedError("A latent outcome takes one filter, and no effects.")

    @property
    def process(self) -> Process | None:
        return self.lag or self.error

    @cached_property
    def law(self) -> LatentLaw:
        return LatentLaw(self.process, self.lag is not None, len(self.frame.y))

    def tabulated(self, function: Callable[[float], Array], draws: Draws) -> Callable[[slice], Array]:
        """A smooth function of the filter's parameter, for any slice of the draws, which come first."""
        assert self.process is not None
        link, values = self.process.link, draws[self.process.name]
        if len(distinct := np.unique(values)) <= 9:
            exact = np.array([function(float(value)) for value in distinct])
            return lambda part: exact[np.searchsorted(distinct, values[part])]
        points = link(values)[:, None]
        table = tabulate_over(lambda point: function(float(link.inverse(point[0]))), points, _TOLERANCE)
        return lambda part: table(points[part])

    def indices(self, draws: Draws, frame: Frame) -> Iterator[tuple[slice, Array, Array]]:
        """For a few draws at a time, by unit: the latent mean over the latent sd, and that sd."""
        n, beta = len(frame.regressors), draws.matrix(self.terms)
        if self.process is None:
            for part in chunks(len(draws), n):
                yield part, self.predictor(draws.take(part), frame).T, np.ones(n)
            return
        self._notice_probes(draws)
        # Changed regressors may be collinear, so they are only rescaled by what makes the model's own orthonormal.
        basis = orthonormalize(self.frame.regressors)[1] * math.sqrt(n)
        columns = np.column_stack(
            [frame.regressors @ basis, np.zeros(n) if frame.offset is None else frame.offset]
        )
        weights = np.column_stack([np.linalg.solve(basis, beta.T).T, np.ones(len(draws))])

        def reduced(value: float) -> Array:
            sds = self.law.sds(value)[:, None]
            return np.hstack([self.law.mean(value, columns) / sds, np.log(sds)])

        table = self.tabulated(reduced, draws)
        for part in chunks(len(draws), columns.size + n):
            found = table(part)
            yield part, np.einsum("dik,dk->di", found[..., :-1], weights[part]), np.exp(found[..., -1])

    def _notice_probes(self, draws: Draws) -> None:
        assert self.process is not None
        if (error := self.law.probing_error(float(np.median(draws[self.process.name])))) > NOTICED:
            warn(
                f"In this large, tangled network each unit's latent sd is approximate, to about {error:.1%}. That "
                f"moves its probability by up to {error / 4:.2g}, and averages over the units far less. The mean of "
                "predict()'s simulated outcomes has no such error."
            )

    def slopes(self, draws: Draws) -> Iterator[tuple[slice, Array]]:
        """For a few draws at a time, the slope of each unit's probability in its latent mean."""
        for part, indices, sds in self.indices(draws, self.frame):
            yield part, np.exp(-indices * indices / 2) / (math.sqrt(2 * math.pi) * sds)

    def simulate(self, draws: Draws, frame: Frame, rng: np.random.Generator | None) -> Array:
        outcomes = np.empty((len(draws), len(frame.labels)))
        if rng is None:
            for part, indices, _ in self.indices(draws, frame):
                outcomes[part] = frame.in_table_order(ndtr(indices).T).T
            return outcomes
        for part in self._parts(draws, frame):
            outcomes[part] = frame.in_table_order(self.latent(draws.take(part), frame, rng) > 0).T
        return outcomes

    def latent(self, draws: Draws, frame: Frame, rng: np.random.Generator) -> Array:
        """Fresh latent outcomes, with a column for each draw."""
        predictor = self.predictor(draws, frame)
        disturbances = self._solve(self.error, draws, rng.standard_normal(predictor.shape))
        return self._solve(self.lag, draws, predictor + disturbances)

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        """log p(y_i | z_-i, θ), which has z_i integrated out. Its harmonic mean over the posterior is p(y_i | y_-i)."""
        if (process := self.process) is None:
            return super().pointwise(draws)

        def log_precisions(value: float) -> Array:
            blocks = (process.apply(value, block, transpose=True) for block in self.law.probes.blocks())
            return np.log(sum(np.einsum("ij,ij->i", block, block) for block in blocks))

        latent, signs = draws.vectors[LATENT], 2 * self.frame.y - 1
        table, logs = self.tabulated(log_precisions, draws), np.empty(latent.shape)
        for part in chunks(len(draws), latent.shape[1], 100_000):
            some, z = draws.take(part), latent[part].T.astype(float)
            errors = self.apply(
                self.error, some, self.apply(self.lag, some, z) - self.predictor(some, self.frame)
            )
            pulls, roots = (
                process.apply(some[process.name], errors, transpose=True).T,
                np.exp(table(part) / 2),
            )
            logs[part] = log_ndtr(signs * (z.T * roots - pulls / roots))
        return lambda rows: logs[:, rows]

    @property
    def channel(self) -> Channel | None:
        return None if self.lag is None else _ToProbability(self.lag, self.frame.terms, self)

    def impacts(self, draws: Draws) -> pd.DataFrame:
        """The latent impacts of each unit, times the slope of its probability (LeSage et al. 2011), averaged."""
        terms, n = self.frame.terms, len(self.frame.y)
        context = terms.used_context
        ones, zeros = np.ones(n), np.zeros(n)
        sums = np.column_stack([ones, zeros if context is None else context @ ones])
        if (lag := self.lag) is None:
            plain = np.stack([np.column_stack([ones, zeros]), sums], axis=-1)
            found = [np.tensordot(slopes, plain, 1) / n for _, slopes in self.slopes(draws)]
            return impact_draws(draws, terms, np.concatenate(found))
        probes = self.law.probes if context is None else Probes([lag.matrix, context], COLOURS)
        values = draws[lag.name]
        check_probes(lag, float(values[np.abs(values).argmax()]), context, probes)

        def multipliers(value: float) -> Array:
            """As [unit, own or contextual, direct or total]."""
            return np.stack([diagonals(lag, value, context, probes), lag.solve(value, sums)], axis=-1)

        table = self.tabulated(multipliers, draws)
        found = [np.einsum("di,dice->dce", slopes, table(part)) / n for part, slopes in self.slopes(draws)]
        return impact_draws(draws, terms, np.concatenate(found))


@dataclass(frozen=True)
class _ToProbability(Channel):
    structure: LatentStructure

    def averages(self, draws: Draws, by_unit: Array) -> Array:
        return np.vstack([slopes @ by_unit / len(by_unit) for _, slopes in self.structure.slopes(draws)])
