"""The likelihood of all the series of a fit together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tbframe.calibration.likelihoods import LIKELIHOODS, Likelihood, Noise
from tbframe.calibration.observations import Series, joined
from tbframe.typing import Array


@dataclass(frozen=True)
class NoiseTerm:
    """A standard deviation or a dispersion that is estimated, and the observations that have it."""

    label: str
    noise: Noise
    likelihood: Likelihood
    rows: NDArray[np.intp]
    size: float


class JointLikelihood:
    """`noise` has the present value of each of the `terms`."""

    def __init__(self, series: Sequence[Series]) -> None:
        self.observed, self._sd = joined(series, "observed"), joined(series, "sd")
        owner = np.repeat(np.arange(len(series)), [len(each.observed) for each in series])
        likelihoods = [LIKELIHOODS[each.likelihood] for each in series]
        self._parts = {
            used: np.flatnonzero(np.array([each is used for each in likelihoods])[owner])
            for used in likelihoods
        }
        groups = [("", used, rows) for used, rows in self._parts.items() if used.shares_noise]
        groups += [
            (f" of {each.column}", used, np.flatnonzero(owner == index))
            for index, (each, used) in enumerate(zip(series, likelihoods, strict=True))
            if not used.shares_noise and np.isnan(each.sd).all()
        ]
        self.terms = [
            NoiseTerm(noise.name + whose, noise, used, rows, abs(self.observed[rows]).mean() or 1.0)
            for whose, used, rows in groups
            if (noise := used.noise)
        ]
        self.coupled = any(
            not term.noise.only_scales or len(term.rows) < len(owner) for term in self.terms
        )
        """Whether the best estimates depend on the noise."""
        self._counts = np.array([each.needs_counts for each in likelihoods])[owner]
        self.adopt(self.starts()[0])

    def adopt(self, noise: Array) -> None:
        self.noise, self._spread = noise, self._spread_of(noise)

    def _spread_of(self, noise: Array) -> Array:
        """For noise over (..., terms). It is infinite for an observation that has none."""
        spread = np.tile(np.where(np.isnan(self._sd), np.inf, self._sd), (*noise.shape[:-1], 1))
        for index, term in enumerate(self.terms):
            spread[..., term.rows] = noise[..., index, None]
        return spread

    def _by_likelihood(
        self, method: Callable[[Likelihood], Callable[..., Array]], *arrays: Array
    ) -> Array:
        """Each likelihood's method, applied to its own observations in these arrays."""
        if len(self._parts) == 1:
            return method(next(iter(self._parts)))(*arrays)
        found = np.empty_like(arrays[0])
        for likelihood, rows in self._parts.items():
            found[..., rows] = method(likelihood)(*(array[..., rows] for array in arrays))
        return found

    def residuals(self, predicted: Array) -> Array:
        return self._by_likelihood(lambda x: x.residuals, predicted, self.observed, self._spread)

    def residual_slopes(self, predicted: Array) -> Array:
        arrays = predicted, self.observed, self._spread
        return self._by_likelihood(lambda x: x.residual_slopes, *arrays)

    def weights(self, predicted: Array) -> Array:
        """The root of each observation's information. A count that is only noise has none."""
        deviation = self._by_likelihood(lambda x: x.deviation, predicted, self._spread)
        return 1 / np.where(self._counts, np.maximum(deviation, 1e-6), deviation)

    def starts(self) -> list[Array]:
        """The noise from which a search begins, and then any others to try."""
        first = np.array([term.noise.start(term.size) for term in self.terms])
        others = [term.noise.other_starts(term.size) for term in self.terms]
        second = np.array([(*some, usual)[0] for some, usual in zip(others, first, strict=True)])
        return [first, second] if any(others) else [first]

    def log(self, predicted: Array, noise: Array) -> Array:
        """The log-likelihood of predictions over (..., observations)."""
        arrays = predicted, self.observed, self._spread_of(noise)
        terms = self._by_likelihood(lambda x: x.log_density, *arrays)
        return np.ascontiguousarray(terms).sum(axis=-1)

    def best_noise(self, predicted: Array) -> Array:
        return np.array(
            [
                t.noise.best(t.likelihood, predicted[t.rows], self.observed[t.rows], t.size)
                for t in self.terms
            ]
        )

    def draw(self, predicted: Array, noise: Array, random: np.random.Generator) -> Array:
        """Data as they might be observed. Likelihoods that draw in the same way draw together."""
        arrays = predicted, self._spread_of(noise), random.normal(size=predicted.shape)
        found = np.empty(predicted.shape)
        for draw in dict.fromkeys(likelihood.draw for likelihood in self._parts):
            rows = np.sort(np.hstack([r for each, r in self._parts.items() if each.draw is draw]))
            means, spreads, normal = (array[..., rows] for array in arrays)
            found[..., rows] = draw(means, spreads, normal, random)
        return found
