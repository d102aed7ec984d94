"""How far the probes of a large matrix-exponential process can have moved a result, and when to say so."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_mex.components.effects import Random
from bayes_mex.components.process import Factors
from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, covariance_root
from bayes_mex.numerics.factorisations import Factor
from bayes_mex.numerics.probing import TOLERATED

_MOST_SHIFT, _MOST_LOGLIK, _MOST_VARIANCE = 0.1, 1.0, 0.02
_SEEDS = (3, 4, 5)
_REMEDY = "process='sar' needs no probes."


def of_estimate(
    level: Random, factors: Factors, values: Mapping[str, float], root: Mapping[str, Array], per_sigma: bool
) -> tuple[dict[str, float], list[str]]:
    """Those `measured`, if the level's process is one that takes probes."""
    is_probed = level.process is not None and level.process.is_probed
    return measured(level, factors, values, root, per_sigma) if is_probed else ({}, [])


def measured(
    level: Random, factors: Factors, values: Mapping[str, float], root: Mapping[str, Array], per_sigma: bool
) -> tuple[dict[str, float], list[str]]:
    """An estimate's details and problems. `root` has the rows of a root of its covariance, by parameter.

    `per_sigma` says that `factors` takes the level's standard deviation over `sigma`. An error in the
    log-likelihood moves the estimate by as many standard errors as it changes over one.
    """
    if level.process is None or not values[level.scale_name]:
        return {}, []
    ratio, value = values[level.scale_name], values[level.process.name]
    rows = np.nan_to_num([root[level.scale_name] / ratio, root[level.process.name]])
    if per_sigma:
        ratio, rows[0] = ratio / values["sigma"], rows[0] - np.nan_to_num(root["sigma"]) / values["sigma"]
    steps = covariance_root(rows @ rows.T).T
    share = 0.1 / max(1.0, np.abs(steps * [1, level.process.scale]).max())
    here = factors(ratio, value)
    nearby = [factors(ratio * float(np.exp(log)), value + float(step)) for log, step in share * steps]
    errors = np.array([[factor.logdet_error(seed) / 2 for seed in _SEEDS] for factor in (here, *nearby)])
    loglik = float(np.sqrt(np.mean(errors[0] ** 2)))
    shift = float(np.sqrt(np.mean(((errors[1:] - errors[0]) ** 2).sum(axis=0))) / share)
    variance, harms = here.variance_error(), []
    if shift > _MOST_SHIFT:
        harms.append(f"the estimates by {shift:.2g} standard errors")
    if loglik > _MOST_LOGLIK:
        harms.append(f"the log-likelihood by {loglik:.2g}")
    if variance > _MOST_VARIANCE:
        harms.append(f"each effect's plug-in variance by {variance:.1%}")
    problem = (
        f"The {level.size:,} effects of {level.column} are integrated out with probe vectors. In so tangled a "
        f"network, or under so strong a dependence, these move roughly: {'; '.join(harms)}. The default fit() "
        f"can rest on them too, and fit(likelihood='direct') does not. {_REMEDY}"
    )
    return {"probing_shift": shift, "probing_loglik_error": loglik}, [problem] * bool(harms)


def warn_of_leave_one_out(factor: Factor) -> None:
    """For the factor at a typical draw."""
    if (error := factor.variance_error()) > TOLERATED:
        warn(
            f"In this large network the effects' variances come from probe vectors, and err by about {error:.2%}. "
            f"Each leave-one-out density inherits up to about that error. {_REMEDY}"
        )
