import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import Random
from bayes_mex.components.outcomes import Outcomes
from bayes_mex.components.process import Autoregression
from bayes_mex.components.transforms import TRANSFORMS
from bayes_mex.numerics import factorisations
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.transformed_panel.bootstrap import Score
from bayes_mex.specifications.transformed_panel.components import Components
from bayes_mex.studies.designs.transformed import DESIGNS, BoxCoxPanel
from tests.support import (
    PEERS,
    ROOT,
    expects,
    peer_cases,
    peer_inputs,
    peer_name,
    random_network,
)
from tests.transformed.dense import CASES, NETWORK, TWO_FAMILIES, Dense, h, panel


def model_of(data, formula="y ~ x + z", **options):
    return bm.TransformedPanel(
        formula, data, **{"unit": "unit", "time": "time", "transformed": ["x"]} | options
    )


def paper_model(design, seed=0, **options):
    return model_of(design.data(np.random.default_rng(seed)), "y ~ x1 + x2", transformed=["x2"], **options)


@pytest.mark.parametrize("name", peer_cases("boxcox_panel"))
def test_matches_lme4(name):
    case = PEERS[name]
    peer, effects = case["result"], "twoway" if len(case["random_intercepts"]) == 2 else "unit"
    options = {"unit": "state", "time": "year", "transformed": case["transformed"], "effects": effects}
    data = peer_inputs(case)[0]
    found = bm.TransformedPanel(case["formula"], data, **options).estimate()
    assert found.params["lambda"] == pytest.approx(peer["lambda"], abs=1e-6)
    assert found.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    assert found.std_errors["lambda"] == pytest.approx(peer["lambda_se"], rel=1e-4)
    assert found.profile_interval() == pytest.approx(peer["lambda_interval95"], abs=1e-6)
    for level, variance in peer["variance"].items():
        own = "sigma" if level == "residual" else f"sigma_{level}"
        assert found.params[own] ** 2 == pytest.approx(variance, rel=1e-4)
    for term, value in peer["beta"].items():
        assert found.params[peer_name(term)] == pytest.approx(value, rel=1e-4)
    profile = {float(power): value for power, value in peer["profile_loglik"].items()}
    assert found.profile(list(profile)).to_dict() == pytest.approx(profile, abs=1e-5)
    expected = [2 * (peer["loglik"] - profile[power]) for power in (0, 1)]
    tests = found.form_tests().loc[["log", "linear"]]
    assert list(tests["statistic"]) == pytest.approx(expected, abs=1e-4)
    assert list(tests["p_value"]) == pytest.approx(scipy.stats.chi2.sf(expected, 1), rel=1e-3)
    fixed = bm.TransformedPanel(case["formula"], data, power=0, **options).estimate()
    assert fixed.loglik == pytest.approx(profile[0], abs=1e-5)
    assert fixed.aic == pytest.approx(found.aic + expected[0] - 2, abs=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_maximum_and_errors_are_those_of_the_dense_likelihood(name):
    dense = CASES[name]()
    found = dense.model.estimate()
    assert found.converged
    assert found.loglik == pytest.approx(dense.loglik(found.params), abs=1e-8)
    root, size = np.linalg.cholesky(found.cov), len(found.params)

    def gradient(z):
        return jacobian(lambda x: np.array([dense.loglik(found.params + root @ x)]), z, np.full(size, 3e-4))[
            0
        ]

    assert np.abs(gradient(np.zeros(size))).max() < 1e-4
    assert np.abs(jacobian(gradient, np.zeros(size), np.full(size, 3e-4)) + np.eye(size)).max() < 1e-3


@pytest.mark.parametrize(
    "name", ["twoway", "unbalanced", "separate", "yeojohnson", "dualpower", "sar", "time", *TWO_FAMILIES]
)
def test_bootstrap_score_is_the_gradient_for_the_rebuilt_outcome(name):
    dense = CASES[name]()
    likelihood, values = dense.model.engine.likelihood, dense.model.engine.solution.values
    score, transform, names = Score(likelihood, values), TRANSFORMS[dense.kind], list(dense.model.priors)
    errors = np.random.default_rng(0).normal(0, score.sigma, (2, likelihood.n))
    gradients = []
    for transformed in score.transformed(errors):
        dense.y = transform.original(transform.invert(transformed, score.powers[0]))
        at = lambda x: np.array([dense.loglik(dict(zip(names, likelihood.reported(x, True), strict=True)))])  # noqa: E731
        gradients.append(jacobian(at, values, np.full(len(values), 1e-6))[0])
    assert np.diff(score(errors), axis=0) == pytest.approx(np.diff(gradients, axis=0), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"missing": 0.3}])
