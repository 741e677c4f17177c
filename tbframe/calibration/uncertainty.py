"""How far the data determine each estimate: curvature at the optimum, and profile likelihood."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtrit

from tbframe.calibration.optimizer import LikelihoodOptimizer, Optimum
from tbframe.typing import Array

LEVEL = 0.95
PROFILE_POINTS = 24
"""The most on each side of an estimate."""


class FisherInformation:
    """From Fisher's information. In a direction that the data do not see, errors are infinite."""

    def __init__(self, optimizer: LikelihoodOptimizer, best: Optimum) -> None:
        likelihood, count = optimizer.likelihood, len(best.theta)
        likelihood.adopt(best.noise)
        self.slopes = np.nan_to_num(optimizer.predictor.slopes(best.theta), posinf=0, neginf=0)
        weighted = self.slopes * likelihood.weights(best.predicted)[:, None]
        sizes = np.linalg.norm(weighted, axis=0)
        sizes[sizes == 0] = 1
        padded = np.vstack([weighted / sizes, np.zeros((count, count))])
        _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
        seen = strengths > (1e-6 if optimizer.predictor.exact else 1e-4)
        rows, spare = len(weighted), len(weighted) - int(seen.sum())
        # Noise that is estimated from few points is too small and is itself uncertain.
        inflation, self.quantile = 1.0, float(ndtri((1 + LEVEL) / 2))
        self.cutoff = self.quantile**2
        if likelihood.terms and spare > 0:
            inflation, self.quantile = rows / spare, float(stdtrit(spare, (1 + LEVEL) / 2))
            self.cutoff = rows * np.log1p(self.quantile**2 / spare)
        elif likelihood.terms:
            seen[:], self.cutoff = False, np.inf
        self._root = np.sqrt(inflation) * directions[seen] / strengths[seen, None] / sizes
        self.covariance = self._root.T @ self._root
        finite = np.sqrt(np.diagonal(self.covariance))
        blind = np.linalg.norm(directions[~seen], axis=0) > 1e-3
        self.errors = np.where(blind, np.inf, finite)
        self.correlation = self.covariance / np.outer(self.errors, self.errors)
        self.correlation[blind] = self.correlation[:, blind] = np.nan

    def band(self) -> Array:
        """The half-width of the interval for each fitted value."""
        if np.isinf(self.cutoff):
            return np.full(len(self.slopes), np.nan)
        return self.quantile * np.linalg.norm(self.slopes @ self._root.T, axis=1)


def profile(
    optimizer: LikelihoodOptimizer,
    best: Optimum,
    index: int,
    side: int,
    information: FisherInformation,
) -> tuple[float, list[Optimum]]:
    """One end of an estimate's interval, and the fits made on the way to it.

    The end is the bound if the data allow that, and NaN if it could not be found.
    """
    free = np.delete(np.arange(len(best.theta)), index)
    centre, bound = best.theta[index], (optimizer.low if side < 0 else optimizer.high)[index]
    room, goal = abs(bound - centre), np.sqrt(information.cutoff)
    size = min(room, abs(centre) or 1.0)
    distance = min(0.5 * information.quantile * information.errors[index], size / 2)
    inner, outer, start, fits = (0.0, 0.0), None, best, list[Optimum]()
    if room == 0 or np.isinf(goal):
        return bound, fits
    for _ in range(PROFILE_POINTS):
        theta = start.theta.copy()
        theta[index] = bound if distance >= room else centre + side * distance
        fits.append(fit := optimizer.run(theta, start.noise, free))
        if fit.deviance < best.deviance - 0.01:
            break
        height = np.sqrt(max(fit.deviance - best.deviance, 0))
        if abs(height - goal) < 2e-3 or (height < goal and distance >= room):
            return float(theta[index]), fits
        if height < goal:
            inner, start = (distance, height), fit
        else:
            outer = distance, height
        if outer is None:
            if distance > 1e6 * size and np.isinf(room):
                return bound, fits
            distance = min(
                distance * min(max(goal / max(height, 1e-9), 1 + (len(fits) - 1) ** 2 / 20), 4),
                room,
            )
        elif outer[0] - inner[0] < 1e-4 * outer[0]:
            return float(centre + side * outer[0]), fits
        else:
            share = (goal - inner[1]) / (outer[1] - inner[1])
            distance = inner[0] + (outer[0] - inner[0]) * float(np.clip(share or 0.5, 0.15, 0.9))
    return np.nan, fits
