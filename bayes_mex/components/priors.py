"""Priors as plain descriptions, and the weak defaults. This module does not import PyMC."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.numerics.arrays import Array

_REAL, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


class Family(NamedTuple):
    arguments: tuple[str, ...]  # as PyMC names them
    support: tuple[float, float]
    scipy: Callable[..., tuple[Any, ...]]  # the scipy.stats name and arguments


FAMILIES = {
    "Normal": Family(("mu", "sigma"), _REAL, lambda m, s: ("norm", m, s)),
    "StudentT": Family(("nu", "mu", "sigma"), _REAL, lambda n, m, s: ("t", n, m, s)),
    "Cauchy": Family(("alpha", "beta"), _REAL, lambda a, b: ("cauchy", a, b)),
    "Laplace": Family(("mu", "b"), _REAL, lambda m, b: ("laplace", m, b)),
    "Uniform": Family(("lower", "upper"), _REAL, lambda a, b: ("uniform", a, b - a)),
    "TruncatedNormal": Family(
        ("mu", "sigma", "lower", "upper"),
        _REAL,
        lambda m, s, a, b: ("truncnorm", (a - m) / s, (b - m) / s, m, s),
    ),
    "Beta": Family(("alpha", "beta"), (0.0, 1.0), lambda a, b: ("beta", a, b)),
    "HalfNormal": Family(("sigma",), _POSITIVE, lambda s: ("halfnorm", 0, s)),
    "HalfStudentT": Family(("nu", "sigma"), _POSITIVE, lambda n, s: ("t", n, 0, s)),
    "HalfCauchy": Family(("beta",), _POSITIVE, lambda b: ("halfcauchy", 0, b)),
    "Exponential": Family(("lam",), _POSITIVE, lambda rate: ("expon", 0, 1 / rate)),
    "Gamma": Family(("alpha", "beta"), _POSITIVE, lambda a, b: ("gamma", a, 0, 1 / b)),
    "InverseGamma": Family(("alpha", "beta"), _POSITIVE, lambda a, b: ("invgamma", a, 0, b)),
    "LogNormal": Family(("mu", "sigma"), _POSITIVE, lambda m, s: ("lognorm", s, 0, math.exp(m))),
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

    def __format__(self, spec: str) -> str:
        return f"{self.family}({', '.join(format(value, spec) for value in self.values)})"

    def __str__(self) -> str:
        return format(self, ".4g")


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

    `hyper="fixed"` holds those of role "hyper" at their estimates.
    """

    prior: Prior
    domain: tuple[float, float] = _REAL
    role: Literal["coefficient", "hyper"] = "hyper"

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.prior.support
        return max(low, self.domain[0]), min(high, self.domain[1])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        distribution = self.prior.frozen()
        low, high = distribution.cdf(self.support)
        return distribution.ppf(rng.uniform(low, high, size))


def coefficient_defaults(y: Array, regressors: Array, terms: list[str]) -> dict[str, Parameter]:
    """Normal priors: ten times the coefficient at which a term's own variation would explain all of y's.

    A term's own variation is what the others leave unexplained, so the priors stay weak under
    near-collinearity. The coefficients that carry y's mean are widened by that mean.
    """
    if not terms:
        return {}
    triangle = np.asarray(np.linalg.qr(np.column_stack([regressors, np.ones(len(y))]), mode="r"))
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


def spatial_default(scale: float, bound: float) -> Parameter:
    """Uniform on (−bound, bound), or for an unbounded exponent a normal scaled by W's typical row sum."""
    if math.isinf(bound):
        return Parameter(Prior("Normal", (0.0, 2.5 / scale)))
    return Parameter(Prior("Uniform", (-bound, bound)), (-bound, bound))
