"""One run solved again and again at other values, with its forward sensitivities or adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tbframe import _core
from tbframe.compiler.graph import STATE
from tbframe.compiler.sensitivities import jumps, moves_a_switch, tangent
from tbframe.solve.adjoint import Adjoint
from tbframe.solve.arrays import Element, JobArrays
from tbframe.solve.inputs import Inputs
from tbframe.solve.integration import FINEST, Solution
from tbframe.solve.kernel import CompiledSystem
from tbframe.solve.limits import thread_count
from tbframe.solve.settings import Settings
from tbframe.typing import Array

Directions = tuple[tuple[int, ...], ...]
"""For each copy of the sensitivity equations, the inputs that it moves."""


@dataclass
class _Prepared:
    solution: Solution
    job: _core.Job
    varied: Array
    """The elements, and then the move of each, over the runs. The job reads it afresh each time."""
    cells: NDArray[np.intp]
    """Where each reading is in the solution's values, for each direction or run."""


class RepeatedRun:
    """Reading i is row rows[i] of the system at times[moments[i]]. A run that fails reads NaN.

    The reading of an integral that was added to the system is its increase since the time before.
    A `relative` run follows each state with relative accuracy, however far it decays.

    The arrays and the core's job are made once, so that each call costs little more than the solve.
    """

    def __init__(
        self,
        inputs: Inputs,
        compiled: CompiledSystem,
        elements: Sequence[Element],
        rows: ArrayLike,
        times: Array,
        moments: NDArray[np.intp],
        settings: Settings,
    ) -> None:
        self._inputs, self._compiled, self._settings = inputs, compiled, settings
        system = compiled.system
        self._moved = tuple(system.inputs[name][index] for name, index in elements)
        self._singly = tuple((row,) for row in self._moved)
        self._rows, self._row_read = np.unique(rows, return_inverse=True)
        self._times, self._time_read = times, moments
        self._cache: dict[tuple[int, Directions, bool], _Prepared] = {}

        def smooth() -> bool:
            leaves = [system.graph.load("p", row) for row in self._moved]
            return not jumps(system, STATE) and not moves_a_switch(system, leaves)

        self.differentiable = compiled.derived(("smooth", *self._moved), smooth)
        """False if a jump may move, which the sensitivity equations would not see."""

    def readings(self, values: Array, threads: int = 1, relative: bool = False) -> Array:
        """Over (readings, runs), for values over (elements, runs)."""
        prepared = self._prepared(values.shape[1], (), relative)
        prepared.varied[:] = values
        return self._solve(prepared, threads)

    def changes(self, values: Array, moves: Array, relative: bool = False) -> Array:
        """Over (readings, 1 + elements): each reading, then its derivative times each move."""
        count, cost = len(values), self._compiled.program.cost
        # Small moves keep the sensitivities, which may be mere rounding, at the usual tolerance.
        scale = FINEST if relative else 1.0
        if count * cost < 400 or (count < 3 and cost < 500):  # All directions in one system.
            prepared = self._prepared(1, self._singly, relative)
            prepared.varied[count:, 0] = moves * scale
        else:  # One direction in each lane.
            prepared = self._prepared(count, (self._moved,), relative)
            np.fill_diagonal(prepared.varied[count:], moves * scale)
        prepared.varied[:count] = values[:, None]
        found = self._solve(prepared, 1 if cost < 5000 else thread_count(None))
        if relative:
            found[:, 1:] /= scale
        return found

    def adjoint(self, dt: float) -> RepeatedAdjoint:
        compiled, base = self._compiled, self._compiled.system
        totals = [row for rows in base.added_integrals for row in rows]
        outputs = [*(base.states[row] for row in totals), *base.outputs]
        shown = compiled.derived(
            "totals as outputs",
            lambda: CompiledSystem(compiled.model, replace(base, outputs=outputs)),
        )
        arrays, times = JobArrays.pack(self._inputs, shown), self._times
        adjoint = Adjoint(arrays, times[-1], dt, everything=True, watching=True, times=times)
        columns = self._rows[self._row_read] - (len(base.rhs) - len(totals))
        return RepeatedAdjoint(adjoint, self._moved, times, self._time_read, columns, len(totals))

    def check(self, values: Array) -> None:
        """Raise if the run fails at these values, and warn of anything doubtful in it."""
        self.readings(values[:, None])
        self._prepared(1, (), False).solution.check()

    def _solve(self, prepared: _Prepared, threads: int) -> Array:
        solution = prepared.solution
        if threads > 1:
            solution.solve(threads)
        elif not prepared.job.integrate(0, solution.arrays.runs):
            solution.follow_up()
            prepared.job = solution.job()  # Its kernel may have gained a Jacobian.
        return solution.values.take(prepared.cells)

    def _prepared(self, runs: int, directions: Directions, relative: bool) -> _Prepared:
        """Runs of the model or, with directions, of its sensitivity equations."""
        if found := self._cache.get(key := (runs, directions, relative)):
            return found
        compiled, kept, varied = self._compiled, self._rows, self._moved
        model, base = compiled.model, compiled.system
        states, turn = len(base.rhs), np.arange(1 + len(directions))[:, None]
        if directions:
            compiled = compiled.derived(
                ("tangent", directions), lambda: CompiledSystem(model, tangent(base, directions))
            )
            outputs = kept + len(directions) * states + turn * len(base.outputs)
            kept = np.where(kept < states, kept + turn * states, outputs).ravel()
            varied += tuple(range(len(base.defaults), len(compiled.system.defaults)))
        arrays, values = JobArrays.pack(self._inputs, compiled), np.zeros((len(varied), runs))
        arrays.vary(varied, values)
        settings = self._settings
        if directions:  # The errors of so many more states would otherwise shorten each step.
            settings = replace(settings, rtol=min(10 * settings.rtol, 0.1))
        solution = Solution.empty(arrays, settings, model.time.start, self._times, kept)
        solution.finer = FINEST if relative else 1.0
        if totals := [row for rows in base.added_integrals for row in rows]:
            solution.restarted = np.append(totals + turn * states, -1).astype(np.intc)
        cells = np.arange(solution.values.size).reshape(-1, len(self._rows), runs, len(self._times))
        read = cells[:, self._row_read, :, self._time_read].reshape(len(self._row_read), -1)
        if directions:  # Every lane has the readings themselves, and the first will do.
            read = np.hstack([read[:, :1], read[:, runs:]])
        self._cache[key] = _Prepared(solution, solution.job(), values, read)
        return self._cache[key]


