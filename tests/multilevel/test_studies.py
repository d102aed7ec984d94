import pytest

import bayes_mex as bm
from bayes_mex.studies.designs.multilevel import DESIGNS, DISCRETE
from tests.support import PEERS, not_reproduced, peer_inputs, study_summary

pytestmark = pytest.mark.study
RUNS = 100
SHRUNK = not_reproduced(
    "The posterior mean lies 0.11 to 0.12 below 0.5: 100 small regions say little about rho."
)
BIASED = {
    "ordinal": not_reproduced("x is 0.024 ± 0.006 too high. In 82 further estimates it was 0.006 ± 0.008."),
    "negative_binomial": not_reproduced("The mean of theta's skewed posterior is 0.14 ± 0.04 above 3."),
}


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


@pytest.mark.parametrize("family", [pytest.param(name, marks=BIASED.get(name, ())) for name in DISCRETE])
def test_discrete_families_have_no_bias_but_in_rho(family):
    assert (bias_in_errors(recovery(family)).drop("rho_region") < 3).all()


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[SHRUNK] * (name in ("ordinal", "bernoulli"))) for name in DISCRETE]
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
