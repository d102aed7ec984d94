"""Priors as plain descriptions, and the weak defaults. This module does not import PyMC."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import nodes

_REAL, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


class _Form(NamedTuple):
    arguments: tuple[str, ...]  # as PyMC names them
    support: tuple[float, float]
    scipy: Callable[..., tuple[Any, ...]]  # the scipy.stats name and arguments


FAMILIES = {
    "Normal": _Form(("mu", "sigma"), _REAL, lambda m, s: ("norm", m, s)),
    "StudentT": _Form(("nu", "mu", "sigma"), _REAL, lambda n, m, s: ("t", n, m, s)),
    "Cauchy": _Form(("alpha", "beta"), _REAL, lambda a, b: ("cauchy", a, b)),
    "Laplace": _Form(("mu", "b"), _REAL, lambda m, b: ("laplace", m, b)),
    "Uniform": _Form(("lower", "upper"), _REAL, lambda a, b: ("uniform", a, b - a)),
    "TruncatedNormal": _Form(
        ("mu", "sigma", "lower", "upper"),
        _REAL,
        lambda m, s, a, b: ("truncnorm", (a - m) / s, (b - m) / s, m, s),
    ),
    "Beta": _Form(("alpha", "beta"), (0.0, 1.0), lambda a, b: ("beta", a, b)),
    "HalfNormal": _Form(("sigma",), _POSITIVE, lambda s: ("halfnorm", 0, s)),
    "HalfStudentT": _Form(("nu", "sigma"), _POSITIVE, lambda n, s: ("t", n, 0, s)),
    "HalfCauchy": _Form(("beta",), _POSITIVE, lambda b: ("halfcauchy", 0, b)),
    "Exponential": _Form(("lam",), _POSITIVE, lambda rate: ("expon", 0, 1 / rate)),
    "Gamma": _Form(("alpha", "beta"), _POSITIVE, lambda a, b: ("gamma", a, 0, 1 / b)),
    "InverseGamma": _Form(("alpha", "beta"), _POSITIVE, lambda a, b: ("invgamma", a, 0, b)),
    "LogNormal": _Form(("mu", "sigma"), _POSITIVE, lambda m, s: ("lognorm", s, 0, math.exp(m))),
    # Only a `SharePrior` has this law. The stand-in is valid when both arguments lie between 0 and 1.
    "PC": _Form(("share", "probability"), (0.0, 1.0), lambda s, p: ("beta", s * (1 - s), p * (1 - p))),
}
_SPELLINGS = {name.lower(): name for name in FAMILIES}
# How PyMC's random variables hold their parameters, where that differs from its arguments.
_FROM_PYMC: dict[str, Callable[..., tuple[float, ...]]] = {
    "HalfNormal": lambda _, scale: (scale,),
    "HalfCauchy": lambda *values: (values[-1],),
    "Exponential": lambda scale: (1 / scale,),
    "Gamma": lambda shape, scale: (shape, 1 / scale),
}


@dataclass(frozen=True)
class Prior:
    """A univariate distribution, with PyMC's name and arguments."""

    family: str
    values: tuple[float, ...]

    @property
    def arguments(self) -> dict[str, float]:
        return dict(zip(FAMILIES[self.family].arguments, self.values, strict=True))

    @property
    def support(self) -> tuple[float, float]:
        low, high = FAMILIES[self.family].support
        return self.arguments.get("lower", low), self.arguments.get("upper", high)

    def frozen(self) -> Any:
        """The scipy distribution, before truncation to `support`."""
        import scipy.stats

        name, *arguments = FAMILIES[self.family].scipy(*self.values)
        return getattr(scipy.stats, name)(*arguments)

    def replaced_by(self, given: Prior, name: str) -> Prior:
        """What a user's prior means in the place of this default."""
        if given.family == "PC":
            raise BayesMexError(
                f"PC() is the prior of a BYM2 level's mixing, not of {name!r}. For a standard deviation, the "
                "penalised-complexity prior is Exponential(rate)."
            )
        return given

    def __format__(self, spec: str) -> str:
        return f"{self.family}({', '.join(format(value, spec) for value in self.values)})"

    def __str__(self) -> str:
        return format(self, ".4g")


