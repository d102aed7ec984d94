import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from tests.support import random_network

N, T = 40, 3
TRAITS = {"same": ["school", "sex"], "quantiles": {"income": 3}}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    time, unit = np.indices((T, N)).reshape(2, -1)
    data = pd.DataFrame(rng.normal(size=(N * T, 3)), columns=["y", "x", "income"])
    data = data.assign(unit=unit, time=time, school=unit // 10, sex=rng.choice(["f", "m"], N)[unit])
    data["third"] = pd.qcut(data["income"], 3, labels=False)
    return data, {t: random_network(N, rng, 6) for t in range(T)}


def least_squares(periods):
    """Regress the weight of every pair on the indicators of agreement and all their products."""
    designs, weights = [], []
    for rows, matrix in periods:
        agree = [
            rows[name].to_numpy()[:, None] == rows[name].to_numpy() for name in ("school", "sex", "third")
        ]
        sets = [chosen for size in (1, 2, 3) for chosen in itertools.combinations(agree, size)]
        designs.append(np.stack([np.all(s, axis=0) * (1 - np.eye(len(rows))) for s in sets], axis=-1))
        weights.append(matrix[np.ix_(rows["unit"], rows["unit"])].ravel())
    slopes = np.linalg.lstsq(np.vstack([d.reshape(-1, 7) for d in designs]), np.concatenate(weights))[0]
    return [design @ slopes for design in designs]


def test_proxy_links_those_who_share_every_trait():
    data = pd.DataFrame({"id": list("abcdef"), "school": [1, 1, 1, 1, 2, 2], "income": [1, 2, 5, 6, 3, 4]})
    links = bm.proxy_network(data, "school", quantiles={"income": 2}, id="id")
    assert sorted(zip(*links.sparse.nonzero(), strict=True)) == [(0, 1), (1, 0), (2, 3), (3, 2)]
    assert links.islands == ["e", "f"]


@pytest.mark.parametrize("normalize", [None, "row"])
def test_a_projection_is_least_squares_over_all_pairs(panel, normalize):
    rows, w = panel[0].query("time == 0").sample(frac=1, random_state=0), panel[1][0]
    observed = bm.Weights(w, ids=np.arange(N))
    found = bm.proxy_network(
        rows, ["school", "sex", "third"], id="unit", project=observed, normalize=normalize
    )
    (expected,) = least_squares([(rows, w)])
    assert found.ids == list(rows["unit"])
    assert_allclose(
        found.sparse.toarray(), expected / (expected.sum(1)[:, None] if normalize else 1), atol=1e-12
    )


@pytest.mark.parametrize("changing", [False, True])
def test_a_panels_periods_share_one_projection(panel, changing):
    data = (
        panel[0].sample(frac=0.9, random_state=0).assign(third=lambda d: pd.qcut(d.income, 3, labels=False))
    )
    matrices = panel[1] if changing else dict.fromkeys(range(T), panel[1][0])
    labelled = {t: bm.Weights(w[::-1, ::-1], ids=np.arange(N)[::-1]) for t, w in reversed(matrices.items())}
    found = bm.proxy_network(
        data, **TRAITS, id="unit", time="time", project=labelled if changing else labelled[0]
    )
    periods = [(data[data["time"] == t], matrices[t]) for t in range(T)]
    for t, expected in enumerate(least_squares(periods)):
        assert found[t].ids == list(periods[t][0]["unit"])
        assert_allclose(found[t].sparse.toarray(), expected, atol=1e-12)


def test_a_large_projection_stays_sparse_or_is_refused():
    unit = np.arange(n := 50_000)
    data = pd.DataFrame({"room": unit // 4, "sex": unit % 2})
    inside = scipy.sparse.csr_array((np.ones(n), (unit, unit // 4 * 4 + (unit + 1) % 4)))
    found = bm.proxy_network(data, ["room", "sex"], project=inside).sparse
    assert found.nnz == 2 * n and (found.data == 0.5).all()
    stray = scipy.sparse.csr_array(([1.0], ([0], [4])), shape=(n, n))
    with pytest.raises(bm.BayesMexError, match=r"project would make 1,250,050,000 links.* only on sex\."):
        bm.proxy_network(data, ["room", "sex"], project=inside + stray)


def test_projections_that_cannot_serve_are_named(panel):
    data, w = panel[0], panel[1][0]
    rows = data.query("time == 0")
    for table, options, message in [
        (rows, {"same": "unit"}, "predict no link"),
        (rows, {"same": ["sex"] * 9}, "at most 8 traits"),
        (rows[1:], {"same": "sex"}, "weights project have 40 rows"),
        (data, {"same": "sex", "time": "time"}, "needs id too"),
        (data, {"same": "sex", "time": "time", "id": "unit", "project": {0: w}}, "lack the periods 1, 2"),
    ]:
        with pytest.raises(bm.BayesMexError, match=message):
            bm.proxy_network(table, **{"project": w} | options)
    with pytest.warns(bm.BayesMexWarning, match="partly copies"):
        bm.proxy_network(rows, ["school", "sex"], quantiles={"income": 2, "x": 2, "y": 2}, project=w)


def test_the_command_builds_proxies_and_instruments(panel, tmp_path, capsys):
    data, networks = panel
    data.to_csv(tmp_path / "data.csv", index=False)
    for t, w in networks.items():
        source, target = np.nonzero(w)
        links = pd.DataFrame({"source": source, "target": target, "weight": w[source, target]})
        links.to_csv(tmp_path / f"w{t}.csv", index=False)
    text = """
        formula = "y ~ x"
        data = "data.csv"
        unit = "unit"
        time = "time"
        instrument_order = 2
        lag = [{ same = "school", quantiles = { income = 2 }, normalize = "row" }]

        [weights.friends]
        same = ["school", "sex"]
        quantiles = { income = 3 }
        project = { 0 = "w0.csv", 1 = "w1.csv", 2 = "w2.csv" }
        normalize = "none"
    """
    (file := tmp_path / "test.toml").write_text(text)
    assert main(["test", str(file)]) == 0
    options = {"id": "unit", "time": "time"}
    expected = bm.moran_test(
        "y ~ x",
        data,
        weights={"friends": bm.proxy_network(data, **TRAITS, project=networks, **options)},
        lag=[bm.proxy_network(data, "school", quantiles={"income": 2}, normalize="row", **options)],
        instrument_order=2,
        **options,
    )
    printed = capsys.readouterr().out
    assert f"chi-squared {expected.statistic:.4g} on 1 df" in printed and "up to order 2" in printed
    file.write_text(text.replace("{ income = 3 }", '"income"'))
    assert main(["test", str(file)]) != 0
    assert "weights.friends must give its traits" in capsys.readouterr().err
