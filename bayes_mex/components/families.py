"""The discrete outcomes: their probabilities, their draws, and the Gaussian model that approximates them.

`predictor` has a row for each draw wherever `cuts` has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, log_expit, logit

from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array

_LEAST_WEIGHT = 1e-10
_MOST_CATEGORIES = 50


class Discrete(ABC):
    code: ClassVar[int]  # in the compiled likelihood
    link: ClassVar[str]
    demands: ClassVar[str]

    def __init__(self, y: Array, outcome: str, labels: pd.Index) -> None:
        self.y = y
        self.cut_names: list[str] = []
        if (bad := ~self._allows(y)).any():
            raise BayesMexError(
                f"family={type(self).__name__.lower()!r} needs {self.demands}, but {outcome} is "
                f"{examples([f'{value:g}' for value in np.unique(y[bad])])} in rows {examples(labels[bad])}. "
                "Recode it, or choose another family."
            )

    @abstractmethod
    def _allows(self, y: Array) -> Array: ...

    @abstractmethod
    def start(self) -> tuple[Array, Array]:
        """A first predictor and cutpoints."""

    @abstractmethod
    def working(self, predictor: Array, cuts: Array) -> tuple[Array, Array, Array, Array]:
        """A Newton step as least squares: the outcome, its weights, the cutpoints' columns, and further rows."""

    @abstractmethod
    def log_density(self, y: Array, predictor: Array, cuts: Array) -> Array: ...

    @abstractmethod
    def mean(self, predictor: Array, cuts: Array) -> Array: ...

    @abstractmethod
    def draw(self, predictor: Array, cuts: Array, rng: np.random.Generator) -> Array: ...

    def _canonical(self, predictor: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
        weights = np.maximum(variance, _LEAST_WEIGHT)
        return predictor + (self.y - mean) / weights, weights, np.zeros((len(mean), 0)), np.zeros((0, 1))


class Bernoulli(Discrete):
    code, link, demands = 1, "logit P(y = 1) =", "an outcome of 0 or 1"

    def _allows(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def start(self) -> tuple[Array, Array]:
        return np.full(len(self.y), logit(self.y.mean())), np.zeros(0)

    def working(self, predictor: Array, cuts: Array) -> tuple[Array, Array, Array, Array]:
        return self._canonical(predictor, expit(predictor), expit(predictor) * expit(-predictor))

    def log_density(self, y: Array, predictor: Array, cuts: Array) -> Array:
        return log_expit((2 * y - 1) * predictor)

    def mean(self, predictor: Array, cuts: Array) -> Array:
        return expit(predictor)

    def draw(self, predictor: Array, cuts: Array, rng: np.random.Generator) -> Array:
        return (rng.random(predictor.shape) < expit(predictor)).astype(float)


class Poisson(Discrete):
    code, link, demands = 2, "log E(y) =", "counts"

    def _allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def start(self) -> tuple[Array, Array]:
        return np.log(self.y + min(0.5, self.y.mean())), np.zeros(0)

    def working(self, predictor: Array, cuts: Array) -> tuple[Array, Array, Array, Array]:
        return self._canonical(predictor, np.exp(predictor), np.exp(predictor))

    def log_density(self, y: Array, predictor: Array, cuts: Array) -> Array:
        return y * predictor - np.exp(predictor) - gammaln(y + 1)

    def mean(self, predictor: Array, cuts: Array) -> Array:
        return np.exp(predictor)

    def draw(self, predictor: Array, cuts: Array, rng: np.random.Generator) -> Array:
        # Weak priors reach rates beyond the generator's range, where a count equals its mean to 8 digits.
        rate = np.exp(np.minimum(predictor, 700))
        return np.where(rate < 1e16, rng.poisson(np.minimum(rate, 1e16)), np.round(rate))


class Ordinal(Discrete):
    """Cumulative logits. The cutpoint `cut_c` lies between the category c and the next."""

    code, link, demands = 3, "logit P(y > c) = −cut_c +", "whole numbers that order the categories"

    def __init__(self, y: Array, outcome: str, labels: pd.Index) -> None:
        super().__init__(y, outcome, labels)
        self.categories = np.unique(y)
        if len(self.categories) > _MOST_CATEGORIES:
            raise BayesMexError(
                f"{outcome} has {len(self.categories):,} categories, and family='ordinal' takes at most "
                f"{_MOST_CATEGORIES}. Merge some, or use family='gaussian'."
            )
        self.cut_names = [f"cut_{int(value)}" for value in self.categories[:-1]]
        self.codes = np.searchsorted(self.categories, y)

    def _allows(self, y: Array) -> Array:
        return y == np.round(y)

    def start(self) -> tuple[Array, Array]:
        return np.zeros(len(self.y)), logit(np.cumsum(np.bincount(self.codes))[:-1] / len(self.y))

    def working(self, predictor: Array, cuts: Array) -> tuple[Array, Array, Array, Array]:
        # The probability is F(upper − η) F(η − lower) (1 − exp(lower − upper)): two logits and a gap.
        ends, codes, count = np.r_[-np.inf, cuts, np.inf], self.codes, len(cuts)
        above, below = expit(predictor - ends[codes + 1]), expit(ends[codes] - predictor)
        upper = np.maximum(above * (1 - above), _LEAST_WEIGHT) * (codes < count)
        lower = np.maximum(below * (1 - below), _LEAST_WEIGHT) * (codes > 0)
        weights, people = upper + lower, np.arange(len(codes))
        columns = np.zeros((len(codes), count + 2))
        columns[people, codes + 1], columns[people, codes] = -upper / weights, -lower / weights
        columns = columns[:, 1:-1]
        target = predictor + columns @ cuts + (below - above) / weights
        # What the two logits leave after their weighted mean bears on the gaps alone.
        gaps, sizes = np.diff(cuts), np.bincount(codes)[1:-1]
        slope = np.bincount(codes, (above * lower + below * upper) / weights)[1:-1] + sizes / np.expm1(gaps)
        bend = np.bincount(codes, upper * lower / weights)[1:-1] + sizes / (2 * np.sinh(gaps / 2)) ** 2
        rows = np.column_stack([np.diff(np.eye(count), axis=0), gaps + slope / bend])
        return target, weights, columns, np.sqrt(bend)[:, None] * rows

    def log_density(self, y: Array, predictor: Array, cuts: Array) -> Array:
        ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        codes, gaps = np.searchsorted(self.categories, y), np.log(-np.expm1(-np.diff(ends, axis=1)))
        return (
            log_expit(ends[:, codes + 1] - predictor) + log_expit(predictor - ends[:, codes]) + gaps[:, codes]
        )

    def mean(self, predictor: Array, cuts: Array) -> Array:
        steps = zip(np.diff(self.categories), cuts.T, strict=True)
        return self.categories[0] + sum(step * expit(predictor - cut[:, None]) for step, cut in steps)

    def draw(self, predictor: Array, cuts: Array, rng: np.random.Generator) -> Array:
        if (np.diff(cuts, axis=1) <= 0).any():
            raise BayesMexError(f"The cutpoints {examples(self.cut_names, 20)} must increase.")
        latent = predictor + rng.logistic(size=predictor.shape)
        return self.categories[sum(latent > cut[:, None] for cut in cuts.T)]


FAMILIES: dict[str, type[Discrete]] = {"ordinal": Ordinal, "bernoulli": Bernoulli, "poisson": Poisson}
