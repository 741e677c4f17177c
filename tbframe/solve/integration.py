"""Drives the core over a batch: threads, the hand-over of stiff runs, and what went wrong."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbframe import _core
from tbframe.errors import InputError, SolverError, warn
from tbframe.model.tables import state_labels
from tbframe.results.status import BAD_INPUT, NOT_FINITE, OK, STEP_TOO_SMALL, STIFF, TOO_MANY_STEPS
from tbframe.solve.inputs import Packed
from tbframe.solve.limits import check_memory, thread_count
from tbframe.solve.settings import Settings
from tbframe.typing import Array, Progress

NEGATIVE, UNSTABLE, OUTPUT_NOT_FINITE, REGROWN = 1, 2, 4, 16
REPORT = np.dtype(
    [*((name, np.intc) for name in ("status", "flags", "detail", "steps")), ("time", float)]
)
_GROWTH = (
    "Check the model for unbounded growth, a division by zero, or the log or root of a negative."
)
_FAILURES = {
    NOT_FINITE: f"the solution blew up or stopped being finite {{when}}. {_GROWTH}",
    STEP_TOO_SMALL: f"the solution blew up, or no step was small enough, {{when}}. {_GROWTH}",
    TOO_MANY_STEPS: "the run had used all its steps {when}. Raise max_steps or rtol, "
    "or smooth a condition on the state that keeps switching.",
    STIFF: f"the run is stiff, and the implicit method failed {{when}}. {_GROWTH} Or raise rtol.",
}

_FATES = {
    "failed": "failed, and are NaN from there on (see 'status')",
    "undefined": "have no answer, and are NaN",
    "unconverged": "did not converge",
}

Diagnostics = dict[str, tuple[int, int, str]]


@dataclass
class Solution:
    """`values` is over (kept rows, runs, times), and `report` has a `tb_report` for each run."""

    packed: Packed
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

    def job(self) -> _core.Job:
        """For the core to run. The first one for a model and a method compiles its kernel."""
        s, solver, compiled = self.settings, self.settings.solver, self.packed.compiled
        if solver.kernel_function == "jvp":
            check_memory(24 * len(compiled.system.rhs) ** 2, "the Jacobian of a stiff run")
        kernel = compiled.kernel(1 if solver.needs_python else self.packed.runs)
        job = self.packed.job(kernel.need([solver.kernel_function or "rhs"]))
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
        )
        return job

    def failure(self, run: int) -> str:
        status, flags, detail, _, time = self.report[run].item()
        if status == BAD_INPUT:
            return self.packed.explain(run, detail)
        message = _FAILURES[status].format(when=f"at t = {time:.6g}")
        if not self.settings.solver.adaptive:
            cause = "The step was too coarse to be stable. " if flags & UNSTABLE else ""
            message += f" {cause}Try a smaller dt, or the default method."
        return message

    def diagnostics(self) -> Diagnostics:
        """For each kind of trouble: how many runs had it, the first, and what befell that one."""
        status, flags = self.report["status"], self.report["flags"]
        if not (np.count_nonzero(status) or np.count_nonzero(flags)):
            return {}
        model = self.packed.compiled.model
        labels = state_labels(model)
        found = {}
        if status.any():
            first = int(np.argmax(status != OK))
            found["failed"] = int(np.count_nonzero(status)), first, self.failure(first)
        for flag in (UNSTABLE, NEGATIVE, OUTPUT_NOT_FINITE, REGROWN):
            hit = np.flatnonzero((flags & flag != 0) & (status == OK))
            if hit.size:
                message = {
                    UNSTABLE: f"the step dt = {self.settings.dt:g} is too coarse for RK4 to be "
                    "stable, so the numbers may be wrong. Try a smaller dt, or the default method.",
                    NEGATIVE: f"compartment {labels[self.report['detail'][hit[0]]]} went negative. "
                    "Check that each flow out of it vanishes when it is empty"
                    + ("." if self.settings.solver.adaptive else ", or try a smaller dt."),
                    OUTPUT_NOT_FINITE: "an output is not finite at some times. "
                    "Check it for a division by zero.",
                    REGROWN: "a compartment fell too low to follow and then grew back, so its "
                    "later values may be wrong. Add a small inflow to it.",
                }[flag]
                found[f"flag {flag}"] = hit.size, int(hit[0]), message
        return found

    def check_single(self) -> None:
        """Raise if the only run failed, and warn of anything doubtful in it."""
        for kind, (_, run, message) in self.diagnostics().items():
            message = f"{self.packed.compiled.model.name}: {message}"
            if kind == "failed":
                raise (InputError if self.report["status"][run] == BAD_INPUT else SolverError)(
                    message
                )
            warn(message)


def warn_of_batch(diagnostics: Diagnostics, name: str, sizes: dict[str, int]) -> None:
    """One warning for each kind of trouble in a batch."""
    runs = int(np.prod(list(sizes.values())))
    for kind, (count, first, message) in diagnostics.items():
        index = np.unravel_index(first, tuple(sizes.values()))
        where = ", ".join(f"{dim}={i}" for dim, i in zip(sizes, index, strict=True))
        fate = _FATES.get(kind, "need care")
        warn(
            f"{name}: {count:,} of {runs:,} runs {fate}. In the first, at index {where}, {message}"
        )


def integrate(
    packed: Packed,
    settings: Settings,
    times: Array,
    kept: NDArray[np.intc],
    *,
    threads: int | None = 1,
    start: float | None = None,
    state: Array | None = None,
    progress: Progress | None = None,
) -> Solution:
    runs = packed.runs
    threads = 1 if threads is None and runs == 1 else threads
    check_memory(runs * (8 * len(kept) * len(times) + REPORT.itemsize), "the result")
    start = packed.compiled.model.time.start if start is None else start
    values, report = np.empty((len(kept), runs, len(times))), np.empty(runs, REPORT)
    solution = Solution(packed, settings, start, times, kept, values, report, state)
    solve(solution, thread_count(threads), progress)
    return solution


def solve(solution: Solution, threads: int, progress: Progress | None = None) -> None:
    runs, job = solution.packed.runs, solution.job()
    if runs == 1:
        job.integrate(0, 1)
    else:
        _run_on_threads(
            job, runs, 1 if solution.settings.solver.needs_python else threads, progress
        )
    follow_up(solution)


def follow_up(solution: Solution) -> None:
    """Solve again, from their start, the runs that proved stiff or fell into a deep trough."""
    status = solution.report["status"]
    if np.count_nonzero(status) and solution.settings.method != "implicit":
        if stiff := np.flatnonzero(status == STIFF).tolist():
            job = replace(solution, settings=replace(solution.settings, method="implicit")).job()
        for run in stiff:
            job.integrate(run, run + 1)
    if np.count_nonzero(flags := solution.report["flags"]) and solution.finer > 1e-130:
        _resolve_troughs(solution, np.flatnonzero(flags & REGROWN))


def _resolve_troughs(whole: Solution, runs: Any) -> None:
    """A compartment that fell below `atol` and grew back has magnified its error. Lower `atol`."""
    if not runs.size:
        return
    packed = replace(whole.packed.take(runs), runs=len(runs))
    state, final = (None if a is None else a[runs] for a in (whole.state, whole.final))
    values, report = np.ascontiguousarray(whole.values[:, runs]), whole.report[runs]
    again = replace(whole, packed=packed, values=values, report=report, state=state, final=final)
    again.finer *= 1e-12
    solve(again, 1)
    good = report["status"] == OK
    whole.values[:, runs[good]], whole.report[runs[good]] = values[:, good], report[good]
    if whole.final is not None and final is not None:
        whole.final[runs[good]] = final[good]


def _run_on_threads(job: _core.Job, runs: int, threads: int, progress: Progress | None) -> None:
    """Threads take chunks of runs in turn. This one works too, and is the one that sees Ctrl-C."""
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
