"""The likelihoods: a class for each, which holds all that differs between them.

In each method `predicted` is over (..., observations). `spread` is each observation's standard
deviation, dispersion or number tested: as given with the data, or else the noise that is estimated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, bdtrc, betainc, gammaln, log_ndtr, pdtr, pdtrc, xlog1py, xlogy

from tbframe.errors import InputError, listing
from tbframe.typing import Array


class Noise(ABC):
    """A spread that the fit estimates for some observations, whose mean size is `size`."""

    name: str
    only_scales = False
    """It divides all its residuals alike, so on its own it cannot move the best estimates."""

    @abstractmethod
    def start(self, size: float) -> float: ...

    def other_starts(self, size: float) -> tuple[float, ...]:
        """Values from which a search may reach another optimum."""
        return ()

    @abstractmethod
    def bounds(self, size: float) -> tuple[float, float]:
        """Of its prior, which is uniform in the logarithm."""

    def best(self, likelihood: Likelihood, predicted: Array, observed: Array, size: float) -> float:
        """Its maximum-likelihood value for these predictions."""

        def misfit(value: float) -> float:
            spread = np.full(len(observed), value)
            return -float(likelihood.log_density(predicted, observed, spread).sum())

        return self.search(misfit, size)

    def search(self, misfit: Callable[[float], float], size: float) -> float:
        """The value within its bounds that has the least misfit."""
        from scipy.optimize import minimize_scalar

        ends = self.bounds(size)
        found = minimize_scalar(lambda x: misfit(np.exp(x)), bounds=np.log(ends), method="bounded")
        return ends[1] if misfit(ends[1]) < found.fun else np.exp(found.x)


class StandardDeviation(Noise):
    name, only_scales = "sd", True

    def start(self, size: float) -> float:
        return size

    def bounds(self, size: float) -> tuple[float, float]:
        return 1e-8 * size, 1e3 * size

    def best(self, likelihood: Likelihood, predicted: Array, observed: Array, size: float) -> float:
        # No smaller than the solver's own error.
        return max(np.sqrt(np.mean((predicted - observed) ** 2)), 1e-7 * size)


class LogDeviation(Noise):
    name, only_scales = "sd of the logarithm", True

    def start(self, size: float) -> float:
        return 1.0

    def bounds(self, size: float) -> tuple[float, float]:
        return 1e-8, 1e2

    def best(self, likelihood: Likelihood, predicted: Array, observed: Array, size: float) -> float:
        return max(np.sqrt(np.mean(np.log(predicted / observed) ** 2)), 1e-7)


class Dispersion(Noise):
    name = "dispersion"

    def start(self, size: float) -> float:
        return 10.0

    def other_starts(self, size: float) -> tuple[float, ...]:
        return (self.bounds(size)[1],)  # The Poisson limit.

    def bounds(self, size: float) -> tuple[float, float]:
        return 1e-3, 1e7


class Likelihood(ABC):
    """How an observation scatters about its prediction."""

    name: str
    noise: Noise | None = None
    """What is estimated for a series that comes with no spread of its own."""
    shares_noise = False
    """All series with this likelihood have one noise between them, and not one each."""
    takes_sd = False
    needs_counts = needs_trials = False
    relative = False
    """It takes the logarithm of a prediction, which must then be accurate however small it is."""

    @abstractmethod
    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array: ...

    @abstractmethod
    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        """Deviance residuals: their squares sum to the deviance, so one optimiser serves."""

    @abstractmethod
    def deviation(self, predicted: Array, spread: Array) -> Array:
        """The standard deviation of each observation about its prediction."""

    def residual_slopes(self, predicted: Array, observed: Array, spread: Array) -> Array:
        """The derivative of each residual by its prediction. This suits any exponential family."""
        deviation = self.deviation(predicted, spread)
        residuals = self.residuals(predicted, observed, spread)
        pearson = (predicted - observed) / deviation
        # A count of 0 that is predicted to be 0 must not magnify the solver's noise.
        least = np.maximum(deviation, 1e-3 * self.needs_counts)
        return np.where(abs(residuals) > 1e-4, pearson / residuals / deviation, 1 / least)

    def score(self, predicted: Array, observed: Array, spread: Array) -> Array:
        """The derivative of each log-density by its prediction."""
        arrays = predicted, observed, spread
        return -self.residuals(*arrays) * self.residual_slopes(*arrays)

    def log_tails(self, predicted: Array, limit: Array, spread: Array) -> tuple[Array, Array]:
        """The log-probabilities of at most and of more than a limit, which censored data need."""
        raise InputError(f"the likelihood {self.name} takes no censored values, such as <5")

    def scaled(self, values: Array) -> Array:
        """On the scale on which a standard deviation is given, and an interval is symmetric."""
        return values

    def middle(self, low: Array, high: Array) -> Array:
        return (low + high) / 2

    @staticmethod
    @abstractmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        """Data as they might be observed. `normal` has a standard normal variate for each."""


class Gaussian(Likelihood):
    noise: Noise = StandardDeviation()
    name, takes_sd = "gaussian", True

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return -0.5 * ((predicted - observed) / spread) ** 2 - np.log(spread * np.sqrt(2 * np.pi))

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return (predicted - observed) / spread

    def deviation(self, predicted: Array, spread: Array) -> Array:
        return spread

    def residual_slopes(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return 1 / spread

    def log_tails(self, predicted: Array, limit: Array, spread: Array) -> tuple[Array, Array]:
        z = self.residuals(predicted, limit, spread)
        return log_ndtr(-z), log_ndtr(z)

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        return predicted + spread * normal


class LeastSquares(Gaussian):
    name, shares_noise, takes_sd = "least-squares", True, False


class LogNormal(Gaussian):
    """The prediction is the median, and the spread is the standard deviation of the logarithm."""

    name, noise, relative = "log-normal", LogDeviation(), True

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        logs = np.log(observed)
        return super().log_density(np.log(predicted), logs, spread) - logs

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return np.log(predicted / np.maximum(observed, 0)) / spread

    def deviation(self, predicted: Array, spread: Array) -> Array:
        return predicted * spread

    def residual_slopes(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return 1 / (predicted * spread)

    def score(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return np.log(observed / predicted) / (spread * spread * predicted)

    def scaled(self, values: Array) -> Array:
        return np.log(values)

    def middle(self, low: Array, high: Array) -> Array:
        return np.sqrt(low * high)

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        return predicted * np.exp(spread * normal)


class Counts(Likelihood):
    """Whole numbers y with the mean m and the variance m + m^2/k. The spread is k."""

    needs_counts = relative = True

    @abstractmethod
    def _deviance_term(self, m: Array, y: Array, k: Array) -> Array:
        """The second term of half the deviance, which is y*log(y/m) minus this."""

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        m, y = predicted, observed
        deviance = 2 * (_weighted_log(y, m) - self._deviance_term(m, y, spread))
        # Rounding may leave a deviance, or a count of nothing, just under zero.
        return np.sign(m - y) * np.sqrt(abs(deviance))

    def deviation(self, predicted: Array, spread: Array) -> Array:
        m = abs(predicted)
        return np.sqrt(m + m * m / spread) + 1e-150

    def score(self, predicted: Array, observed: Array, spread: Array) -> Array:
        m, y = predicted, observed
        return np.where(y > 0, y / m, 0) - (1 + y / spread) / (1 + m / spread)

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        k = np.minimum(spread, 1e15)
        return random.poisson(np.minimum(random.gamma(k, abs(predicted) / k), 1e18)).astype(float)


def _weighted_log(y: Array, m: Array) -> Array:
    """y*log(y/m), accurate where the two are close, and 0 where y is."""
    return np.where(y > 0, xlog1py(y, (y - m) / m), 0)


class Poisson(Counts):
    """The limit in which k is infinite."""

    name = "poisson"

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return xlogy(observed, predicted) - gammaln(observed + 1) - predicted

    def _deviance_term(self, m: Array, y: Array, k: Array) -> Array:
        return y - m

    def log_tails(self, predicted: Array, limit: Array, spread: Array) -> tuple[Array, Array]:
        return np.log(pdtr(limit, abs(predicted))), np.log(pdtrc(limit, abs(predicted)))


class NegativeBinomial(Counts):
    name, noise = "negative-binomial", Dispersion()

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        m, y, k = predicted, observed, spread
        mixed = gammaln(y + k) - gammaln(k) - y * np.log(m + k) - k * np.log1p(m / k)
        return xlogy(y, m) - gammaln(y + 1) + mixed

    def _deviance_term(self, m: Array, y: Array, k: Array) -> Array:
        return (y + k) * np.log1p((y - m) / (m + k))

    def log_tails(self, predicted: Array, limit: Array, spread: Array) -> tuple[Array, Array]:
        m, k = abs(predicted), spread
        return np.log(betainc(k, limit + 1, k / (k + m))), np.log(
            betainc(limit + 1, k, m / (k + m))
        )


class Binomial(Likelihood):
    """y positives among n tested, with the mean m. The spread is n."""

    name, needs_counts, needs_trials, relative = "binomial", True, True, True

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        p, y, n = predicted / spread, observed, spread
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return np.where(p <= 1 + 1e-9, ways + xlogy(y, p) + xlog1py(n - y, -p), np.nan)

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        m, y, n = predicted, observed, spread
        deviance = 2 * (_weighted_log(y, m) + _weighted_log(n - y, n - m))
        return np.where(m <= n * (1 + 1e-9), np.sign(m - y) * np.sqrt(abs(deviance)), np.nan)

    def deviation(self, predicted: Array, spread: Array) -> Array:
        return np.sqrt(abs(predicted * (1 - predicted / spread))) + 1e-150

    def log_tails(self, predicted: Array, limit: Array, spread: Array) -> tuple[Array, Array]:
        p, n = abs(predicted) / spread, np.broadcast_to(spread, predicted.shape).astype(int)
        return np.log(bdtr(np.minimum(limit, n), n, p)), np.log(bdtrc(np.minimum(limit, n), n, p))

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        n = np.broadcast_to(spread, predicted.shape).astype(int)
        return random.binomial(n, np.minimum(abs(predicted) / n, 1)).astype(float)


LIKELIHOODS = {
    each.name: each
    for each in (LeastSquares(), Gaussian(), LogNormal(), Poisson(), NegativeBinomial(), Binomial())
}


def choose_likelihood(name: str, has_sd: bool) -> Likelihood:
    """Least squares with standard deviations given is weighted by them, which is gaussian."""
    name = {"lognormal": LogNormal.name}.get(name, name)
    found = LIKELIHOODS.get(Gaussian.name if has_sd and name == LeastSquares.name else name)
    if found is None or (has_sd and not found.takes_sd):
        weighted = listing(each.name for each in LIKELIHOODS.values() if each.takes_sd)
        raise InputError(
            f"the likelihood is one of {listing(LIKELIHOODS)}, and only {weighted} take sd, low "
            f"and high; not {name!r}"
        )
    return found
