"""The plain model is the definition. Whatever `fit` samples must have its posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.results.diagnostics import convergence
from tests.dynamic.dense import dynamic, simulated
from tests.plain.models import MODELS
from tests.plain.support import PlainDensity, fitted, integrated, watched_fit
from tests.support import SHORT_CHAINS, expects

DISCRETE = ["poisson", "bernoulli", "ordinal"]
GAUSSIAN = [name for name in MODELS if name not in DISCRETE]
QUICK = ["mess", "sar", "network, fixed", "network, random", "static", "dynamic", "transformed", "multilevel"]


def cases(names, quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.study) for name in names]


def density_gaps(found, **options):
    """At some draws, the sampled log-density as one of the parameters, less that of the plain model."""
    model = found.fit.model
    plain, cuts = PlainDensity(model.to_pymc(**options)), model.structure.family.cut_names

    def parameters(point):
        named = {name: value[0] for name, value in found.density.named_values(point[None]).items()}
        named |= dict(zip(cuts, named.get("cutpoints", ()), strict=True))
        return {name: named[name] for name in plain.sizes if name in named}

    gaps, steps = [], 1e-4 * found.points.std(axis=0)
    for point in found.points[::100]:
        slopes = jacobian(lambda x: np.hstack([*parameters(x).values()]), point, steps)
        _, stretches, moves = np.linalg.svd(slopes)
        sampled = integrated(found.density, point, moves[len(slopes) :])
        gaps.append(sampled - np.log(stretches).sum() - plain(parameters(point)))
    return gaps


@pytest.mark.parametrize(
    "name", cases(MODELS, [*QUICK, "student", "dynamic, two networks", "poisson", "ordinal"])
)
def test_the_fast_density_is_the_plain_one(name):
    assert np.ptp(density_gaps(fitted(name))) < 2e-3


@pytest.mark.parametrize("name", cases(GAUSSIAN, ["static"]))
def test_the_density_in_seeded_coordinates_is_the_plain_one(name):
    assert np.ptp(density_gaps(fitted(name, "direct"))) < 1e-5


@pytest.mark.study
@pytest.mark.parametrize("name", ["mess", "network, random", "dynamic", "transformed", "poisson"])
@pytest.mark.parametrize("likelihood", ["table", "direct"])
def test_held_hyperparameters_give_the_plain_conditional_density(name, likelihood):
    model = MODELS[name]()
    if name == "poisson":  # its intercept is held, so the plain model samples only a part of beta
        model = type(model)(**model.arguments | {"formula": "events ~ 0 + x"})
    assert (
        np.ptp(density_gaps(watched_fit(model, hyper="fixed", likelihood=likelihood), hyper="fixed")) < 1e-4
    )


@pytest.mark.study
@expects("The adjusted score has no root", "Without a root")
@pytest.mark.parametrize("roles", [["lag"], ["lag", "space_time"]])
@pytest.mark.parametrize("likelihood", ["table", "direct"])
def test_the_stationarity_prior_is_the_same(roles, likelihood):
    panels = (simulated(25, 3, seed, "sar", (0.7, 0.2, 0, 0), signal=0.2) for seed in range(40))
    models = (dynamic(*panel, roles=roles, process="sar") for panel in panels)
    model = next(model for model in models if not model.engine.roots)
    found = watched_fit(model, likelihood=likelihood)
    gaps = np.array(density_gaps(found))
    sampled = found.density.named_values(found.points[::100])
    stationary = (
        model.engine.radius(Draws(pd.DataFrame({name: sampled[name] for name in model.engine.names}))) < 1
    )
    assert stationary.sum() > 2 and np.array_equal(np.isfinite(gaps), stationary)
    assert np.ptp(gaps[stationary]) < 2e-3


@pytest.mark.study
@expects(SHORT_CHAINS, "The posterior of .* may be too narrow")
@pytest.mark.parametrize(("name", "sampler"), [*((name, "nutpie") for name in MODELS), ("mess", "pymc")])
def test_pymc_samples_the_posterior_of_fit(name, sampler):
    model = MODELS[name]()
    options = {"chains": 2, "cores": 1, "random_seed": 1, "target_accept": 0.9, "progressbar": False}
    draws = 4000 if name == "transformed, spatial" else 1000  # its natural-scale priors make a curved ridge
    trace = pm.sample(draws, model=model.to_pymc(), nuts_sampler=sampler, **options)
    names = list(model.priors)
    theirs, ours = (
        Draws.from_posterior(trace["posterior"]).frame[names],
        model.fit(seed=1, progress=False).draws()[names],
    )
    # Quantiles, because the scale of a transformed model's parameters gives them very long tails.
    for share in (0.1, 0.5, 0.9):
        below = (theirs <= ours.quantile(share)).astype(float)
        sizes = [
            convergence(x.to_numpy(), names, chains)[["ess_bulk", "ess_tail"]].min(axis=1)
            for x, chains in ((theirs, 2), (ours, 4))
        ]
        error = np.sqrt(share * (1 - share) * (1 / sizes[0] + 1 / sizes[1]))
        assert (sizes[0] > 50).all(), sizes[0]
        assert ((below.mean() - share).abs() < 4 * error).all(), (below.mean() - share) / error
