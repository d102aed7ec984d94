"""A finest matrix-exponential level by its sparse action, against the dense path and the dense model."""

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.filters import Exponential
from bayes_mex.specifications.multilevel import effects
from bayes_mex.studies.networks import nearest_neighbours
from tests.multilevel.dense import Case
from tests.probed import probe_above
from tests.support import SHORT_CHAINS, conditional_log_densities, expects


def simulated(regions, dimensions=2, alpha=-1.0, scale=0.5):
    rng = np.random.default_rng(0)
    matrix = nearest_neighbours(rng.uniform(size=(regions, dimensions)), 5).matrix
    own = Exponential(matrix).solve(alpha, rng.normal(0, scale, regions))
    data = pd.DataFrame({"city": rng.integers(0, regions, 3 * regions), "x": rng.normal(size=3 * regions)})
    data["y"] = rng.normal(data["x"] + own[data["city"]])
    return bm.Multilevel(
        "y ~ x", data, levels=[bm.Level("city", bm.Weights(matrix, ids=range(regions)), "mess")]
    )


@pytest.mark.parametrize(("processes", "family"), [(("mess", None), "gaussian"), (("mess",), "student")])
def test_the_estimate_is_that_of_the_dense_path(monkeypatch, processes, family):
    case = Case(processes)
    case.data["y"] += np.random.default_rng(1).standard_t(3, case.people)
    dense = case.model(family=family).estimate()
    probe_above(monkeypatch, 10)
    probed = case.model(family=family).estimate()
    assert probed.details["probing_shift"] == 0 and "probing_shift" not in dense.details
    assert probed.loglik == pytest.approx(dense.loglik, abs=1e-3)
    assert ((probed.params - dense.params).abs() < 0.01 * dense.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, dense.std_errors, rtol=0.01)
    np.testing.assert_allclose(probed.effects("city"), dense.effects("city"), atol=0.01)


def test_drawn_effects_and_left_out_densities_follow_the_dense_model(monkeypatch):
    probe_above(monkeypatch, 10)
    case, count = Case(("mess", None)), 1600
    model = case.model()
    draws = Draws(pd.DataFrame([case.truth] * count))
    drawn = effects.draw_effects(*model.engine.given(draws), np.random.default_rng(0))
    for column, values in zip(case.columns, drawn, strict=True):
        mean, cov = case.conditioned(case.truth, flat=False)[column]
        scores = np.linalg.solve(np.linalg.cholesky(cov), (values - mean).T)
        assert np.abs(scores @ scores.T / count - np.eye(len(cov))).max() < 6 * np.sqrt(2 / count)
    expected = conditional_log_densities(
        case.data["y"].to_numpy(), case.mean(case.truth), case.cov(case.truth)
    )
    np.testing.assert_allclose(model.pointwise(draws.take(slice(1)))(np.arange(200))[0], expected, atol=1e-5)


def test_weak_effects_are_sampled_without_a_table(monkeypatch):
    probe_above(monkeypatch, 10)
    model = Case(("mess",), people=100, scales=(0.4,)).model()
    assert model._table(model._plan(False, "sample", {})) is None


@pytest.mark.study
@expects(SHORT_CHAINS)
def test_a_fit_on_a_map_is_that_of_the_dense_path(monkeypatch, tmp_path):
    dense = simulated(1200).fit(seed=1, progress=False)
    probe_above(monkeypatch, 10)
    fit = simulated(1200).fit(seed=2, progress=False)
    ours, theirs = fit.estimate, dense.estimate
    assert 0 < ours.details["probing_shift"] < 0.03 and abs(ours.loglik - theirs.loglik) < 0.2
    assert ((ours.params - theirs.params).abs() < 0.03 * theirs.std_errors).all()
    for one, other in [(fit.summary(), dense.summary()), (fit.effects("city"), dense.effects("city"))]:
        assert ((one["mean"] - other["mean"]).abs() < 0.2 * other["sd"]).all()
        np.testing.assert_allclose(one["sd"], other["sd"], rtol=0.15)
    elpd = fit.loo(subsample=500).elpd_i
    np.testing.assert_allclose(elpd, dense.loo(subsample=500).elpd_i, atol=0.03)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bm.load(tmp_path / "fit.nc").loo(subsample=500).elpd_i, elpd)


@pytest.mark.study
def test_a_tangled_network_is_warned_of(monkeypatch):
    probe_above(monkeypatch, 10)
    model = simulated(1200, dimensions=30, alpha=-3.0)
    with pytest.warns(bm.BayesMexWarning) as caught:
        estimate = model.estimate()
    assert any("integrated out with probe vectors" in str(each.message) for each in caught)
    with pytest.warns(bm.BayesMexWarning, match="leave-one-out density"):
        model.pointwise(Draws.at(estimate.params))
