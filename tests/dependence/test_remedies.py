"""Group effects and robust variances in the Moran tests, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.dependence.projection import ResidualMaker
from bayes_mex.numerics.groups import Groups
from bayes_mex.studies import run_study
from bayes_mex.studies.designs.assumptions import MoranSize
from tests.support import ROOT, expects, random_network, study_summary

N = 40
GROUP = np.r_[np.zeros(13), np.ones(9), np.full(17, 2), 3].astype(int)
pytestmark = expects("The errors have variances", "The errors are serially")


def sample(periods):
    rng = np.random.default_rng(periods)
    time, unit = np.indices((periods, N)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "g": GROUP[unit], "x": rng.normal(size=len(unit))})
    data["y"] = data["x"] + data["g"] * time + rng.normal(size=len(unit)) * (1 + unit % 3)
    options = {"unit": "unit", "time": "time"} if periods > 1 else {}
    rotation = scipy.linalg.null_space(np.ones((1, periods))).T if periods > 1 else np.eye(1)
    y, x = (np.kron(rotation, np.eye(N)) @ data[name].to_numpy() for name in "yx")
    return data, options, [random_network(N, rng) for _ in range(2)], y, x, len(rotation)


def maker(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


@pytest.mark.parametrize("kind", ["u", "y"])
@pytest.mark.parametrize("periods", [1, 4])
def test_group_effects_centre_the_moments(periods, kind):
    data, options, networks, y, x, copies = sample(periods)
    dummies = np.kron(np.eye(copies), np.eye(4)[GROUP])
    m, big = maker(np.c_[x, dummies]), [np.kron(np.eye(copies), w) for w in networks]
    e = m @ y / np.sqrt(y @ m @ y / np.trace(m))
    forms = [m @ ((w + w.T) / 2 - np.trace(m @ w) / np.trace(m) * np.eye(len(m))) @ m for w in big]
    moments = np.array([e @ form @ e for form in forms])
    expected = moments @ np.linalg.solve([[2 * np.trace(a @ b) for a in forms] for b in forms], moments)
    if kind == "y":
        expected += e @ e - e @ maker(m @ np.column_stack([w @ x for w in big])) @ e
    test = bm.moran_test("y ~ x", data, weights=networks, kind=kind, group="g", **options)
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-9), 2 if kind == "u" else 4)
    if periods == 1 and kind == "u":
        with_dummies = bm.moran_test("y ~ x + factor(g)", data, weights=networks)
        assert with_dummies.statistic == pytest.approx(expected, rel=1e-9)
        assert_allclose(with_dummies.classical, test.classical)


@pytest.mark.parametrize("kind", ["u", "y"])
@pytest.mark.parametrize("periods", [1, 4])
def test_the_robust_variance_sums_over_linked_pairs(periods, kind):
    data, options, networks, y, x, copies = sample(periods)
    m = maker(np.c_[x, np.ones(N)] if periods == 1 else x[:, None])
    e = (m @ y).reshape(copies, N)
    terms = [(w + w.T) / 2 * (e.T @ e) for w in networks]
    moments = np.sum(terms, axis=(1, 2))
    expected = moments @ np.linalg.solve([[2 * np.sum(a * b) for a in terms] for b in terms], moments)
    if kind == "y":
        lags = m @ np.column_stack([np.kron(np.eye(copies), w) @ x for w in networks])
        scores = (lags.reshape(copies, N, 2) * e[:, :, None]).sum(axis=0)
        expected += scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    test = bm.moran_test("y ~ x", data, weights=networks, kind=kind, robust=True, **options)
    assert test.statistic == pytest.approx(expected, rel=1e-9)


def test_the_diagonal_that_centres_a_robust_moment():
    _, _, networks, y, x, _ = sample(1)
    w, m = networks[0] + networks[0].T, maker(np.c_[x, y, np.eye(4)[GROUP]])
    ours = ResidualMaker(np.linalg.qr(Groups(GROUP).demeaned(np.c_[x, y]))[0], Groups(GROUP))
    assert_allclose(ours.diagonal, np.diag(m), atol=1e-12)
    assert_allclose(ours.diagonal_of(bm.Weights(w).sparse), np.diag(m @ w @ m), atol=1e-12)


def test_groups_that_cannot_serve():
    data, options, networks, *_ = sample(4)
    for column, cause in (
        ("time", "move to another time"),
        ("unit", "groups of one"),
        ("G2", "not a column"),
    ):
        with pytest.raises(bm.BayesMexError, match=cause):
            bm.moran_test("y ~ x", data, weights=networks, group=column, **options)


@pytest.mark.parametrize(
    ("breach", "cause"), [("serial", "serially correlated"), ("variances", "variances that differ")]
)
def test_a_warning_names_the_breach_and_the_remedy(breach, cause):
    summary = run_study(MoranSize(breach), 20, progress=False).summary()["mean"]
    assert summary["default", "warns"] >= 0.7 and summary["robust", "warns"] == 0
    rng = np.random.default_rng(0)
    errors = (
        np.repeat(rng.normal(size=(1, 300)), 6, axis=0) * np.arange(6)[:, None]
        if breach == "serial"
        else rng.normal(size=(1, 300)) * np.where(np.arange(300) < 60, 6, 1)
    )
    time, unit = np.indices(errors.shape).reshape(2, -1)
    data, ring = (
        pd.DataFrame({"y": errors.ravel(), "unit": unit, "time": time}),
        sum(np.eye(300, k=k) for k in (-2, -1, 1, 2)),
    )
    with pytest.warns(bm.BayesMexWarning, match=f"{cause}.*robust=True"):
        bm.moran_test(
            "y ~ 1", data, weights=ring, **({"unit": "unit", "time": "time"} if breach == "serial" else {})
        )


def test_the_command_takes_the_groups_of_a_network_specification(capsys):
    assert main(["test", str(ROOT / "models/network.toml"), "--robust"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "with effects of school" in shown and "robust to unequal variances" in shown


@pytest.mark.study
@pytest.mark.parametrize("kind", ["u", "y"])
@pytest.mark.parametrize(
    ("breach", "method"),
    [
        ("none", "robust"),
        ("groups", "default"),
        ("variances", "robust"),
        ("groups and variances", "robust"),
        ("serial", "robust"),
    ],
)
def test_each_remedy_keeps_the_size(breach, method, kind):
    assert 0.02 <= study_summary(MoranSize(breach, kind), 1000)["rate"][method, "rejects"] <= 0.08


@pytest.mark.study
@pytest.mark.parametrize("n", [100, 10_000])
def test_warnings_are_rare_where_the_assumptions_hold(n):
    assert study_summary(MoranSize("none", n=n), 400)["mean"]["default", "warns"] <= 0.1
