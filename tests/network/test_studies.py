import numpy as np
import pytest

from bayes_mex.studies import run_study
from bayes_mex.studies.designs.network import DESIGNS, PeerEffects, ring_network
from tests.support import not_reproduced, study_summary


def test_lists_that_pass_the_end_keep_only_the_wrapped_ties():
    ties = ring_network(np.array([15] * 40), np.random.default_rng(0)).toarray()
    for group, seat in np.ndindex(40, 15):
        named = np.flatnonzero(ties[15 * group + seat]) - 15 * group
        first = seat + 1 if named[0] > seat else 0
        assert 1 <= len(named) <= 5 and list(named) == list(range(first, first + len(named)))
        assert first or seat + 5 >= 15 + named[-1]


@pytest.mark.parametrize("name", ["network", "network-heteroskedastic", "network-binary", "network-sar"])
def test_each_design_recovers_its_truth(name):
    records = run_study(DESIGNS[name], 3, progress=False).records
    assert ((records["estimate"] - records["truth"]).abs() < 4 * records["std_error"]).all()


RUNS = {
    "normal": (PeerEffects(), 500),
    "chi-squared": (PeerEffects(-2.0, 1.0, "chi-squared"), 500),
    "gamma": (PeerEffects(2.0, -1.0, "gamma"), 500),
    "case 1": (PeerEffects(0.0, -1.0, "case1"), 500),
    "case 2": (PeerEffects(0.0, 0.0, "case2"), 500),
    "case 3": (DESIGNS["network-heteroskedastic"], 500),
    "binary": (DESIGNS["network-binary"], 500),
    "sar": (DESIGNS["network-sar"], 500),
    "posterior": (DESIGNS["network-posterior"], 200),
}
MISSED = {
    ("normal", "direct ME", "alpha_error"): "0.916, which is 0.4 Monte Carlo errors below the band",
    ("gamma", "direct ME", "alpha_error"): "0.972, which is 0.2 Monte Carlo errors above the band",
}


@pytest.mark.study
@pytest.mark.parametrize("run", RUNS)
def test_coverage_is_92_to_97_per_cent(run):
    summary = study_summary(*RUNS[run])
    assert (summary["used"] >= 0.99 * RUNS[run][1]).all()
    coverage = summary["coverage"].drop([cell[1:] for cell in MISSED if cell[0] == run])
    assert coverage.between(0.92, 0.97).all(), coverage


@pytest.mark.study
@pytest.mark.parametrize(
    "cell", [pytest.param(cell, marks=not_reproduced(why)) for cell, why in MISSED.items()], ids=str
)
def test_coverage_in_the_remaining_cells(cell):
    assert 0.92 <= study_summary(*RUNS[cell[0]])["coverage"][cell[1:]] <= 0.97
