"""Join the runs that started in different modes, in proportion to the modes' masses.

NUTS seldom crosses a valley, and when it does, the time that it spends on each side says little. So the space is
cut into one region for each run. A run's draws in its own region follow the posterior there, and bridge sampling
gives that region's mass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from bayes_mex.backend.sampler import Chains
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.bridge import Integral, log_integral
from bayes_mex.specifications.plan import Sampled

_DRAWS_A_COORDINATE = 20  # with fewer in a region, its mass cannot be told

Regions = Callable[[Array], Array]  # from the modes' parameters, a row a point, to the number of the region


def can_weigh(chains: Chains) -> bool:
    return len(chains.points) >= 2 * _DRAWS_A_COORDINATE * chains.density.size


def total_mass(
    runs: Sequence[Chains], modes: Array, names: Sequence[str], rng: np.random.Generator
) -> Integral:
    """The integral of the sampled density over all regions. The arguments are those of `in_proportion`."""
    if len(runs) == 1:
        whole = log_integral(runs[0].density.at_rows, runs[0].points, rng)
        return Integral(whole.value + runs[0].omitted, whole.error)
    values, errors = np.transpose(_masses(runs, modes, names, rng)[1])
    if not np.isfinite(values).all():  # a region without a mode goes to the runs that reach into it
        kept = np.flatnonzero(np.isfinite(values)).tolist() or [0]
        return total_mass([runs[at] for at in kept], modes[kept], names, rng)
    return Integral(float(logsumexp(values)), float(np.linalg.norm(softmax(values) * errors)))


def in_proportion(
    runs: Sequence[Chains], modes: Array, names: Sequence[str], rng: np.random.Generator
) -> Sampled:
    """`modes` has a row for each run, with the values of `names` at its start."""
    inside, integrals = _masses(runs, modes, names, rng)
    masses = [integral.value for integral in integrals]
    shares = softmax(masses) if np.isfinite(masses).any() else np.eye(len(runs))[0]
    ends = np.round(np.cumsum(shares) * len(runs[0].points)).astype(int)
    counts, error = (
        np.diff(ends, prepend=0),
        max(run.table_error for run, share in zip(runs, shares, strict=True) if share > 1e-4),
    )
    if np.count_nonzero(counts) == 1:
        only = runs[int(counts.argmax())]
        return Sampled(only.posterior, only.statistics, only.table_error, modes=shares.tolist())
    source = rng.permutation(np.repeat(np.arange(len(runs)), counts))
    rows = np.empty(len(source), dtype=int)
    for number, (own, count) in enumerate(zip(inside, counts, strict=True)):
        rows[source == number] = number * len(source) + own[np.arange(count) * len(own) // max(count, 1)]
    posterior, statistics = (
        _chosen([getattr(run, part) for run in runs], rows) for part in ("posterior", "statistics")
    )
    return Sampled(posterior, statistics, error, modes=shares.tolist())


def _masses(
    runs: Sequence[Chains], modes: Array, names: Sequence[str], rng: np.random.Generator
) -> tuple[list[Array], list[Integral]]:
    """For each run, the rows of the draws in its own region, and that region's mass."""
    places = [np.column_stack([run.posterior[name].to_numpy().ravel() for name in names]) for run in runs]
    regions = _regions(places, modes)
    inside = [np.flatnonzero(regions(own) == number) for number, own in enumerate(places)]
    # A run that has left its region shows that the posterior has no mode there.
    least = _DRAWS_A_COORDINATE * runs[0].density.size
    return inside, [
        _log_mass(run, rows, names, lambda points, number=number: regions(points) == number, rng)  # type: ignore[misc]
        if len(rows) >= least
        else Integral(-np.inf, 0.0)
        for number, (run, rows) in enumerate(zip(runs, inside, strict=True))
    ]


def _regions(places: Sequence[Array], modes: Array) -> Regions:
    """Each point goes to the mode under whose normal law it is likeliest, which puts the borders in the valleys."""
    spread = np.vstack([*places, modes]).std(axis=0)
    laws = [(mode, np.diag(1 / spread)) for mode in modes]

    def regions(points: Array) -> Array:
        fits = [
            np.linalg.slogdet(scale)[1] - (((points - mean) @ scale.T) ** 2).sum(axis=1) / 2
            for mean, scale in laws
        ]
        return np.asarray(np.argmax(fits, axis=0))

    for _ in range(2):
        for number, own in enumerate([own[regions(own) == number] for number, own in enumerate(places)]):
            if len(own) > _DRAWS_A_COORDINATE * len(spread):
                laws[number] = (
                    own.mean(axis=0),
                    np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(own.T)))),
                )
    return regions


def _log_mass(
    run: Chains,
    rows: Array,
    names: Sequence[str],
    is_inside: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Integral:
    def log_density(points: Array) -> Array:
        values = run.density.named_values(points)
        inside = is_inside(np.column_stack([values[name] for name in names]))
        return np.where(inside, run.density.at_rows(points) + run.omitted, -np.inf)

    return log_integral(log_density, run.points[rows], rng)


def _chosen(datasets: Sequence[Any], rows: Array) -> Any:
    """Some of the draws of all the runs, counted run after run, in the shape of one run's."""
    first, whole = datasets[0], xr.concat(datasets, "chain")
    flat = {
        name: values.to_numpy().reshape(-1, *values.shape[2:]) for name, values in whole.data_vars.items()
    }
    return first.copy(data={name: values[rows].reshape(first[name].shape) for name, values in flat.items()})
