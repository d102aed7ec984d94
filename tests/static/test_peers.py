"""Durbin terms and random effects against spatialreg, spreg and lme4."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bayes_mex as bm
from tests.support import PEERS, not_reproduced, peer_cases, peer_inputs, peer_name

CASES = peer_cases("durbin_panel", "random_effects_lag_panel")


def model_of(case):
    data, w = peer_inputs(case)
    options = {"contextual": True, "time_effects": case.get("effects") == "two_way"}
    options = options if case["kind"] == "durbin_panel" else {"effects": "random"}
    formula, data = case["formula"].partition(" + W_")[0], data.sample(frac=1, random_state=1)
    return bm.StaticPanel(formula, data, unit="state", time="year", lag=w, process=case["process"], **options)


def parameters(peer):
    values = {peer_name(name).replace("/", " / "): value for name, value in peer["beta"].items()}
    values |= {f"{name}_lag": peer[name] for name in ("alpha", "rho") if name in peer}
    if "variance" in peer:
        return values | {
            "sigma": peer["variance"]["residual"] ** 0.5,
            "sigma_state": peer["variance"]["state"] ** 0.5,
        }
    return values | {"sigma": peer["sigma2"] ** 0.5}


def impacts(peer):
    return {
        (term.replace("/", " / "), effect): value
        for term, row in peer["impacts"].items()
        for effect, value in row.items()
    }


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


def test_the_random_effects_posterior_matches_quadrature():
    """The coefficients are integrated out under flat priors, and the rest on a grid."""
    case = PEERS["random_mess_produc"]
    model, (data, w) = model_of(case), peer_inputs(case)
    fit, grid = model.fit(seed=1, progress=False), data.set_index(["state", "year"]).loc[list(w.ids)]
    x = np.column_stack([np.ones(816), np.log(grid[["pcap", "pc", "emp"]]), grid["unemp"]]).reshape(48, 17, 5)
    y = np.log(grid["gsp"]).to_numpy().reshape(48, 17)
    axes = {"alpha_lag": (-0.35, 0.0), "sigma": (0.031, 0.041), "sigma_state": (0.06, 0.4)}
    alphas, sigmas, betweens = (np.linspace(*ends, 36) for ends in axes.values())
    density = np.empty((36, 36, 36))
    for at, alpha in enumerate(alphas):
        columns = np.dstack([x, scipy.linalg.expm(alpha * w.matrix.toarray()) @ y])
        means = columns.mean(axis=1)
        within = np.einsum("itj,itk->jk", *[columns - means[:, None]] * 2)
        own, total = sigmas[:, None] ** 2, sigmas[:, None] ** 2 + 17 * betweens**2
        root = np.linalg.cholesky(
            within / own[..., None, None] + 17 * means.T @ means / total[..., None, None]
        )
        diagonal = np.diagonal(root, axis1=2, axis2=3)
        density[at] = -384 * np.log(own) - 24 * np.log(total) - np.log(diagonal[..., :5]).sum(axis=2)
        density[at] -= diagonal[..., 5] ** 2 / 2
    weights = np.exp(density - density.max())
    for name, values in zip(axes, np.meshgrid(alphas, sigmas, betweens, indexing="ij"), strict=True):
        row = fit.summary().loc[name]
        assert abs(row["mean"] - np.average(values, weights=weights)) < 4 * row["sd"] / row["ess_bulk"] ** 0.5


ON_THE_LINE = not_reproduced("alpha_lag lies 0.304 sd away, as it follows the skewed sigma_state.")


@pytest.mark.study
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=ON_THE_LINE if name == "random_mess_produc" else ()) for name in CASES]
)
def test_the_posterior_lies_at_the_estimate(name):
    """But for the sd of the effects, whose posterior among 48 states is skewed."""
    peer, fit = PEERS[name]["result"], model_of(PEERS[name]).fit(5000, seed=1, progress=False)
    for table, values in ((fit.summary(), parameters(peer)), (fit.impacts(), impacts(peer))):
        rows = table.loc[list(values)]
        distances = (rows["mean"] - list(values.values())).abs() / rows["sd"]
        print(name, distances.nlargest(3).round(3).to_dict())
        assert all(distance < 0.3 for label, distance in distances.items() if label != "sigma_state")
