"""How often each model warns on simulated data that meet its assumptions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from bayes_mex.checks.finding import reports
from bayes_mex.checks.remedies import USUAL
from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import check_choice, collected
from bayes_mex.specifications import model_class
from bayes_mex.specifications.multilevel import Level
from bayes_mex.studies.results import Row
from bayes_mex.studies.samples import LAGS, PANEL, classes, long_table, scattered_map

_PERIODS = 5


def _built(kind: str, *arguments: Any, **options: Any) -> Any:
    constructor: Any = model_class(kind)
    return constructor("y ~ x", *arguments, **options)


def _cross_section(kind: str, n: int, rng: np.random.Generator, **options: Any) -> Any:
    w, x = scattered_map(n)[1], rng.standard_normal(n)
    errors = rng.standard_t(3, n) if options.get("family") == "student" else rng.standard_normal(n)
    if "error" in options:
        options["error"] = classes(n, 10)
        errors = PROCESSES[kind](options["error"].matrix).solve(LAGS[kind], errors)
    y = PROCESSES[kind](w.matrix).solve(LAGS[kind], 1 + x + errors)
    if "missing" in options:
        y[rng.choice(n, n // 5, replace=False)] = np.nan
    return _built(kind, long_table(y[None], x[None]), lag=w, **options)


def _network(n: int, rng: np.random.Generator) -> Any:
    w, group, (x, errors) = classes(n, 10), np.arange(n) // 10, rng.standard_normal((2, n))
    right = x + 0.5 * (w.matrix @ x) + rng.standard_normal(n // 10)[group] + errors
    y = PROCESSES["mess"](w.matrix).solve(LAGS["mess"], right)
    return _built("network", long_table(y[None], x[None], group=group), group="group", lag=w)


def _fixed_effects(persistence: float, n: int, rng: np.random.Generator) -> Any:
    units, unseen = n // _PERIODS, 20
    w, effects = scattered_map(units)[1], rng.standard_normal(units)
    (x, y), lag = rng.standard_normal((2, unseen + _PERIODS, units)), PROCESSES["mess"](w.matrix)
    for t in range(1, len(y)):
        y[t] = lag.solve(LAGS["mess"], persistence * y[t - 1] + 2 * x[t] + effects + y[t])
    first = unseen - bool(persistence)
    return _built(
        "dynamic_panel" if persistence else "static_panel", long_table(y[first:], x[first:]), lag=w, **PANEL
    )


def _transformed(n: int, rng: np.random.Generator) -> Any:
    x, errors = rng.standard_normal((2, _PERIODS, n // _PERIODS))
    y = (1 + 0.5 * (10 + 2 * x + 0.7 * rng.standard_normal(n // _PERIODS) + 0.7 * errors)) ** 2
    return _built("transformed_panel", long_table(y, x), effects="unit", **PANEL)


def _multilevel(family: str, n: int, rng: np.random.Generator) -> Any:
    regions = max(20, n // 50)
    w, x = scattered_map(regions)[1], rng.standard_normal((n // regions, regions))
    predictor = 0.5 * x + PROCESSES["sar"](w.matrix).solve(LAGS["sar"], 0.8 * rng.standard_normal(regions))
    outcomes = {
        "gaussian": predictor + 0.7 * rng.standard_normal(x.shape),
        "poisson": rng.poisson(np.exp(1 + predictor)),
        "bernoulli": (rng.random(x.shape) < expit(predictor)).astype(int),
        "student": predictor + 0.5 * rng.standard_t(3, x.shape),
    }
    # Twenty regions cannot identify a spatial parameter, and the fit rightly says so.
    level = Level("unit", w if regions > 20 else None)
    return _built("multilevel", long_table(outcomes[family], x), levels=[level], family=family)


MODELS: dict[str, Callable[[int, np.random.Generator], Any]] = {
    "mess": partial(_cross_section, "mess"),
    "sar": partial(_cross_section, "sar"),
    "lag and error": partial(_cross_section, "mess", error=True),
    "student": partial(_cross_section, "mess", family="student"),
    "missing": partial(_cross_section, "mess", missing="integrate"),
    "network": _network,
    "static": partial(_fixed_effects, 0.0),
    "dynamic": partial(_fixed_effects, 0.4),
    "transformed": _transformed,
    "multilevel": partial(_multilevel, "gaussian"),
    "multilevel, student": partial(_multilevel, "student"),
    "poisson": partial(_multilevel, "poisson"),
    "bernoulli": partial(_multilevel, "bernoulli"),
}


@dataclass(frozen=True)
class FalseAlarms:
    """Whether a model of `n` rows gives any warning, and which checks fail. With `draws`, it is fitted too."""

    model: str = "mess"
    n: int = 100
    draws: int = 0

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("model", self.model, MODELS)
        with collected() as said:
            model = MODELS[self.model](self.n, rng)
            if self.draws:
                model.fit(self.draws, seed=int(rng.integers(2**31)), progress=False)
            else:
                model.estimate()
        counted = {"any warning": bool(said), "not of a check": not all(map(reports, said))}
        counted |= {name: any(reports(message, name) for message in said) for name in USUAL}
        return [{"method": self.model, "parameter": name, "value": value} for name, value in counted.items()]


DESIGNS = {"false-alarms": FalseAlarms()}
