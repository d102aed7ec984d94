"""The cells of Su and Yang (2018, tables 1a and 2), each within three Monte Carlo errors of both studies."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from bayes_mex.studies import run_study
from bayes_mex.studies.designs.transformed import DESIGNS
from tests.support import not_reproduced

NAMES = ["Intercept", "x1", "x2", "variance", "phi_unit", "phi_time", "lambda"]
RMSE = {
    "normal": [1.139, 0.698, 0.156, 0.299, 0.098, 0.128, 0.0096],
    "mixture": [1.618, 1.040, 0.222, 0.614, 0.122, 0.148, 0.0137],
}
REPLICATIONS = {"normal": 1500, "mixture": 1000}
MISSED = {
    ("normal", "x2"): not_reproduced(
        "0.146 against 0.156. We draw the regressors anew each time, and the paper does not say whether it does."
    )
}
COVERAGE = {
    ("normal", "hessian"): [0.947, 0.948, 0.949, 0.939, 0.898, 0.899, 0.947],
    ("normal", "bootstrap"): [0.938, 0.937, 0.940, 0.928, 0.913, 0.914, 0.937],
    ("mixture", "hessian"): [0.832, 0.826, 0.840, 0.754, 0.878, 0.892, 0.823],
    ("mixture", "bootstrap"): [0.920, 0.915, 0.916, 0.883, 0.905, 0.921, 0.914],
}


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_runs(name):
    table = run_study(replace(DESIGNS[name], errors="gamma"), 2, progress=False).summary()
    assert (table.loc["hessian"].loc[NAMES, "used"] == 2).all()


@functools.cache
def records_of(errors):
    return run_study(replace(DESIGNS["transformed_rmse"], errors=errors), REPLICATIONS[errors]).records


@pytest.mark.study
@pytest.mark.parametrize(
    ("errors", "name"),
    [pytest.param(*cell, marks=MISSED.get(cell, ())) for cell in itertools.product(RMSE, NAMES)],
)
def test_root_mean_squared_errors(errors, name):
    rows, paper = records_of(errors).query("parameter == @name"), RMSE[errors][NAMES.index(name)]
    squares = (rows["estimate"] - rows["truth"]) ** 2
    error = squares.sem() / (2 * paper) * np.sqrt(1 + REPLICATIONS[errors] / 10_000)
    assert np.sqrt(squares.mean()) == pytest.approx(paper, abs=3 * error)


@pytest.mark.study
@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_coverage(errors):
    table = run_study(replace(DESIGNS["transformed_coverage"], errors=errors), 1000).summary()
    for method in ("hessian", "bootstrap"):
        paper = np.array(COVERAGE[errors, method])
        error = np.sqrt(paper * (1 - paper) * (1 / 1000 + 1 / 5000))
        assert (np.abs(table.loc[method].loc[NAMES, "coverage"] - paper) < 3 * error).all()
