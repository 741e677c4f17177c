"""The likelihood of all the series of a fit together, with any priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tbframe.calibration.censoring import Censored
from tbframe.calibration.likelihoods import LIKELIHOODS, Likelihood, Noise
from tbframe.calibration.observations import Series, joined
from tbframe.calibration.priors import Priors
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
    """Its rows are the `count` observations, and then the quantities that have priors.

    `noise` has the present value of each of the `terms`.
    """

    def __init__(self, series: Sequence[Series], priors: Priors | None = None) -> None:
        owner = np.repeat(np.arange(len(series)), [len(each.observed) for each in series])
        self.count, extra = len(owner), np.zeros(len(priors.names) if priors else 0)
        self.observed = np.append(joined(series, "observed"), extra)
        given = np.append(np.fmin(joined(series, "sd"), joined(series, "trials")), extra)
        self._given = np.where(np.isnan(given), np.inf, given)
        likelihoods = [LIKELIHOODS[each.likelihood] for each in series]
        self._sources = {
            used: np.flatnonzero(np.array([each is used for each in likelihoods])[owner])
            for used in likelihoods
        }
        low, high = joined(series, "censored_low"), joined(series, "censored_high")
        self.censored = ~np.isnan(low)
        self._parts: dict[Likelihood, NDArray[np.intp]] = {}
        for used, rows in self._sources.items():
            if (exact := rows[~self.censored[rows]]).size:
                self._parts[used] = exact
            if (some := rows[self.censored[rows]]).size:
                self._parts[Censored(used, low[some], high[some])] = some
        if priors:
            self._parts[priors] = self.count + np.arange(len(extra))
        self._spans = [(used, _as_slice(rows)) for used, rows in self._parts.items()]
        groups = [("", used, rows) for used, rows in self._sources.items() if used.shares_noise]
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
            not term.noise.only_scales or len(term.rows) < len(self.observed) or self.censored.any()
            for term in self.terms
        )
        """Whether the best estimates depend on the noise."""
        counts = np.array([each.needs_counts for each in likelihoods])[owner]
        self._least = np.append(1e-6 * counts, extra)
        self.adopt(self.starts()[0])

    def starts(self) -> list[Array]:
        """The noise from which a search begins, and then any other to try."""
        first = np.array([term.noise.start(term.size) for term in self.terms])
        others = [term.noise.other_starts(term.size) for term in self.terms]
        second = np.array([(*some, usual)[0] for some, usual in zip(others, first, strict=True)])
        return [first, second] if any(others) else [first]

    def adopt(self, noise: Array) -> None:
        self.noise: Array = noise
        self._spread = self._spread_of(noise)

    def _spread_of(self, noise: Array) -> Array:
        """For noise over (..., terms). It is infinite for an observation that has none."""
        if not self.terms:
            return self._given
        spread = np.empty((*noise.shape[:-1], len(self._given)))
        spread[:] = self._given
        for index, term in enumerate(self.terms):
            spread[..., term.rows] = noise[..., index, None]
        return spread

    def _each(self, method: str, *arrays: Array) -> Array:
        """Each likelihood's method, applied to its own rows of these arrays."""
        if len(self._parts) == 1:
            return getattr(next(iter(self._parts)), method)(*arrays)
        found = np.empty_like(arrays[0])
        for likelihood, rows in self._spans:
            found[..., rows] = getattr(likelihood, method)(*[array[..., rows] for array in arrays])
        return found

    def residuals(self, predicted: Array) -> Array:
        return self._each("residuals", predicted, self.observed, self._spread)

    def residual_slopes(self, predicted: Array) -> Array:
        return self._each("residual_slopes", predicted, self.observed, self._spread)

    def score(self, predicted: Array) -> Array:
        return self._each("score", predicted, self.observed, self._spread)

    def weights(self, predicted: Array) -> Array:
        """The root of each row's information. A count that is only the solver's noise has none."""
        return 1 / np.maximum(self._each("deviation", predicted, self._spread), self._least)

    def worth(self, predicted: Array) -> Array:
        """What each observation tells of the noise, from 0 to 1. A count near 0 tells nothing."""
        sizes = abs(predicted[: self.count]) + 1e-9
        return np.where(self._least[: self.count] > 0, sizes / (sizes + 5), 1)

    def pointwise(self, predicted: Array, noise: Array) -> Array:
        """The log-density of each row, for predictions over (..., rows)."""
        return self._each("log_density", predicted, self.observed, self._spread_of(noise))

    def log(self, predicted: Array, noise: Array) -> Array:
        return np.ascontiguousarray(self.pointwise(predicted, noise)).sum(axis=-1)

    def best_noise(self, predicted: Array) -> Array:
        found: Array = self.noise.copy()
        for index, term in enumerate(self.terms):

            def misfit(value: float, index: int = index) -> float:
                found[index] = value
                return -float(self.log(predicted, found))

            found[index] = (
                term.noise.search(misfit, term.size)
                if self.censored[term.rows].any()
                else term.noise.best(
                    term.likelihood, predicted[term.rows], self.observed[term.rows], term.size
                )
            )
        return found

    def draw(self, predicted: Array, noise: Array, random: np.random.Generator) -> Array:
        """Data as they might be observed. Likelihoods that draw in the same way draw together."""
        found = np.empty([*predicted.shape[:-1], self.count])
        arrays: list[Array] = [
            predicted,
            self._spread_of(noise),
            np.asarray(random.normal(size=found.shape)),
        ]
        for draw in dict.fromkeys(likelihood.draw for likelihood in self._sources):
            rows = np.sort(np.hstack([r for each, r in self._sources.items() if each.draw is draw]))
            means, spreads, normal = (array[..., rows] for array in arrays)
            found[..., rows] = draw(means, spreads, normal, random)
        return found


def _as_slice(rows: NDArray[np.intp]) -> NDArray[np.intp] | slice:
    """Which is quicker, where they follow one another."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