def test_bootstrap_agrees_with_the_hessian_only_under_normal_errors(options):
    ratios = {}
    for errors in ("normal", "mixture"):
        model = paper_model(BoxCoxPanel(units=80, periods=40, errors=errors, **options))
        robust, plain = model.estimate(robust=True), model.estimate()
        ratios[errors] = robust.std_errors / plain.std_errors
        assert robust.details["outside_share"] == 0
    # The errors of the effects' variances follow the sample kurtosis of a few dozen effects, so they scatter.
    assert ratios["normal"].drop(["sigma_unit", "sigma_time"]).between(0.85, 1.15).all()
    assert ratios["mixture"]["lambda"] > 1.25
    shrunk = robust.form_tests()["statistic"] * ratios["mixture"]["lambda"] ** 2
    assert list(shrunk) == pytest.approx(list(plain.form_tests()["statistic"]))


def test_bootstrap_repairs_cells_outside_the_range_and_reports_them():
    model = paper_model(DESIGNS["transformed_range"], seed=1)
    with pytest.warns(bm.BayesMexWarning) as caught:
        found, plain = model.estimate(robust=True), model.estimate()
    assert "left the range" in str(caught[1].message) and "biases lambda" in plain.notes[0]
    assert paper_model(BoxCoxPanel()).estimate().notes == ()
    assert 0 < found.details["outside_share"] < 0.01
    assert (found.std_errors / plain.std_errors).between(0.6, 1.5).all()


def test_a_short_panel_is_warned_of_and_rescaling_mends_it():
    model = model_of(panel(units=600, periods=3), effects="unit", formula="y ~ x + z + C(time)")
    plain = model.estimate().std_errors["z"]
    with pytest.warns(bm.BayesMexWarning, match="rescale=True"):
        assert model.estimate(robust=True, resamples=1000).std_errors["z"] < 0.92 * plain
    assert model.estimate(robust=True, resamples=1000, rescale=True).std_errors["z"] == pytest.approx(
        plain, rel=0.08
    )


def test_a_variance_at_zero_is_reported():
    data = panel(effects=(0.5, 0.0))
    with pytest.warns(bm.BayesMexWarning, match="sigma_time is estimated at zero"):
        found = model_of(data, "y ~ x + z + C(time)").estimate(robust=True, rescale=True)
    oneway = model_of(data, "y ~ x + z + C(time)", effects="unit").estimate()
    assert found.converged and found.params["sigma_time"] == 0 and found.details["at_zero"] == ["sigma_time"]
    assert list(found.std_errors.index[found.std_errors.isna()]) == ["sigma_time"]
    assert found.loglik == pytest.approx(oneway.loglik)
    assert found.elasticities().notna().all().all()
    with pytest.warns(bm.BayesMexWarning) as caught:
        found = model_of(data, "y ~ x + z + C(unit)", effects="unit", weights=NETWORK).estimate()
    assert found.converged and "rho_unit is not identified" in str(caught[1].message)


def test_dual_power_at_its_boundary():
    data = panel().assign(y=lambda d: np.exp((d.y / 20) ** 3))
    with pytest.warns(bm.BayesMexWarning, match="lambda is estimated at zero"):
        found = model_of(data, transform="dualpower", transformed=[]).estimate()
    assert found.loglik == pytest.approx(model_of(data, power=0, transformed=[]).estimate().loglik)
    assert found.form_tests()["p_value"].to_dict() == {"log": 1.0}
    assert found.profile_interval()[0] == 0 < found.profile_interval()[1]


@given(st.integers(0, 1000), st.floats(-6, 9), st.floats(-6, 9))
def test_order_labels_and_units_do_not_matter(seed, y_unit, x_unit):
    data = panel(missing=0.1)
    before = model_of(data).estimate(robust=True, resamples=40, rescale=True)
    changed = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: d.y * 10**y_unit, x=lambda d: d.x * 10**x_unit, unit=lambda d: d.unit.map("u{:02}".format)
    )
    after = model_of(changed).estimate(robust=True, resamples=40, rescale=True)
    assert after.params["lambda"] == pytest.approx(before.params["lambda"], abs=1e-6)
    assert after.std_errors["lambda"] == pytest.approx(before.std_errors["lambda"], rel=1e-4)
    assert after.loglik == pytest.approx(before.loglik - len(data) * y_unit * np.log(10), abs=1e-6)
    assert after.elasticities().to_numpy() == pytest.approx(before.elasticities().to_numpy(), rel=1e-3)
    assert after.model.priors == before.model.priors


