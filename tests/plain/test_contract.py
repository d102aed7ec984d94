"""What a PyMC user expects of `to_pymc()` and `fit.to_arviz()`, under PyMC 5 and 6. All data are simulated.

The outcome is the observed variable `y`, in the order of `fit.idata["observed_data"]`. `beta` and the other
parameters are free variables under the names that the posterior gives them.

Fixed effects have a flat prior. Those models have no prior predictive law, and their likelihood is that of
transformed outcomes, with an adjustment. So no prior outcomes and no normalised density are asked of them.
"""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms

from tests.plain.models import CROSS, MODELS, PANEL, M, N, W
from tests.plain.support import CHAINS, DRAWS, fitted
from tests.support import expects

ARVIZ_1 = not az.__version__.startswith("0.")
PROPER = ["mess", "sar", "network, random", "transformed", "multilevel"]
NAMES = [*PROPER, "network, fixed", "static", "dynamic"]


def outcomes(name):
    """The modelled outcomes in the data's row order. A dynamic panel takes its first period as given."""
    if name.startswith(("mess", "sar", "network")):
        return CROSS["y"].to_numpy()
    rows = PANEL[PANEL["time"] > 0] if name == "dynamic" else PANEL
    return rows["level" if name == "transformed" else "y"].to_numpy()


def graph_of(name):
    graph = MODELS[name]().to_pymc()
    assert [rv.name for rv in graph.observed_RVs] == ["y"], "to_pymc() must observe the outcome"
    return graph


def dense_log_likelihood(name, values):
    """values is (intercept, slope, lag parameter, error parameter, sigma)."""
    order = np.ix_(CROSS["unit"], CROSS["unit"])
    lag, error = (
        scipy.linalg.expm(value * matrix) if name == "mess" else np.eye(N) - value * matrix
        for value, matrix in ((values[2], W[order]), (values[3], M[order]))
    )
    innovations = error @ (lag @ CROSS["y"].to_numpy() - values[0] - values[1] * CROSS["x"].to_numpy())
    jacobian = np.linalg.slogdet(lag)[1] + np.linalg.slogdet(error)[1]
    return scipy.stats.norm.logpdf(innovations, 0, values[4]).sum() + jacobian


@pytest.mark.parametrize("name", NAMES)
def test_the_outcome_is_an_observed_variable(name):
    graph = graph_of(name)
    assert_allclose(graph.rvs_to_values[graph["y"]].eval(), outcomes(name))
    assert tuple(graph.named_vars_to_dims["y"]) == ("observation",)
    assert {"beta", "sigma"} <= {rv.name for rv in graph.free_RVs}


@pytest.mark.parametrize("name", PROPER)
def test_prior_predictive_outcomes(name):
    graph = graph_of(name)
    assert not graph.potentials, "forward sampling ignores a Potential"
    drawn = pm.sample_prior_predictive(50, model=graph, random_seed=1)["prior_predictive"]["y"]
    assert drawn.shape == (1, 50, len(outcomes(name)))
    assert not drawn.isnull().any()
    assert (drawn.max("draw") > drawn.min("draw")).all()


@pytest.mark.parametrize("name", NAMES)
def test_posterior_predictive_outcomes_agree_with_predict(name):
    """PyMC redraws from its prior any variable that the posterior lacks, and the means then disagree."""
    graph, fit, over = graph_of(name), fitted(name).fit, ("chain", "draw")
    posterior = fit.idata["posterior"].to_dataset()
    result = pm.sample_posterior_predictive(posterior, model=graph, random_seed=1, progressbar=False)
    drawn, own = result["posterior_predictive"]["y"], fit.predict(seed=2)
    assert drawn.shape == (CHAINS, DRAWS, len(outcomes(name)))
    error = own.std(over).to_numpy() * np.sqrt(2 / (CHAINS * DRAWS))
    assert (np.abs(drawn.mean(over).to_numpy() - own.mean(over).to_numpy()) < 5 * error).all()


@pytest.mark.parametrize(("name", "prefix", "far"), [("mess", "alpha", 5.0), ("sar", "rho", 0.98)])
def test_the_density_is_exact_with_all_constants_and_so_is_its_gradient(name, prefix, far):
    graph = remove_value_transforms(graph_of(name))
    names = ["beta", f"{prefix}_lag", f"{prefix}_error", "sigma"]
    inputs, logp = [graph.rvs_to_values[graph[each]] for each in names], graph.logp([graph["y"]])
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)])
    dense, steps = functools.partial(dense_log_likelihood, name), 1e-6 * np.eye(5)
    estimate = MODELS[name]().estimate().params.to_numpy()
    for point in (estimate, np.array([-20, 9, far, -far / 2, 30]), np.array([3, -2, -far, far, 4])):
        value, *gradient = function(point[:2], *point[2:])
        assert_allclose(value, dense(point), rtol=1e-8, atol=1e-6)
        differences = np.array([(dense(point + step) - dense(point - step)) / 2e-6 for step in steps])
        assert_allclose(np.hstack(gradient), differences, rtol=1e-4, atol=1e-4 + 1e-8 * abs(value))


@pytest.mark.parametrize("name", NAMES)
def test_do_sets_a_parameter(name):
    graph, densities = MODELS[name]().to_pymc(), []
    for sigma in (0.5, 2.0):
        changed = pm.do(graph, {"sigma": sigma})
        assert "sigma" not in {rv.name for rv in changed.free_RVs}
        densities.append(changed.compile_logp([changed["y"]])(changed.initial_point(random_seed=1)))
    assert np.isfinite(densities).all()
    assert densities[0] != pytest.approx(densities[1])


@pytest.mark.parametrize("name", NAMES)
@expects("Pareto k")
def test_to_arviz_gives_what_arviz_needs(name):
    fit = fitted(name).fit
    idata = fit.to_arviz()
    assert isinstance(idata, xr.DataTree if ARVIZ_1 else az.InferenceData)
    assert_allclose(idata["observed_data"]["y"], outcomes(name))
    assert_allclose(idata["log_likelihood"]["y"], fit.log_likelihood())
    assert idata["posterior_predictive"]["y"].shape == (CHAINS, DRAWS, len(outcomes(name)))
    assert {"beta", "sigma"} <= set(idata["prior"].data_vars)  # the stated priors of the parameters
    assert set(fit.idata.children) == {"posterior", "sample_stats", "observed_data"}  # save() writes these
    tolerance = 1e-6 if ARVIZ_1 else 0.05  # ArviZ 0.x has a smoother of its own
    theirs, own = az.loo(idata), fit.loo()
    assert (theirs.elpd if ARVIZ_1 else theirs.elpd_loo) == pytest.approx(own.elpd, abs=tolerance)
