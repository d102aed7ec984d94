import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import bayes_mex as bm
from bayes_mex.specifications.network import checks
from tests.network.samples import SIZES, Sample, draw
from tests.support import expects


def complete(sizes, normalize=True):
    w = block_diag(*[(1 - np.eye(size)) / (size - 1 if normalize else 1) for size in sizes])
    return Sample(draw(0, sizes).data, w, w)


@pytest.mark.parametrize("multiple", [1.0, 2.5])
@expects("With the same network for lag and error")
def test_one_network_is_recognised_whatever_its_scale(multiple):
    sample = draw(1, same=True)
    base, scaled = sample.model().estimate(robust=True), sample.model(error=multiple * sample.w)
    assert scaled.estimate(robust=True).params["alpha_error"] * multiple == pytest.approx(
        base.params["alpha_error"], abs=1e-7
    )
    assert any("M = W" in note for note in scaled.estimate().notes)


def test_one_network_is_refused_by_the_transformation_robust_estimator():
    with pytest.raises(bm.BayesMexError, match="M = W.*approach='direct'"):
        draw(same=True).model().estimate("transformation", robust=True)


@expects(
    "With the same network for lag and error",
    "The likelihood has a second maximum",
    "The bias-corrected covariance",
)
def test_the_best_of_several_maxima_is_found_and_close_rivals_are_named():
    grid, rivals = np.linspace(-2, 2, 17), 0
    for seed in range(8):
        sample = draw(seed, SIZES[3:9], same=True, alpha=-0.5, tau=0.5)
        paper = sample.paper()
        paper.z = paper.z[:, :1]  # one regressor identifies little
        estimate = sample.model("y ~ x1", contextual=False).estimate()
        total = estimate.params[["alpha_lag", "alpha_error"]].sum()
        assert estimate.loglik >= max(paper.at([a, total - a]).loglik() for a in grid) - 1e-9
    for seed in range(12):
        sample = draw(seed, same=True, alpha=0.0, tau=-1.5)
        noise = np.random.default_rng(seed).standard_normal(len(sample.w))
        estimate = sample.model("y ~ noise", sample.data.assign(noise=noise)).estimate()
        rivals += any("second maximum" in note for note in estimate.notes)
    assert rivals >= 6  # with an idle regressor, α and τ can trade places


@pytest.mark.parametrize(
    "sample", [complete([6] * 8), complete([2] * 30), complete([4, 6, 9, 12], normalize=False)]
)
@pytest.mark.parametrize("contextual", [False, True])
@expects("Dropped as redundant")
def test_complete_groups_of_one_weight_are_refused(sample, contextual):
    with pytest.raises(bm.BayesMexError, match="complete groups.*reflection"):
        sample.model(contextual=contextual)


@expects("The likelihood has a second maximum")
def test_complete_groups_of_unequal_size_warn_and_have_no_robust_estimate():
    sample = complete(SIZES)
    for options in ({}, {"error": None}):
        with pytest.warns(bm.BayesMexWarning, match="only complete groups"):
            sample.model(**options).estimate()
    for approach in ("direct", "transformation"):
        with pytest.raises(bm.BayesMexError, match="complete groups.*vanish"):
            sample.model().estimate(approach, robust=True)


@pytest.mark.parametrize(("approach", "robust"), [("transformation", False), ("direct", True)])
def test_groups_of_one_are_dropped_and_change_nothing(approach, robust):
    sample = draw(2, (1, 1, 1, *SIZES))
    with pytest.warns(bm.BayesMexWarning, match="3 groups of one.*0, 1, 2"):
        model = sample.model()
    rest = Sample(sample.data[3:], sample.w[3:, 3:], sample.m[3:, 3:]).model().estimate(approach, robust)
    estimate = model.estimate(approach, robust)
    assert_allclose(estimate.params, rest.params)
    assert_allclose(estimate.cov, rest.cov)
    assert list(model.simulate(seed=0).index) == list(sample.data.index[3:])
    with pytest.raises(bm.BayesMexError, match="only groups of one"):
        sample.model(data=sample.data.assign(group=range(len(sample.w))))