@dataclass(frozen=True)
class SharePrior(Prior):
    """PC(share, probability) on (0, 1), whose shape depends on the model.

    `shape(share, probability)` gives the log-density, up to a constant, at Chebyshev nodes of the logit.
    Beyond their reach the density is constant.
    """

    shape: Callable[[float, float], tuple[float, ...]]
    REACH: ClassVar[float] = 10.0
    NODES: ClassVar[int] = 41

    @cached_property
    def _tabulated(self) -> tuple[Array, Any]:
        import scipy.stats

        logits = nodes(0.0, 1.0, self.NODES)
        series = np.polynomial.chebyshev.chebfit(logits, self.shape(*self.values), self.NODES - 1)
        edges = np.r_[0.0, expit(np.linspace(-self.REACH, self.REACH, 4001)), 1.0]
        middles = np.clip(logit((edges[1:] + edges[:-1]) / 2) / self.REACH, -1, 1)
        heights = np.exp(np.polynomial.chebyshev.chebval(middles, series))
        series[0] -= math.log(heights @ np.diff(edges))
        return series, scipy.stats.rv_histogram((heights, edges), density=True)

    @property
    def series(self) -> Array:
        """The log-density's Chebyshev coefficients, in the logit over `REACH`."""
        return self._tabulated[0]

    def frozen(self) -> Any:
        return self._tabulated[1]

    def replaced_by(self, given: Prior, name: str) -> Prior:
        return SharePrior("PC", given.values, self.shape) if given.family == "PC" else given


