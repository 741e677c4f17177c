import numpy as np
import pytest
from scipy import stats

from tbframe.calibration.censoring import Censored
from tbframe.calibration.likelihoods import LIKELIHOODS

MEAN, SEEN = np.array([0.4, 3, 25, 25]), np.array([0.0, 5, 12, 26])
SPREADS = {"least-squares": 2, "gaussian": 2, "poisson": np.inf, "negative-binomial": 4}
SPREADS |= {"binomial": 40, "log-normal": 0.3}
each = pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name != "log-normal"])


def scipy_version(name, mean):
    k = SPREADS[name]
    if name == "binomial":
        return stats.binom(k, mean / k)
    if name == "log-normal":
        return stats.lognorm(k, scale=mean)
    if name == "poisson":
        return stats.poisson(mean)
    return stats.nbinom(k, k / (k + mean)) if name == "negative-binomial" else stats.norm(mean, k)


def log_density(name, mean):
    exact = scipy_version(name, mean)
    return (exact.logpmf if LIKELIHOODS[name].needs_counts else exact.logpdf)(SEEN)


@each
def test_density_and_deviance(name):
    likelihood, spread = LIKELIHOODS[name], np.full(4, SPREADS[name], float)
    np.testing.assert_allclose(likelihood.log_density(MEAN, SEEN, spread), log_density(name, MEAN))
    deviance = 2 * (log_density(name, SEEN) - log_density(name, MEAN))
    np.testing.assert_allclose(
        likelihood.residuals(MEAN, SEEN, spread), np.sign(MEAN - SEEN) * np.sqrt(deviance)
    )


@each
def test_slopes_agree_with_differences(name):
    likelihood, spread = LIKELIHOODS[name], np.full(4, SPREADS[name], float)
    up, down = (likelihood.residuals(MEAN + step, SEEN, spread) for step in (1e-5, -1e-5))
    slopes = likelihood.residual_slopes(MEAN, SEEN, spread)
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-6)
    rise = log_density(name, MEAN + 1e-5) - log_density(name, MEAN - 1e-5)
    np.testing.assert_allclose(likelihood.score(MEAN, SEEN, spread), rise / 2e-5, rtol=1e-6)


@each
def test_draws_have_the_stated_mean_and_deviation(name):
    likelihood, spread = LIKELIHOODS[name], np.full(4, SPREADS[name], float)
    random, means = np.random.default_rng(0), np.tile(MEAN, (100_000, 1))
    drawn = likelihood.draw(means, spread, random.normal(size=means.shape), random)
    np.testing.assert_allclose(likelihood.deviation(MEAN, spread), scipy_version(name, MEAN).std())
    np.testing.assert_allclose(drawn.std(axis=0), scipy_version(name, MEAN).std(), rtol=0.02)
    np.testing.assert_allclose(drawn.mean(axis=0), MEAN, rtol=0.05)


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize(("low", "high"), [(-np.inf, 4), (1, 4), (30, np.inf)])
def test_the_probability_of_a_range(name, low, high):
    def exact(mean):
        each, start = scipy_version(name, mean), low - LIKELIHOODS[name].needs_counts
        above, below = each.sf(start) - each.sf(high), each.cdf(high) - each.cdf(start)
        return np.log(np.where(mean < low, above, below))

    censored = Censored(LIKELIHOODS[name], np.full(4, low), np.full(4, high))
    arrays = MEAN, SEEN, np.full(4, SPREADS[name], float)
    with np.errstate(all="ignore"):
        found, score = censored.log_density(*arrays), censored.score(*arrays)
    np.testing.assert_allclose(found, exact(MEAN), atol=1e-12)
    rise = exact(MEAN + 1e-5) - exact(MEAN - 1e-5)
    np.testing.assert_allclose(score, rise / 2e-5, rtol=1e-4, atol=1e-7)
