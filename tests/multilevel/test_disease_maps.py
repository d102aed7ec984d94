"""The North Carolina infant deaths, and simulated maps with one count an area."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, logsumexp, softmax

import bayes_mex as bm
from tests.support import expects

pytestmark = [pytest.mark.study, expects(".* is estimated at", ".* draws diverged", "Pareto k")]


@pytest.mark.parametrize("years", [[1974, 1979], [1974]], ids=["both periods", "one period"])
def test_default_fits_of_the_infant_deaths_are_clean(years):
    deaths, w = bm.datasets.load("sids"), bm.datasets.weights("sids").normalized("row")
    formula = "deaths ~ I(nonwhite_births/births)" + " + factor(year)" * (len(years) > 1)
    levels = {"independent": "id"} | {name: bm.Level("id", w, name) for name in ("sar", "mess", "bym2")}
    found = {}
    for family, name in itertools.product(["poisson", "binomial", "negative_binomial"], levels):
        exposure = {"trials": "births"} if family == "binomial" else {"offset": "log(births)"}
        model = bm.Multilevel(
            formula, deaths[deaths["year"].isin(years)], levels=levels[name], family=family, **exposure
        )
        fit = model.fit(seed=1, progress=False)
        found[family, name] = fit.diagnostics | {"pareto_k": float(fit.loo().pareto_k.max())}
        print(family, name, found[family, name], flush=True)
    table = pd.DataFrame(found).T
    assert table["max_r_hat"].max() <= 1.01
    assert (table["divergences"] > 0).sum() <= 1


def test_loo_is_the_exact_leave_one_out():
    """Each area's effect is integrated by quadrature, and the intercept and the effects' sd on a grid."""
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 6, 161)
    expected = rng.lognormal(1.5, 0.9, 80)
    y = rng.poisson(expected * rng.lognormal(0, 0.5, 80))
    data, priors = (
        pd.DataFrame({"area": range(80), "y": y, "e": expected}),
        {"Intercept": "Normal(0, 1)", "sigma_area": "HalfNormal(1)"},
    )
    fit = bm.Multilevel("y ~ offset(log(e))", data, levels="area", family="poisson", priors=priors).fit(
        seed=1, progress=False
    )
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 0.5, 31), np.linspace(0.1, 1.1, 31)), axis=-1).reshape(
        -1, 2
    )
    eta = np.log(expected)[:, None, None] + grid[:, :1] + grid[:, 1:] * nodes
    terms = (
        logsumexp(y[:, None, None] * eta - np.exp(eta), axis=2, b=softmax(-(nodes**2) / 2))
        - gammaln(y + 1)[:, None]
    )
    joint = terms.sum(axis=0) - (grid**2).sum(axis=1) / 2
    exact = np.sum(logsumexp(joint) - logsumexp(joint - terms, axis=1))
    print(fit.loo().elpd, exact)
    assert fit.loo().elpd == pytest.approx(exact, abs=0.3)
    np.testing.assert_allclose(fit.draws().mean(), softmax(joint) @ grid, atol=0.01)
