"""What the model predicts for each observation, and its exact derivatives, with little overhead."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.likelihoods import LIKELIHOODS
from tbframe.calibration.observations import Series, joined
from tbframe.compiler.derivatives import forward
from tbframe.compiler.system import Quantity
from tbframe.errors import warn
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings
from tbframe.typing import Array

MAX_STEPS = 100_000


class Predictor:
    """A failed run predicts NaN.

    A count is a sum of integrals that each start from zero, and never a difference of two totals.
    A share of those tested is predicted as the number who are positive.
    """

    def __init__(self, estimates: Estimates, series: Sequence[Series], rtol: float | None) -> None:
        self.low, self.high = estimates.low, estimates.high
        problem = estimates.problem(estimates.start)
        problem = problem.extended(
            [_rate(problem, s) for s in series if s.kind != "value"],
            [s.expression for s in series if s.kind == "value"],
        )
        self.system, self._name = problem.system, problem.model.name
        integrals, outputs = iter(self.system.added_integrals), iter(self.system.added_outputs)
        rows = np.concatenate(
            [next(outputs if s.kind == "value" else integrals).start + s.element for s in series]
        )
        # A value is read at its time, and a count at each time after its beginning up to its end.
        begin, end = joined(series, "begin"), joined(series, "end")
        times = np.unique(np.append(begin, end))
        last = np.searchsorted(times, end)
        sizes = np.maximum(last - np.searchsorted(times, begin), 1)
        self._firsts = None if sizes.max() == 1 else np.cumsum(sizes) - sizes
        read = np.arange(sizes.sum()) + np.repeat(last + 1 - np.cumsum(sizes), sizes)
        self._run = problem.repeated(
            [(name, element) for _, name, element in estimates.places],
            np.repeat(rows, sizes),
            times,
            read,
            Settings.read(rtol=rtol, max_steps=MAX_STEPS),
        )
        self._sizes, self.span = sizes, times[-1] - problem.model.time.start
        self.exact = self.quick_slopes = self._run.differentiable
        """Whether derivatives come from the sensitivity equations, and not from differences."""
        self._least = 1e-3 * np.where(estimates.start != 0, abs(estimates.start), 1.0)
        self._slopes: tuple[bytes, Array] = b"", np.empty(0)
        trials = joined(series, "trials")
        self._trials = None if np.isnan(trials).all() else np.nan_to_num(trials, nan=1)[:, None]
        floors = np.concatenate([_floors(each) for each in series])
        self._floors = floors[:, None] if np.isfinite(floors).any() else None

    def _summed(self, readings: Array) -> Array:
        found = readings if self._firsts is None else np.add.reduceat(readings, self._firsts)
        return found if self._trials is None else found * self._trials

    def _predictions(self, values: Array, threads: int = 1) -> Array:
        """Over (observations, sets). A set that predicts next to nothing is solved again."""
        found = self._summed(self._run.readings(values, threads))
        if self._floors is not None and (faint := (found < self._floors).any(axis=0)).any():
            finer = self._summed(self._run.readings(values, threads, relative=True))
            found = np.where(faint & ~np.isnan(finer).any(axis=0), finer, found)
        return found

    def __call__(self, theta: Array) -> Array:
        return self._predictions(theta[:, None])[:, 0]

    def batch(self, thetas: Array, threads: int = 1) -> Array:
        """Over (sets, observations)."""
        return self._predictions(thetas.T, threads).T

    def slopes(self, theta: Array) -> Array:
        """Over (observations, estimates)."""
        if self._slopes[0] != (key := theta.tobytes()):
            self._slopes = key, self.with_slopes(theta)[1]
        return self._slopes[1]

    def with_slopes(self, theta: Array) -> tuple[Array, Array]:
        """The predictions and their `slopes`, from one solve."""
        if not self.exact:
            return self.by_differences(self.batch, theta)
        unit = np.maximum(abs(theta), self._least)
        found = self._summed(self._run.changes(theta, unit))
        if self._floors is not None and (found[:, :1] < self._floors).any():
            finer = self._summed(self._run.changes(theta, unit, relative=True))
            found = found if np.isnan(finer).any() else finer
        return found[:, 0], found[:, 1:] / unit

    def adjoint(self, dt: float) -> Callable[[Array, Array], tuple[Array, Array]]:
        """A function of the estimates and of weights on the predictions, by RK4 with this step.

        It returns the model's own predictions, and the gradient of their weighted sum.
        """
        run, count = self._run.adjoint(dt), len(self._sizes)

        def pulled(theta: Array, weights: Array) -> tuple[Array, Array]:
            predicted = self._summed(run.readings(theta)[:, None])[:, 0]
            own = weights[:count] if self._trials is None else weights[:count] * self._trials[:, 0]
            return predicted, run.gradient(own if self._firsts is None else own.repeat(self._sizes))

        return pulled

    def by_differences(self, batch: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
        """A function's values, and its slopes by central differences within the bounds."""
        steps = np.diag(
            1e-4 * np.minimum(np.maximum(abs(theta), self._least), self.high - self.low)
        )
        up, down = np.minimum(theta + steps, self.high), np.maximum(theta - steps, self.low)
        ends = batch(np.vstack([up, down, theta]))
        return ends[-1], (ends[: len(theta)] - ends[len(theta) : -1]).T / np.diagonal(up - down)

    def check(self, theta: Array) -> None:
        """Raise if this run fails, and warn of anything doubtful in it."""
        self._run.check(theta)
        values = theta[:, None]
        if self._floors is None or not (self._predictions(values) < self._floors).any():
            return
        if np.isnan(self._run.readings(values, relative=True)).any():
            warn(
                f"{self._name}: some predictions are tiny, and the solver could not follow them "
                "with relative accuracy. Their likelihood may be wrong."
            )


def _rate(problem: Problem, series: Series) -> Quantity:
    """What is integrated over each period. For a multiple of running totals, it is their rate."""
    if series.kind == "integral":
        return series.expression
    system = problem.system

    def nodes() -> tuple[int, ...]:
        rates = [system.counting.get(row, rate) for row, rate in enumerate(system.rhs)]
        totals = list(zip(system.states, rates, strict=True))[len(system.floors) :]
        return tuple(forward(system.graph, system.nodes(series.expression), dict(totals)))

    return problem.cached(("rate", series.expression), nodes)


def _floors(series: Series) -> Array:
    """Below these, a prediction whose logarithm is needed may come from an unresolved state."""
    needed = (
        LIKELIHOODS[series.likelihood].relative
        & (series.observed > 0)
        & ~(series.censored_low <= 0)
    )
    return np.where(needed, 1e-4 * series.observed.max(), -np.inf)
