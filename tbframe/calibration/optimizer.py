"""The search for the best estimates, from one start or from many."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares, leastsq

from tbframe.calibration.joint import JointLikelihood
from tbframe.calibration.predictor import Predictor
from tbframe.typing import Array

_FAILED = 1e60
"""Each residual of a run that fails, which makes an optimiser back away."""


_BURST = 20


def _with(theta: Array, places: Any, values: Any) -> Array:
    changed = theta.copy()
    changed[places] = values
    return changed


@dataclass
class Optimum:
    theta: Array
    noise: Array
    predicted: Array
    deviance: float
    """Minus twice the log-likelihood."""
    converged: bool


def best_of(fits: list[Optimum]) -> Optimum:
    return min(fits, key=lambda each: each.deviance - 1e-4 * each.converged)


class LikelihoodOptimizer:
    def __init__(
        self, predictor: Predictor, likelihood: JointLikelihood, max_iterations: int
    ) -> None:
        self.predictor, self.likelihood, self.budget = predictor, likelihood, max_iterations
        self.low, self.high = predictor.low, predictor.high
        self._last: tuple[bytes, Array] = b"", np.empty(0)

    def predict(self, theta: Array) -> Array:
        if self._last[0] != (key := theta.tobytes()):
            self._last = key, self.predictor(theta)
        return self._last[1]

    def residuals(self, theta: Array) -> Array:
        found = self.likelihood.residuals(self.predict(theta))
        return found if found @ found < _FAILED else np.full(len(found), _FAILED)

    def jacobian(self, theta: Array) -> Array:
        found = (
            self.predictor.slopes(theta)
            * self.likelihood.residual_slopes(self.predict(theta))[:, None]
        )
        self.differentiable = math.isfinite(np.vdot(found, found))
        return found if self.differentiable else np.zeros_like(found)

    def starts(self, first: Array, count: int, seed: int) -> list[Array]:
        """The given start, then the better of many seeded points within the bounds."""
        if count == 1:
            return [first]
        random, size = np.random.default_rng(seed), 16 * count
        reach = 10 * np.maximum(abs(first), 1)
        low = np.where(np.isinf(self.low), first - reach, self.low)
        high = np.where(np.isinf(self.high), first + reach, self.high)
        share = (random.random((size, len(first))).argsort(axis=0) + 0.5) / size
        # A rate between 0 and 5 may well be 0.01, so half are spread over orders of magnitude.
        share[::2] = np.where(low >= 0, 1e4 ** (share[::2] - 1), share[::2])
        points = low + share * (high - low)
        misfit = (self.likelihood.residuals(self.predictor.batch(points)) ** 2).sum(axis=1)
        ranked = np.argsort(misfit)[: max(1, np.isfinite(misfit).sum() // 2)]
        return [
            first,
            *points[ranked[np.unique(np.geomspace(1, len(ranked), count - 1).astype(int) - 1)]],
        ]

    def search(self, theta: Array) -> Optimum:
        """The best fit from one point, with each start of the noise."""
        return best_of([self.run(theta, noise) for noise in self.likelihood.starts()])

    def run(self, theta: Array, noise: Array, free: Any = None) -> Optimum:
        """Fit the `free` estimates and the noise in turn, until neither moves."""
        likelihood = self.likelihood
        free = np.arange(len(theta)) if free is None else free
        likelihood.adopt(noise)
        if self.residuals(theta)[0] == _FAILED:
            return Optimum(theta, noise, self.predict(theta), np.inf, False)
        for _ in range(50):
            theta, converged = self._descend(theta, free) if len(free) else (theta, True)
            before, predicted = likelihood.noise, self.predict(theta)
            likelihood.adopt(likelihood.best_noise(predicted))
            deviance = -2 * float(likelihood.log(predicted, likelihood.noise))
            if not likelihood.coupled or -2 * likelihood.log(predicted, before) < deviance + 1e-6:
                return Optimum(theta, likelihood.noise, predicted, deviance, converged)
        return Optimum(theta, likelihood.noise, predicted, deviance, False)

    def _descend(self, theta: Array, free: Any) -> tuple[Array, bool]:
        """MINPACK, whose steps cost almost nothing, in bursts on the estimates that no bound holds.

        Where that falls short, the reflective trust region takes over.
        """
        spent, moving = 0, free
        boxed = np.isfinite((self.high - self.low)[free]).all()
        while (
            boxed and len(free) <= len(self.likelihood.observed) and spent < min(self.budget, 600)
        ):
            before = np.square(self.residuals(theta)).sum()
            theta, used = self._burst(theta, moving, min(_BURST, self.budget - spent))
            theta, spent = self._snapped(theta, moving, 1e-3), spent + used
            if self._stationary(theta, free, 1e-5):
                return theta, True
            gradient = self.residuals(theta) @ self.jacobian(theta)
            moving = free[np.where(gradient > 0, theta > self.low, theta < self.high)[free]]
            if not (moving.size and np.square(self.residuals(theta)).sum() < before * (1 - 1e-9)):
                break
        if spent >= self.budget:
            return theta, False
        found = least_squares(
            lambda part: self.residuals(_with(theta, free, part)),
            theta[free],
            lambda part: self.jacobian(_with(theta, free, part))[:, free],
            (self.low[free], self.high[free]),
            x_scale="jac",
            ftol=1e-11,
            xtol=1e-11,
            gtol=1e-14,
            max_nfev=self.budget - spent,
        )
        theta = self._snapped(_with(theta, free, found.x), free, 1e-6)
        return theta, found.status > 0 and self._stationary(theta, free, 1e-3)

    def _burst(self, theta: Array, free: Any, evaluations: int) -> tuple[Array, int]:
        """Levenberg-Marquardt in z, where an estimate is low + span*sin(z)^2."""
        low, high = self.low[free], self.high[free]
        span = high - low

        last: tuple[bytes, Array] = b"", theta

        def inside(z: Array) -> Array:
            nonlocal last
            if last[0] != (key := z.tobytes()):
                last = key, _with(theta, free, np.minimum(low + span * np.sin(z) ** 2, high))
            return last[1]

        share = (theta[free] - low) / span
        z, *_, info, _, _ = leastsq(
            lambda z: self.residuals(inside(z)),
            np.arcsin(np.sqrt(np.where(share <= 0, 1e-8, np.minimum(share, 1 - 1e-8)))),
            Dfun=lambda z: self.jacobian(inside(z))[:, free] * (span * np.sin(2 * z)),
            full_output=True,
            ftol=1e-11,
            xtol=1e-9,
            maxfev=evaluations,
            factor=1.0,
            diag=np.ones(len(free)),
        )
        return inside(z), info["nfev"]

    def _snapped(self, theta: Array, free: Any, share: float) -> Array:
        """Neither method reaches a bound, so put there what is next to one and does no worse."""
        reach = share * np.where(np.isinf(self.high - self.low), 1, self.high - self.low)
        near = np.minimum(theta - self.low, self.high - theta) < reach
        for index in free[near[free]]:
            before = np.square(self.residuals(theta)).sum()
            bound = min(self.low[index], self.high[index], key=lambda b: abs(b - theta[index]))
            if np.square(self.residuals(moved := _with(theta, index, bound))).sum() <= before * (
                1 + 1e-8
            ):
                theta = moved
        return theta

    def _stationary(self, theta: Array, free: Any, tolerance: float) -> bool:
        """Whether no estimate can lower the misfit by more than tolerance squared of it."""
        residuals, slopes = self.residuals(theta), self.jacobian(theta)[:, free]
        likelihood = self.likelihood
        # A fit as close as the solver's own error has nothing left but that error.
        floor = 1e-6 * np.linalg.norm(
            likelihood.observed * likelihood.residual_slopes(self.predict(theta))
        )
        gradient, sizes = residuals @ slopes, np.linalg.norm(slopes, axis=0)
        room = np.where(gradient > 0, (theta - self.low)[free], (self.high - theta)[free])
        fall = np.minimum(abs(gradient) * room, (gradient / np.where(sizes > 0, sizes, 1)) ** 2)
        allowed = tolerance**2 * (residuals @ residuals) + floor**2
        return bool(residuals[0] != _FAILED and self.differentiable and not (fall > allowed).any())
