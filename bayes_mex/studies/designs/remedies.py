"""Simulated data that fail one check each: what the default covers, whether it warns, and what the remedy covers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.checks.finding import reports
from bayes_mex.components.process import PROCESSES
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice, collected
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import model_class
from bayes_mex.specifications.multilevel import Level
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows
from bayes_mex.studies.samples import LAGS, PANEL, classes, long_table, scattered_map

_N = 400


class Case(NamedTuple):
    """`check` is the one that should fail by default. The other two give an estimate or a posterior."""

    check: str
    truth: dict[str, float]
    default: Callable[[], Any]
    remedy: Callable[[], Any]


def _model(kind: str, data: pd.DataFrame, formula: str = "y ~ x", **options: Any) -> Any:
    constructor: Any = model_class(kind)
    return constructor(formula, data, **options)


def _estimate(kind: str, data: pd.DataFrame, **options: Any) -> Callable[[], Any]:
    chosen = {name: options.pop(name) for name in ("robust", "cluster") if name in options}
    return lambda: _model(kind, data, **options).estimate(**chosen)


def _lagged(
    process: str, w: Weights, x: Array, rest: Array, **by_unit: Array
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A table with the outcome of a lag model, and the true slope and lag."""
    lag, (x, rest) = PROCESSES[process](w.matrix, "lag"), np.atleast_2d(x, rest)
    y = lag.solve(LAGS[process], (1 + x + rest).T).T
    return long_table(y, x, **by_unit), {"x": 1.0, lag.name: LAGS[process]}


def _missing(process: str, rng: np.random.Generator) -> Case:
    w = scattered_map(_N)[1]
    data, truth = _lagged(process, w, rng.standard_normal(_N), 0.5 * rng.standard_normal(_N))
    data.loc[rng.choice(_N, round(0.3 * _N), replace=False), "y"] = np.nan
    estimate = partial(_estimate, process, data, lag=w)
    return Case("", truth, estimate(missing="drop"), estimate(missing="integrate"))


def _tails(process: str, rng: np.random.Generator) -> Case:
    w = scattered_map(_N)[1]
    data, truth = _lagged(process, w, rng.standard_normal(_N), rng.standard_t(2.5, _N))
    estimate = partial(_estimate, process, data, lag=w)
    return Case("tails", truth, estimate(), estimate(family="student"))


def _regional_tails(process: str, rng: np.random.Generator) -> Case:
    w, x, errors = scattered_map(100)[1], rng.standard_normal((5, 100)), rng.standard_t(2.5, (5, 100))
    level, effects = Level("unit", w, process), 1.2 * rng.standard_normal(100)
    y = x + PROCESSES[process](w.matrix).solve(LAGS[process], effects) + errors
    estimate = partial(_estimate, "multilevel", long_table(y, x), levels=[level])
    return Case("tails", {"x": 1.0, "sigma_unit": 1.2}, estimate(), estimate(family="student"))


def _variances(process: str, rng: np.random.Generator, family: str = "gaussian") -> Case:
    w, x = scattered_map(_N)[1], rng.standard_normal(_N)
    errors = rng.standard_t(3, _N) if family == "student" else rng.standard_normal(_N)
    data, truth = _lagged(process, w, x, np.exp(0.6 * x) * errors)
    estimate = partial(_estimate, process, data, lag=w, family=family)
    return Case("unequal_variances", truth, estimate(), estimate(robust=True))


def _dependence(process: str, rng: np.random.Generator) -> Case:
    w, (x, errors) = scattered_map(_N)[1], rng.standard_normal((2, _N))
    data, truth = _lagged(
        process, w, x, PROCESSES[process](w.matrix).solve(1.7 * LAGS[process], 0.5 * errors)
    )
    estimate = partial(_estimate, process, data, lag=w)
    return Case("residual_dependence", truth, estimate(), estimate(error=w))


def _islands(process: str, rng: np.random.Generator) -> Case:
    linked = np.arange(_N) % 20 > 0
    w = Weights(scattered_map(_N)[1].matrix.multiply(linked[:, None]).multiply(linked).tocsr()).normalized(
        "row"
    )
    data, truth = _lagged(process, w, *rng.standard_normal((2, _N)))
    estimate = partial(_estimate, process, data.assign(y=data["y"] + 10), lag=w)
    return Case("islands", truth, estimate(), estimate(contextual=["Intercept"]))


