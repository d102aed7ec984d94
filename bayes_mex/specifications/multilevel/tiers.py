"""A level in numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from bayes_mex.components.draws import Draws
from bayes_mex.components.varying import Varying
from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array, Sparse, chunks

DENSE_REGIONS = 4_000  # the most units of the coarser levels together, whose covariance is formed


@dataclass(eq=False)
class Tier(Varying):
    """Random effects in a hierarchy.

    `of_region` has this level's unit for each of the finest regions. It means nothing if the level `crosses` them.
    """

    of_region: Array
    weights: Weights | None = None
    crosses: bool = False

    @property
    def search_limit(self) -> float:
        return self.process.search_limit if self.process else 0.0

    @cached_property
    def members(self) -> Sparse:
        """Sums over each unit's regions."""
        count = len(self.of_region)
        return scipy.sparse.csr_array(
            (np.ones(count), (self.of_region, np.arange(count))), (self.size, count)
        )

    def gain(self, value: float) -> float:
        """Roughly, the effects' standard deviation over that of their innovations."""
        if self.process is None:
            return 1.0
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.size, 8))
        return float(np.sqrt(np.mean(self.solve(value, probes) ** 2)))

    def given_the_others(self, draws: Draws, units: Array) -> tuple[Array, Array]:
        """Under the prior given all other effects: each intercept less its mean, and its sd. Draws by units."""
        # A unit's own slopes tell of its intercept through the first row of their precision.
        root = self.root_matrix(draws)
        root = root + 1e-12 * (np.abs(root).max(axis=2) + 1e-100)[..., None] * np.eye(len(self.names))
        inverse = np.linalg.inv(root)
        first = np.einsum("si,sij->js", inverse[..., 0], inverse)[..., None]
        effects: Any = sum(
            weight / first[0] * draws.vectors[name] for weight, name in zip(first, self.names, strict=True)
        )
        pulls = np.empty((len(draws), len(units)))
        if (law := self.convolution) is None:
            values, apply = (
                self.spatial_value(draws),
                self.process.for_blocks.apply if self.process else self.apply,
            )
            for part in chunks(len(draws), self.size):
                pulls[part] = apply(values[part], apply(values[part], effects[part].T), True)[units].T
            precisions = self.process.precisions(values, units) if self.process else np.ones(pulls.shape)
        else:
            precisions = np.empty(pulls.shape)
            for at, mixing in enumerate(draws[law.name]):
                pulls[at], precisions[at] = (own[units] for own in law.conditionals(mixing, effects[at]))
        return pulls / precisions, 1 / np.sqrt(first[0] * precisions)

    @property
    def link_unit(self) -> float:
        """The step, on the scale of the process's link, over which any such likelihood is equally smooth."""
        return self.process.pole_distance / (math.pi / 4) if self.process else 1.0

    def linked(self, value: Any) -> Any:
        """The process's parameter in those steps."""
        return self.process.link(value) / self.link_unit if self.process else value

    def unlinked(self, steps: float) -> float:
        return float(self.process.link.inverse(steps * self.link_unit)) if self.process else 0.0