class RepeatedAdjoint:
    """The same readings by RK4, and the gradient of a weighted sum of them at the cost of one run.

    The first `totals` outputs are integrals, whose readings are increases.
    """

    def __init__(
        self,
        adjoint: Adjoint,
        rows: Sequence[int],
        times: Array,
        moments: NDArray[np.intp],
        columns: NDArray[np.intp],
        totals: int,
    ) -> None:
        self._adjoint, self._rows, self.steps = (
            adjoint,
            np.array(rows, np.intc),
            len(adjoint.grid) - 1,
        )
        # The outputs at the start of the step that follows a time, or at the end of the last.
        places = np.minimum(2 * np.searchsorted(adjoint.grid, times), 2 * self.steps - 1)
        width = adjoint.outputs.shape[-1]
        self._now = places[moments] * width + columns
        self._before = np.append(0, places)[moments] * width + columns
        self._counted = 1.0 * (columns < totals)
        self._cells, self._final = (
            np.append(self._now, self._before),
            np.zeros(len(adjoint.system.rhs)),
        )

    def readings(self, values: Array) -> Array:
        self._adjoint.set_inputs(self._rows, values)
        self._adjoint.forward()
        outputs = self._adjoint.outputs
        return outputs.take(self._now) - self._counted * outputs.take(self._before)

    def gradient(self, weights: Array) -> Array:
        """At the values of the last `readings`."""
        outputs, signed = self._adjoint.outputs, np.concatenate([weights, -self._counted * weights])
        spread = np.bincount(self._cells, signed, outputs.size).reshape(outputs.shape)
        self._adjoint.backward(self._final, spread.astype(float, copy=False))
        return self._adjoint.input_gradient()[self._rows]
