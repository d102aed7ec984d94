import pytest

import bayes_mex as bm
from bayes_mex.studies.designs.multilevel import DESIGNS
from tests.support import PEERS, peer_inputs, study_summary

pytestmark = pytest.mark.study


def test_default_intervals_cover_weak_effects():
    table = study_summary(DESIGNS["multilevel-weak"], 200)
    assert (table["unusable"] == 0).all()
    assert table.loc[("posterior", "coverage of d"), "mean"] >= 0.92
    assert table.loc[("plug-in", "coverage of d"), "mean"] < 0.85


@pytest.mark.parametrize("family", ["ordinal", "bernoulli", "poisson"])
def test_discrete_families_recover_their_parameters(family):
    table = study_summary(DESIGNS[f"multilevel-{family}"], 40).loc["posterior"]
    assert (table["unusable"] == 0).all()
    assert table["coverage"].mean() > 0.89
    assert (table["bias"].abs() < 0.8 * table["sd"]).all()


@pytest.mark.parametrize("name", ["sar_radon_mn", "sar_beijing", "mess_beijing", "sar_house"])
def test_real_data_fit_with_clean_diagnostics(name):
    case = PEERS[f"multilevel_{name}"]
    data, weights = peer_inputs(case)
    level = bm.Level(case["random_intercepts"][0], weights, case["process"])
    fit = bm.Multilevel(case["formula"], data, levels=[level]).fit(seed=1, progress=False)
    print(name, fit.diagnostics)
    assert fit.notes == []
