"""The log-posterior of a saved fit, on a scale with no bounds, and its gradient."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, log_expit, logit

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.joint import JointLikelihood
from tbframe.calibration.observations import ROWS, Series
from tbframe.calibration.priors import Priors, overridden, predictor_of
from tbframe.errors import InputError
from tbframe.model.calendar import Calendar
from tbframe.results.provenance import TABLES, given_values, recorded, stated_model
from tbframe.typing import Array

_STEP = 1e-4
_AROUND = np.exp([[0.0], [-_STEP], [_STEP]])


def saved_series(result: xr.Dataset) -> list[Series]:
    """The data of a fit or a posterior."""
    owner, keys = result["series"].values, [key for key in ROWS if key in result]
    return [
        Series(**words, **{key: result[key].values[owner == index] for key in keys})
        for index, words in enumerate(recorded(result, "settings")["series"])
    ]


class LogPosterior:
    """Of the estimates and the log noise, each as the logit `z` of its place within its bounds."""

    def __init__(self, fit: xr.Dataset, priors: Mapping[str, Any] | None, threads: int) -> None:
        settings, labels = recorded(fit, "settings"), fit["parameter"].values.tolist()
        model, self.series, self._rtol = stated_model(fit), saved_series(fit), settings["rtol"]
        values = {key: given_values(fit, key) for key in TABLES}
        bounds = settings.get("bounds") or np.transpose([fit["bound_low"], fit["bound_high"]])
        self.estimates = estimates = Estimates(
            model, dict(zip(labels, bounds, strict=True)), values
        )
        calendar = Calendar(model.time, None, settings["origin"] if settings["calendar"] else None)
        given = overridden(settings.get("priors", {}), priors)
        self.priors = Priors(given, estimates, calendar) if given else None
        if not np.isfinite(estimates.high - estimates.low).all():
            raise InputError("sampling needs finite bounds on every estimate; fit again with them")
        self._dt, self._precision = 0.0, np.empty(0)
        self._make_own()
        terms, self.count = self.likelihood.terms, len(labels)
        limits = np.log(np.reshape([term.noise.bounds(term.size) for term in terms], (-1, 2)))
        self.low, self.high = (
            np.append(estimates.low, limits[:, 0]),
            np.append(estimates.high, limits[:, 1]),
        )
        self._span = self.high - self.low
        self._owners = np.zeros((len(terms), self.likelihood.count))
        for row, term in zip(self._owners, terms, strict=True):
            row[term.rows] = 1
        self.threads = threads if len(self.predictor.system.rhs) > 64 else 1
        optima: Any = fit["optima"].values[1:] if "optima" in fit else []
        noise = np.log(fit["noise"].values) if "noise" in fit else []
        shares = (
            np.array([np.append(theta, noise) for theta in (estimates.start, *optima)]) - self.low
        ) / self._span
        self.optima = logit(np.where(shares <= 0, 0.01, np.where(shares >= 1 - 1e-6, 0.99, shares)))

    def _make_own(self) -> None:
        self.predictor = predictor_of(self.estimates, self.series, self._rtol, self.priors)
        self.likelihood = JointLikelihood(self.series, self.priors)
        self._adjoint = self.predictor.adjoint(self._dt) if self._dt else None
        self.runs = self.failed = 0

    def for_a_thread(self) -> LogPosterior:
        """A copy with its own arrays and counts."""
        other = copy.copy(self)
        other._make_own()
        return other

    def split(self, z: Array) -> tuple[Array, Array]:
        """The estimates and the noise."""
        values = np.minimum(self.low + self._span * expit(z), self.high)
        return values[..., : self.count], np.exp(values[..., self.count :])

    def __call__(self, z: Array) -> Array:
        """For points over (points, unknowns)."""
        theta, noise = self.split(z)
        predicted = self.predictor.batch(theta, self.threads)
        self.runs += len(z)
        self.failed += int(np.isnan(predicted).any(axis=1).sum())
        total = self.likelihood.log(predicted, noise) + (log_expit(z) + log_expit(-z)).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        likelihood, share, (theta, noise) = self.likelihood, expit(z), self.split(z)
        likelihood.adopt(noise)
        predicted, gradient = self._scored(theta)
        if len(noise):  # Each noise has its own rows, so one difference serves for all.
            logs, below, above = likelihood.pointwise(np.tile(predicted, (3, 1)), noise * _AROUND)
            rises = self._owners @ (above - below)[: likelihood.count]
            gradient = np.append(gradient, rises / (2 * _STEP))
        else:
            logs = likelihood.pointwise(predicted, noise)
        stretch = share * expit(-z)
        total = logs.sum() + np.log(stretch).sum()
        gradient = gradient * self._span * stretch + (1 - 2 * share)
        self.runs += 1
        if np.isfinite(total + gradient.sum()):
            return float(total), gradient
        self.failed += bool(np.isnan(predicted).any())
        return -np.inf, np.zeros_like(z)

    def _scored(self, theta: Array) -> tuple[Array, Array]:
        """The predictions, and the gradient for the estimates."""
        if self._adjoint:
            predicted = self.predictor(theta)
            rough, gradient = self._adjoint(theta, self.likelihood.score(predicted))
            if self._misfit(rough, predicted) < 1:
                return predicted, gradient
        predicted, slopes = self.predictor.with_slopes(theta)
        return predicted, self.likelihood.score(predicted) @ slopes

    def _misfit(self, rough: Array, predicted: Array) -> float:
        """The squared length of their difference, in standard deviations of the data."""
        return float(np.square(rough - predicted[: len(rough)]) @ self._precision[: len(rough)])

    def prefer_the_adjoint(self, z: Array) -> None:
        """Use it if some step of RK4 is both accurate near this point and cheaper.

        NUTS stays exact with a slightly rough gradient, as it accepts by the density itself.
        """
        if self.count < 4 or not self.predictor.quick_slopes or not self.predictor.span:
            return
        theta, noise = self.split(z)
        self.likelihood.adopt(noise)
        predicted, slopes = self.predictor.with_slopes(theta)
        weights = np.nan_to_num(self.likelihood.weights(predicted), posinf=0)
        self._precision, probe = weights**2, weights * np.cos(np.arange(len(weights)))
        sizes = np.linalg.norm(slopes * weights[:, None], axis=0)
        for steps in 2 ** np.arange(4, np.log2(100 * self.count)):
            rough, gradient = self.predictor.adjoint(dt := self.predictor.span / steps)(
                theta, probe
            )
            if (
                self._misfit(rough, predicted) < 1e-4
                and (abs(gradient - probe @ slopes) <= 1e-3 * sizes).all()
            ):
                self._dt = dt
                return self._make_own()

    def curvature(self, z: Array) -> Array:
        """Fisher's information for the estimates, with a rough one for the noise and the bounds."""
        likelihood, (theta, noise) = self.likelihood, self.split(z)
        predicted, slopes = self.predictor.with_slopes(theta)
        likelihood.adopt(noise)
        weighted = np.nan_to_num(
            slopes * likelihood.weights(predicted)[:, None], posinf=0, neginf=0
        )
        around = likelihood.pointwise(np.tile(predicted, (3, 1)), noise * _AROUND**100)
        bends = self._owners @ ([2, -1, -1] @ around[:, : likelihood.count]) / (100 * _STEP) ** 2
        found = np.diag(np.append(np.zeros(self.count), np.maximum(np.nan_to_num(bends), 0)))
        found[: self.count, : self.count] = weighted.T @ weighted
        stretch = self._span * expit(z) * expit(-z)
        return found * np.outer(stretch, stretch) + 0.5 * np.eye(len(z))

    def mode_near(self, z: Array) -> Array:
        """By damped Gauss-Newton steps. It need only be close."""
        height, gradient = self.with_gradient(z)
        for _ in range(60):
            step = np.linalg.solve(self.curvature(z), gradient)
            step /= max(1, abs(step).max() / 2)
            trials = ((z + step / 4**n, *self.with_gradient(z + step / 4**n)) for n in range(8))
            better = next((trial for trial in trials if trial[1] > height + 1e-3), None)
            if better is None:
                break
            z, height, gradient = better
        return z

    def starts(self, centres: Array, offsets: Array) -> Array:
        """Each at its offset from its centre, drawn in until it is possible and not absurd."""
        least = self(centres) - 50 - 10 * centres.shape[1]
        for _ in range(20):
            if (possible := self(centres + offsets) > least).all():
                return centres + offsets
            offsets = np.where(possible[:, None], offsets, -0.5 * offsets)
        raise InputError(
            "the priors give no weight to the fit's estimates; narrow its bounds to them"
        )
