"""Monte Carlo studies of the evidence and of averaging."""

import numpy as np
import pytest

import bayes_mex as bm
from bayes_mex.studies.designs.cross_section import NetworkAverage
from tests.support import study_summary

pytestmark = pytest.mark.study


def test_the_true_network_wins_and_the_averaged_impact_covers():
    summary = study_summary(NetworkAverage(), 200).loc["evidence"]
    assert summary.loc["picks the right one", "mean"] >= 0.9
    assert 0.92 <= summary.loc["total impact", "coverage"] <= 0.98


def turnout():
    formula = "log(pc_turnout) ~ log(pc_college)"
    return bm.Multilevel(formula, bm.datasets.load("elect80").iloc[::10], levels="state", family="student")


def crime():
    w = bm.datasets.weights("columbus").normalized("row")
    return bm.SAR("crime ~ inc + hoval", bm.datasets.load("columbus"), lag=w, id="id")


@pytest.mark.filterwarnings("ignore::bayes_mex.BayesMexWarning")
@pytest.mark.parametrize("model", [crime, turnout])
def test_the_stated_error_is_the_spread_over_seeds(model):
    fit = model().fit(seed=1, progress=False)
    values, errors = np.transpose(
        [(found.value, found.error) for found in (fit.log_evidence(seed=s) for s in range(40))]
    )
    print(f"sd {values.std(ddof=1):.4f}, stated {errors.mean():.4f}")
    assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=0.35)  # three errors of an sd from 40