def test_a_negative_power_of_large_values_keeps_its_digits():
    data = panel()
    mirrored = model_of(data.assign(y=1e24 / data.y, x=1e24 / data.x))
    assert mirrored.estimate().params["lambda"] == pytest.approx(
        -model_of(data).estimate().params["lambda"], abs=1e-7
    )
    with pytest.warns(bm.BayesMexWarning, match="Change its units"):
        model_of(data.assign(y=1e40 / data.y, x=1 / data.x)).estimate()


@pytest.mark.parametrize("widest", [factorisations.WIDEST_BANDS, 0])
def test_sparse_spatial_algebra_matches_dense(widest, monkeypatch):
    monkeypatch.setattr(factorisations, "WIDEST_BANDS", widest)
    rng, n = np.random.default_rng(0), 420
    w, cells = random_network(n, rng), np.flatnonzero(rng.random(2 * n) < 0.8)
    units = Random("unit", pd.RangeIndex(n), "unit", process=Autoregression(scipy.sparse.csr_array(w)))
    components = Components([units, Random("time", pd.RangeIndex(2), "time")], np.divmod(cells, 2))
    covariance = components.at(components.point(np.array([0.8, 0.5]), np.array([0.6])))
    z, root = components.dummies.toarray(), 0.8 * np.linalg.inv(np.eye(n) - 0.6 * w)
    omega = np.eye(len(z)) + z[:, :n] @ root @ root.T @ z[:, :n].T + 0.25 * z[:, n:] @ z[:, n:].T
    rows, inverse = rng.normal(size=(2, len(z))), np.linalg.inv(omega)
    assert isinstance(covariance.first, factorisations.Banded if widest else factorisations.SparseFactor)
    assert covariance.logdet == pytest.approx(np.linalg.slogdet(omega)[1])
    assert covariance.gram(rows, components.sums(rows)) == pytest.approx(rows @ inverse @ rows.T)
    assert covariance.precision_diagonal() == pytest.approx(np.diag(inverse))


@pytest.mark.parametrize("name", ["twoway", "separate", "yeojohnson", "dualpower", *TWO_FAMILIES])
def test_marginal_effects_are_derivatives_of_y(name):
    dense = CASES[name]()
    found = dense.model.estimate()
    p, x, transform = found.params, dense.data["x"].to_numpy(), TRANSFORMS[dense.kind]
    own, outcomes = p.get("lambda_x", p["lambda"]), []
    for moved in (x * (1 + 1e-6), x * (1 - 1e-6)):
        values = h(dense.kind, dense.y, p["lambda"]) + p["x"] * (
            h(dense.x_kind, moved, own) - h(dense.x_kind, x, own)
        )
        outcomes.append(transform.original(transform.invert(values, p["lambda"])))
        assert h(dense.kind, outcomes[-1], p["lambda"]) == pytest.approx(values)
    slopes = (outcomes[0] - outcomes[1]) / (2e-6 * x)
    assert found.impacts().loc[("x", "total"), "estimate"] == pytest.approx(slopes.mean(), rel=1e-6)
    if name == "yeojohnson":
        with pytest.raises(bm.BayesMexError, match="positive outcome"):
            found.elasticities()
    else:
        assert found.elasticities().loc["x", "estimate"] == pytest.approx(
            (slopes * x / dense.y).mean(), rel=1e-6
        )


def test_elasticities_follow_a_column_through_its_terms():
    data = panel().assign(treated=lambda d: 1 * (d.z > 0))
    found = model_of(
        data, "y ~ log(x) + I(log(x)**2) + treated + C(time)", transformed=[], power=0, effects="unit"
    )
    found = found.estimate()
    linear, square = found.params.filter(like="log(x)")
    table = found.elasticities()
    assert list(table.index) == ["x"]
    assert table.loc["x", "estimate"] == pytest.approx(linear + 2 * square * np.log(data.x).mean(), rel=1e-7)


def test_simulated_outcomes_have_the_dense_moments():
    dense = Dense(panel(units=14, periods=2), weights=NETWORK)
    p = {
        "Intercept": 6,
        "x": 1,
        "z": 0.5,
        "lambda": 0.3,
        "rho_unit": 0.6,
        "sigma_unit": 0.6,
        "sigma_time": 0.4,
        "sigma": 0.3,
    }
    draws = Draws(pd.DataFrame([p] * 20_000, dtype=float))
    outcomes = dense.model.structure.simulate(draws, dense.model.structure.frame, np.random.default_rng(0))
    _, mean, cov, _ = dense.moments(p)
    assert h("boxcox", outcomes, 0.3).mean(axis=0) == pytest.approx(mean, abs=0.04)
    assert np.cov(h("boxcox", outcomes, 0.3).T) == pytest.approx(cov, abs=0.05 * cov.max())
    means = dense.model.structure.simulate(draws.take(slice(1)), dense.model.structure.frame, None)[0]
    assert means == pytest.approx(outcomes.mean(axis=0), rel=0.012)
    assert dense.model.simulate(p, seed=1).index.equals(dense.data.index)
    with pytest.warns(bm.BayesMexWarning, match="truncated"):
        assert (dense.model.simulate(p | {"Intercept": -5}, seed=1) > 0).all()


