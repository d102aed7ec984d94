"""The plain model's derivatives, constants, priors and data."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.replace import graph_replace

from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from tests.plain.models import MODELS
from tests.plain.support import INTERPRETED, PlainDensity, fitted


@pytest.mark.parametrize("name", ["mess", "sar", "network, fixed"])
def test_the_hessian_is_the_slope_of_the_gradient(name):
    model = MODELS[name]()
    graph, estimate, k = remove_value_transforms(model.to_pymc()), model.estimate().params, len(model.terms)
    x = pt.tensor(shape=(len(estimate),), dtype="float64")
    parts = {"beta": x[:k]} | {name: x[at] for at, name in enumerate(estimate.index) if at >= k}
    logp = graph_replace(
        graph.logp(), {graph.rvs_to_values[graph[name]]: part for name, part in parts.items()}
    )
    gradient, direction = pt.grad(logp, x), pt.dvector()
    slope = pytensor.function([x], gradient, mode=INTERPRETED)
    bend = pytensor.function([x, direction], pt.grad(gradient @ direction, x), mode=INTERPRETED)
    point = estimate.to_numpy()
    hessian = np.array([bend(point, unit) for unit in np.eye(len(point))])
    assert_allclose(hessian, jacobian(slope, point, np.full(len(point), 1e-5)), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["mess", "dynamic", "transformed", "multilevel"])
def test_the_tabulated_graph_has_no_wrong_hessian(name):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        MODELS[name]().to_pymc(likelihood="table").d2logp(negate_output=False)


def test_held_hyperparameters_are_data_that_can_be_changed():
    model = MODELS["mess"]()
    held, free, p = model.to_pymc(hyper="fixed"), model.to_pymc(), model.estimate().params
    pm.set_data({"alpha_lag": p["alpha_lag"] + 0.4}, model=held)
    same = pm.do(
        free, {"alpha_lag": p["alpha_lag"] + 0.4, "alpha_error": p["alpha_error"], "sigma": p["sigma"]}
    )
    beta = {"beta": p[model.terms].to_numpy()}
    assert PlainDensity(held)(beta) == pytest.approx(PlainDensity(same)(beta), abs=1e-5)
    assert PlainDensity(held)(beta) < PlainDensity(model.to_pymc(hyper="fixed"))(beta) - 1
    assert not model.to_pymc(hyper="fixed", likelihood="table").data_vars


@pytest.mark.parametrize("name", ["mess", "static"])
def test_pymc_computes_the_joint_log_likelihood(name):
    fit = fitted(name).fit
    few = fit.to_arviz(draws=5)
    del few["log_likelihood"]
    options = {"progressbar": False, "compile_kwargs": {"mode": INTERPRETED}}
    joint = pm.compute_log_likelihood(few, model=fit.model.to_pymc(), **options)["log_likelihood"]["y"]
    assert_allclose(joint, few["sample_stats"]["joint_log_likelihood"], atol=1e-4)


@pytest.mark.parametrize("name", ["sar, own priors", "transformed, spatial", "ordinal"])
def test_pymc_draws_from_the_stated_priors(name):
    model = MODELS[name]()
    graph = model.to_pymc()
    names = [rv.name for rv in graph.free_RVs if not rv.name.startswith("effect_")]
    options = {"var_names": names, "random_seed": 1, "compile_kwargs": {"mode": INTERPRETED}}
    theirs = Draws.from_posterior(pm.sample_prior_predictive(200, model=graph, **options)["prior"]).frame
    ours = model.structure.prior_draws(2000, np.random.default_rng(2)).frame
    assert set(theirs) == set(ours)
    assert min(scipy.stats.ks_2samp(theirs[name], ours[name]).pvalue for name in ours) > 0.01 / ours.shape[1]
