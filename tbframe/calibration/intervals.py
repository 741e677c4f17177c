"""The best of a fit's searches, the others that do about as well, and intervals over them all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tbframe.calibration.optimizer import LikelihoodOptimizer, Optimum, best_of
from tbframe.calibration.uncertainty import FisherInformation, other_optima, profile
from tbframe.typing import Array


class Intervals:
    """With `traced`, which is told of each profile, they come from profiles and not from errors.

    `traces` has the fits along each estimate's profile. One that beats the best takes its place.
    """

    def __init__(
        self,
        optimizer: LikelihoodOptimizer,
        fits: list[Optimum],
        traced: Callable[[Any], Any] | None,
    ) -> None:
        self._optimizer, self.best, fits = optimizer, best_of(fits), list(fits)
        for attempt in range(5):
            best = self.best
            self.information = FisherInformation(optimizer, best)
            self.others = other_optima(optimizer, fits, best, self.information)
            self.traces: list[list[Optimum]] = [[] for _ in best.theta]
            self._ends = self._from_profiles(traced) if traced else self._from_errors()
            passed = (fit for some in self.traces for fit in some)
            lowest = min(passed, key=lambda fit: fit.deviance, default=best)
            if lowest.deviance >= best.deviance - 0.01 or attempt == 4:
                best.converged &= lowest.deviance >= best.deviance - 0.01
                break
            self.best = optimizer.run(lowest.theta, lowest.noise)
            fits.append(best)

    def _from_errors(self) -> Array:
        optima = [(self.best, self.information), *self.others]
        reaches = [(fit.theta, own.quantile * own.errors) for fit, own in optima]
        lower = np.min([theta - reach for theta, reach in reaches], axis=0)
        upper = np.max([theta + reach for theta, reach in reaches], axis=0)
        return np.array(
            [np.maximum(lower, self._optimizer.low), np.minimum(upper, self._optimizer.high)]
        )

    def _from_profiles(self, traced: Callable[[Any], Any]) -> Array:
        ends = np.empty((2, len(self.best.theta)))
        for index, trace in enumerate(self.traces):
            for row, side in enumerate((-1, 1)):
                where = self._optimizer, self.best, index, side, self.information
                end, fits = traced(profile(*where))
                for other, _ in self.others:
                    if side * (other.theta[index] - end) > 0:
                        end, further = profile(*where, other)
                        fits += [other, *further, *profile(*where[:3], -side, where[4], other)[1]]
                ends[row, index] = end
                trace += fits
        return ends

    def columns(self) -> dict[str, Array]:
        """Over the estimates."""
        theta, information, (lower, upper) = self.best.theta, self.information, self._ends
        low, high = self._optimizer.low, self._optimizer.high
        reach = information.quantile * information.errors
        tied = (abs(information.correlation - np.eye(len(theta))) > 0.95).any(axis=1)
        wide = (lower == low) | (upper == high) | (upper > 10 * lower)
        vague = (reach > abs(theta)) & (tied | (reach > high - low)) & wide
        return {
            "estimate": theta,
            "standard_error": information.errors,
            "lower": lower,
            "upper": upper,
            "bound_low": low,
            "bound_high": high,
            "on_bound": np.minimum(theta - low, high - theta) <= 1e-7 * abs(theta),
            "undetermined": np.isinf(reach) | vague | ((lower == low) & (upper == high)),
        }
