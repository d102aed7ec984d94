"""The family and the specification that docs/architecture.md adds get the shared verbs, and get them right."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.components.families import FAMILIES
from tests.core.test_manual import blocks
from tests.plain.models import ERROR, PANEL
from tests.plain.support import PlainDensity, watched_fit
from tests.plain.test_agreement import density_gaps
from tests.support import ROOT, conditional_log_densities, dense_filter


@pytest.fixture(scope="module")
def added():
    names = {}
    exec("\n".join(blocks(ROOT / "docs" / "architecture.md", "python")), names)
    yield names
    del FAMILIES["gamma"]


@pytest.fixture(scope="module")
def gamma(added):
    rng = np.random.default_rng(0)
    mean = np.exp(1 + 0.5 * PANEL["x"] + rng.normal(0, 0.4, 48)[PANEL["unit"]])
    data = PANEL.assign(cost=rng.gamma(5, mean / 5))
    return bm.Multilevel("cost ~ x", data, levels=[bm.Level("unit", ERROR)], family="gamma")


def test_a_new_family_has_an_estimate_and_a_plain_model(gamma):
    p, effects = gamma.estimate().params, gamma.estimate().effects("unit")["mean"].to_numpy()
    assert p["x"] == pytest.approx(0.5, abs=0.1) and p["shape"] == pytest.approx(5, rel=0.35)
    plain, y = PlainDensity(gamma.to_pymc()), gamma.structure.frame.y
    values = dict(p) | {"effect_unit": effects}

    def dense(beta):
        mean = np.exp(beta[0] + beta[1] * PANEL["x"] + effects[PANEL["unit"]])
        widths = [gamma.structure.parameters[term].prior.values[1] for term in gamma.terms]
        return (
            scipy.stats.gamma.logpdf(y, p["shape"], scale=mean / p["shape"]).sum()
            + scipy.stats.norm.logpdf(beta, 0, widths).sum()
        )

    gaps = [plain(values | {"beta": beta}) - dense(beta) for beta in np.array([[1.0, 0.5], [0.0, 0.9]])]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.study
def test_a_new_family_is_sampled_scored_and_saved(gamma, tmp_path):
    found = watched_fit(gamma)
    assert np.ptp(density_gaps(found)) < 1e-5
    found.fit.save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.summary().loc["shape", "lower"] < 5 < fit.summary().loc["shape", "upper"]
    mean, shape = fit.predict(noise=False)[0, 0], fit.draws()["shape"][0]
    expected = scipy.stats.gamma.logpdf(gamma.structure.frame.y, shape, scale=mean / shape)
    assert_allclose(fit.log_likelihood()[0, 0], expected)


@pytest.mark.study
def test_a_new_specification_is_sampled_scored_and_reported(added):
    found = watched_fit(added["crime"])
    assert np.ptp(density_gaps(found)) < 1e-5
    fit, frame = found.fit, added["crime"].structure.frame
    p, w = fit.draws().iloc[0], frame.weights["weights"].matrix.toarray()
    lag, error = dense_filter("mess", p["alpha_lag"], w), dense_filter("sar", p["rho_error"], w)
    mean, root = np.linalg.solve(lag, frame.regressors @ p[:3]), p["sigma"] * np.linalg.inv(error @ lag)
    assert_allclose(fit.predict(noise=False)[0, 0], mean)
    assert_allclose(
        fit.log_likelihood()[0, 0], conditional_log_densities(frame.y, mean, root @ root.T), atol=1e-5
    )
    assert "Impacts" in fit.report()
