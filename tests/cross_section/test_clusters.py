"""cluster= in cross-sections and static panels."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.numerics import clustered, probing
from bayes_mex.studies import run_study
from bayes_mex.studies.designs.assumptions import ClusteredErrors
from tests.cross_section.dense import Dense
from tests.support import PEERS, ROOT, SHORT_CHAINS, expects, peer_cases, peer_inputs, study_summary

PANEL = {"unit": "state", "time": "year"}


@pytest.mark.parametrize("name", peer_cases("within_clustered"))
def test_matches_plm(name):
    case, peer = PEERS[name], PEERS[name]["result"]
    data, absent = peer_inputs(case)[0].sample(frac=1, random_state=1), case.get("dropped", {})
    data = data[
        [year not in absent.get(state, ()) for state, year in zip(data["state"], data["year"], strict=True)]
    ]
    options = {"time_effects": case["effects"] == "two_way", "missing": "integrate" if absent else "error"}
    model = bm.StaticPanel(case["formula"], data, **options, **PANEL)
    assert len(model.structure.frame.labels) == peer["n"]
    found, k = model.estimate(cluster="state"), len(peer["beta"])
    assert_allclose(found.params[:k], list(peer["beta"].values()), rtol=1e-8)
    assert_allclose(found.std_errors[:k], list(peer["beta_se_cluster_sss"].values()), rtol=1e-8)
    half = scipy.stats.t.ppf(0.975, peer["units"] - 1) * found.std_errors
    assert_allclose(found.conf_int()["upper"], found.params + half)
    assert_allclose(
        found.summary()["p_value"][:k], 2 * scipy.stats.t.sf(abs(found.summary()["z"][:k]), peer["units"] - 1)
    )


def clustered_model(dense, codes):
    data = pd.DataFrame({"y": dense.y, "a": dense.x[:, 1], "b": dense.x[:, 2], "cluster": codes})
    return getattr(bm, dense.process.upper())("y ~ a + b", data, lag=dense.lag, error=dense.error)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize("terms", ["lag", "both"])
def test_matches_a_dense_sandwich(process, terms, robust):
    """The equations of all parameters jointly, with numerical derivatives throughout."""
    n, count = 400, 50
    dense, codes = Dense.simulate(process, terms, n=n), np.random.default_rng(1).permutation(n) % count
    found, members = (
        clustered_model(dense, codes).estimate(cluster="cluster", robust=robust),
        np.eye(count)[codes],
    )
    theta, same = found.params.to_numpy()[:-1], members @ members.T

    def parts(theta):
        """The innovations ε, and each equation's a and T in a'ε − ε'Tε."""
        lag, error = dense.filters(np.r_[theta, 1])
        eps, linear, forms = (
            error @ (lag @ dense.y - dense.x @ theta[:3]),
            list((error @ dense.x).T),
            [0 * same] * 3,
        )
        for at in range(3, len(theta)):
            step = 1e-5 * np.eye(len(theta) + 1)[at]
            slopes = [
                (a - b) / 2e-5
                for a, b in zip(
                    dense.filters(np.r_[theta, 1] + step), dense.filters(np.r_[theta, 1] - step), strict=True
                )
            ]
            moved = error @ slopes[0] @ np.linalg.inv(lag)
            form = (moved + slopes[1]) @ np.linalg.inv(error)
            linear.append(-moved @ dense.x @ theta[:3])
            forms.append(form * (1 - same) if robust else form - np.trace(form) / n * np.eye(n))
        return eps, linear, forms

    def equations(theta):
        eps, linear, forms = parts(theta)
        return np.array([a @ eps - eps @ form @ eps for a, form in zip(linear, forms, strict=True)])

    eps, linear, forms = parts(theta)
    pairs = np.array([(members.T * eps) @ form @ (eps[:, None] * members) for form in forms])
    own = (np.array(linear) * eps) @ members - np.diagonal(pairs, axis1=1, axis2=2)
    across = (pairs + pairs.swapaxes(1, 2)) * (1 - np.eye(count))
    meat = own @ own.T + np.einsum("rcd,scd->rs", across, across) / 2
    bread = np.linalg.inv(scipy.optimize.approx_fprime(theta, equations, 1e-5))
    errors = np.sqrt(np.diag(bread @ meat @ bread.T) * count / (count - 1) * (n - 1) / (n - 3))
    assert_allclose(bread @ equations(theta) / errors, 0, atol=1e-3)
    assert_allclose(found.std_errors[:-1], errors, rtol=2e-3)


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_clusters_of_one_are_the_robust_estimate(process):
    model = clustered_model(Dense.simulate(process, "both", n=200), np.arange(200))
    single, robust = model.estimate(robust=True, cluster="cluster"), model.estimate(robust=True)
    assert_allclose(single.params, robust.params, rtol=1e-5)
    assert_allclose(single.std_errors, robust.std_errors * np.sqrt(200 / 197), rtol=1e-4)


