import pytest

import bayes_mex as bm
from bayes_mex.studies.designs.multilevel import DESIGNS, DISCRETE
from tests.support import PEERS, not_reproduced, peer_inputs, study_summary

pytestmark = pytest.mark.study
RUNS = 100
SHRUNK = not_reproduced(
    "The posterior mean lies 0.07 to 0.08 below 0.5, as the point estimate does: 100 regions say little about rho."
)


def test_default_intervals_cover_weak_effects():
    table = study_summary(DESIGNS["multilevel-weak"], 200)
    assert (table["unusable"] == 0).all()
    assert table.loc[("posterior", "coverage of d"), "mean"] >= 0.92
    assert table.loc[("plug-in", "coverage of d"), "mean"] < 0.85


def recovery(family):
    return study_summary(DESIGNS[f"multilevel-{family}"], RUNS).loc["posterior"]


def bias_in_errors(table):
    return table["bias"].abs() / (table["sd"] / RUNS**0.5)


@pytest.mark.parametrize("family", DISCRETE)
def test_discrete_families_recover_their_parameters(family):
    table = recovery(family)
    assert (table["unusable"] == 0).all()
    assert table["coverage"].mean() > 0.92
    assert (bias_in_errors(table).drop("rho_region") < 3).all()


@pytest.mark.parametrize(
    "family", [pytest.param("ordinal", marks=SHRUNK), pytest.param("bernoulli", marks=SHRUNK), "poisson"]
)
def test_discrete_families_recover_rho(family):
    assert bias_in_errors(recovery(family))["rho_region"] < 3


@pytest.mark.parametrize("name", ["sar_radon_mn", "sar_beijing", "mess_beijing", "sar_house"])
def test_real_data_fit_with_clean_diagnostics(name):
    case = PEERS[f"multilevel_{name}"]
    data, weights = peer_inputs(case)
    level = bm.Level(case["random_intercepts"][0], weights, case["process"])
    fit = bm.Multilevel(case["formula"], data, levels=[level]).fit(seed=1, progress=False)
    print(name, fit.diagnostics)
    assert fit.notes == []
