"""A posterior with two modes, against a grid over the exponents and σ with β integrated exactly."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.special import logsumexp, softmax

import bayes_mex as bm
from bayes_mex.numerics.bridge import log_integral
from bayes_mex.studies.networks import queen
from tests.support import SHORT_CHAINS, expects

W = queen(10, 10).normalized("row").sparse.toarray()
PRIORS = {"Intercept": "Normal(0, 10)", "x": "Normal(0, 10)", "sigma": "HalfNormal(5)"}


def two_terms(seed):
    """An omitted contextual term, which a lag and an error term can each imitate."""
    x, noise = np.random.default_rng([11, seed]).standard_normal((2, 100))
    data = pd.DataFrame({"y": scipy.linalg.expm(0.5 * W) @ (2 * W @ x + noise), "x": x})
    return bm.MESS("y ~ x", data, lag=W, error=W, priors=PRIORS)


def mass_of_negative_error(model):
    frame, sigmas = model.structure.frame, np.geomspace(0.4, 4, 60)[:, None]
    errors, sums, masses = np.arange(-7.9, 8, 0.2), np.linspace(-3, 2, 81), []
    targets = np.column_stack([scipy.linalg.expm(total * W) @ frame.y for total in sums])
    for error in errors:
        design = scipy.linalg.expm(error * W) @ frame.regressors
        spreads, axes = np.linalg.eigh(100 * design @ design.T)
        variances = np.maximum(spreads, 0) + sigmas**2
        fits = np.log(variances).sum(axis=1, keepdims=True) + (1 / variances) @ (axes.T @ targets) ** 2
        priors = (sigmas / 5) ** 2 + (error**2 + (sums - error) ** 2) / 2.5**2
        masses.append(logsumexp(np.log(sigmas) - (fits + priors) / 2))
    return softmax(masses)[errors < 0].sum()


@pytest.mark.filterwarnings("error:Failed check 'rival_modes'")
@expects(SHORT_CHAINS, ".* draws diverged", "Pareto k")
@pytest.mark.parametrize("seed", [6, 12])
def test_both_modes_are_sampled_in_proportion(seed, tmp_path):
    model = two_terms(seed)
    fit, exact = model.fit(seed=1, progress=False), mass_of_negative_error(model)
    assert 0.1 < exact < 0.9
    assert (fit.draws()["alpha_error"] < 0).mean() == pytest.approx(exact, abs=0.03)
    assert "sampled in proportion" in fit.facts()["Modes"]
    assert (
        fit.checks().loc["rival_modes", "passed"] and not fit.estimate.checks().loc["rival_modes", "passed"]
    )
    assert not any("second maximum" in note for note in fit.notes)
    fit.save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc")) == str(fit)


@expects(SHORT_CHAINS, ".* draws diverged")
@pytest.mark.parametrize("options", [{"draws": 20}, {"robust": True}])
def test_a_fit_that_leaves_a_mode_out_warns_once(options):
    with pytest.warns(bm.BayesMexWarning) as caught:
        fit = two_terms(6).fit(seed=1, progress=False, **options)
    assert sum("second maximum" in str(warning.message) for warning in caught) == 1
    assert not fit.checks().loc["rival_modes", "passed"]


def test_bridge_sampling_integrates_a_skewed_density_on_a_region():
    rng = np.random.default_rng(0)

    def log_density(points):
        return np.where((points > 0).all(axis=1), (2 * np.log(np.abs(points)) - points).sum(axis=1), -np.inf)

    assert log_integral(log_density, rng.gamma(3, size=(8000, 4)), rng).value == pytest.approx(
        4 * np.log(2), abs=0.03
    )