def test_many_clusters_are_probed_accurately(monkeypatch):
    counties = bm.datasets.load("elect80")
    counties["cell"] = counties["long"] // 1.5 * 100 + counties["lat"] // 1.5
    model = bm.SAR(
        "log(pc_turnout) ~ log(pc_college)", counties, lag=bm.datasets.weights("elect80").normalized("row")
    )
    probed = model.estimate(cluster="cell")
    monkeypatch.setattr(clustered, "Probes", lambda links, _, rows: probing.Probes(links, 1000, rows))
    exact = model.estimate(cluster="cell")
    assert 0 < np.abs(probed.std_errors / exact.std_errors - 1).max() < 0.01


@expects(SHORT_CHAINS)
def test_the_posterior_has_the_clustered_spread(tmp_path):
    w, states = bm.datasets.weights("munnell").normalized("row"), bm.datasets.load("munnell")
    model = bm.StaticPanel("log(gsp) ~ log(emp) + log(pc)", states, lag=w, **PANEL)
    fit, estimate = model.fit(2000, cluster="state", seed=1, progress=False), model.estimate(cluster="state")
    assert_allclose(fit.summary()["sd"][:3], estimate.std_errors[:3] * 2.0117 / 1.96, rtol=0.07)
    assert (estimate.std_errors > 1.5 * model.estimate().std_errors)[:3].all()
    fit.save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc").estimate) == str(estimate)
    assert (
        "clustered by state" in " ".join(str(fit).split())
        and "state (48)" in bm.table({"a": fit, "b": estimate}).to_text()
    )


def test_clusters_that_cannot_serve(columbus, contiguity):
    data = columbus.assign(few=columbus["id"] % 8, one=1, holed=columbus["x"].mask(columbus["id"] == 7))
    model = bm.MESS("crime ~ inc", data, lag=contiguity)
    with pytest.warns(bm.BayesMexWarning, match="only 8 clusters"):
        assert "t(7)" in str(model.estimate(cluster="few"))
    for column, cause in (("one", "one value only"), ("holed", "missing in rows 7"), ("fwe", "not a column")):
        with pytest.raises(bm.BayesMexError, match=cause):
            model.estimate(cluster=column)
    with pytest.warns(bm.BayesMexWarning), pytest.raises(bm.BayesMexError, match="cannot show"):
        bm.MESS("crime ~ inc + factor(few)", data, lag=contiguity).fit(cluster="few", progress=False)
    with pytest.raises(bm.BayesMexError, match="changes within some units"):
        bm.StaticPanel("gsp ~ emp", bm.datasets.load("munnell"), **PANEL).estimate(cluster="year")


def test_correlated_neighbours_within_clusters_are_warned_of():
    warned = run_study(ClusteredErrors("regions", n=640), 10, progress=False).summary()["mean"]
    assert warned["cluster", "warns"] >= 0.7 and warned["cluster, robust", "warns"] == 0


def test_the_command(capsys):
    assert main(["estimate", str(ROOT / "models/static.toml"), "--cluster", "state"]) == 0
    assert "clustered by state" in capsys.readouterr().out
    assert main(["estimate", str(ROOT / "models/network.toml"), "--cluster", "school"]) == 2


@pytest.mark.study
@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize(
    ("clusters", "n", "method"),
    [("unit", 100, "cluster"), ("scattered", 640, "cluster"), ("regions", 640, "cluster, robust")],
)
def test_coverage(clusters, n, method, process):
    coverage = study_summary(ClusteredErrors(clusters, process, n), 400)["coverage"][method].dropna()
    assert len(coverage) == 2 and coverage.between(0.92, 0.98).all()
