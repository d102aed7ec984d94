import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from tests.cross_section.dense import Dense
from tests.support import PEERS, ROOT, expects, peer_cases, peer_inputs, random_network

N, T = 25, 4
PANEL = {"unit": "unit", "time": "time"}


@pytest.mark.parametrize("name", peer_cases("lm_test", "lm_test_panel"))
@expects("Regressors common to all units", "The errors are serially")
def test_matches_spdep(name):
    case, peer = PEERS[name], PEERS[name]["result"]
    data, w = peer_inputs(case)
    options = {"id": "id"}
    if "unit" in case:
        data, dummies = data[data["year"].between(*case["periods"])], case["period_dummies"]
        options = {"unit": "state", "time": "year", "time_effects": dummies, "recenter": not dummies}
    test = bm.moran_test(case["formula"], data, weights=[w], **options)
    assert (test.statistic, test.df) == (pytest.approx(peer["lm_error"], rel=1e-8), 1)
    assert test.pvalue == pytest.approx(peer["lm_error_p"], rel=1e-6, abs=1e-300)
    columns = ["lm_error", "lm_lag", "moran_i", "moran_z"]
    assert_allclose(test.classical.loc["W1", columns], [peer[column] for column in columns], rtol=1e-8)


@pytest.mark.parametrize("name", peer_cases("lm_test_robust", "lm_test_robust_panel"))
def test_robust_lm_tests_match_spdep(name):
    case = PEERS[name]
    data, w = peer_inputs(case)
    found = bm.moran_test(
        case["formula"], data, weights=w, unit=case.get("unit"), time=case.get("time")
    ).classical
    assert len(found.columns) == 12
    assert_allclose(found.loc["W1"], [case["result"][column] for column in found], rtol=1e-7, atol=1e-290)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    time, unit = np.indices((T, N))
    data = pd.DataFrame(rng.normal(size=(N * T, 5)), columns=["y", "x", "e", "z1", "z2"])
    data = data.assign(unit=unit.ravel(), time=time.ravel(), e=data["e"] + data["z1"] + data["z2"])
    data["y"] += data["x"] + data["e"] + np.tile(rng.normal(size=N), T)
    return data, [{t: random_network(N, rng) for t in range(T)} for _ in range(2)]


def dense_statistic(data, networks, kind, z, h, weighting="helmert"):
    """Equations (6) to (11) with stacked dense matrices."""
    pi = np.zeros((T - 1, T))
    for t in range(T - 1):
        left = T - t - 1
        pi[t, t], pi[t, t + 1 :] = np.sqrt(left / (left + 1)), -np.sqrt(left / (left + 1)) / left
    plus = np.kron(pi, np.eye(N))
    shares = {"helmert": pi**2, "average": np.full((T - 1, T), 1 / T), "initial": np.eye(T)[[0] * (T - 1)]}[
        weighting
    ]
    stars = [
        scipy.linalg.block_diag(*[sum(s * w[t] for t, s in enumerate(row)) for row in shares])
        for w in networks
    ]
    stars = [(w + w.T) / 2 for w in stars]
    y, zp, hp = plus @ data["y"].to_numpy(), plus @ z, plus @ h
    fitted = hp @ np.linalg.pinv(hp) @ zp
    inverse = np.linalg.inv(fitted.T @ fitted)
    u = y - zp @ inverse @ fitted.T @ y
    s2, quadratic = u @ u / len(u), np.array([u @ w @ u for w in stars])
    phi = 2 * s2**2 * np.array([[np.trace(a @ b) for a in stars] for b in stars])
    if kind == "u":
        pulls = np.array([u @ w @ (zp - fitted) for w in stars])
        return quadratic @ np.linalg.solve(phi + 4 * s2 * pulls @ inverse @ pulls.T, quadratic)
    bars = np.hstack([plus @ scipy.linalg.block_diag(*w.values()) @ h for w in networks])
    m, linear = np.eye(len(u)) - fitted @ inverse @ zp.T, bars.T @ u
    return quadratic @ np.linalg.solve(phi, quadratic) + linear @ np.linalg.solve(
        s2 * bars.T @ m.T @ m @ bars, linear
    )


