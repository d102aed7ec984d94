"""Slopes, crossed levels and discrete outcomes against lme4 and glmmTMB."""

import numpy as np
import pytest

import bayes_mex as bm
from tests.support import PEERS, peer_cases, peer_inputs, peer_name


def by_text(table):
    return table.set_axis(table.index.astype(str))


def assert_coefficients(estimate, result):
    names = [peer_name(name).replace("/", " / ") for name in result["beta"]]
    errors = np.array([*result["beta_se"].values()])
    assert estimate.converged
    assert estimate.loglik == pytest.approx(result["loglik"], abs=1e-5)
    assert np.abs((estimate.params[names] - [*result["beta"].values()]) / errors).max() < 1e-3
    np.testing.assert_allclose(estimate.std_errors[names], errors, rtol=1e-3)


@pytest.mark.parametrize("name", peer_cases("random_slopes"))
def test_slopes(name):
    case, result = PEERS[name], PEERS[name]["result"]
    data, group, slope = peer_inputs(case)[0], case["group"], case["slope"]
    estimate = bm.Multilevel(f"{case['formula']} + {case['random']}", data).estimate()
    listed = bm.Multilevel(case["formula"], data, levels=bm.Level(group, slopes=slope)).estimate()
    assert listed.params.equals(estimate.params)
    assert_coefficients(estimate, result)
    term = slope.replace("/", " / ")
    scales = estimate.params[[f"sigma_{group}", f"sigma_{group}_{term}"]]
    np.testing.assert_allclose(scales**2, [*result["variance"][group].values()], rtol=1e-3)
    assert estimate.params[f"cor_{group}_{term}"] == pytest.approx(result["correlation"], abs=1e-3)
    for ours, theirs in ((None, "(Intercept)"), (term, slope)):
        table = by_text(estimate.effects(group, term=ours))
        for unit, expected in result["ranef"][group].items():
            found = table.loc[unit, ["mean", "sd"]].tolist()
            assert found == pytest.approx([expected["mean"][theirs], expected["sd"][theirs]], abs=1e-4)


@pytest.mark.parametrize("name", peer_cases("crossed_intercepts"))
def test_crossed_levels(name):
    case, result = PEERS[name], PEERS[name]["result"]
    estimate = bm.Multilevel(f"{case['formula']} + {case['random']}", peer_inputs(case)[0]).estimate()
    assert_coefficients(estimate, result)
    assert "crossed with" in estimate.model.describe()["Level year"]
    for level, units in result["ranef"].items():
        assert estimate.params[f"sigma_{level}"] ** 2 == pytest.approx(result["variance"][level], rel=1e-3)
        table = by_text(estimate.effects(level))
        for unit, expected in units.items():
            assert table.loc[unit, ["mean", "sd"]].to_dict() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", peer_cases("glmm"))
def test_discrete_outcomes(name):
    case, result = PEERS[name], PEERS[name]["result"]
    (group,), trials = case["random_intercepts"], case.get("trials", "")
    options = {"family": case["family"], "trials": int(trials) if trials.isdigit() else trials or None}
    if trials == "1":
        options = {"family": "bernoulli"}
    estimate = bm.Multilevel(case["formula"], peer_inputs(case)[0], levels=group, **options).estimate()
    assert_coefficients(estimate, result)
    assert estimate.params[f"sigma_{group}"] ** 2 == pytest.approx(result["variance"][group], rel=1e-3)
    assert estimate.params.get("theta", 0) == pytest.approx(result.get("theta", 0), rel=1e-3)
    modes, expected = by_text(estimate.effects(group))["mean"], result["ranef_mode"][group]
    assert modes[list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)