def test_pairs_alone_have_no_skewness_estimate_and_finite_errors():
    sample = draw(3, [2] * 120, normalize=False, silent=0.4, same=True)
    estimate = sample.model(error=None, contextual=False).estimate()
    assert estimate.converged and np.isfinite(estimate.cov).all(axis=None)
    assert estimate.details["skewness"] == 0
    with pytest.raises(bm.BayesMexError, match="groups of two"):
        estimate.model.estimate(robust=True)


def test_the_transformation_approach_names_empty_and_unnormalised_rows():
    with pytest.raises(bm.BayesMexError, match=r"empty rows: \d+ people name nobody"):
        draw(silent=0.15).model().estimate("transformation")
    sample = draw()
    with pytest.raises(bm.BayesMexError, match="row-normalised.*error network"):
        sample.model(error=np.sign(sample.m)).estimate("transformation")


def test_groups_without_ties_are_accepted_by_the_direct_estimators():
    sample = draw(4)
    sample.w[:18], sample.m[:18] = 0, 0
    assert sample.model().estimate().converged and sample.model().estimate(robust=True).converged


def test_dependence_on_the_origin_is_stated_only_where_it_exists():
    assert "origin of y" in repr(draw(silent=0.15).model().estimate())
    assert "origin" not in repr(draw().model().estimate())


def test_large_group_effects_widen_the_transformation_robust_errors():
    small, large = (draw(effects=sd).model().estimate("transformation", robust=True) for sd in (0.2, 8))
    ratios = [(e.std_errors / e.details["printed_std_errors"])["alpha_lag"] for e in (small, large)]
    assert ratios[0] == pytest.approx(1, abs=0.02) and ratios[1] > 1.05


@expects("Neighbours always share", "Dropped as redundant")
def test_absorbed_regressors_are_named():
    sample = draw()
    data = sample.data.assign(size=sample.data["group"] ** 2 / 7)
    data["shifted"] = data["x1"] + data["size"]
    with pytest.raises(bm.BayesMexError, match="'group' absorb size.*effects='random'"):
        sample.model("y ~ x1 + size", data)
    with pytest.raises(bm.BayesMexError, match="absorbed.*shifted is a combination of x1"):
        sample.model("y ~ x1 + shifted", data)
    assert "size" in sample.model("y ~ x1 + size", data, effects="random").estimate().params


def test_a_variance_at_zero_is_said_to_be_there():
    sample = draw()
    data = sample.data.groupby("group").transform(lambda column: column - column.mean())
    model = sample.model(
        data=data.assign(group=sample.data["group"]), error=None, effects="random", contextual=False
    )
    with pytest.warns(bm.BayesMexWarning, match="sigma_group is estimated at zero"):
        assert model.estimate().params["sigma_group"] == 0


@pytest.mark.parametrize(
    ("options", "choices", "message"),
    [
        ({"group": "school"}, {}, "not a column"),
        ({"effects": "mixed"}, {}, "'fixed', 'random'"),
        ({"lag": None, "error": None}, {}, "Contextual terms need a network"),
        ({"contextual": ["x3"]}, {}, "not a term"),
        ({"priors": {"Intercept": "Normal(0, 1)"}}, {}, "not a parameter"),
        ({"formula": "group ~ x1"}, {}, "vary within groups"),
        ({"formula": "I(2 * x1 + group) ~ x1"}, {}, "exactly"),
        ({}, {"approach": "within"}, "'direct', 'transformation'"),
        ({}, {"groupwise": True}, "Pass both"),
        ({"effects": "random"}, {"robust": True}, "effects='fixed'"),
        ({"effects": "random"}, {"approach": "transformation"}, "effects='fixed'"),
    ],
)
def test_bad_input_is_explained(options, choices, message):
    with pytest.raises(bm.BayesMexError, match=message):
        draw().model(**options).estimate(**choices)


def test_groups_too_large_for_dense_blocks_are_refused(monkeypatch):
    monkeypatch.setattr(checks, "LARGEST_GROUP", 20)
    with pytest.raises(bm.BayesMexError, match=r"Groups 13 have more than 20 people.*factor\(group\)"):
        draw().model()
