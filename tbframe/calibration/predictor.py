"""What the model predicts for each observation, and its exact derivatives, with little overhead."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.observations import Series, joined
from tbframe.solve.settings import Settings
from tbframe.typing import Array

MAX_STEPS = 100_000


class Predictor:
    """A failed run predicts NaN."""

    def __init__(self, estimates: Estimates, series: Sequence[Series], rtol: float | None) -> None:
        self.low, self.high = estimates.low, estimates.high
        problem, settings = (
            estimates.problem(estimates.start),
            Settings.read(rtol=rtol, max_steps=MAX_STEPS),
        )
        problem = problem.extended(
            [s.expression for s in series if s.kind == "integral"],
            [s.expression for s in series if s.kind != "integral"],
        )
        self.system = problem.system
        integrals, outputs = iter(self.system.added_integrals), iter(self.system.added_outputs)
        rows = np.concatenate(
            [next(integrals if s.kind == "integral" else outputs).start + s.element for s in series]
        )
        # Every observation is read at its end, and then each count at its beginning.
        begin, end = joined(series, "begin"), joined(series, "end")
        self._observations, self._counted = len(end), np.flatnonzero(end != begin)
        self._run = problem.repeated(
            [(name, element) for _, name, element in estimates.places],
            np.append(rows, rows[self._counted]),
            np.append(end, begin[self._counted]),
            settings,
        )
        self.exact = self._run.differentiable
        """Whether derivatives come from the sensitivity equations, and not from differences."""
        self._least = 1e-3 * np.where(estimates.start != 0, abs(estimates.start), 1.0)
        self._slopes: tuple[bytes, Array] = b"", np.empty(0)

    def _observed(self, readings: Array) -> Array:
        if not self._counted.size:
            return readings
        found = readings[: self._observations]
        found[self._counted] -= readings[self._observations :]
        return found

    def __call__(self, theta: Array) -> Array:
        return self._observed(self._run.readings(theta[:, None]))[:, 0]

    def batch(self, thetas: Array, threads: int = 1) -> Array:
        """Over (sets, observations)."""
        return self._observed(self._run.readings(thetas.T, threads)).T

    def slopes(self, theta: Array) -> Array:
        """Over (observations, estimates)."""
        if self._slopes[0] != (key := theta.tobytes()):
            self._slopes = key, self._differentiate(theta, np.maximum(abs(theta), self._least))
        return self._slopes[1]

    def _differentiate(self, theta: Array, unit: Array) -> Array:
        if self.exact:
            return self._observed(self._run.changes(theta, unit)) / unit
        steps = np.diag(1e-4 * np.minimum(unit, self.high - self.low))
        up, down = np.minimum(theta + steps, self.high), np.maximum(theta - steps, self.low)
        ends = self.batch(np.vstack([up, down]))
        return (ends[: len(theta)] - ends[len(theta) :]).T / np.diagonal(up - down)

    def check(self, theta: Array) -> None:
        """Raise if this run fails, and warn of anything doubtful in it."""
        self._run.check(theta)
