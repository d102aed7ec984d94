import arviz_stats
import numpy as np
import pytest
import scipy.special
import xarray as xr
from numpy.testing import assert_allclose

import bayes_mex as bm
from tests.cross_section.dense import Dense

pytestmark = pytest.mark.filterwarnings(
    "ignore:Pareto k", "ignore:Some log-likelihoods", "ignore:Estimated shape"
)
QUIET = {"seed": 1, "progress": False}


def with_log_likelihood(fit):
    tree = fit.idata.copy()
    tree["log_likelihood"] = xr.Dataset({"y": fit.log_likelihood()})
    return tree


@pytest.fixture(scope="module")
def rival(columbus, contiguity):
    return bm.MESS("crime ~ open", columbus.iloc[::-1], lag=contiguity, id="id").fit(**QUIET)


def test_loo_is_what_arviz_computes(columbus_fit):
    ours, theirs = columbus_fit.loo(), arviz_stats.loo(with_log_likelihood(columbus_fit), pointwise=True)
    assert type(ours) is type(theirs)
    assert_allclose([ours.elpd, ours.se, ours.p], [theirs.elpd, theirs.se, theirs.p], rtol=1e-6)
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)


def test_waic_is_its_definition(columbus_fit):
    values, waic = columbus_fit.log_likelihood().to_numpy().reshape(4000, 49), columbus_fit.waic()
    assert waic.p == pytest.approx(values.var(axis=0).sum())
    assert waic.elpd == pytest.approx(scipy.special.logsumexp(values, axis=0, b=1 / 4000).sum() - waic.p)
    assert "elpd_waic" in str(waic)


@pytest.mark.parametrize("criterion", ["loo", "waic"])
def test_compare_matches_observations_by_id(columbus_fit, rival, criterion):
    table = bm.compare({"small": rival, "full": columbus_fit}, criterion)
    best, other = (getattr(fit, criterion)().elpd_i for fit in (columbus_fit, rival))
    assert list(table.index) == ["full", "small"]
    assert table.loc["small", "elpd_diff"] == pytest.approx(float((best - other).sum()))
    assert table.loc["small", "dse"] == pytest.approx(float((best - other).std()) * 7)
    shares = np.linspace(0, 1, 2001)
    scores = [
        float(np.log(share * np.exp(best) + (1 - share) * np.exp(other)).sum()) for share in shares[::10]
    ]
    assert table.loc["full", "weight"] == pytest.approx(shares[::10][np.argmax(scores)], abs=0.005)
    assert len(bm.plot_comparison(table).axes[0].get_yticklabels()) == 2


def test_compare_refuses_other_observations_and_outcomes(columbus, contiguity, columbus_fit):
    logged = bm.MESS("log(crime) ~ inc", columbus, lag=contiguity, id="id").fit(**QUIET)
    with pytest.raises(bm.BayesMexError, match="different outcomes"):
        bm.compare({"a": columbus_fit, "b": logged})
    with pytest.warns(bm.BayesMexWarning, match="dropped"):
        fewer = bm.MESS(
            "crime ~ inc", columbus.assign(inc=columbus["inc"][1:]), lag=contiguity, id="id", missing="drop"
        )
    with pytest.raises(bm.BayesMexError, match=r"different observations \(49 and 48; only one has 1\)"):
        bm.compare({"a": columbus_fit, "b": fewer.fit(**QUIET)})


def test_subsampled_loo_lies_within_its_error_of_the_whole():
    dense = Dense.simulate(terms="lag", n=600)
    fits = {"plain": dense.model().fit(**QUIET), "wide": dense.model(contextual=True).fit(**QUIET)}
    part, whole = fits["plain"].loo(subsample=100), fits["plain"].loo()
    assert abs(part.elpd - whole.elpd) < 4 * part.subsampling_se < whole.se / 2
    assert part.se == pytest.approx(whole.se, rel=0.05)
    assert "subsampl" in str(part)
    few = fits["plain"].log_likelihood().to_numpy().reshape(-1, 600)
    few = few[np.linspace(0, len(few) - 1, 64).astype(int)]
    assert_allclose(part.elpd_loo_approx, np.log(np.exp(few).mean(axis=0)) - few.var(axis=0), atol=1e-10)
    quick, full = bm.compare(fits, subsample=100), bm.compare(fits)
    assert (abs(quick["elpd_diff"] - full["elpd_diff"]) <= 4 * quick["subsampling_dse"].max()).all()


def test_arviz_draws_the_worse_fit_lower(columbus_fit, rival):
    arviz = pytest.importorskip("arviz", minversion="1")
    table = bm.compare({"full": columbus_fit, "small": rival})
    axes = arviz.plot_compare(table, backend="matplotlib").viz["plot"].item()
    assert_allclose(axes.collections[0].get_offsets()[:, 0], table["elpd"] - table["elpd"].max())
    assert table["elpd_diff"]["small"] > 0
