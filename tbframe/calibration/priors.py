"""Priors on estimates and on quantities derived from them, as further terms of the likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tbframe.calibration.censoring import Differenced
from tbframe.calibration.densities import Distribution, log_densities, quick_slopes
from tbframe.calibration.estimates import Estimates
from tbframe.calibration.observations import Series
from tbframe.calibration.predictor import Predictor
from tbframe.compiler.derivatives import dependents
from tbframe.compiler.graph import RUN
from tbframe.errors import InputError, ModelError, TbframeWarning, suggest
from tbframe.io.tables.times import year_of
from tbframe.model.calendar import Calendar
from tbframe.model.checks import dims_of
from tbframe.model.elements import known_key, whole_name
from tbframe.model.tables import element_labels
from tbframe.typing import Array


class Priors(Differenced):
    """Its rows are the derived `series`, then the estimates at `places`, then R0 at `r0_times`.

    It narrows the bounds of the estimates to where their priors are not zero.
    """

    name = "priors"

    def __init__(self, given: Any, estimates: Estimates, calendar: Calendar) -> None:
        if not isinstance(given, Mapping):
            raise InputError("priors maps names to distributions, as in {'b': 'normal(2, 0.5)'}")
        self._estimates, self._calendar = estimates, calendar
        self.recorded: dict[str, Any] = {}
        self.series: list[Series] = []
        self.r0_times: list[float | None] = []
        derived, direct, of_r0 = list[Any](), dict[int, Any](), list[Any]()
        model, labels = estimates.model, estimates.labels
        for name, entry in sorted(given.items(), key=lambda item: "[" in str(item[0])):
            timed = isinstance(entry, Mapping) and "prior" in entry
            prior = Distribution(name, entry["prior"] if timed else entry)
            time = self._time(name, entry) if timed else None
            self.recorded[name] = {"prior": prior.recorded, "at": time} if timed else prior.recorded
            key = known_key(model, name, {*model.parameters, *model.compartments, *model.controls})
            own = [at for at, label in enumerate(labels) if key in (label, whole_name(label))]
            if own and time is None:
                direct |= dict.fromkeys(own, (name, prior))
            elif name in ("r0", "R0") and name not in model._axes:
                self.r0_times.append(time)
                of_r0.append((name, prior))
            else:
                self.series.append(self._derived(name, key, time))
                derived += [(name, prior)] * len(self.series[-1].observed)
        self.places = np.array(list(direct), int)
        rows = [*derived, *direct.values(), *of_r0]
        self.names, self._distributions = [name for name, _ in rows], [prior for _, prior in rows]
        self._log = log_densities(self._distributions)
        self._slopes = quick_slopes(self._distributions)
        self._ranges = np.reshape([each.support for each in self._distributions], (-1, 2))
        for row, (place, (name, prior)) in enumerate(direct.items(), len(derived)):
            estimates.narrow(place, prior.support, prior.quantiles, f"priors[{name!r}]")
            self._ranges[row] = estimates.low[place], estimates.high[place]
        self._widths = np.array(
            [_width(*pair) for pair in zip(self._distributions, self._ranges, strict=True)]
        )

    def _time(self, name: str, entry: Mapping[str, Any]) -> float | None:
        """In the model. A year or a date goes through the calendar of the data."""
        for key in entry.keys() - {"prior", "time", "at"}:
            raise InputError(
                f"priors[{name!r}]: unknown key {key!r}. {suggest(key, ('prior', 'time'))}"
            )
        time = entry.get("time")
        if time is None:
            return entry.get("at")
        start, calendar = self._estimates.model.time.start, self._calendar
        if isinstance(time, int | float) and not (calendar.calendar and 1000 <= time <= 2500):
            found = float(time)
        elif calendar.calendar:
            found = float(calendar(np.array(year_of(time))))
        else:
            raise InputError(f"priors[{name!r}]: its time is a date, and the data have none")
        if not start <= found < np.inf:
            raise InputError(f"priors[{name!r}]: its time is before the model's start. {calendar}")
        return found

    def _derived(self, name: str, key: str | None, time: float | None) -> Series:
        estimates, model = self._estimates, self._estimates.model
        expression = whole_name(key) if key else name
        try:
            dims_of(model, expression, f"priors[{name!r}]")
        except ModelError as error:
            raise InputError(f"{error} The estimates are {', '.join(estimates.labels)}.") from None
        problem = estimates.problem(estimates.start)
        system, g = problem.system, problem.system.graph
        nodes = problem.cached(("prior", expression), lambda: system.nodes(expression))
        elements = np.arange(len(nodes))
        if key and key != expression:
            elements = elements[[element_labels(model, expression).index(key)]]
        constant = all(g.levels[node] <= RUN for node in nodes)
        if not constant and time is None:
            raise InputError(
                f"priors: {name!r} is not estimated, and changes with time. Say when, as in "
                "{'prior': ..., 'time': 2015}."
            )
        rows = (system.inputs[own][at] for _, own, at in estimates.places if own in system.inputs)
        leaves = [g.load("p", row) for row in rows]
        if constant and dependents(g, g.reachable(nodes), leaves).isdisjoint(nodes):
            raise InputError(
                f"priors: {name!r} is not estimated, nor derived from an estimate. "
                + suggest(name, estimates.labels)
            )
        times, zeros = (
            np.full(len(elements), model.time.start if time is None else time),
            np.zeros(len(elements)),
        )
        return Series(
            expression,
            name,
            "gaussian",
            "value",
            "",
            0,
            times,
            times,
            times,
            elements,
            zeros,
            zeros,
        )

    def step(self, predicted: Array, spread: Array) -> Array:
        room = np.minimum(predicted - self._ranges[:, 0], self._ranges[:, 1] - predicted)
        return 1e-3 * np.minimum(self._widths, np.maximum(room, 1e-9 * self._widths))

    def log_density(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return self._log(predicted)

    def score(self, predicted: Array, observed: Array, spread: Array) -> Array:
        return (
            self._slopes(predicted) if self._slopes else super().score(predicted, observed, spread)
        )

    @cached_property
    def _peaks(self) -> tuple[Array, Array]:
        """Each one's mode and its height. A mode at an edge counts as lying beyond it."""
        from scipy.optimize import minimize_scalar

        modes, heights = [], []
        for name, prior, (low, high) in zip(
            self.names, self._distributions, self._ranges, strict=True
        ):
            log = log_densities([prior])
            grid = np.append(
                prior.quantiles,
                np.linspace(low, high, 201) if np.isfinite(high - low) else [low, high],
            )
            grid = np.unique(grid[np.isfinite(grid) & (low <= grid) & (grid <= high)])
            values = log(grid[:, None])[:, 0]
            if not grid[2:].size or not np.isfinite(values.max()):
                raise InputError(
                    f"priors[{name!r}]: {prior} has no highest point within the bounds, so the "
                    "posterior has no mode. Narrow them, or give this prior to sample alone."
                )
            at = int(values.argmax())
            if 0 < at < len(grid) - 1:
                ends = grid[at - 1], grid[at + 1]
                best = minimize_scalar(
                    lambda x, log=log: -log(np.array([x]))[0],
                    bounds=ends,
                    options={"xatol": 1e-10 * np.ptp(ends)},
                )
                modes.append(best.x if -best.fun > values[at] else grid[at])
                heights.append(max(-best.fun, values[at]))
            else:
                modes.append(np.inf if at else -np.inf)
                heights.append(values[at] + 0.5)
        return np.array(modes), np.array(heights)

    def residuals(self, predicted: Array, observed: Array, spread: Array) -> Array:
        modes, heights = self._peaks
        return np.sign(predicted - modes) * np.sqrt(abs(2 * (heights - self._log(predicted))))

    def _at_zero(self, curvature: Array) -> Array:
        return np.sqrt(np.maximum(curvature, 0))