def _dummies(process: str, rng: np.random.Generator) -> Case:
    w, group, (x, errors) = classes(_N, 10), np.arange(_N) // 10, rng.standard_normal((2, _N))
    data, truth = _lagged("mess", w, x, rng.standard_normal(_N // 10)[group] + errors, group=group)
    dummies = _estimate("mess", data, formula="y ~ x + factor(group)", lag=w)
    return Case(
        "group_dummies", truth, dummies, _estimate("network", data, lag=w, group="group", contextual=False)
    )


def _changing(process: str, rng: np.random.Generator) -> Case:
    w, sds = scattered_map(100)[1], np.repeat([3.0, 0.8], [2, 6])[:, None]
    data, truth = _lagged(process, w, *(sds * rng.standard_normal((2, 8, 100))))
    estimate = partial(_estimate, "static_panel", data, lag=w, process=process, **PANEL)
    return Case("changing_variance", truth, estimate(), estimate(cluster="unit"))


def _changing_dynamic(process: str, rng: np.random.Generator) -> Case:
    w, sds, effects = scattered_map(150)[1], np.repeat([2.0, 0.8], [24, 4]), rng.standard_normal(150)
    (x, y), lag = rng.standard_normal((2, len(sds), 150)), PROCESSES[process](w.matrix, "lag")
    for t in range(1, len(sds)):
        y[t] = lag.solve(LAGS[process], 0.4 * y[t - 1] + x[t] + effects + sds[t] * y[t])
    data, options = long_table(y[20:], x[20:]), {"lag": w, "process": process, **PANEL}
    whole, calm = (_estimate("dynamic_panel", rows, **options) for rows in (data, data[data["time"] >= 3]))
    return Case("changing_variance", {"x": 1.0, "persistence": 0.4}, whole, calm)


def _skewness(process: str, rng: np.random.Generator) -> Case:
    x, errors = rng.standard_normal((6, 80)), (rng.gamma(2, size=(6, 80)) - 2) / np.sqrt(2)
    data = long_table((1 + 0.5 * (8 + x + 0.5 * rng.standard_normal(80) + 0.7 * errors)) ** 2, x)
    estimate = partial(_estimate, "transformed_panel", data, effects="unit", **PANEL)
    return Case("skewness", {"x": 1.0}, estimate(), estimate(power=0.5))


def _overdispersion(process: str, rng: np.random.Generator) -> Case:
    x, noise = rng.standard_normal((2, 10, 30))
    counts = rng.poisson(np.exp(2 + 0.5 * x + 0.5 * rng.standard_normal(30) + 0.5 * noise))
    estimate = partial(
        _estimate, "multilevel", long_table(counts, x).assign(row=np.arange(300)), family="poisson"
    )
    return Case("overdispersion", {"x": 0.5}, estimate(levels="unit"), estimate(levels=["row", "unit"]))


def _modes(process: str, rng: np.random.Generator) -> Case:
    """With a weak regressor, SAR's lag and error term can trade places.

    The truth is drawn from the priors until a sample has two modes. That choice looks only at the data, so a
    right posterior still covers 95%.
    """
    w, priors = scattered_map(_N)[1], {"Intercept": "Normal(0, 1)", "x": "Normal(0, 0.05)"}
    priors |= dict.fromkeys(("rho_lag", "rho_error"), "Uniform(-0.7, 0.7)") | {"sigma": "LogNormal(0, 0.3)"}
    filters = PROCESSES["sar"](w.matrix)
    while True:
        (level, slope), (lag, error) = rng.normal(0, [1, 0.05]), rng.uniform(-0.7, 0.7, 2)
        x, errors = rng.standard_normal(_N), rng.lognormal(0, 0.3) * rng.standard_normal(_N)
        y = filters.solve(lag, level + slope * x + filters.solve(error, errors))
        model = _model("sar", long_table(y[None], x[None]), lag=w, error=w, priors=priors)
        if any(reports(note, "rival_modes") for note in model.estimate().notes):
            fit = partial(model.fit, 400, 1, int(rng.integers(2**31)), progress=False)
            return Case("rival_modes", {"x": slope, "rho_lag": lag}, model.estimate, fit)


def _range(process: str, rng: np.random.Generator) -> Case:
    w, (x, errors) = scattered_map(_N)[1], rng.standard_normal((2, _N))
    y = PROCESSES["sar"](w.matrix).solve(-1.3, 1 + x + errors)
    estimate = _estimate("sar", long_table(y[None], x[None]), lag=w)
    return Case("", {"x": 1.0, "rho_lag": -1.3}, estimate, estimate)


CASES: dict[str, Callable[[str, np.random.Generator], Case]] = {
    "missing": _missing,
    "tails": _tails,
    "tails, multilevel": _regional_tails,
    "variances": _variances,
    "variances, student": partial(_variances, family="student"),
    "dependence": _dependence,
    "islands": _islands,
    "dummies": _dummies,
    "changing": _changing,
    "changing, dynamic": _changing_dynamic,
    "skewness": _skewness,
    "overdispersion": _overdispersion,
    "modes": _modes,
    "range": _range,
}


@dataclass(frozen=True)
class Remedies:
    """`breach` is a key of `CASES`. `process` applies where both processes have the remedy."""

    breach: str = "missing"
    process: str = "mess"

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("breach", self.breach, CASES)
        with collected():
            case = CASES[self.breach](self.process, rng)
        rows: list[Row] = []
        for method, run in (("default", case.default), ("remedy", case.remedy)):
            with collected() as said:
                result = run()
            rows += (estimate_rows if isinstance(result, Estimate) else posterior_rows)(
                result, case.truth, method
            )
            warns = any(reports(message, case.check) if case.check else True for message in said)
            rows.append({"method": method, "parameter": "warns", "value": warns})
        return rows


DESIGNS = {"remedies": Remedies()}
