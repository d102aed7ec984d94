"""Random effects and missing outcomes against the dense normal law of the observed outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import differences
from tests.static.dense import PANEL, Dense, N
from tests.support import SHORT_CHAINS, conditional_log_densities, expects

SHAPES = pytest.mark.parametrize(("effects", "share"), [("random", 0.0), ("random", 0.3), ("fixed", 0.3)])
PROCESSES = pytest.mark.parametrize("process", ["mess", "sar"])


@SHAPES
@PROCESSES
@pytest.mark.parametrize("time_effects", [False, True])
def test_the_estimate_is_the_maximum_with_its_curvature(process, effects, share, time_effects):
    dense = Dense(process, effects, share, time_effects)
    found = dense.model(dense.data.sample(frac=1, random_state=1)).estimate()
    names = [
        name for name in found.params.index if not (time_effects and name.startswith(("time", "Intercept")))
    ]

    def loglik(point):
        return dense.loglik(dict(zip(names, point, strict=True)))

    point, errors = found.params[names].to_numpy(), found.std_errors[names].to_numpy()
    gradient, hessian = differences(loglik, point, 1e-2 * errors)
    assert found.loglik == pytest.approx(loglik(point), abs=1e-8)
    assert np.abs(gradient * errors).max() < 1e-3
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


@PROCESSES
@pytest.mark.parametrize(
    ("effects", "share"), [("random", 0.0), ("random", 0.3), ("fixed", 0.3), ("fixed", 0.0)]
)
def test_effects_outcomes_and_densities_are_those_of_conditioning(process, effects, share):
    dense = Dense(process, effects, share, time_effects=True)
    model = dense.model()
    found = model.estimate()
    draw, (means, sds) = Draws.at(found.params), dense.hidden(dict(found.params))
    assert_allclose(found.effects()["estimate"], means[-N:], atol=1e-4)
    assert_allclose(np.sqrt(model.engine.effect_variances(draw)), sds[-N:], rtol=1e-2)
    assert (found.effects("unit")["std_error"] > sds[-N:]).all()
    assert_allclose(found.missing_outcomes()[["mean", "sd"]], np.column_stack([means, sds])[:-N], atol=1e-4)
    expected = conditional_log_densities(dense.y, *dense.observed_law(dict(found.params)))
    assert_allclose(model.pointwise(draw)(np.arange(len(dense.y)))[0], expected, atol=1e-4)


@SHAPES
@expects(SHORT_CHAINS)
def test_a_fit_draws_the_effects_and_is_saved_whole(effects, share, tmp_path):
    dense = Dense("mess", effects, share, error=False)
    fit = dense.model().fit(400, 2, seed=1, progress=False)
    laws = np.array([dense.hidden(dict(row)) for _, row in fit.draws().iterrows()])[..., -N:]
    scores = (fit.run.draws.vectors["effect_unit"] - laws[:, 0]) / laws[:, 1]
    assert np.abs(scores.mean(axis=0)).max() < 4 / 800**0.5 and abs(scores.std() - 1) < 0.04
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    for method in ("summary", "effects", "checks", "missing_outcomes", "impacts"):
        pd.testing.assert_frame_equal(getattr(again, method)(), getattr(fit, method)())
    assert fit.predict(dense.data, draws=2).shape[-1] == len(dense.data)


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_clustered_errors_match_numerical_scores(effects):
    dense = Dense("mess", effects, 0.3)
    with pytest.warns(bm.BayesMexWarning, match="only 14 clusters"):
        found = bm.StaticPanel("y ~ x", dense.data, effects=effects, missing="integrate", **PANEL).estimate(
            robust=True
        )

    def loglik(point, rows):
        values = dict(zip(found.params.index, point, strict=True))
        u = (rows["y"] - values.get("Intercept", 0) - values["x"] * rows["x"]).to_numpy()
        cov = values["sigma"] ** 2 * np.eye(len(u)) + values.get("sigma_unit", 0.0) ** 2
        if effects == "fixed":
            return -(len(u) - 1) * np.log(values["sigma"]) - len(u) * u.var() / (2 * values["sigma"] ** 2)
        return -(np.linalg.slogdet(cov)[1] + u @ np.linalg.solve(cov, u)) / 2

    point, n = found.params.to_numpy(), len(dense.y)
    parts = [
        differences(lambda p, rows=rows: loglik(p, rows), point, np.full(len(point), 1e-4))
        for _, rows in dense.data.dropna().groupby("unit")
    ]
    influence = np.array([part[0] for part in parts]) @ np.linalg.inv(sum(part[1] for part in parts))
    factor = N / (N - 1) * (n - 1) / (n - len(found.model.terms))
    assert_allclose(found.cov, factor * influence.T @ influence, rtol=1e-3, atol=1e-7)
