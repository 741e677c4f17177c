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
        slopes = optimizer.predictor.slopes(best.theta)
        self.steep = ~np.isfinite(slopes).all(axis=0)
        """For each estimate, whether a prediction has no finite derivative."""
        self.slopes = np.where(self.steep, 0, slopes)
        weighted = self.slopes * likelihood.weights(best.predicted)[:, None]
        sizes = np.linalg.norm(weighted, axis=0)
        sizes[sizes == 0] = 1
        padded = np.vstack([weighted / sizes, np.zeros((count, count))])
        shares, strengths, directions = np.linalg.svd(padded, full_matrices=False)
        seen = strengths > (1e-6 if optimizer.predictor.exact else 1e-4)
        # Priors pay for a part of each estimate, and the data for the rest.
        worth = likelihood.worth(best.predicted)
        rows = worth.sum() ** 2 / (worth @ worth)  # Kish's effective number.
        leverage = np.square(shares[: likelihood.count, seen]).sum(axis=1)
        spare = round(rows * (1 - float(worth @ leverage / worth.sum())), 6)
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
        self.errors = np.where(self.steep, np.nan, np.where(blind, np.inf, finite))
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
    centred_on: Optimum | None = None,
) -> tuple[float, list[Optimum]]:
    """One end of an estimate's interval, and the fits made on the way to it.

    The end is the bound if the data allow that, and NaN if it could not be found. The search goes
    out from the best fit, or from another that is within its cutoff.
    """
    free = np.delete(np.arange(len(best.theta)), index)
    start = centred_on or best
    centre, bound = start.theta[index], (optimizer.low if side < 0 else optimizer.high)[index]
    room, goal = abs(bound - centre), np.sqrt(information.cutoff)
    size = min(room, abs(centre) or 1.0)
    distance = float(np.fmin(0.5 * information.quantile * information.errors[index], size / 2))
    inner, outer = (0.0, np.sqrt(max(start.deviance - best.deviance, 0))), None
    fits = list[Optimum]()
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


def other_optima(
    optimizer: LikelihoodOptimizer,
    fits: list[Optimum],
    best: Optimum,
    information: FisherInformation,
) -> list[tuple[Optimum, FisherInformation]]:
    """The distinct optima among these fits that the data do not reject, but for the best.

    Two are distinct if an estimate differs by over half its standard error, and no level ridge
    joins them.
    """
    found = [(best, information)]
    near = (f for f in fits if f.converged and f.deviance < best.deviance + information.cutoff)
    for fit in (
        sorted(near, key=lambda each: each.deviance) if np.isfinite(information.cutoff) else ()
    ):
        if all(_are_apart(optimizer, fit, other, own) for other, own in found):
            found.append((fit, FisherInformation(optimizer, fit)))
    return found[1:]


def _are_apart(
    optimizer: LikelihoodOptimizer, one: Optimum, other: Optimum, information: FisherInformation
) -> bool:
    gap = abs(one.theta - other.theta)
    distance = np.where(gap > 1e-3 * abs(other.theta), gap / information.errors, 0)
    if not (distance > 0.5).any():
        return False
    # A curved ridge joins its points with no rise, so the others are fitted again at the middle.
    index, middle = int(np.nanargmax(distance)), (one.theta + other.theta) / 2
    between = optimizer.run(middle, one.noise, np.delete(np.arange(len(gap)), index))
    return between.deviance > max(one.deviance, other.deviance) + 0.01 or (
        between.deviance < one.deviance - 0.01 and bool((distance > 2).any())
    )
