"""The likelihoods: a class for each, which holds all that differs between them.

In each method `predicted` is over (..., observations). `spread` is each observation's standard
deviation or dispersion: the one given with the data, or else the noise that the fit estimates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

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
        from scipy.optimize import minimize_scalar

        def misfit(log: float) -> float:
            spread = np.full(len(observed), np.exp(log))
            return -float(likelihood.log_density(predicted, observed, spread).sum())

        return np.exp(minimize_scalar(misfit, bounds=np.log(self.bounds(size)), method="bounded").x)


class StandardDeviation(Noise):
    name, only_scales = "sd", True

    def start(self, size: float) -> float:
        return size

    def bounds(self, size: float) -> tuple[float, float]:
        return 1e-8 * size, 1e3 * size

    def best(self, likelihood: Likelihood, predicted: Array, observed: Array, size: float) -> float:
        # No smaller than the solver's own error.
        return max(np.sqrt(np.mean((predicted - observed) ** 2)), 1e-7 * size)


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
    needs_counts = False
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
        return np.where(abs(residuals) > 1e-4, pearson / residuals, 1) / deviation

    @staticmethod
    @abstractmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        """Data as they might be observed. `normal` has a standard normal variate for each."""


class Gaussian(Likelihood):
    name, noise, takes_sd = "gaussian", StandardDeviation(), True

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return -0.5 * ((predicted - observed) / spread) ** 2 - np.log(spread * np.sqrt(2 * np.pi))

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return (predicted - observed) / spread

    def deviation(self, predicted: Array, spread: Array) -> Array:
        return spread

    def residual_slopes(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return 1 / spread

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        return predicted + spread * normal


class LeastSquares(Gaussian):
    name, shares_noise, takes_sd = "least-squares", True, False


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


class NegativeBinomial(Counts):
    name, noise = "negative-binomial", Dispersion()

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        m, y, k = predicted, observed, spread
        mixed = gammaln(y + k) - gammaln(k) - y * np.log(m + k) - k * np.log1p(m / k)
        return xlogy(y, m) - gammaln(y + 1) + mixed

    def _deviance_term(self, m: Array, y: Array, k: Array) -> Array:
        return (y + k) * np.log1p((y - m) / (m + k))


LIKELIHOODS = {
    each.name: each for each in (LeastSquares(), Gaussian(), Poisson(), NegativeBinomial())
}


def choose_likelihood(name: str, has_sd: bool) -> Likelihood:
    """Least squares with standard deviations given is weighted by them, which is gaussian."""
    found = LIKELIHOODS.get(Gaussian.name if has_sd and name == LeastSquares.name else name)
    if found is None or (has_sd and not found.takes_sd):
        weighted = listing(each.name for each in LIKELIHOODS.values() if each.takes_sd)
        raise InputError(
            f"the likelihood is one of {listing(LIKELIHOODS)}, and only {weighted} takes sd, low "
            f"and high; not {name!r}"
        )
    return found
