"""Stiff runs: SciPy's LSODA, on the compiled right-hand side and Jacobian."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Iterable

import numpy as np

from tbframe import _core
from tbframe.solve import engine
from tbframe.solve.inputs import Array
from tbframe.solve.limits import check_memory

# Neither odeint nor the filtering of its warning is safe on two threads.
_LOCK = threading.Lock()


def redo(solution: engine.Solution, runs: Iterable[int]) -> None:
    """Solve these runs again from their start, in place."""
    for run in runs:
        with _LOCK:
            _Run(solution, run).solve()


class _Run:
    def __init__(self, solution: engine.Solution, run: int) -> None:
        compiled = solution.packed.compiled
        self.solution, self.run, self.system = solution, run, compiled.system
        self.size = len(self.system.rhs)
        check_memory(24 * self.size**2, "the Jacobian of a stiff run")
        self.lane = _core.Lane(solution.job(1, "jvp"), run)
        self.jvp = compiled.kernel(1).addresses["jvp"]
        self.x, self.rate = np.empty(self.size), np.empty(self.size)
        self.columns = np.empty((self.size, self.size))
        self.atol, self.scale = self.lane.start(self.x)
        self.low, self.high = self.x.copy(), self.x.copy()
        self.report = solution.report[run]
        self.report["flags"], self.report["steps"] = engine.IMPLICIT, 0
        self.recorded, self.trough = 0, np.full(len(self.system.floors), np.inf)

    def _rhs(self, x: Array, t: float) -> Array:
        self.lane.rhs(t, x, self.rate)
        return self.rate

    def _jacobian(self, x: Array, t: float) -> Array:
        self.lane.columns(self.jvp, t, x, self.columns)
        # The slope of sqrt(I) at I = 0 is infinite. Newton's method needs only a rough matrix.
        self.columns[~np.isfinite(self.columns)] = 0
        return self.columns

    def solve(self) -> None:
        solution, times = self.solution, self.solution.times
        solution.values[:, self.run] = np.nan
        t, status = solution.start, engine.OK
        while status == engine.OK:
            end = min(self.lane.enter(t), times[-1])
            if times[self.recorded] == t:
                self._record(self.x)
            if self.recorded == len(times):
                break
            inside = times[self.recorded : np.searchsorted(times, end)]
            t, status = self._cross(np.array([t, *inside, end]))
        self.report["status"], self.report["time"] = status, t
        for row, floor in reversed(list(enumerate(self.system.floors))):
            if self.low[row] < min(floor, 0) - _core.slack(self.high[row], self.atol, self.scale):
                self.report["flags"] |= engine.NEGATIVE
                self.report["detail"] = row
        if solution.final is not None:
            solution.final[self.run] = np.nan if status else self.x

    def _cross(self, stops: Array) -> tuple[float, int]:
        """Integrate one segment. Returns the time reached and the status."""
        from scipy.integrate import ODEintWarning, odeint

        settings = self.solution.settings
        # LSODA refuses a first step of a few rounding errors, over which nothing changes anyway.
        near = int(np.sum(stops - stops[0] <= 16 * math.ulp(abs(stops).max())))
        states, reached, steps = np.tile(self.x, (near, 1)), stops[1:], 1
        if near < len(stops):
            stops_ = np.array([stops[0], *stops[near:]])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ODEintWarning)
                # Its error per step must be smaller than the explicit pair's for the same total.
                path, info = odeint(
                    *(self._rhs, self.x, stops_),
                    Dfun=self._jacobian,
                    col_deriv=True,
                    full_output=True,
                    rtol=max(settings.rtol / 30, 1e-13),
                    atol=self.atol / 30,
                    tcrit=stops[-1:],
                    hmax=settings.dt,
                    mxstep=max(1, min(settings.max_steps - self.report["steps"], 100_000)),
                )
            states = np.concatenate([states, path[1:]])
            reached = np.concatenate([stops[1:near], info["tcur"]])
            steps = int(info["nst"][-1])
        for state, stop, got in zip(states[1:], stops[1:], reached, strict=True):
            if got < stop - 200 * math.ulp(abs(stops).max()) or not np.isfinite(state).all():
                return min(got, stop), engine.STIFF
            self.x = state
            self._watch_troughs()
            self.low, self.high = np.minimum(self.low, state), np.maximum(self.high, state)
            if stop < stops[-1]:
                self._record(state)
        self.report["steps"] += steps
        return stops[-1], engine.TOO_MANY_STEPS * int(self.report["steps"] > settings.max_steps)

    def _watch_troughs(self) -> None:
        """As tb_regrowth in the core, but only at the stops."""
        count, settings = len(self.system.floors), self.solution.settings
        size, small = abs(self.x[:count]), 0.01 * self.atol / settings.rtol
        self.trough = np.where(
            (size < small) & (self.high[:count] > small), np.minimum(size, self.trough), self.trough
        )
        if not settings.atol and ((size > 1e3 * self.trough) & (size > 100 * self.atol)).any():
            self.report["flags"] |= engine.REGROWN

    def _record(self, state: Array) -> None:
        solution = self.solution
        outputs = np.empty(len(self.system.outputs))
        self.lane.observe(solution.times[self.recorded], state, outputs)
        row = np.concatenate([state, outputs])[solution.kept]
        if not np.isfinite(row).all():
            self.report["flags"] |= engine.OUTPUT_NOT_FINITE
        solution.values[:, self.run, self.recorded] = row
        self.recorded += 1