def _width(prior: Distribution, ends: Array) -> float:
    """About its standard deviation."""
    middle = prior.quantiles[[37, 41]] if prior.quantiles.size else ends / 100
    return float(min(np.ptp(middle), np.ptp(ends)) if np.isfinite(middle).all() else 1e-2)


class PriorPredictor(Predictor):
    """After the observations come the quantities that have priors."""

    def __init__(
        self, estimates: Estimates, series: Sequence[Series], rtol: float | None, priors: Priors
    ) -> None:
        super().__init__(estimates, [*series, *priors.series], rtol)
        self._estimates, self._places, self._r0_times = estimates, priors.places, priors.r0_times
        self._identity = np.eye(len(estimates.labels))[priors.places]
        self.quick_slopes = self.exact and not self._r0_times

    def _r0(self, thetas: Array) -> Array:
        """Over (sets, times)."""
        if not self._r0_times:
            return np.empty((len(thetas), 0))
        from tbframe.analysis.reproduction import r0

        model, values = self._estimates.model, self._estimates.values_at(thetas, ("set",))
        with warnings.catch_warnings(action="ignore", category=TbframeWarning):  # `check` warns.
            return np.transpose([r0(model, time=time, **values).values for time in self._r0_times])

    def __call__(self, theta: Array) -> Array:
        if self._r0_times:
            return self.batch(theta[None])[0]
        return np.concatenate([super().__call__(theta), theta[self._places]])

    def adjoint(self, dt: float) -> Callable[[Array, Array], tuple[Array, Array]]:
        of_the_model = super().adjoint(dt)

        def pulled(theta: Array, weights: Array) -> tuple[Array, Array]:
            predicted, gradient = of_the_model(theta, weights)
            return predicted, gradient + weights[len(predicted) :] @ self._identity

        return pulled

    def batch(self, thetas: Array, threads: int = 1) -> Array:
        return np.hstack(
            [super().batch(thetas, threads), thetas[:, self._places], self._r0(thetas)]
        )

    def with_slopes(self, theta: Array) -> tuple[Array, Array]:
        if not self.exact:
            return self.by_differences(self.batch, theta)
        parts = [super().with_slopes(theta), (theta[self._places], self._identity)]
        parts += [self.by_differences(self._r0, theta)] if self._r0_times else []
        return np.concatenate([part[0] for part in parts]), np.concatenate(
            [part[1] for part in parts]
        )

    def check(self, theta: Array) -> None:
        from tbframe.analysis.reproduction import r0

        super().check(theta)
        for time in self._r0_times:
            r0(self._estimates.model, time=time, **self._estimates.values_at(theta))


def overridden(old: Mapping[str, Any], new: Any) -> Any:
    """A new prior replaces any on the same quantity, or on its elements, however it is spelt."""

    def key(name: object) -> str:
        return "".join(str(name).split()).replace("R0", "r0")

    if not isinstance(new, Mapping):
        return old if new is None else new
    taken = set(map(key, new))
    return {n: p for n, p in old.items() if taken.isdisjoint([key(n), whole_name(key(n))])} | {
        **new
    }


def predictor_of(
    estimates: Estimates, series: Sequence[Series], rtol: float | None, priors: Priors | None
) -> Predictor:
    return (
        PriorPredictor(estimates, series, rtol, priors)
        if priors
        else Predictor(estimates, series, rtol)
    )
