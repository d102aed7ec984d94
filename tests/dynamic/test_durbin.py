"""Contextual terms in the dynamic panel, against a dense simulation of the response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.studies.networks import nearest_neighbours
from bayes_mex.studies.samples import PANEL, long_table
from tests.support import SHORT_CHAINS, dense_filter, expects


def sample(n):
    rng = np.random.default_rng(0)
    places = rng.random((n, 2))
    w, c = (nearest_neighbours(places, k) for k in (3, 6))
    (x, y), effects = rng.standard_normal((2, 7, n)), rng.standard_normal(n)
    for t in range(1, 7):
        right = 0.3 * y[t - 1] + x[t] - 0.6 * (c.matrix @ x[t]) + effects + 0.5 * y[t]
        y[t] = np.linalg.solve(np.eye(n) - 0.3 * w.matrix.toarray(), right)
    return long_table(y, x), w, c


def responses(process, values, roles, context, horizon):
    """Each unit's x rises by one for a period: the paths of all outcomes, as [horizon, outcome, unit]."""
    n, prefix = len(context), "alpha" if process == "mess" else "rho"
    lag, moved = (
        dense_filter(process, values[f"{prefix}_{role}"], roles[role].matrix.toarray())
        if role in roles
        else np.eye(n)
        for role in ("lag", "space_time")
    )
    carry = values["persistence"] * np.eye(n) + (moved - np.eye(n)) * (1 if process == "mess" else -1)
    inverse = np.linalg.inv(lag)
    paths = [inverse @ (values["x"] * np.eye(n) + values["W_x"] * context)]
    for _ in range(horizon):
        paths.append(inverse @ (carry @ paths[-1]))
    return np.array(paths)


@pytest.mark.parametrize(
    ("n", "process", "networks", "tolerance"),
    [
        *(
            (30, process, networks, 1e-9)
            for process in ("mess", "sar")
            for networks in ("www", "w-c", "wcw", "--c")
        ),
        (410, "mess", "www", 1e-4),
        (410, "sar", "w-c", 1e-4),
    ],
)
def test_impacts_and_responses_match_a_simulation(n, process, networks, tolerance):
    data, w, c = sample(n)
    names = zip(("lag", "space_time", "contextual_weights"), networks, strict=True)
    roles = {role: w if letter == "w" else c for role, letter in names if letter != "-"}
    found = bm.DynamicPanel("y ~ x", data, contextual=True, process=process, **roles, **PANEL).estimate()
    paths = responses(process, found.params, roles, roles["contextual_weights"].matrix.toarray(), 50)
    impacts, table = found.impacts()["estimate"]["x"], found.responses(3)["estimate"]["x"]
    for effect, path in (("direct", np.einsum("hii->h", paths) / n), ("total", paths.sum(axis=(1, 2)) / n)):
        assert_allclose(impacts[[effect, f"long_run_{effect}"]], [path[0], path.sum()], atol=tolerance)
        assert_allclose(table[effect], path[:4], atol=tolerance)


@expects(SHORT_CHAINS)
def test_predictions_and_forecasts_pass_a_rise_on_through_the_contextual_term(tmp_path):
    data, w, c = sample(30)
    model = bm.DynamicPanel("y ~ x", data, lag=w, contextual=["x"], contextual_weights=c, **PANEL)
    model.fit(50, 2, seed=1, progress=False).save(tmp_path / "fit.nc")
    fit, coming = (
        bm.load(tmp_path / "fit.nc"),
        data[data["time"] < 2].assign(time=lambda rows: rows["time"] + 7),
    )
    paths = responses("mess", fit.draws().iloc[0], {"lag": w}, c.matrix.toarray(), 5)[..., 4]

    def raised(rows, time):
        return rows.assign(x=rows["x"] + ((rows["unit"] == 4) & (rows["time"] == time)))

    change = fit.predict(raised(data, 1), noise=False) - fit.predict(noise=False)
    assert_allclose(change[0, 0], paths.ravel(), atol=1e-10)
    change = fit.forecast(raised(coming, 7), noise=False) - fit.forecast(coming, noise=False)
    assert_allclose(change[0, 0].T, paths[:2], atol=1e-10)
