"""What the model predicts for each observation, and its exact derivatives, with little overhead."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.observations import Series, joined
from tbframe.compiler.derivatives import jumps, moves_a_switch, tangent
from tbframe.compiler.graph import STATE
from tbframe.solve.integration import REPORT, Solution, follow_up, solve
from tbframe.solve.kernel import CompiledSystem
from tbframe.solve.limits import thread_count
from tbframe.solve.settings import Settings
from tbframe.typing import Array

MAX_STEPS = 100_000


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
        totals, outputs = iter(system.system.added_integrals), iter(system.system.added_outputs)
        rows = [next(totals if s.kind == "integral" else outputs).start + s.element for s in series]
        self.kept, self._row = np.unique(np.concatenate(rows), return_inverse=True)
        both = np.concatenate([joined(series, "end"), joined(series, "begin")])
        self.times, where = np.unique(both, return_inverse=True)
        self._end, self._begin = where.reshape(2, -1)
        self._counted = np.flatnonzero(self._end != self._begin)
        self.rows = [system.system.inputs[name][at] for _, name, at in estimates.places]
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
            target: CompiledSystem = self.system
            kept, rows, base = self.kept, self.rows, target.system
            if directions:
                target = target.derived(
                    ("tangent", directions),
                    lambda: CompiledSystem(target.model, tangent(base, directions)),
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
