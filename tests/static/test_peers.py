"""Durbin terms and random effects against spatialreg, spreg and lme4."""

import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from tests.support import PEERS, SHORT_CHAINS, expects, peer_cases, peer_inputs, peer_name

CASES = peer_cases("durbin_panel", "random_effects_lag_panel")


def model_of(case):
    data, w = peer_inputs(case)
    options = {"contextual": True, "time_effects": case.get("effects") == "two_way"}
    options = options if case["kind"] == "durbin_panel" else {"effects": "random"}
    formula, data = case["formula"].partition(" + W_")[0], data.sample(frac=1, random_state=1)
    return bm.StaticPanel(formula, data, unit="state", time="year", lag=w, process=case["process"], **options)


def parameters(peer):
    values = {peer_name(name): value for name, value in peer["beta"].items()}
    values |= {f"{name}_lag": peer[name] for name in ("alpha", "rho") if name in peer}
    if "variance" in peer:
        return values | {
            "sigma": peer["variance"]["residual"] ** 0.5,
            "sigma_state": peer["variance"]["state"] ** 0.5,
        }
    return values | {"sigma": peer["sigma2"] ** 0.5}


def impacts(peer):
    return {(term, effect): value for term, row in peer["impacts"].items() for effect, value in row.items()}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_matches(name):
    peer, found = PEERS[name]["result"], model_of(PEERS[name]).estimate()
    assert_allclose(found.params[list(parameters(peer))], list(parameters(peer).values()), atol=1e-6)
    assert found.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(found.impacts()["estimate"][list(impacts(peer))], list(impacts(peer).values()), atol=1e-6)
    if "variance" in peer:
        errors = found.std_errors[: len(peer["beta"]) + 1]
        assert_allclose(
            errors, [*peer["beta_se_joint"].values(), peer.get("rho_se", peer.get("alpha_se"))], rtol=1e-3
        )


@expects(SHORT_CHAINS)
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.study] * (n not in ("random_mess_produc", "durbin_mess_produc")))
        for n in CASES
    ],
)
def test_the_posterior_lies_at_the_estimate(name):
    peer, fit = PEERS[name]["result"], model_of(PEERS[name]).fit(seed=1, progress=False)
    for table, values in ((fit.summary(), parameters(peer)), (fit.impacts(), impacts(peer))):
        rows = table.loc[list(values)]
        print(
            name, ((rows["mean"] - list(values.values())).abs() / rows["sd"]).agg(["max", "idxmax"]).tolist()
        )
        assert ((rows["mean"] - list(values.values())).abs() < 0.3 * rows["sd"]).all()
