"""Unbalanced panels as users meet them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.specifications.dynamic_panel.imputation import imputed
from bayes_mex.specifications.dynamic_panel.layout import stacked
from bayes_mex.studies.designs.panels import Static
from tests.static.dense import PANEL, Dense, N, T
from tests.support import SHORT_CHAINS, conditional_log_densities, expects

DENSE = Dense("sar", "fixed", 0.3, error=False)
ABSENT = DENSE.data.dropna()


def test_what_units_and_periods_explain_is_predicted_exactly():
    rng, present = np.random.default_rng(0), DENSE.seen.reshape(N, T)
    by_unit, by_period = rng.standard_normal((N, 1)), rng.standard_normal(T)
    values = np.dstack(
        [by_unit + 0 * by_period, 0 * by_unit + by_period, by_unit + by_period, np.ones((N, T))]
    )
    filled, errors = imputed(np.where(present[..., None], values, 99.0), present, DENSE.w)
    assert_allclose(filled, values, atol=1e-12)
    assert np.abs(errors).max() < 1e-12


def test_the_errors_to_expect_are_those_of_the_absent_cells():
    rng = np.random.default_rng(0)
    walks, present = rng.standard_normal((3000, 8, 1)).cumsum(axis=1), rng.random((3000, 8)) > 0.2
    filled, errors = imputed(walks, present, None)
    assert (filled - walks)[~present].std() == pytest.approx(errors.std(), rel=0.05)
    assert errors.std() < 0.85 * (walks - walks.mean(axis=1, keepdims=True)).std()


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_errors_of_predicted_regressors_are_integrated_out(effects):
    dense = Dense("mess", effects, 0.3)
    data = dense.data.assign(z=np.random.default_rng(0).standard_normal(N * T))
    arguments = dense.model().arguments | {"formula": "y ~ x + z", "data": data.dropna(), "contextual": True}
    model = bm.StaticPanel(**arguments)
    found, layout = model.estimate(), model.engine.layout
    beta, gamma = found.params[["x", "z"]].to_numpy(), found.params[["W_x", "W_z"]].to_numpy()
    context, own = np.kron(dense.w, np.eye(T))[:, ~dense.seen], np.eye(N * T)[:, ~dense.seen]
    errors = layout.imputation_errors[:, -2:]
    spread = np.hstack([a * own + b * context for a, b in zip(errors @ beta, errors @ gamma, strict=True)])
    dense.noise = model.engine.sampled.frame.noise.matrix(T, found.params["alpha_lag"]).toarray()
    expected = spread @ spread.T / (len(errors) * found.params["sigma"] ** 2)
    assert_allclose(dense.noise @ dense.noise.T, expected, atol=5e-3 * expected.max())
    dense.data["x"] = stacked(layout.regressors) @ found.params[model.terms]
    values = {**found.params, "x": 1.0, "Intercept": 0.0}
    assert found.loglik == pytest.approx(dense.loglik(values), abs=1e-7)
    draw, (means, sds) = Draws.at(found.params), dense.hidden(values)
    assert_allclose(found.effects()["estimate"], means[-N:], atol=1e-4)
    assert_allclose(np.sqrt(model.engine.effect_variances(draw)), sds[-N:], rtol=1e-2)
    expected = conditional_log_densities(dense.y, *dense.observed_law(values))
    assert_allclose(model.pointwise(draw)(np.arange(len(dense.y)))[0], expected, atol=1e-4)


def test_a_row_without_regressors_counts_as_absent():
    model = DENSE.model(ABSENT)
    assert f"{N * T - len(ABSENT)} rows are absent" in model.describe()["Gaps"]
    assert model.estimate().missing_outcomes().empty
    with pytest.warns(bm.BayesMexWarning, match="count as absent rows"):
        blank = DENSE.model(
            DENSE.data.assign(x=DENSE.data["x"].where(DENSE.seen), y=DENSE.data["y"].fillna(0))
        )
    assert_allclose(blank.estimate().params, model.estimate().params, atol=1e-6)


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.floats(1e-3, 1e3), st.sampled_from(["fixed", "random"]))
def test_row_order_labels_and_units_change_nothing(seed, scale, effects):
    names = np.random.default_rng(seed).permutation(N).astype(str)
    data = ABSENT.assign(unit=names[ABSENT["unit"]], y=scale * ABSENT["y"], x=3 + ABSENT["x"] / scale)
    options = {"effects": effects, "missing": "integrate", "contextual": True, **PANEL}
    first = bm.StaticPanel("y ~ x", ABSENT, lag=bm.Weights(DENSE.w, ids=np.arange(N)), **options).estimate()
    data, w = data.sample(frac=1, random_state=seed), bm.Weights(DENSE.w, ids=names)
    second = bm.StaticPanel("y ~ x", data, lag=w, **options).estimate()
    assert_allclose(second.impacts() / scale**2, first.impacts(), rtol=1e-3, atol=1e-5)


@expects(SHORT_CHAINS)
def test_units_with_one_outcome_or_none_stay_in_the_network():
    unit, time = DENSE.data["unit"], DENSE.data["time"]
    data = DENSE.data.assign(y=DENSE.data["y"].mask((unit == 3) | ((unit == 5) & (time > 0))))
    with pytest.warns(bm.BayesMexWarning, match="No outcome is observed for 3"):
        model = DENSE.model(data)
    moved = DENSE.model(
        data.assign(y=data["y"].mask(unit == 5, data["y"] + 9).mask((unit == 3) & (time == 2), -4.0))
    )
    assert_allclose(moved.estimate().params, model.estimate().params, atol=1e-5)
    fit = model.fit(200, 2, seed=1, progress=False)
    assert list(fit.effects().index[fit.effects()["mean"].isna()]) == [3]
    assert len(fit.missing_outcomes()) == data["y"].isna().sum() - T
    assert np.isfinite(fit.log_likelihood()).all() and len(fit.run.labels) == data["y"].count() - 1
    assert "Gaps" in fit.report()


@expects(SHORT_CHAINS)
def test_new_data_may_have_the_models_own_gaps_and_no_others():
    fit = DENSE.model(ABSENT).fit(100, 2, seed=1, progress=False)
    assert_allclose(fit.predict(ABSENT[::-1], noise=False)[..., ::-1], fit.predict(noise=False))
    assert fit.model.simulate(seed=1).index.equals(ABSENT.index)
    with pytest.raises(bm.BayesMexError, match="gaps"):
        fit.predict(ABSENT.iloc[1:])


def test_a_unit_that_the_first_period_lacks_raises_no_doubt_about_the_order():
    data = DENSE.data.sort_values(["time", "unit"]).drop(index=T)
    model = bm.StaticPanel("y ~ x", data, lag=DENSE.w, process="sar", missing="integrate", **PANEL)
    assert_allclose(model.estimate().params, DENSE.model(data).estimate().params)


def test_a_period_without_outcomes_is_left_out_by_name():
    with pytest.warns(bm.BayesMexWarning, match="No outcome is observed in 5"):
        model = DENSE.model(
            pd.concat([DENSE.data, DENSE.data[DENSE.data["time"] == 0].assign(time=5, y=np.nan)])
        )
    assert_allclose(model.estimate().params, DENSE.model().estimate().params)


def test_strong_regressors_that_cannot_be_predicted_do_not_pass_for_dependence():
    """Left out, their errors take the lag 20 standard errors away. This sample barely identifies it."""
    found = Static(gaps="rows", share=0.3, slope=8).model(np.random.default_rng(0)).estimate()
    assert "fits about as well" in found.checks().loc["identification", "consequence"]
    design = Static("sar", gaps="rows", slope=8)
    found = design.model(np.random.default_rng(0)).estimate()
    assert all(
        abs(found.params[name] - value) < 3 * found.std_errors[name] for name, value in design.truth.items()
    )


def test_refusals_name_the_remedy():
    with pytest.raises(bm.BayesMexError, match="missing='integrate' keeps every unit"):
        bm.StaticPanel("y ~ x", ABSENT, **PANEL)
    with pytest.raises(bm.BayesMexError, match="balanced panels with fixed effects.*missing='drop'"):
        DENSE.model().estimate(cluster="unit")
    with pytest.raises(bm.BayesMexError, match=r"gaps, with no complete row for \(unit, time\) = \(0, "):
        bm.DynamicPanel("y ~ x", ABSENT, **PANEL)
    with pytest.raises(bm.BayesMexError, match="built for MESS, SAR and StaticPanel"):
        bm.DynamicPanel("y ~ x", ABSENT, missing="integrate", **PANEL)