@pytest.mark.parametrize("weighting", ["helmert", "average", "initial"])
@pytest.mark.parametrize("kind", ["u", "y"])
@pytest.mark.parametrize("instrumented", [False, True])
def test_matches_a_dense_transcription(panel, kind, weighting, instrumented):
    data, networks = panel
    options = {"endogenous": ["e"], "instruments": ["z1", "z2"]} if instrumented else {}
    test = bm.moran_test(
        "y ~ x + e", data, weights=networks, kind=kind, weighting=weighting, **PANEL, **options
    )
    z, h = data[["x", "e"]].to_numpy(), data[["x", "z1", "z2"] if instrumented else ["x", "e"]].to_numpy()
    assert test.statistic == pytest.approx(dense_statistic(data, networks, kind, z, h, weighting), rel=1e-9)
    assert test.df == 2 * (1 if kind == "u" else 1 + h.shape[1])
    own = [dense_statistic(data, [w], kind, z, h, weighting) for w in networks]
    assert_allclose(test.candidates["statistic"], own, rtol=1e-9)
    low, high = np.sort(scipy.stats.chi2.sf(own, test.df // 2))
    assert_allclose(np.sort(test.candidates["holm_pvalue"]), [min(2 * low, 1), min(max(2 * low, high), 1)])


@pytest.mark.parametrize("contextual", [False, True])
def test_instruments_for_the_lag_of_y_are_built(panel, contextual):
    data, networks = panel
    w, x = scipy.linalg.block_diag(*networks[0].values()), data[["x", "e"]].to_numpy()
    z = np.column_stack([x, w @ data["y"], *([w @ x] if contextual else [])])
    h = np.column_stack([x, w @ x, *([w @ w @ x] if contextual else [])])
    test = bm.moran_test(
        "y ~ x + e", data, weights=networks, lag=networks[:1], contextual=contextual, **PANEL
    )
    assert test.statistic == pytest.approx(dense_statistic(data, networks, "u", z, h), rel=1e-9)


def lags_up_to(order, networks, x):
    stacked = [scipy.linalg.block_diag(*network.values()) for network in networks]
    products = [each for length in range(1, order + 1) for each in itertools.product(stacked, repeat=length)]
    return np.column_stack([x, *(functools.reduce(np.matmul, each) @ x for each in products)])


@pytest.mark.parametrize(("lags", "order"), [(1, 1), (1, 3), (2, 1), (2, 2), (0, 1), (0, 2)])
@expects(".* more instruments than coefficients")
def test_instruments_hold_every_product_of_networks_up_to_their_order(panel, lags, order):
    data, networks = panel
    options = {"endogenous": ["e"], "instruments": ["z1"], "lag": networks[:lags] or None}
    test = bm.moran_test("y ~ x + e", data, weights=networks, instrument_order=order, **options, **PANEL)
    lagged = [scipy.linalg.block_diag(*w.values()) @ data["y"] for w in networks[:lags]]
    z = np.column_stack([data[["x", "e"]], *lagged])
    # The lag of the intercept is constant, and the transformation removes it.
    h = lags_up_to(order, networks[:lags] or networks, data[["x", "z1"]].to_numpy())
    assert test.statistic == pytest.approx(dense_statistic(data, networks, "u", z, h), rel=1e-9)
    assert f"up to order {order}" in str(test)


@pytest.mark.parametrize(("contextual", "order"), [(False, 1), (True, 2)])
def test_the_default_order_is_one_or_with_contextual_terms_two(panel, contextual, order):
    options = {"weights": panel[1], "lag": panel[1][:1], "contextual": contextual, "time_effects": True}
    default, chosen = (
        bm.moran_test("y ~ x + e", panel[0], instrument_order=each, **options, **PANEL)
        for each in (None, order)
    )
    assert chosen.statistic == pytest.approx(default.statistic, rel=1e-9)


def test_too_few_or_too_many_instruments_are_named(panel, monkeypatch):
    run = functools.partial(bm.moran_test, "y ~ x + e", panel[0], weights=panel[1], lag=panel[1], **PANEL)
    with pytest.raises(bm.BayesMexError, match="identify only 6 of 8.*higher instrument_order"):
        run(instrument_order=1, contextual=True)
    with pytest.warns(bm.BayesMexWarning, match="10 more instruments than coefficients are many for 75"):
        run(instrument_order=2)
    with pytest.raises(bm.BayesMexError, match="makes 90 instruments for 75 observations"):
        run(instrument_order=4)
    monkeypatch.setattr("bayes_mex.dependence.instruments._MOST_VALUES", 1000)
    with pytest.raises(bm.BayesMexError, match="instrument_order=2 .* 1,800 values, and the limit is 1,000"):
        run(instrument_order=2)


def test_recentring_matches_dense_projections(panel):
    data, networks = panel
    w = networks[0][0]
    basis = scipy.linalg.null_space(np.ones((1, T))).T
    y, x = (np.kron(basis, np.eye(N)) @ data[name].to_numpy() for name in "yx")
    m, big = np.kron(np.eye(T - 1), np.eye(N) - 1 / N), np.kron(np.eye(T - 1), (w + w.T) / 2)
    u = m @ (y - x * (x @ m @ y) / (x @ m @ x))
    form = m @ (big - np.trace(m @ big) / np.trace(m) * np.eye(len(m))) @ m
    expected = (u @ form @ u / (u @ u / np.trace(m))) ** 2 / (2 * np.trace(form @ form))
    for formula, dummies in (("y ~ x", True), ("y ~ x + factor(time)", False)):
        test = bm.moran_test(formula, data, weights=w, time_effects=dummies, **PANEL)
        assert test.statistic == pytest.approx(expected, rel=1e-9)


def test_degrees_of_freedom_follow_the_rank(panel):
    data, networks = panel
    w = networks[0][0]

    def run(weights, kind, **options):
        return bm.moran_test("y ~ x + e", data, weights=weights, kind=kind, **PANEL, **options)

    assert run([w], "y").df == run([w], "y", time_effects=True).df == 3
    assert (run([w, w.T], "u").df, run([w, 2 * w], "y").df) == (1, 3)
    assert run([w, 2 * w], "y").statistic == pytest.approx(run([w], "y").statistic)
    assert run([w, w.T], "y").df == 5
    with pytest.raises(bm.BayesMexError, match="no moment"):
        run([1 - np.eye(N)], "u", time_effects=True)


@given(st.integers(0, 10**6), st.sampled_from("uy"), st.integers(-6, 6))
def test_order_labels_and_units_change_nothing(panel, seed, kind, power):
    data, networks = panel
    before = bm.moran_test("y ~ x + e", data, weights=networks, kind=kind, **PANEL)
    names = np.array([f"u{i}" for i in np.random.default_rng(seed).permutation(N)])
    changed = data.assign(
        unit=names[data["unit"]],
        time=data["time"] + 1990,
        y=data["y"] * 10.0**power,
        x=data["x"] / 10.0**power,
    )
    relabelled = [{t + 1990: bm.Weights(w, ids=names) for t, w in network.items()} for network in networks]
    after = bm.moran_test(
        "y ~ x + e", changed.sample(frac=1, random_state=seed), weights=relabelled, kind=kind, **PANEL
    )
    assert (after.statistic, after.df) == (pytest.approx(before.statistic, rel=1e-8), before.df)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": ["e"]}, "identify only 1 of 2"),
        ({"instruments": ["z1"]}, "unless endogenous"),
        ({"kind": "y", "contextual": True}, "cannot hold any"),
        ({"weights": [{0: 1 - np.eye(N)}]}, "lack the periods 1, 2, 3"),
        ({"instrument_order": 2}, "unless lag or endogenous"),
        ({"instrument_order": 2, "kind": "y"}, "cannot be instruments too"),
        ({"instrument_order": 0}, "whole number of at least 1"),
        ({"instrument_order": 11}, "at most 10"),
        ({"weights": []}, "at least one"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(bm.BayesMexError, match=message):
        bm.moran_test("y ~ x + e", panel[0], **({"weights": panel[1]} | options), **PANEL)


def test_gaps_are_refused_or_their_units_dropped(panel):
    data, w = panel[0], panel[1][0][0] > 0
    with pytest.raises(bm.BayesMexError, match=r"gaps at \(0, 0\)"):
        bm.moran_test("y ~ x", data[1:], weights=w, **PANEL)
    with pytest.warns(bm.BayesMexWarning):
        dropped = bm.moran_test("y ~ x", data[1:], weights=w, missing="drop", **PANEL)
    by_hand = bm.moran_test("y ~ x", data[data["unit"] > 0], weights=w[1:, 1:], **PANEL)
    assert dropped.statistic == pytest.approx(by_hand.statistic)


@pytest.mark.parametrize("kind", ["u", "y"])
def test_the_check_finds_only_the_dependence_that_a_model_leaves(kind):
    dense = Dense.simulate(terms="lag", n=400)
    right = dense.model().fit(seed=1, progress=False)
    assert bm.moran_check(right, [dense.lag], kind=kind).pvalue > 0.05
    w, dense.lag = dense.lag, random_network(400, np.random.default_rng(9))
    wrong = dense.model().fit(seed=1, progress=False)
    check = bm.moran_check(wrong, {"true": w, "fitted": dense.lag}, kind=kind)
    assert check.pvalue < 0.01
    assert check.candidates["pvalue"]["true"] < 0.01 < check.candidates["pvalue"]["fitted"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([str(ROOT / "models/columbus.toml")], "chi-squared 4.611 on 1 df"),
        ([str(ROOT / "models/network.toml")], "1,031 units"),
        ([str(ROOT / "models/moran_munnell.toml")], "recentred"),
        (
            [
                *("--data", "bundled:columbus/data.csv", "--weights", "bundled:columbus/contiguity.gal"),
                *("--normalize", "row", "--id", "id", "--formula", "crime ~ inc + hoval"),
            ],
            "4.611",
        ),
    ],
)
def test_the_command(arguments, expected, capsys):
    assert main(["test", *arguments]) == 0
    assert expected in capsys.readouterr().out