@pytest.mark.parametrize(("power", "mean"), [(0.0, 1.0), (0.5, -1.0), (1.0, -1.5), (-0.1, 0.0)])
def test_means_match_numerical_integration(power, mean):
    law = Outcomes(TRANSFORMS["boxcox"], np.array([power]), np.array([[mean]]), np.array([[0.9]]))
    expected = scipy.stats.norm(mean, 0.9).expect(
        lambda v: scipy.special.inv_boxcox(v, power),
        lb=-1 / power if power > 0 else -9,
        ub=8,
        conditional=True,
    )
    assert law.means().item() == pytest.approx(expected, rel=1e-6)


def test_dropped_rows_make_an_unbalanced_panel():
    data = panel()
    holes = data.assign(y=data.y.mask((data.unit == 3) | (data.z > 1.2)))
    with pytest.raises(bm.BayesMexError, match="missing='drop'"):
        model_of(holes)
    with pytest.warns(bm.BayesMexWarning, match="dropped"):
        plain, spatial = (model_of(holes, missing="drop", weights=w).estimate() for w in (None, NETWORK))
    dense = Dense(holes.dropna())
    assert plain.loglik == pytest.approx(dense.loglik(plain.params))
    dense.options["weights"] = NETWORK  # the unit without rows stays in the network
    assert spatial.loglik == pytest.approx(dense.loglik(spatial.params))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d.y.mask((d.unit == 2) & (d.time == 3), 0)}, {}, r"y is zero.*\(2, 3\).*yeojohnson"),
        ({"x": lambda d: -d.x}, {"transform": "dualpower"}, "x is zero or negative in 84 rows"),
        ({"x": lambda d: 1 + (d.x > 3)}, {}, "at most two values"),
        ({}, {"transformed": ["xx"]}, "not a term"),
        ({}, {"transform": "log"}, "boxcox"),
        ({}, {"regressor_transform": "log"}, "regressor_transform='log' is not known"),
        ({}, {"regressor_transform": "boxcox", "transformed": []}, "unless transformed lists"),
        ({"x": lambda d: d.x - 2}, {}, "Use regressor_transform='yeojohnson'"),
        ({"x": lambda d: d.x - 2}, {"transform": "yeojohnson", "regressor_transform": "boxcox"}, "x is zero"),
        ({"y": lambda d: d.signed}, {"regressor_transform": "yeojohnson"}, "Use transform='yeojohnson'"),
        ({}, {"effects": "both"}, "twoway"),
        ({}, {"power": "each"}, "separate"),
        ({}, {"power": float("nan")}, "between -10 and 10"),
        ({}, {"power": {"lambda_z": 0}}, "lambda_x"),
        ({}, {"power": 1, "priors": {"lambda": "Normal(0, 1)"}}, "not a parameter"),
        ({}, {"weights": NETWORK, "effects": "time"}, "unit effects"),
        ({"unit": lambda d: d.index}, {}, "one row for each value"),
        ({"unit": lambda d: d.index, "time": 1}, {"effects": "time"}, "one value only"),
        ({"z": lambda d: np.log(d.x)}, {"power": 0}, "collinear"),
        ({"y": lambda d: d.x * np.exp(d.z)}, {"power": 0}, "exactly"),
        ({"y": lambda d: 1.0 + d.unit}, {}, "exactly"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(bm.BayesMexError, match=message):
        model_of(panel().assign(**change), **options).estimate()


@expects(".* is estimated at zero")
def test_tiny_panels_converge():
    for seed, missing in itertools.product(range(15), (0, 0.15)):
        found = paper_model(BoxCoxPanel(units=10, periods=4, missing=missing), seed).estimate()
        assert found.converged
        assert found.loglik >= found.profile([0.1]).item()


def test_the_command_estimates_without_pymc():
    code = "import sys; from bayes_mex.cli.main import main; main(['estimate', sys.argv[1]]); "
    code += "assert not {'pymc', 'xarray'} & set(sys.modules)"
    command = [sys.executable, "-c", code, ROOT / "models" / "transformed_spatial.toml"]
    assert "rho_state" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
