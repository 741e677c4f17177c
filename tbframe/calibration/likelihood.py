"""Each likelihood as residuals whose squares sum to the deviance, so that one optimiser serves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from tbframe.calibration.observations import Series, joined
from tbframe.typing import Array

DISPERSIONS = (1e-3, 1e7)


class Likelihood:
    """`noise` has what the data must also tell: a standard deviation, or a dispersion, for a group.

    All least-squares series share one standard deviation. A count has the variance m + m^2/k.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self.observed, self.sd = joined(series, "observed"), joined(series, "sd")
        kinds = np.repeat([s.likelihood for s in series], [len(s.observed) for s in series])
        owner = np.repeat(np.arange(len(series)), [len(s.observed) for s in series])
        self.counts = np.flatnonzero((kinds == "poisson") | (kinds == "negative-binomial"))
        self.groups: list[tuple[str, Any]] = []
        if (plain := kinds == "least-squares").any():
            self.groups.append(("sd", np.flatnonzero(plain)))
        for index, each in enumerate(series):
            if each.likelihood == "negative-binomial":
                self.groups.append((f"dispersion of {each.column}", np.flatnonzero(owner == index)))
            elif each.likelihood == "gaussian" and np.isnan(each.sd).all():
                self.groups.append((f"sd of {each.column}", np.flatnonzero(owner == index)))
        self.sizes = np.array([abs(self.observed[rows]).mean() or 1.0 for _, rows in self.groups])
        self.dispersed = np.array([name.startswith("disp") for name, _ in self.groups], bool)
        self.coupled = bool(self.groups) and (
            self.dispersed[0] or len(self.groups[0][1]) < len(kinds)
        )
        """Whether the best estimates depend on the noise."""
        self.adopt(np.where(self.dispersed, 10, self.sizes))

    def _spread(self, noise: Array) -> Array:
        """Each observation's standard deviation or dispersion, for noise over (..., groups)."""
        spread = np.tile(np.where(np.isnan(self.sd), np.inf, self.sd), (*noise.shape[:-1], 1))
        for index, (_, rows) in enumerate(self.groups):
            spread[..., rows] = noise[..., index, None]
        return spread

    def adopt(self, noise: Array) -> None:
        self.noise, self.spread = noise, self._spread(noise)
        self._inverse = 1 / self.spread

    def residuals(self, predicted: Array) -> Array:
        found = (predicted - self.observed) / self.spread
        if self.counts.size:
            y, m, k = (
                self.observed[self.counts],
                predicted[..., self.counts],
                self.spread[self.counts],
            )
            pull = np.where(np.isinf(k), y - m, (y + k) * np.log1p((y - m) / (m + k)))
            deviance = 2 * (np.where(y > 0, xlog1py(y, (y - m) / m), 0) - pull)
            # Rounding may leave a deviance, or a count of nothing, just under zero.
            found[..., self.counts] = np.sign(m - y) * np.sqrt(abs(deviance))
        return found

    def deviation(self, predicted: Array) -> Array:
        """The standard deviation of each observation about its prediction."""
        found, m = self.spread.copy(), abs(predicted[self.counts])
        found[self.counts] = np.sqrt(m + m * m / self.spread[self.counts]) + 1e-150
        return found

    def weights(self, predicted: Array) -> Array:
        """The derivative of each residual with respect to its prediction."""
        if not self.counts.size:
            return self._inverse
        deviation, residuals = self.deviation(predicted), self.residuals(predicted)
        pearson = (predicted - self.observed) / deviation
        return np.where(abs(residuals) > 1e-4, pearson / residuals, 1) / deviation

    def log(self, predicted: Array, noise: Array, rows: Any = slice(None)) -> Any:
        """The log-likelihood of predictions over (..., observations)."""
        spread = self._spread(noise)
        terms = -0.5 * ((predicted - self.observed) / spread) ** 2 - np.log(
            spread * np.sqrt(2 * np.pi)
        )
        if self.counts.size:
            y, m, k = (
                self.observed[self.counts],
                predicted[..., self.counts],
                spread[..., self.counts],
            )
            mixed = gammaln(y + k) - gammaln(k) - y * np.log(m + k) - k * np.log1p(m / k)
            terms[..., self.counts] = (
                xlogy(y, m) - gammaln(y + 1) + np.where(np.isinf(k), -m, mixed)
            )
        return terms[..., rows].sum(axis=-1)

    def best_noise(self, predicted: Array) -> Array:
        from scipy.optimize import minimize_scalar

        noise = self.noise.copy()
        for index, (_, rows) in enumerate(self.groups):
            if self.dispersed[index]:

                def misfit(log: float, index: int = index, rows: Any = rows) -> float:
                    noise[index] = np.exp(log)
                    return -float(self.log(predicted, noise, rows))

                misfit(minimize_scalar(misfit, bounds=np.log(DISPERSIONS), method="bounded").x)
            else:  # No smaller than the solver's own error.
                error = np.sqrt(np.mean((predicted[rows] - self.observed[rows]) ** 2))
                noise[index] = max(error, 1e-7 * self.sizes[index])
        return noise

    def draw(self, predicted: Array, noise: Array, random: np.random.Generator) -> Array:
        """Data as they might be observed."""
        spread = self._spread(noise)
        found = predicted + spread * random.normal(size=predicted.shape)
        m, k = abs(predicted[..., self.counts]), np.minimum(spread[..., self.counts], 1e15)
        found[..., self.counts] = random.poisson(np.minimum(random.gamma(k, m / k), 1e18))
        return found
