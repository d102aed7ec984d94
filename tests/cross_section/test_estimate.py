import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from tests.cross_section.dense import Dense, gradient
from tests.support import PEERS, peer_cases, peer_inputs, peer_name

MODELS = [(process, terms) for process in ("mess", "sar") for terms in ("lag", "error", "same", "both")]


@pytest.mark.parametrize("name", peer_cases("mess", "mess_lag_and_error"))
def test_matches_spatialreg(name):
    case, peer = PEERS[name], PEERS[name]["result"]
    data, w = peer_inputs(case)
    formula, _, contextual = case["formula"].partition(" + W_")
    model = bm.MESS(
        formula, data, lag=w, error=w if "tau" in peer else None, contextual=bool(contextual), id="id"
    )
    found = model.estimate()
    assert found.converged
    assert found.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    assert found.params["alpha_lag"] == pytest.approx(peer["alpha"], abs=1e-6)
    assert found.params["sigma"] ** 2 == pytest.approx(peer["sigma2"], rel=1e-6)
    assert_allclose(found.params[list(map(peer_name, peer["beta"]))], list(peer["beta"].values()), rtol=1e-5)
    if "tau" in peer:
        assert found.params["alpha_error"] == pytest.approx(peer["tau"], abs=1e-5)
    elif not w.islands:
        assert found.std_errors["alpha_lag"] == pytest.approx(peer["alpha_se"], rel=1e-3)


@pytest.mark.parametrize("role", ["lag", "error"])
@pytest.mark.parametrize(
    ("name", "y", "x"), [("columbus", "crime", ["inc", "hoval"]), ("baltimore", "price", ["sqft", "age"])]
)
@pytest.mark.filterwarnings("ignore:::spreg", "ignore:::libpysal")
def test_sar_matches_spreg(name, y, x, role):
    import libpysal
    import spreg

    data = bm.datasets.load(name)
    w = bm.Weights(bm.datasets.weights(name), ids=data["id"]).normalized("row")
    peer_model = spreg.ML_Lag if role == "lag" else spreg.ML_Error
    peer = peer_model(
        data[[y]].to_numpy(), data[x].to_numpy(), libpysal.weights.full2W(w.sparse.toarray()), epsilon=1e-9
    )
    found = bm.SAR(f"{y} ~ {' + '.join(x)}", data, id="id", **{role: w}).estimate()
    assert_allclose(found.params[:-1], peer.betas.ravel(), rtol=1e-4)
    assert found.loglik == pytest.approx(float(np.squeeze(peer.logll)), abs=1e-6)


def test_sparse_log_determinant_agrees_with_a_dense_one():
    dense = Dense.simulate("sar", "both", n=450)
    found = dense.model().estimate()
    assert found.loglik == pytest.approx(dense.loglik(found.params.to_numpy()), abs=1e-8)
    errors = found.std_errors.to_numpy()
    assert_allclose(gradient(dense.loglik, found.params.to_numpy(), 1e-3 * errors) * errors, 0, atol=1e-5)


def skewed(rng, x):
    return rng.gamma(2, size=len(x)) - 2


@pytest.mark.parametrize(("process", "terms"), MODELS)
def test_sandwich_matches_a_dense_transcription(process, terms):
    dense = Dense.simulate(process, terms, noise=skewed)
    found = dense.model().estimate()
    theta, steps = found.params.to_numpy(), 1e-3 * found.std_errors.to_numpy()
    assert_allclose(gradient(dense.loglik, theta, steps) * steps, 0, atol=1e-8)
    information = -gradient(lambda t: gradient(dense.loglik, t, steps), theta, steps)
    eps, sigma = dense.innovations(theta), theta[-1]
    forms = [*dense.score_forms(theta), (0 * eps, np.eye(len(eps)) / sigma)]
    a, d = np.array([f[0] for f in forms]), np.array([np.diag(f[1]) for f in forms])
    extra = np.mean(eps**3) * (a @ d.T + d @ a.T) + (np.mean(eps**4) - 3 * sigma**4) * d @ d.T
    inverse = np.linalg.inv(information)
    expected = inverse @ (information + extra / sigma**4) @ inverse
    scale = np.outer(found.std_errors, found.std_errors)
    assert_allclose(found.cov / scale, expected / scale, atol=1e-4)


def uneven(rng, x):
    return rng.normal(size=len(x)) * np.abs(x[:, 1])


