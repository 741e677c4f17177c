"""Has the core solve a batch: on threads, and again if a run needs the Jacobian."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tbframe import _core
from tbframe.errors import InputError, SolverError, warn
from tbframe.results.status import BAD_INPUT, STIFF
from tbframe.solve.arrays import JobArrays
from tbframe.solve.diagnostics import Diagnostics, diagnose, index_of
from tbframe.solve.limits import check_memory
from tbframe.solve.settings import Settings
from tbframe.typing import Array, Progress

REPORT = np.dtype(
    [*((name, np.intc) for name in ("status", "flags", "detail", "steps")), ("time", float)]
)
FINEST = 1e-100
"""The `finer` at which a run follows each state with relative accuracy, however far it decays."""


@dataclass
class Solution:
    """`values` is over (kept rows, runs, times), and `report` has a `tb_report` for each run."""

    arrays: JobArrays
    settings: Settings
    start: float
    times: Array
    kept: NDArray[np.intc]
    values: Array
    report: NDArray[Any]
    state: Array | None = None
    final: Array | None = None
    finer: float = 1.0
    """Multiplies an `atol` that is scaled to each run."""
    restarted: NDArray[np.intc] | None = None
    """The rows of the totals that start again from zero at each time, and then -1."""
    levels: Array | None = None
    final_levels: Array | None = None
    """Over (runs, triggers): whether each event's condition held, before `state` and at the end."""

    @classmethod
    def empty(
        cls, arrays: JobArrays, settings: Settings, start: float, times: Array, rows: ArrayLike
    ) -> Solution:
        kept, runs = np.array(rows, np.intc), arrays.runs
        check_memory(runs * (8 * len(kept) * len(times) + REPORT.itemsize), "the result")
        values, report = np.empty((len(kept), runs, len(times))), np.empty(runs, REPORT)
        return cls(arrays, settings, start, times, kept, values, report)

    @classmethod
    def from_state(
        cls, arrays: JobArrays, settings: Settings, time: float, state: Array, levels: Array
    ) -> Solution:
        made = cls.empty(replace(arrays, runs=len(state)), settings, time, np.array([time]), ())
        made.state, made.final = state, np.empty_like(state)
        if count := len(arrays.compiled.system.triggers):
            made.final_levels = np.empty((len(state), count))
            made.levels = levels
        return made

    @property
    def status(self) -> NDArray[np.intc]:
        return self.report["status"]

    def job(self, *more: str) -> _core.Job:
        """For the core to run. The first one for a model and a method compiles its kernel.

        That leaves out dense output where no step can pass an output time. Few runs are stiff, so
        it leaves out the Jacobian too. `more` names such functions.
        """
        s, solver, compiled = self.settings, self.settings.solver, self.arrays.compiled
        passing = len(self.times) > 1 and self.restarted is None
        if "step" in solver.kernel_functions and (passing or compiled.program.conditions.held):
            more += ("curve",)
        job = self.arrays.job(
            compiled.kernel(self.arrays.runs).need(solver.kernel_functions + more)
        )
        job.schedule(
            solver,
            dt=s.dt,
            rtol=s.rtol,
            atol=s.atol,
            finer=self.finer,
            max_steps=s.max_steps,
            start=self.start,
            times=self.times,
            kept_row=self.kept,
            out=self.values.reshape(-1),
            report=self.report.view(np.uint8),
            state=None if self.state is None else self.state.reshape(-1),
            final=None if self.final is None else self.final.reshape(-1),
            restarted_row=self.restarted,
            levels=None if self.levels is None else self.levels.reshape(-1),
            final_levels=None if self.final_levels is None else self.final_levels.reshape(-1),
        )
        return job

    def solve(self, threads: int = 1, progress: Progress | None = None) -> None:
        _run_on_threads(self.job(), self.arrays.runs, threads, progress)
        self.follow_up(threads)

    def follow_up(self, threads: int = 1) -> None:
        """If a run proved stiff for a kernel with no Jacobian, compile that and solve again."""
        if np.count_nonzero(self.status) and (self.status == STIFF).any():
            _run_on_threads(self.job("jacobian"), self.arrays.runs, threads, None)

    def diagnostics(self) -> Diagnostics:
        return diagnose(self.report, self.arrays, self.settings)

    def check(self, sizes: Mapping[str, int] | None = None) -> None:
        """Raise if a run failed, and warn of anything doubtful. `sizes` are those of a batch."""
        for kind, (_, run, message) in self.diagnostics().items():
            where = f"at index {index_of(run, sizes)}, " if sizes else ""
            message = f"{self.arrays.compiled.model.name}: {where}{message}"
            if kind == "failed":
                raise (InputError if self.status[run] == BAD_INPUT else SolverError)(message)
            warn(message)


def _run_on_threads(job: _core.Job, runs: int, threads: int, progress: Progress | None) -> None:
    """Threads take chunks of runs in turn. This one works too, and is the one that sees Ctrl-C."""
    if runs == 1:
        job.integrate(0, 1)
        return None
    size = 16 * min(128, max(1, runs // (64 * threads)))
    firsts = iter(range(0, runs, size))

    def work(report: Progress | None) -> None:
        for first in firsts:
            job.integrate(first, min(first + size, runs))
            if report:
                report(min(first + size, runs), runs)

    helpers = min(threads, -(-runs // size)) - 1
    if not helpers:
        return work(progress)
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(helpers) as pool:
        try:
            others = [pool.submit(work, None) for _ in range(helpers)]
            work(progress)
            for other in others:
                other.result()
        except BaseException as error:
            job.cancel(error)
            raise
