"""BYM2's law against a dense generalised inverse, on a map with two parts and two islands."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats

from bayes_mex.components.convolution import Convolution
from bayes_mex.components.priors import as_prior
from bayes_mex.numerics.optimize import jacobian
from tests.multilevel.general import AREAS, LINKS, ROWS, field_covariance, smooth_covariance


@pytest.fixture(scope="module")
def field():
    return Convolution(scipy.sparse.csr_array(ROWS), "area")


def test_the_scaling_of_weighted_links():
    sizes = np.random.default_rng(0).uniform(0.1, 900, LINKS.shape)
    links = LINKS * (sizes + sizes.T)
    weighted, expected = Convolution(scipy.sparse.csr_array(links), "area"), smooth_covariance(links)
    np.testing.assert_allclose(np.linalg.pinv(weighted.precision.toarray(), 1e-10), expected, atol=1e-9)
    np.testing.assert_allclose(weighted.variances, expected.diagonal())
    np.testing.assert_allclose(
        (weighted.differences.T @ weighted.differences - weighted.precision).data, 0, atol=1e-9
    )


@pytest.mark.parametrize("mixing", [1e-4, 0.4, 0.999])
def test_the_density_its_gradient_and_its_conditionals(field, mixing):
    cov, x = field_covariance("bym2", mixing), np.random.default_rng(0).standard_normal(AREAS)

    def dense(point):
        return np.atleast_1d(
            scipy.stats.multivariate_normal.logpdf(point[1:], cov=field_covariance("bym2", point[0]))
        )

    value, gradient = field.log_density(point := np.r_[mixing, x])
    assert value == pytest.approx(dense(point)[0], rel=1e-10)
    np.testing.assert_allclose(
        gradient, jacobian(dense, point, np.full(AREAS + 1, 1e-6))[0], rtol=1e-4, atol=1e-5
    )
    np.testing.assert_allclose(
        field.conditionals(mixing, x), [np.linalg.solve(cov, x), np.linalg.inv(cov).diagonal()]
    )


def test_draws_have_the_covariance(field):
    draws = field.draw(np.full(100_000, 0.8), np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(draws), field_covariance("bym2", 0.8), atol=0.035)


@pytest.mark.parametrize(("share", "probability"), [(0.5, 2 / 3), (0.8, 0.3)])
def test_the_prior_is_exponential_in_the_distance_from_independence(field, share, probability):
    eigenvalues = np.linalg.eigvalsh(smooth_covariance(LINKS))[2:]

    def below(mixing, rate):
        distances = [
            np.sqrt(np.sum(m * (eigenvalues - 1) - np.log1p(m * (eigenvalues - 1)))) for m in (mixing, 1)
        ]
        return np.expm1(-rate * distances[0]) / np.expm1(-rate * distances[1])

    rate = scipy.optimize.brentq(lambda rate: below(share, rate) - probability, -20, 21)
    prior = field.default.prior.replaced_by(as_prior(f"PC({share}, {probability})", "mixing"), "mixing")
    points = [0.01, 0.2, share, 0.95]
    np.testing.assert_allclose(
        prior.frozen().cdf(points), [below(point, rate) for point in points], atol=1e-5
    )
