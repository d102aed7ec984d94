"""The laws of an outcome given its linear predictor. A family is one class here, listed in `FAMILIES`.

`predictor` has a row for each draw and a column for each observation, and `extra` a row for each draw
with the family's own parameters. In a graph both are vectors.
"""

from __future__ import annotations

import copy
import math
import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import scipy.optimize
from scipy.special import expit, logit, ndtri, stdtr

from bayes_mex.components.priors import Parameter, Prior, coefficient_defaults, scale_default
from bayes_mex.data.formula.design import Design
from bayes_mex.data.frame import Frame
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.student import student_level

_LEAST_WEIGHT = 1e-10
_MOST_CATEGORIES = 50
_FAR = 1e30  # stands for infinity, whose gradients would be NaN


class Working(NamedTuple):
    """A Newton step as weighted least squares.

    `columns` are the cutpoints' regressors. `rows` are further rows of [cutpoints, target] that belong to no
    observation.
    """

    target: Array
    weights: Array
    columns: Array
    rows: Array

    @classmethod
    def plain(cls, target: Array, weights: Array) -> Working:
        return cls(target, weights, np.zeros((len(target), 0)), np.zeros((0, 1)))


class Family(ABC):
    additive: ClassVar[bool] = False  # whether y = predictor + error, so that filters can act on both sides
    discrete: ClassVar[bool] = False
    link: ClassVar[str]  # the left side of the model's equation
    demands: ClassVar[str] = "numbers"
    outcome_kind: ClassVar[str] = "numbers"  # what labels become: also "binary" or "ordered"
    takes_exposure: ClassVar[bool] = False  # whether an offset is the logarithm of one
    equidispersed: ClassVar[bool] = False  # whether it is a count whose mean fixes its variance
    limit: ClassVar[str] = ""  # what to say if the best of `searched` lies at zero, if that is its edge
    cut_names: tuple[str, ...] = ()  # ordered intercepts, which take the place of the formula's

    def __init__(self, y: Array, outcome: str, labels: pd.Index) -> None:
        if (bad := ~self.allows(y)).any():
            raise BayesMexError(
                f"family={self.label!r} needs {self.demands}, but {outcome} is "
                f"{examples([f'{value:g}' for value in np.unique(y[bad])])} in rows {examples(labels[bad])}. "
                "Recode it, or choose another family."
            )

    @classmethod
    def of(cls, design: Design) -> Family:
        return cls(design.y, design.outcome, design.labels)

    def on(self, frame: Frame) -> Family:
        """The family of these rows, where it takes data from them."""
        return self

    @property
    def label(self) -> str:
        return re.sub("(?<=.)(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def names(self) -> tuple[str, ...]:
        """The family's own parameters, in the order of `extra`."""
        return self.cut_names

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    @abstractmethod
    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        """With all constants. PyMC's graphs and leave-one-out both use this one formula."""

    @abstractmethod
    def mean(self, predictor: Array, extra: Array) -> Array: ...

    @abstractmethod
    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def start(self, y: Array) -> tuple[Array, Array]:
        """A first predictor and cutpoints."""

    @abstractmethod
    def working(self, y: Array, predictor: Array, extra: Array) -> Working: ...

    def most_likely(self, y: Array, predictor: Array, cuts: Array) -> Array:
        """`extra` with the parameters that are not cutpoints, which must be positive, fitted to a predictor."""
        if len(cuts) == len(self.names):
            return cuts

        def cost(logs: Array) -> float:
            return -self.log_density(y, predictor, np.r_[cuts, np.exp(logs)]).mean()

        start = np.zeros(len(self.names) - len(cuts))
        return np.r_[cuts, np.exp(scipy.optimize.minimize(cost, start, bounds=[(-15, 15)] * len(start)).x)]

    def searched(self, point: Array, first: Array, y: Array) -> Array:
        """Those parameters at a search's coordinates, which are 0.5 at about the values `first`."""
        return first * np.exp(np.clip(point - 0.5, -30, 30))

    def information(self, y: Array, extra: Any, xp: Algebra = NUMERIC) -> Any:
        """Roughly, the factor by which those parameters scale the working weights."""
        return 1.0

    def spread(self, y: Array, offset: Array | float) -> float:
        """The size of a large effect on the predictor, which scales the default priors."""
        return 1.0

    def coefficients(
        self, y: Array, offset: Array | float, regressors: Array, terms: list[str]
    ) -> dict[str, Parameter]:
        """The default priors of the coefficients and cutpoints, with the widths of Gelman et al. (2008)."""
        level = np.mean(self.start(y)[0] - offset)
        stand_in = (level + self.spread(y, offset) * (y - y.mean()) / y.std()) / 4
        return coefficient_defaults(stand_in, regressors, terms)

    def defaults(self, spread: float) -> dict[str, Parameter]:
        """The default priors of the family's other parameters."""
        return {}


class Additive(Family):
    """y = predictor + sigma · (an error that is symmetric about zero)."""

    additive = True
    link = "y ="

    @abstractmethod
    def normal_scores(self, errors: Array, extra: Array) -> Array:
        """The standard normal values with the same probabilities as these errors."""

    def mean(self, predictor: Array, extra: Array) -> Array:
        return predictor

    def start(self, y: Array) -> tuple[Array, Array]:
        return y, np.zeros(0)

    def information(self, y: Array, extra: Any, xp: Algebra = NUMERIC) -> Any:
        return extra[0] ** -2.0

    def spread(self, y: Array, offset: Array | float) -> float:
        return float(np.std(y - offset))

    def coefficients(
        self, y: Array, offset: Array | float, regressors: Array, terms: list[str]
    ) -> dict[str, Parameter]:
        return coefficient_defaults(y - offset, regressors, terms)

    def defaults(self, spread: float) -> dict[str, Parameter]:
        return {"sigma": scale_default(spread)}


class Gaussian(Additive):
    @property
    def names(self) -> tuple[str, ...]:
        return ("sigma",)

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        sigma = extra[..., 0, None]
        standard = (xp.asarray(y) - predictor) / sigma
        return -0.5 * standard * standard - (xp.log(sigma) + math.log(2 * math.pi) / 2)

    def normal_scores(self, errors: Array, extra: Array) -> Array:
        return errors / extra[..., 0, None]

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        return predictor + extra[..., 0, None] * rng.standard_normal(predictor.shape)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        return Working.plain(y, np.full(len(y), extra[0] ** -2.0))

    def most_likely(self, y: Array, predictor: Array, cuts: Array) -> Array:
        return np.sqrt([np.mean((y - predictor) ** 2)])


class Student(Additive):
    """Errors are `sigma` times a Student-t variable with `nu` degrees of freedom."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("sigma", "nu")

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        sigma, nu = extra[..., 0, None], extra[..., 1, None]
        standard = (xp.asarray(y) - predictor) / sigma
        return student_level(sigma, nu, xp) - (nu + 1) / 2 * xp.log1p(standard * standard / nu)

    def normal_scores(self, errors: Array, extra: Array) -> Array:
        tail = stdtr(extra[..., 1, None], -np.abs(errors) / extra[..., 0, None])
        return -np.sign(errors) * ndtri(np.maximum(tail, 1e-300))

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        return predictor + extra[..., 0, None] * rng.standard_t(extra[..., 1, None], predictor.shape)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        """The EM step, whose weights discount outliers. The observed curvature is negative in the tails."""
        (sigma, nu), errors = extra, y - predictor
        return Working.plain(y, (nu + 1) / (nu * sigma**2 + errors * errors))

    def defaults(self, spread: float) -> dict[str, Parameter]:
        """The prior of nu is that of Juárez and Steel (2010). It reaches from near 1 to nearly normal tails."""
        return super().defaults(spread) | {"nu": Parameter(Prior("Gamma", (2.0, 0.1)), (0.0, math.inf))}


def _canonical(y: Array, predictor: Array, mean: Array, variance: Array) -> Working:
    weights = np.maximum(variance, _LEAST_WEIGHT)
    return Working.plain(predictor + (y - mean) / weights, weights)


class YesOrNo(Family, ABC):
    discrete = True
    demands = "an outcome of 0 or 1"
    outcome_kind = "binary"

    def allows(self, y: Array) -> Array:
        return (y == 0) | (y == 1)


class Bernoulli(YesOrNo):
    link = "logit P(y = 1) ="

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.log_expit(xp.asarray(2 * y - 1) * predictor)

    def mean(self, predictor: Array, extra: Array) -> Array:
        return expit(predictor)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        return (rng.random(predictor.shape) < expit(predictor)).astype(float)

    def start(self, y: Array) -> tuple[Array, Array]:
        return np.full(len(y), logit(y.mean())), np.zeros(0)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        return _canonical(y, predictor, expit(predictor), expit(predictor) * expit(-predictor))


class Counts(Family, ABC):
    discrete = True
    demands = "counts"

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def spread(self, y: Array, offset: Array | float) -> float:
        return max(1.0, float(np.std(self.start(y)[0] - offset)))


class Binomial(Counts):
    """Successes out of each row's `trials`."""

    link = "logit E(y / trials) ="
    equidispersed = True
    trials: Any = None

    def on(self, frame: Frame) -> Family:
        family = copy.copy(self)
        family.trials = frame.trials
        return family

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        failures = (self.trials if isinstance(y, np.ndarray) else xp.asarray(self.trials)) - y
        ways = xp.asarray(xp.gammaln(self.trials + 1) - xp.gammaln(y + 1) - xp.gammaln(failures + 1))
        return ways + xp.asarray(y) * predictor + xp.asarray(self.trials) * xp.log_expit(-predictor)

    def mean(self, predictor: Array, extra: Array) -> Array:
        return self.trials * expit(predictor)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(self.trials.astype(np.int64), expit(predictor)).astype(float)

    def start(self, y: Array) -> tuple[Array, Array]:
        usual = (y.sum() + 0.5) / (self.trials.sum() + 1)
        added = 0.5 / min(usual, 1 - usual)  # trials at the usual rate
        return logit((y + added * usual) / (self.trials + added)), np.zeros(0)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        mean = self.mean(predictor, extra)
        return _canonical(y, predictor, mean, mean * expit(-predictor))


class Poisson(Counts):
    link = "log E(y) ="
    takes_exposure = True
    equidispersed = True

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.asarray(y) * predictor - xp.exp(predictor) - xp.asarray(xp.gammaln(y + 1))

    def mean(self, predictor: Array, extra: Array) -> Array:
        return np.exp(predictor)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        # Weak priors reach rates beyond the generator's range, where a count equals its mean to 8 digits.
        rate = np.exp(np.minimum(predictor, 700))
        return np.where(rate < 1e16, rng.poisson(np.minimum(rate, 1e16)), np.round(rate))

    def start(self, y: Array) -> tuple[Array, Array]:
        return np.log(y + min(0.5, y.mean())), np.zeros(0)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        return _canonical(y, predictor, np.exp(predictor), np.exp(predictor))


class NegativeBinomial(Poisson):
    """Poisson counts whose mean μ has a gamma factor, so that their variance is μ + μ² / `theta`."""

    equidispersed = False
    limit = (
        "theta is estimated at the limit of its search, where it has no standard error: given the effects, the "
        "counts vary no more than Poisson ones. family='poisson' fits as well."
    )

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta",)

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        theta, counts = extra[..., 0, None], xp.asarray(y)
        total = counts + theta
        # log Γ(y + θ) / Γ(θ) θ^y cancels for a large θ, where Stirling's series is exact to rounding.
        direct = xp.gammaln(total) - xp.gammaln(theta) - counts * xp.log(theta)
        series = (total - 0.5) * xp.log1p(counts / theta) - counts - counts / (12 * total * theta)
        level = xp.where(theta > 1e3, series, direct) - xp.asarray(xp.gammaln(y + 1))
        return level + counts * predictor + total * xp.log_expit(xp.log(theta) - predictor)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        factors = rng.gamma(extra[:, :1], 1 / extra[:, :1], predictor.shape)
        return super().draw(predictor + np.log(np.maximum(factors, 1e-300)), extra, rng)

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        """With the observed curvature, as in glmmTMB."""
        odds = predictor - np.log(extra[0])
        pull = (y + extra[0]) * expit(odds)
        return _canonical(y, predictor, pull, pull * expit(-odds))

    def searched(self, point: Array, first: Array, y: Array) -> Array:
        """Zero is the Poisson law, to a millionth of its variance."""
        return 1 / (np.sinh(np.clip(point, -20, 20)) ** 2 / np.minimum(first / 2, y.mean()) + 1e-6 / y.max())

    def information(self, y: Array, extra: Any, xp: Algebra = NUMERIC) -> Any:
        return 1 / (1 + xp.asarray(y.mean()) / extra[0])

    def defaults(self, spread: float) -> dict[str, Parameter]:
        """95% of it lies between 0.4 and 1,000. Unlike a law with heavier tails, it leaves the posterior a mean."""
        return {"theta": Parameter(Prior("LogNormal", (3.0, 2.0)), (0.0, math.inf))}


class Ordinal(Family):
    """Cumulative logits. The cutpoint `cut_c` lies between the category c and the next.

    A category's probability is F(upper − η) F(η − lower) (1 − exp(lower − upper)): two logits and a gap.
    """

    discrete = True
    link = "logit P(y > c) = −cut_c +"
    demands = "whole numbers that order the categories"
    outcome_kind = "ordered"

    def __init__(self, y: Array, outcome: str, labels: pd.Index) -> None:
        super().__init__(y, outcome, labels)
        self.categories = np.unique(y)
        if len(self.categories) > _MOST_CATEGORIES:
            raise BayesMexError(
                f"{outcome} has {len(self.categories):,} categories, and family='ordinal' takes at most "
                f"{_MOST_CATEGORIES}. Merge some, or use family='gaussian'."
            )
        self.cut_names = tuple(f"cut_{int(value)}" for value in self.categories[:-1])

    def allows(self, y: Array) -> Array:
        return y == np.round(y)

    def log_density(self, y: Any, predictor: Any, extra: Any, xp: Algebra = NUMERIC) -> Any:
        # Each category's two cutpoints. The first and the last lack one, which is put far out.
        category, last = np.arange(len(self.categories)), len(self.cut_names)
        lower = extra[..., xp.asarray(np.maximum(category - 1, 0))] - xp.asarray(_FAR * (category == 0))
        upper = extra[..., xp.asarray(np.minimum(category, last - 1))] + xp.asarray(_FAR * (category == last))
        gaps = xp.log(-xp.expm1(lower - upper))
        codes = xp.asarray(xp.searchsorted(self.categories, y))
        above_lower = xp.log_expit(predictor - lower[..., codes])
        below_upper = xp.log_expit(upper[..., codes] - predictor)
        return above_lower + below_upper + gaps[..., codes]

    def mean(self, predictor: Array, extra: Array) -> Array:
        steps = zip(np.diff(self.categories), extra.T, strict=True)
        return self.categories[0] + sum(step * expit(predictor - cut[:, None]) for step, cut in steps)

    def draw(self, predictor: Array, extra: Array, rng: np.random.Generator) -> Array:
        if (np.diff(extra, axis=1) <= 0).any():
            raise BayesMexError(f"The cutpoints {examples(self.cut_names, 20)} must increase.")
        latent = predictor + rng.logistic(size=predictor.shape)
        return self.categories[sum(latent > cut[:, None] for cut in extra.T)]

    def start(self, y: Array) -> tuple[Array, Array]:
        sizes = np.bincount(np.searchsorted(self.categories, y))
        return np.zeros(len(y)), logit(np.cumsum(sizes)[:-1] / len(y))

    def working(self, y: Array, predictor: Array, extra: Array) -> Working:
        cuts, count = extra, len(extra)
        codes = np.searchsorted(self.categories, y)
        ends = np.r_[-np.inf, cuts, np.inf]
        above = expit(predictor - ends[codes + 1])
        below = expit(ends[codes] - predictor)
        upper_weight = np.maximum(above * (1 - above), _LEAST_WEIGHT) * (codes < count)
        lower_weight = np.maximum(below * (1 - below), _LEAST_WEIGHT) * (codes > 0)
        weights = upper_weight + lower_weight

        people = np.arange(len(codes))
        columns = np.zeros((len(codes), count + 2))
        columns[people, codes + 1] = -upper_weight / weights
        columns[people, codes] = -lower_weight / weights
        columns = columns[:, 1:-1]
        target = predictor + columns @ cuts + (below - above) / weights

        # What the two logits leave after their weighted mean bears on the gaps alone.
        def by_gap(values: Array | None) -> Array:
            return np.bincount(codes, values)[1:-1]

        gaps, sizes = np.diff(cuts), by_gap(None)
        slope = by_gap((above * lower_weight + below * upper_weight) / weights) + sizes / np.expm1(gaps)
        bend = by_gap(upper_weight * lower_weight / weights) + sizes / (2 * np.sinh(gaps / 2)) ** 2
        rows = np.column_stack([np.diff(np.eye(count), axis=0), gaps + slope / bend])
        return Working(target, weights, columns, np.sqrt(bend)[:, None] * rows)

    def coefficients(
        self, y: Array, offset: Array | float, regressors: Array, terms: list[str]
    ) -> dict[str, Parameter]:
        with_intercept = np.column_stack([regressors, np.ones(len(y))])
        parameters = super().coefficients(y, offset, with_intercept, [*terms, ""])
        width = math.hypot(5.0, parameters.pop("").prior.values[1])
        cutpoint = Parameter(Prior("Normal", (0.0, width)), role="coefficient")
        return parameters | dict.fromkeys(self.cut_names, cutpoint)


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student": Student,
    "ordinal": Ordinal,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
