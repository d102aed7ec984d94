import numpy as np
import pytest

from bayes_mex.studies import run_study
from bayes_mex.studies.designs.network import DESIGNS, PeerEffects, ring_network
from tests.support import study_summary


def test_lists_that_pass_the_end_keep_only_the_wrapped_ties():
    ties = ring_network(np.array([15] * 40), np.random.default_rng(0)).toarray()
    for group, seat in np.ndindex(40, 15):
        named = np.flatnonzero(ties[15 * group + seat]) - 15 * group
        first = seat + 1 if named[0] > seat else 0
        assert 1 <= len(named) <= 5 and list(named) == list(range(first, first + len(named)))
        assert first or seat + 5 >= 15 + named[-1]


@pytest.mark.parametrize("name", ["network", "network-heteroskedastic", "network-binary"])
def test_each_design_recovers_its_truth(name):
    records = run_study(DESIGNS[name], 3, progress=False).records
    assert ((records["estimate"] - records["truth"]).abs() < 4 * records["std_error"]).all()


@pytest.mark.study
@pytest.mark.parametrize(
    ("design", "replications"),
    [
        (PeerEffects(), 500),
        (PeerEffects(-2.0, 1.0, "chi-squared"), 500),
        (PeerEffects(2.0, -1.0, "gamma"), 500),
        (PeerEffects(0.0, -1.0, "case1"), 500),
        (PeerEffects(0.0, 0.0, "case2"), 500),
        (DESIGNS["network-heteroskedastic"], 500),
        (DESIGNS["network-binary"], 500),
        (DESIGNS["network-posterior"], 200),
    ],
)
def test_coverage_is_92_to_97_per_cent_within_monte_carlo_error(design, replications):
    summary = study_summary(design, replications)
    assert (summary["used"] >= 0.99 * replications).all()
    margin = 2 * np.sqrt(0.95 * 0.05 / replications)
    assert summary["coverage"].between(0.92 - margin, 0.97 + margin).all()
