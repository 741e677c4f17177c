"""What the model predicts for each observation, and its exact derivatives, with little overhead."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tbframe.calibration.observations import Series, joined
from tbframe.compiler.derivatives import jumps, moves_a_switch, tangent
from tbframe.compiler.graph import STATE
from tbframe.compiler.lowering import element_labels
from tbframe.errors import InputError, suggest
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.solve.engine import REPORT, Solution, follow_up, solve
from tbframe.solve.inputs import Array, Inputs
from tbframe.solve.kernel import Compiled
from tbframe.solve.limits import thread_count
from tbframe.solve.settings import Settings
from tbframe.solve.values import TABLES, by_argument

MAX_ESTIMATES = 200
MAX_STEPS = 100_000


class Estimates:
    """The values to estimate, as a flat vector. `values` has all else that the caller gave."""

    def __init__(self, model: Model, estimate: Any, values: dict[str, dict[str, Any]]) -> None:
        if not isinstance(estimate, Mapping) or not estimate:
            raise InputError("estimate maps names to their bounds, as in {'beta': (0, 5)}")
        self.model, self.values = model, values
        self.places: list[tuple[str, str, int]] = []
        self.labels: list[str] = []
        bounds = []
        for key, span in estimate.items():
            name = normal(str(key).partition("[")[0].strip())
            argument = next(
                a for a, has in by_argument(model, {name: 0}, "estimate").items() if has
            )
            entry, labels = getattr(model, TABLES[argument])[name], element_labels(model, name)
            if getattr(entry, "times", ()):
                raise InputError(f"estimate: {name} is a series; name its values as parameters")
            if "[" in str(key) and key not in labels:
                raise InputError(f"estimate: there is no {key!r}. {suggest(key, labels)}")
            for element, label in enumerate(labels):
                if key == label or "[" not in str(key):
                    if label in self.labels:
                        raise InputError(f"estimate: {label} is given twice")
                    self.places.append((argument, name, element))
                    self.labels.append(label)
                    bounds.append(_bounds(label, span, entry.min, getattr(entry, "max", np.inf)))
        if len(bounds) > MAX_ESTIMATES:
            raise InputError(f"{len(bounds)} estimates are past the limit of {MAX_ESTIMATES}")
        self.low, self.high = np.array(bounds).T
        self._whole = self._present()
        present = np.array([self._whole[name].flat[at] for _, name, at in self.places])
        middle = np.clip(
            np.nan_to_num(self.low / 2 + self.high / 2, posinf=0, neginf=0), self.low, self.high
        )
        self.start = np.where((self.low <= present) & (present <= self.high), present, middle)

    def _present(self) -> dict[str, Array]:
        inputs = Inputs(self.model, **self.values)
        if inputs.sizes:
            raise InputError("fit takes one set of values, not a batch")
        compiled, constants, found = inputs.compiled, inputs.pack().constants, {}
        for argument, name, _ in self.places:
            if name in inputs.given and inputs.given[name].times is not None:
                raise InputError(f"estimate: {name} is given as a series, so has no one value")
            nodes = compiled.lowered.fields[name].flat()
            if argument == "initial":
                nodes = [compiled.system.initial[row] for row in compiled.lowered.rows[name]]
            slots = np.full(compiled.program.rows, np.nan)
            values = compiled.system.graph.evaluate(nodes, {"p": constants, "s": slots, "t": slots})
            found[name] = np.reshape(values, self.model.shape(name))
        return found

    def inputs(self, theta: Array, dims: tuple[str, ...] = ()) -> Inputs:
        """The model's values with these estimates, which may lead with a batch's dimensions."""
        values = {argument: dict(table) for argument, table in self.values.items()}
        lead = theta.shape[:-1]
        arrays = {n: np.tile(a.ravel(), (*lead, 1)) for n, a in self._whole.items()}
        for index, (_, name, element) in enumerate(self.places):
            arrays[name][..., element] = theta[..., index]
        for argument, name, _ in self.places:
            whole = arrays[name].reshape(lead + self.model.shape(name))
            values[argument][name] = (
                xr.DataArray(whole, dims=(*dims, *self.model.dims(name))) if dims else whole
            )
        return Inputs(self.model, **values)


def _bounds(label: str, span: Any, least: float, most: float) -> tuple[float, float]:
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        raise InputError(f"estimate[{label!r}] must be two bounds, not {span!r:.60}") from None
    if not low < high:
        raise InputError(f"estimate[{label!r}]: the bounds ({low:g}, {high:g}) must rise")
    if low < least or high > most:
        raise InputError(
            f"estimate[{label!r}]: ({low:g}, {high:g}) is outside its range [{least:g}, {most:g}]"
        )
    return low, high


class _Run(NamedTuple):
    solution: Solution
    job: Any
    inputs: Any
    ends: Any
    begins: Any


class Predictor:
    """A failed run predicts NaN."""

    def __init__(self, estimates: Estimates, series: Sequence[Series], rtol: float | None) -> None:
        self.inputs = inputs = estimates.inputs(estimates.start)
        self.low, self.high = estimates.low, estimates.high
        self.settings = Settings.read(rtol=rtol, max_steps=MAX_STEPS)
        rates = tuple(s.expression for s in series if s.kind == "integral")
        others = tuple(s.expression for s in series if s.kind != "integral")
        self.system = system = inputs.compiled.extended(rates, others)
        totals, outputs = iter(system.totals), iter(system.outputs)
        rows = [next(totals if s.kind == "integral" else outputs).start + s.element for s in series]
        self.kept, self._row = np.unique(np.concatenate(rows), return_inverse=True)
        both = np.concatenate([joined(series, "end"), joined(series, "begin")])
        self.times, where = np.unique(both, return_inverse=True)
        self._end, self._begin = where.reshape(2, -1)
        self._counted = np.flatnonzero(self._end != self._begin)
        self.rows = [system.lowered.inputs[name][at] for _, name, at in estimates.places]
        self._singly = tuple((row,) for row in self.rows)
        self._runs: dict[Any, _Run] = {}
        self._least = 1e-3 * np.where(estimates.start != 0, abs(estimates.start), 1.0)
        self._slopes: tuple[bytes, Array] = b"", np.empty(0)

        def smooth() -> bool:
            leaves = [system.system.graph.load("p", row) for row in self.rows]
            return not jumps(system.system, STATE) and not moves_a_switch(system.system, leaves)

        self.exact = system.derived(("smooth", *self.rows), smooth)
        """Derivatives on the graph do not see a jump move, so then differences stand in."""

    def _prepared(self, runs: int, directions: tuple[tuple[int, ...], ...] = ()) -> _Run:
        """Runs of the model or, with directions, of its sensitivity equations."""
        if (runs, directions) not in self._runs:
            target: Compiled = self.system
            kept, rows, base = self.kept, self.rows, target.system
            if directions:
                target = target.derived(
                    ("tangent", directions),
                    lambda: Compiled(target.lowered, tangent(base, directions)),
                )
                states, turn = len(base.rhs), 1 + np.arange(len(directions))[:, None]
                outputs = kept + len(directions) * states + turn * len(base.outputs)
                kept = np.where(kept < states, kept + turn * states, outputs).ravel()
                rows = [*rows, *range(len(base.defaults), len(target.system.defaults))]
            packed = self.inputs.pack(target)
            packed.vary(rows, np.zeros((len(rows), runs)))
            values = np.empty((len(kept), runs, len(self.times)))
            arrays = self.times, kept.astype(np.intc), values, np.empty(runs, REPORT)
            solution = Solution(packed, self.settings, self.inputs.model.time.start, *arrays)
            # Where each observation is in `values`, for each direction or run.
            cells = np.arange(values.size).reshape(-1, len(self.kept), *values.shape[1:])
            ends = (
                cells[:, self._row, :, at].reshape(len(at), -1) for at in (self._end, self._begin)
            )
            self._runs[runs, directions] = _Run(solution, solution.job(), packed.varied, *ends)
        return self._runs[runs, directions]

    def _solve(self, run: _Run, threads: int = 1) -> Array:
        """Over (observations, directions or runs)."""
        solution = run.solution
        if threads > 1:
            solve(solution, threads)
        elif not run.job.integrate(0, solution.packed.runs):
            follow_up(solution)
        found, counted = solution.values.take(run.ends), self._counted
        if counted.size:
            found[counted] -= solution.values.take(run.begins[counted])
        return found

    def __call__(self, theta: Array) -> Array:
        run = self._prepared(1)
        run.inputs[:, 0] = theta
        return self._solve(run)[:, 0]

    def batch(self, thetas: Array, threads: int = 1) -> Array:
        """Over (sets, observations)."""
        run = self._prepared(len(thetas))
        run.inputs[:] = thetas.T
        return self._solve(run, threads).T

    def slopes(self, theta: Array) -> Array:
        """Over (observations, estimates)."""
        if self._slopes[0] != (key := theta.tobytes()):
            self._slopes = key, self._differentiate(theta, np.maximum(abs(theta), self._least))
        return self._slopes[1]

    def _differentiate(self, theta: Array, unit: Array) -> Array:
        count = len(theta)
        if not self.exact:
            steps = np.diag(1e-4 * np.minimum(unit, self.high - self.low))
            up, down = np.minimum(theta + steps, self.high), np.maximum(theta - steps, self.low)
            ends = self.batch(np.vstack([up, down]))
            return (ends[:count] - ends[count:]).T / np.diagonal(up - down)
        if count * self.system.program.cost < 1000:  # All directions in one small system.
            run = self._prepared(1, self._singly)
            run.inputs[count:, 0] = unit
        else:  # One direction in each lane.
            run = self._prepared(count, (tuple(self.rows),))
            np.fill_diagonal(run.inputs[count:], unit)
        run.inputs[:count] = theta[:, None]
        return self._solve(run, 1 if self.system.program.cost < 5000 else thread_count(None)) / unit

    def check(self, theta: Array) -> None:
        """Raise if this run fails, and warn of anything doubtful in it."""
        self(theta)
        self._prepared(1).solution.check_single()
