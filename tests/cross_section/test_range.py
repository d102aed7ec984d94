"""SAR's range reaches down to the reciprocal of the least eigenvalue."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_mex as bm
from tests.support import SHORT_CHAINS, expects


def lattice(side, queen=True):
    steps = np.abs((cells := np.indices((side, side)).reshape(2, -1).T)[:, None] - cells)
    links = (steps.max(axis=2) if queen else steps.sum(axis=2)) == 1
    return links / links.sum(axis=1, keepdims=True)


def negative_sample(side, term):
    w, (x, noise) = lattice(side), np.random.default_rng(130).standard_normal((2, side**2))
    inverse = np.linalg.inv(np.eye(side**2) + 1.3 * w)
    y = inverse @ (1 + x + noise) if term == "lag" else 1 + x + inverse @ noise
    design, eigenvalues = np.c_[np.ones(side**2), x], np.linalg.eigvals(w).real

    def log_density(rho, lost=0):
        """Concentrated, or with `lost` = 2 integrated over a flat β and log σ."""
        squares = np.linalg.lstsq(design - rho * (term == "error") * w @ design, y - rho * w @ y)[1][0]
        return np.log(1 - rho * eigenvalues).sum() - (len(y) - lost) / 2 * np.log(squares)

    return bm.SAR("y ~ x", pd.DataFrame({"y": y, "x": x}), **{term: w}), w, log_density, 1 / eigenvalues.min()


@pytest.mark.parametrize("term", ["lag", "error"])
@pytest.mark.parametrize("side", [15, 25])
def test_the_estimate_goes_below_minus_one(side, term):
    model, _, log_density, lowest = negative_sample(side, term)
    best = scipy.optimize.minimize_scalar(
        lambda rho: -log_density(rho), bounds=(0.999 * lowest, 0.999), options={"xatol": 1e-9}
    )
    assert model.estimate().params[f"rho_{term}"] == pytest.approx(best.x, abs=1e-6) and best.x < -1.1
    robust = model.estimate(robust=True)
    assert abs(robust.params[f"rho_{term}"] - best.x) < robust.std_errors[f"rho_{term}"]


@pytest.mark.parametrize("network", ["queen", "rook", "nearest", "binary"])
@pytest.mark.parametrize("side", [12, 30])
def test_the_default_prior_spans_the_range(network, side):
    points = np.random.default_rng(1).random((side**2, 2))
    w = (
        bm.Weights.from_points(points, 7, degrees=False).normalized("row").sparse.toarray()
        if network == "nearest"
        else lattice(side, network != "rook")
    )
    w = 1.0 * (w > 0) if network == "binary" else w
    roots = np.linalg.eigvals(w).real
    model = bm.SAR("y ~ 1", pd.DataFrame({"y": points[:, 0]}), lag=w)
    low, high = model.structure.parameters["rho_lag"].support
    assert high == pytest.approx(1 / roots.max())
    assert (1 - 1e-9 if side == 12 else 0.985) < low * roots.min() <= 1 + 1e-9


@expects(SHORT_CHAINS)
def test_the_posterior_and_the_plain_model_below_minus_one():
    model, w, log_density, lowest = negative_sample(15, "lag")
    grid = np.linspace(0.9999 * lowest, 0, 600)
    mass = scipy.special.softmax([log_density(rho, 2) for rho in grid])
    fit = model.fit(seed=1, progress=False)
    found = fit.summary().loc["rho_lag"]
    assert abs(found["mean"] - mass @ grid) < 4 * found["sd"] / np.sqrt(found["ess_bulk"])
    total = fit.draws()["x"] / (1 - fit.draws()["rho_lag"])
    assert fit.impacts().loc[("x", "total"), "mean"] == pytest.approx(total.mean())
    with pytest.warns(bm.BayesMexWarning, match="do not add up"):
        fit.spillovers()

    plain, data = model.to_pymc(), model.arguments["data"]
    natural = remove_value_transforms(plain)
    density = natural.compile_logp([natural["y"]])
    for rho in (-1.8, -1.3, 0.9):
        s = np.eye(225) - rho * w
        expected = scipy.stats.norm.logpdf(s @ data["y"], 1 + data["x"]).sum() + np.linalg.slogdet(s)[1]
        assert_allclose(density({"beta": np.ones(2), "rho_lag": rho, "sigma": 1.0}), expected, rtol=1e-8)
