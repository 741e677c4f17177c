"""Observations that are known only to lie in a range, such as <5."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from tbframe.calibration.likelihoods import Likelihood
from tbframe.typing import Array


class Differenced(Likelihood):
    """A log-density in closed form, whose slopes come from differences. It ignores `observed`."""

    @abstractmethod
    def step(self, predicted: Array, spread: Array) -> Array:
        """A change that is small beside the density's width."""

    def _around(self, predicted: Array, spread: Array) -> tuple[Array, Array]:
        """The slope and the curvature. At an edge of the density, the slope is from one side."""
        step = self.step(predicted, spread)
        below, at, above = self.log_density(predicted + [[-1], [0], [1]] * step, predicted, spread)
        inside = np.isfinite(below + above)
        edge = np.where(np.isfinite(above), above - at, at - below)
        slope = np.where(inside, (above - below) / 2, edge) / step
        return slope, np.where(inside, 2 * at - above - below, 0) / step**2

    def score(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return self._around(predicted, spread)[0]

    def deviation(self, predicted: Array, spread: Array) -> Array:
        return np.maximum(self._around(predicted, spread)[1], 0) ** -0.5

    def residual_slopes(self, predicted: Array, observed: Array, spread: Array) -> Array:
        slope, curvature = self._around(predicted, spread)
        residuals = self.residuals(predicted, observed, spread)
        return np.where(abs(residuals) > 1e-3, -slope / residuals, self._at_zero(curvature))

    def _at_zero(self, curvature: Array) -> Array:
        """The slope of a residual that is 0."""
        return np.zeros_like(curvature)

    @staticmethod
    def draw(predicted: Array, spread: Array, normal: Array, random: np.random.Generator) -> Array:
        raise TypeError("data are drawn before they are censored")


class Censored(Differenced):
    """The probability, under a likelihood, of a value from `low` to `high`."""

    def __init__(self, likelihood: Likelihood, low: Array, high: Array) -> None:
        self.name, self._base, self._low, self._high = likelihood.name, likelihood, low, high

    def step(self, predicted: Array, spread: Array) -> Array:
        width = self._base.deviation(predicted, spread)
        return 1e-3 * (np.minimum(width, abs(predicted)) + 1e-100 if self._base.relative else width)

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        base, low, high = self._base, self._low, self._high
        from_start = low <= 0 if base.relative else np.isinf(low)
        start = np.where(from_start, 1, low) - base.needs_counts
        before, onward = base.log_tails(predicted, start, spread)
        within, beyond = base.log_tails(predicted, np.where(np.isinf(high), 1, high), spread)
        before, onward = np.where(from_start, -np.inf, before), np.where(from_start, 0, onward)
        within, beyond = (
            np.where(np.isinf(high), 0, within),
            np.where(np.isinf(high), -np.inf, beyond),
        )
        # The difference of the two smaller tails loses no digits.
        larger, smaller = np.where(within < onward, (within, before), (onward, beyond))
        found = larger + np.log1p(-np.exp(smaller - larger))
        if not base.needs_counts:
            return found
        # Where a tail underflows, the nearest count has nearly all of it.
        nearest = np.clip(np.round(predicted), np.maximum(low, 0), high)
        return np.where(found > -700, found, base.log_density(predicted, nearest, spread))

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return np.sqrt(abs(2 * self.log_density(predicted, observed, spread)))