def as_prior(given: Any, name: str) -> Prior:
    """From text such as "Normal(0, 1)", a dict with the key "dist", or `pm.Normal.dist(0, 1)`."""
    if isinstance(given, Prior):
        return given
    try:
        spelt, values, named = _parts(given)
        family = _SPELLINGS.get(spelt.lower().replace("_", "").replace("-", ""))
        if family is None:
            raise BayesMexError(f"The prior of {name!r} has an unknown family. {suggestion(spelt, FAMILIES)}")
        if hasattr(given, "owner") and family in _FROM_PYMC:
            values = _FROM_PYMC[family](*values)
        rest = FAMILIES[family].arguments[len(values) :]
        open_ends = {"lower": -math.inf, "upper": math.inf} if family == "TruncatedNormal" else {}
        if len(values) <= len(FAMILIES[family].arguments) and set(named) <= set(rest) <= {*named, *open_ends}:
            prior = Prior(family, tuple(float(v) for v in (*values, *((open_ends | named)[k] for k in rest))))
            with np.errstate(all="ignore"):
                if np.isfinite(prior.frozen().median()):
                    return prior
        form = f"{family}({', '.join(FAMILIES[family].arguments)})"
        raise BayesMexError(
            f"The prior of {name!r} has invalid arguments. Its form is {form}, with scales above 0."
        )
    except BayesMexError:
        raise
    except (ArithmeticError, AttributeError, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise BayesMexError(
            f"The prior of {name!r} cannot be read. Write it like 'Normal(0, 1)' or pm.Normal.dist(0, 1)."
        ) from error


def _parts(given: Any) -> tuple[str, tuple[float, ...], dict[str, float]]:
    if isinstance(given, Mapping):
        return given["dist"], (), {key: value for key, value in given.items() if key != "dist"}
    if isinstance(given, str):
        call: Any = ast.parse(given.strip(), mode="eval").body
        named = {word.arg: float(ast.unparse(word.value)) for word in call.keywords}
        return call.func.id, tuple(float(ast.unparse(value)) for value in call.args), named
    node = given.owner
    spelt = {"t": "StudentT", "invgamma": "InverseGamma"}.get(node.op.name, node.op.name)
    values = tuple(float(value.eval(mode="FAST_COMPILE")) for value in node.op.dist_params(node))
    return spelt, values, {}


@dataclass(frozen=True)
class Parameter:
    """A parameter's prior and the interval that the model allows, to which the prior is truncated.

    `hyper="fixed"` holds those of role "hyper" at their estimates. `given` marks a prior of the user's.
    A `standardized` prior refers to the variables of a transformed model divided by their spread.
    """

    prior: Prior
    domain: tuple[float, float] = _REAL
    role: Literal["coefficient", "hyper"] = "hyper"
    given: bool = False
    standardized: bool = False

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.prior.support
        return max(low, self.domain[0]), min(high, self.domain[1])

    @cached_property
    def _distribution(self) -> Any:
        return self.prior.frozen()

    @cached_property
    def _shares(self) -> Array:
        """How much of the untruncated law lies below each end of the support."""
        return self._distribution.cdf(self.support)

    @property
    def mass(self) -> float:
        """The share of the untruncated law that lies in the support."""
        return float(self._shares[1] - self._shares[0])

    def quantile(self, share: Any) -> Any:
        return self._distribution.ppf(self._shares[0] + self.mass * np.asarray(share))

    def density(self, x: Array) -> Array:
        low, high = self.support
        return np.where((x >= low) & (x <= high), self._distribution.pdf(x) / self.mass, 0.0)

    @property
    def bulk(self) -> tuple[float, float]:
        """The median, and half the width of the central 68%: a normal's mean and sd."""
        if self.prior.family == "Normal" and self.support == _REAL:
            return self.prior.values[0], self.prior.values[1]
        below, centre, above = self.quantile([0.16, 0.5, 0.84])
        return float(centre), float(above - below) / 2

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.quantile(rng.random(size))


class Increasing:
    """The product of some priors, restricted to values that increase: the prior of ordinal cutpoints.

    `_tails[j]` is the probability, under the product, that values j, j + 1, … increase from above each
    point of a grid. Minus its slope is the density of value j, given only that it exceeds the one before.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        shares = np.linspace(0, 1, 4001).clip(1e-12, 1 - 1e-12)
        quantiles = [parameter.quantile(shares) for parameter in parameters]
        self.count = len(parameters)
        self._grid = np.unique(quantiles)
        later = np.ones(len(self._grid))
        self._tails: list[Array] = []
        for own in reversed(quantiles):
            cells = np.diff(np.interp(self._grid, own, shares)) * (later[1:] + later[:-1]) / 2
            later = np.append(np.cumsum(cells[::-1])[::-1], 0.0)
            self._tails.insert(0, later)
        self.mass = float(later[0])
        if not self.mass > 0:
            raise BayesMexError(
                "The cutpoints' priors never put them in order. Give them one prior, or increasing ones."
            )

    def quantile(self, at: int, above: Any, share: Any) -> Any:
        """A quantile of one value, given the one before it."""
        tail = self._tails[at]
        remaining = np.interp(above, self._grid, tail) * (1 - share)
        return np.maximum(np.interp(-remaining, -tail, self._grid), np.nextafter(above, np.inf))

    def quantiles(self, shares: Array) -> Array:
        """All values in turn, with a column of `shares` for each. Uniform shares give draws."""
        values = np.empty(shares.shape)
        above = np.full(len(shares), -np.inf)
        for at in range(shares.shape[1]):
            values[:, at] = above = self.quantile(at, above, shares[:, at])
        return values


def coefficient_defaults(y: Array, regressors: Array, terms: list[str]) -> dict[str, Parameter]:
    """Normal priors: ten times the coefficient at which a term's own variation would explain all of y's.

    A term's own variation is what the others leave unexplained, so the priors stay weak under
    near-collinearity. The coefficients that carry y's mean are widened by that mean.
    """
    if not terms:
        return {}
    triangle = tall.triangle(regressors, np.broadcast_to(1.0, len(y)))
    inverse = np.linalg.inv(triangle[:-1, :-1])
    spread = y.var() + y.mean() ** 2 * triangle[-1, -1] ** 2 / len(y)
    level = y.mean() * (inverse @ triangle[:-1, -1])
    scales = 10 * np.sqrt(spread * len(y) * (inverse**2).sum(axis=1) + level**2)
    return {
        term: Parameter(Prior("Normal", (0.0, float(scale))), role="coefficient")
        for term, scale in zip(terms, scales, strict=True)
    }


def scale_default(spread: float) -> Parameter:
    """The prior of a standard deviation, given the outcome's."""
    return Parameter(Prior("HalfNormal", (2.5 * float(spread),)), _POSITIVE)
