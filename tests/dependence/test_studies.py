"""Rejection rates against those that Liu and Prucha (2024) print for n = 250."""

import pytest

from bayes_mex.studies.designs.moran import EndogenousNetwork, ManyNetworks, PaperTables, PeriodDummies
from tests.support import not_reproduced, study_summary

pytestmark = pytest.mark.study
RUNS = 500
BOTH, FIRST = ("helmert", "both"), ("helmert", "W1")
PRINTED = [
    (PaperTables(1), {BOTH: 0.051, ("average", "both"): 0.051, ("initial", "both"): 0.049}),
    (
        PaperTables(1, rho=0.2),
        {BOTH: 0.938, FIRST: 0.965, ("average", "both"): 0.658, ("initial", "both"): 0.239},
    ),
    (PaperTables(6), {BOTH: 0.053}),
    (PaperTables(6, rho=0.2), {BOTH: 0.940, FIRST: 0.966}),
    (PaperTables(7), {BOTH: 0.050}),
    (PaperTables(7, rho=0.2), {BOTH: 0.827, FIRST: 0.893}),
    (PaperTables(8), {BOTH: 0.049}),
    (PaperTables(9), {BOTH: 0.051}),
    (PaperTables(9, lag=0.1), {BOTH: 0.741, FIRST: 0.838}),
    (PaperTables(9, context=0.1), {BOTH: 0.490, FIRST: 0.616}),
    (PaperTables(10), {BOTH: 0.051}),
    (PaperTables(10, lag=0.1), {BOTH: 0.901, FIRST: 0.949}),
    (PaperTables(10, context=0.1), {BOTH: 0.615, FIRST: 0.731}),
    (ManyNetworks(), {("joint", "rejects"): 0.050, ("Holm", "rejects"): 0.024}),
]
# Table E.7: the endogenous network W, the proxies D1 and D2, and both of these.
ENDOGENOUS = {
    EndogenousNetwork(): [0.2829, 0.0481, 0.0474, 0.0471],
    EndogenousNetwork(0.2): [0.7634, 0.6413, 0.4221, 0.5906],
    EndogenousNetwork(0.4): [1.0, 0.9996, 0.9908, 0.9996],
    EndogenousNetwork(n=500): [0.4310, 0.0479, 0.0487, 0.0467],
    EndogenousNetwork(0.2, 500): [0.9696, 0.9013, 0.6955, 0.8758],
}
OTHER_DRAW = not_reproduced(
    "0.534 and 0.642 against 0.615 and 0.731. The paper draws its regressors and networks once, and ours are others."
)
UNSTATED_SCALE = not_reproduced("The paper does not state how it scales the terms that draw the links.")
ENDOGENOUS_MISSES = {
    (EndogenousNetwork(n=500), "network"),
    (EndogenousNetwork(0.2, 500), "network"),
    (EndogenousNetwork(0.2, 500), "weak proxy"),
}


def assert_near(rate, printed):
    assert abs(rate - printed) <= 3 * (printed * (1 - printed) / RUNS) ** 0.5


@pytest.mark.parametrize(
    ("design", "cell", "printed"),
    [
        pytest.param(design, cell, rate, marks=OTHER_DRAW if design == PaperTables(10, context=0.1) else ())
        for design, rates in PRINTED
        for cell, rate in rates.items()
    ],
    ids=str,
)
def test_the_papers_cells(design, cell, printed):
    assert_near(study_summary(design, RUNS)["rate"][cell], printed)


@pytest.mark.parametrize(
    ("design", "name", "printed"),
    [
        pytest.param(design, name, rate, marks=UNSTATED_SCALE if (design, name) in ENDOGENOUS_MISSES else ())
        for design, rates in ENDOGENOUS.items()
        for name, rate in zip(("network", "proxy", "weak proxy", "both proxies"), rates, strict=True)
    ],
    ids=str,
)
def test_table_e_7(design, name, printed):
    assert_near(study_summary(design, RUNS)["rate"][name, "rejects"], printed)


@pytest.mark.parametrize("n", [250, 500])
def test_a_projected_network_keeps_the_size_and_the_best_proxys_power(n):
    assert_near(study_summary(EndogenousNetwork(n=n), RUNS)["rate"]["projected", "rejects"], 0.05)
    power = study_summary(EndogenousNetwork(0.2, n), RUNS)["rate"]
    assert power["projected", "rejects"] >= power["proxy", "rejects"]


def test_recentring_restores_the_size_with_period_dummies():
    rates = study_summary(PeriodDummies(), 1500)["rate"]
    assert 0.035 <= rates["recentred", "rejects"] <= 0.065
    assert rates["as published", "rejects"] > 0.12
