"""Matrix-exponential unit effects by their sparse action, against the dense path and the dense model."""

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.studies.networks import nearest_neighbours
from tests.probed import probe_above
from tests.support import SHORT_CHAINS, conditional_log_densities, expects
from tests.transformed.dense import NETWORK, Dense, panel


@pytest.mark.parametrize(("missing", "effects"), [(0.0, "twoway"), (0.2, "twoway"), (0.2, "unit")])
def test_the_estimate_and_left_out_densities_are_the_dense_ones(monkeypatch, missing, effects):
    options = {"data": panel(missing=missing), "weights": NETWORK, "process": "mess", "effects": effects}
    dense = Dense(**options).model.estimate()
    probe_above(monkeypatch, 10)
    case = Dense(**options)
    probed = case.model.estimate()
    assert probed.details["probing_shift"] == 0 and "probing_shift" not in dense.details
    assert probed.loglik == pytest.approx(case.loglik(probed.params), abs=1e-6)
    assert ((probed.params - dense.params).abs() < 1e-3 * dense.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, dense.std_errors, rtol=0.01)
    points = pd.DataFrame([probed.params, probed.params + 0.1 * probed.std_errors])
    for point, found in zip(
        points.iloc, case.model.pointwise(Draws(points))(np.arange(len(case.y))), strict=True
    ):
        values, mean, cov, jacobian = case.moments(point)
        np.testing.assert_allclose(found, conditional_log_densities(values, mean, cov) + jacobian, atol=1e-4)


def simulated(units, scale=0.5):
    weights = nearest_neighbours(np.random.default_rng(0).uniform(size=(units, 2)), 5).matrix
    data = panel(units=units, periods=4, missing=0.1, effects=(scale, 0.4))
    return bm.TransformedPanel(
        "y ~ x + z",
        data,
        unit="unit",
        time="time",
        transformed=["x"],
        weights=bm.Weights(weights, ids=range(units)),
        process="mess",
    )


@pytest.mark.study
@expects(SHORT_CHAINS)
def test_a_fit_on_a_map_is_that_of_the_dense_path(monkeypatch, tmp_path):
    # The variance of four period effects has a long tail, which takes short steps.
    dense = simulated(1200).fit(seed=1, progress=False, target_accept=0.99)
    probe_above(monkeypatch, 10)
    fit = simulated(1200).fit(seed=2, progress=False, target_accept=0.99)
    assert 0 < fit.estimate.details["probing_shift"] < 0.03
    assert ((fit.estimate.params - dense.estimate.params).abs() < 0.03 * dense.estimate.std_errors).all()
    for one, other in [(fit.summary(), dense.summary()), (fit.effects("unit"), dense.effects("unit"))]:
        assert ((one["mean"] - other["mean"]).abs() < 0.2 * other["sd"]).all()
    np.testing.assert_allclose(fit.loo(subsample=500).elpd_i, dense.loo(subsample=500).elpd_i, atol=0.03)
    fit.save(tmp_path / "fit.nc")
    rows = panel(units=1200, periods=4).head(20)
    means = [
        each.predict(rows, noise=False).mean(("chain", "draw"))
        for each in (bm.load(tmp_path / "fit.nc"), dense)
    ]
    np.testing.assert_allclose(*means, rtol=0.02)
