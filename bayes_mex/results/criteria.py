"""LOO and WAIC, a chunk of observations at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats import utils
from arviz_stats.base import array_stats

from bayes_mex.components.draws import Draws, spaced
from bayes_mex.components.probit import LATENT, LatentStructure
from bayes_mex.errors import check_count, warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import CACHED_CELLS, Array, chunks
from bayes_mex.results.conditional import TabulatedConditionals
from bayes_mex.results.model import Specification
from bayes_mex.results.smoothing import ARVIZ_1, leave_one_out, log_sum_exp

ADJUSTED = (
    "LOO and WAIC take a posterior's spread to be the likelihood's, so they misjudge a robust fit, whose spread is "
    "adjusted. Compare models by their default fits."
)
PINNED = (
    "Their neighbours' latent values nearly fix their own, so their terms tend to be too high. If they are many, LOO "
    "flatters this fit, and a narrow lead in compare() means nothing. Look them up in loo().pareto_k."
)
_CERTAIN = (
    0.99  # a probit's outcome that is so probable has weights near one, whatever the shape of their tail
)
_SURROGATE_DRAWS = 64
_MOST_SERIES = 500  # of a level's effects, so many stand for all in the mean ESS


def relative_efficiency(draws: Draws, chains: int) -> float:
    """The mean ESS of all that moves, as a share of the draws. It sets the length of the smoothed tail."""
    if chains == 1:
        return 1.0
    vectors = [values.reshape(len(draws), -1) for values in draws.vectors.values()]
    total, count = 0.0, 0.0
    for values in (draws.frame.to_numpy(), *vectors):
        some = values[:, spaced(values.shape[1], _MOST_SERIES)]
        moving = some[:, np.ptp(some, axis=0) > 0]
        if moving.size:
            series = ((moving - moving.mean(axis=0)) / moving.std(axis=0)).T.reshape(
                -1, chains, len(draws) // chains
            )
            weight = values.shape[1] / some.shape[1]
            total += weight * np.sum(array_stats.ess(series, method="mean"))
            count += weight * len(series)
    return total / count / len(draws) if count else 1.0


def _block_terms(values: Array, efficiency: float | None) -> Array:
    """For each column of log-likelihoods: its elpd, its effective number of parameters and, for LOO, its Pareto k."""
    if efficiency is None:
        fitted = log_sum_exp(values.T) - math.log(len(values))
        elpd, k = fitted - values.var(axis=0), np.zeros(len(fitted))
    else:
        elpd, fitted, k = leave_one_out(values, efficiency)
    return np.array([elpd, fitted - elpd, k])


def _terms(pointwise: Callable[[Array], Array], rows: Array, count: int, efficiency: float | None) -> Array:
    """`_block_terms` of these rows. A model's `pointwise` may keep state, so only this thread calls it."""
    terms = []
    for part in chunks(len(rows), count, 2_000_000):
        values = pointwise(rows[part])
        blocks = [values[:, block] for block in chunks(values.shape[1], count, CACHED_CELLS)]
        terms += threads.mapped(partial(_block_terms, efficiency=efficiency), blocks)
    return np.hstack(terms)


def compute(
    kind: str,
    model: Specification,
    draws: Draws,
    efficiency: float | None,
    pointwise: Callable[[Array], Array],
    subsample: int | None,
    seed: int,
) -> Any:
    """`pointwise` is the model's for these draws, and `efficiency` their `relative_efficiency`, or None for WAIC."""
    labels, count = model.structure.frame.labels, len(draws)
    n, rows = len(labels), np.arange(len(labels))
    if subsample is not None:
        check_count("subsample", subsample, 2)
        if subsample < n:
            rows = np.sort(np.random.default_rng(seed).choice(n, subsample, replace=False))
    elpd, parameters, k = _terms(pointwise, rows, count, efficiency)
    if isinstance(model.structure, LatentStructure):
        k[elpd > math.log(_CERTAIN)] = 0.0
    given_latent = LATENT in draws.vectors

    def labelled(values: Array, name: str, at: Any = rows) -> Any:
        whole = np.full(n, np.nan)
        whole[at] = values
        return xr.DataArray(whole, {"observation": np.asarray(labels)}, ["observation"], name=name)

    good_k = min(1 - 1 / math.log10(count), 0.7)
    fields = {
        "elpd": float(elpd.sum()),
        "se": float(np.sqrt(n * elpd.var(ddof=int(ARVIZ_1)))),
        "p": float(n * parameters.mean()),
    }
    fields |= {"n_samples": count, "n_data_points": n, "scale": "log", "elpd_i": labelled(elpd, "elpd_i")}  # type: ignore[dict-item]
    if kind == "waic":
        return _result(
            "ELPDData", kind, given_latent, warning=bool((parameters > 0.4).any()), good_k=None, **fields
        )
    loo = fields | {
        "warning": bool((k > good_k).any()),
        "good_k": good_k,
        "pareto_k": labelled(k, "pareto_k"),
    }
    if len(rows) == n:
        return _result("ELPDDataLOO", kind, given_latent, **loo)

    few = np.linspace(0, count - 1, min(count, _SURROGATE_DRAWS)).astype(int)
    if isinstance(pointwise, TabulatedConditionals):
        of_few: Callable[[Array], Array] = pointwise.of_draws(few)
    else:
        of_few = model.pointwise(draws.take(few))
    surrogate = _terms(of_few, np.arange(n), len(few), None)[0]
    total, sampling_error, error = difference_estimate(surrogate, rows, elpd)
    loo |= {"elpd": total, "se": error, "subsampling_se": sampling_error, "subsample_size": len(rows)}
    approximation = labelled(surrogate, "elpd_loo_approx", slice(None))
    return _result(
        "ELPDDataLOOSubsample",
        kind,
        given_latent,
        loo_subsample_observations=rows,
        elpd_loo_approx=approximation,
        **loo,
    )


def difference_estimate(surrogate: Array, rows: Array, exact: Array) -> tuple[float, float, float]:
    """A sum from its surrogates and a random sample of its terms: (sum, sampling error, standard error)."""
    n, gaps = len(surrogate), exact - surrogate[rows]
    total = float(surrogate.sum() + n * gaps.mean())
    sampling_variance = n**2 * (1 - len(rows) / n) * gaps.var(ddof=1) / len(rows)
    squares = surrogate @ surrogate + n * np.mean(exact**2 - surrogate[rows] ** 2)
    return (
        total,
        math.sqrt(sampling_variance),
        math.sqrt(max(squares - (total**2 - sampling_variance) / n, 0)),
    )


def _result(name: str, kind: str, given_latent: bool, **fields: Any) -> Any:
    if ARVIZ_1:
        result = getattr(utils, name)(**fields)
        result._kind = kind
    else:
        result = utils.ELPDData(kind=kind, **fields)
    result.given_latent = given_latent
    return result


def warn_if_unreliable(result: Any) -> None:
    if result.warning and result.kind == "loo":
        high = int((result.pareto_k > result.good_k).sum())
        cause = PINNED if result.given_latent else "They are influential: look them up in loo().pareto_k."
        warn(
            f"Pareto k exceeds {result.good_k:.2f} for {high:,} observation{'s' * (high > 1)}, whose LOO terms "
            f"are unreliable. {cause}"
        )
    elif result.warning:
        warn("Some log-likelihoods vary so much over the draws that WAIC is unreliable. Use loo().")