@pytest.mark.parametrize(("process", "terms"), MODELS)
def test_robust_estimate_matches_a_dense_transcription(process, terms):
    dense = Dense.simulate(process, terms, n=90, noise=uneven)
    found = dense.model().estimate(robust=True)
    theta, errors = found.params.to_numpy()[:-1], found.std_errors.to_numpy()[:-1]

    def hollow(t):
        return [(a, b - np.diag(np.diag(b))) for a, b in dense.score_forms(np.r_[t, 1])]

    def equations(t):
        eps = dense.innovations(np.r_[t, 1])
        return np.array([a @ eps + eps @ b @ eps for a, b in hollow(t)])

    inverse = np.linalg.inv(gradient(equations, theta, 1e-3 * errors).T)
    assert_allclose(inverse @ equations(theta) / errors, 0, atol=1e-6)
    v, forms = dense.innovations(np.r_[theta, 1]) ** 2, hollow(theta)
    meat = [[a @ (v * c) + v @ (b * (d + d.T)) @ v for c, d in forms] for a, b in forms]
    scale = np.outer(errors, errors)
    assert_allclose(found.cov.iloc[:-1, :-1] / scale, inverse @ meat @ inverse.T / scale, atol=1e-4)


@given(st.integers(0, 10**6), st.sampled_from([bm.MESS, bm.SAR]), st.integers(-8, 8), st.integers(-8, 8))
def test_order_labels_and_units_change_nothing(columbus, contiguity, seed, model, y_power, x_power):
    before = model("crime ~ inc + hoval", columbus, lag=contiguity, error=contiguity, id="id").estimate()
    names = {str(i): f"tract {j}" for i, j in enumerate(np.random.default_rng(seed).permutation(49), 1)}
    w = bm.Weights(contiguity.sparse, ids=[names[str(i)] for i in contiguity.ids])
    data = columbus.assign(id=columbus["id"].astype(str).map(names)).sample(frac=1, random_state=seed)
    data = data.assign(crime=data["crime"] * 10.0**y_power, inc=data["inc"] * 10.0**x_power)
    after = model("crime ~ inc + hoval", data, lag=w, error=w, id="id").estimate()
    units = 10.0 ** np.array([y_power, y_power - x_power, y_power, 0, 0, y_power])
    assert_allclose(after.params / units, before.params, rtol=1e-6)
    assert_allclose(after.std_errors / units, before.std_errors, rtol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_the_origin_of_y_does_not_matter_for_row_normalised_weights(robust):
    near, far = (Dense.simulate(level=level).model().estimate(robust=robust) for level in (0, 1e8))
    assert_allclose(far.params[1:], near.params[1:], atol=1e-5)
    assert_allclose(far.std_errors[1:], near.std_errors[1:], rtol=1e-3)


def test_without_weights_it_is_least_squares(columbus):
    found = bm.MESS("crime ~ inc", columbus).estimate()
    assert_allclose(found.params[:2], np.polyfit(columbus["inc"], columbus["crime"], 1)[::-1])


def test_an_unidentified_exponent_says_so():
    # With everyone linked to everyone, the likelihood rises without end in α.
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["y", "x"])
    with pytest.warns(bm.BayesMexWarning, match="did not converge"):
        found = bm.MESS("y ~ x", data, lag=(1 - np.eye(20)) / 19).estimate()
    assert not found.converged
    assert found.std_errors.isna().all()
    assert "NOT CONVERGED" in str(found)


@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize("normalize", [True, False])
def test_impacts_match_the_dense_multiplier(process, normalize):
    dense = Dense.simulate(process, "both", normalize=normalize)
    found = dense.model(contextual=["a"] if normalize else ["Intercept", "a"]).estimate()
    names, theta = list(found.params.index), found.params.to_numpy()

    def impacts(t):
        value = dict(zip(names, t, strict=True))
        inverse = np.linalg.inv(dense.filters(t[[not name.startswith("W_") for name in names]])[0])
        effects = [inverse @ (value["a"] * np.eye(60) + value["W_a"] * dense.lag), inverse * value["b"]]
        return np.ravel([(np.trace(e), e.sum() - np.trace(e), e.sum()) for e in effects]) / 60

    slopes = gradient(impacts, theta, np.full(len(theta), 1e-6))
    assert_allclose(found.impacts()["estimate"], impacts(theta), rtol=1e-7)
    assert_allclose(
        found.impacts()["std_error"], np.sqrt(np.diag(slopes.T @ found.cov.to_numpy() @ slopes)), rtol=1e-4
    )
