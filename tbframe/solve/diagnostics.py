"""What went wrong in the runs of a batch, in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tbframe.compiler.events import Fault
from tbframe.errors import warn
from tbframe.model.tables import state_labels
from tbframe.results.status import (
    BAD_EVENT,
    BAD_INPUT,
    NOT_FINITE,
    OK,
    STEP_TOO_SMALL,
    TOO_MANY_STEPS,
)
from tbframe.solve.arrays import JobArrays
from tbframe.solve.settings import Settings

# The flags of a tb_report.
NEGATIVE, UNSTABLE, OUTPUT_NOT_FINITE, REGROWN = 1, 2, 4, 16
TRUE_AT_START, GRAZED, CROWDED, LOOSENED = 32, 64, 128, 256
_GROWTH = (
    "Check the model for unbounded growth, a division by zero, or the log or root of a negative."
)
_FAILURES = {
    NOT_FINITE: f"the solution blew up or stopped being finite {{when}}. {_GROWTH}",
    STEP_TOO_SMALL: f"the solution blew up, or no step was small enough, {{when}}. {_GROWTH}",
    TOO_MANY_STEPS: "the run had used all its steps {when}. Raise max_steps or rtol, "
    "or smooth a condition on the state that keeps switching.",
}
_FAULTS = {
    Fault.NOT_FINITE: "gives a value that is not finite {when}.",
    Fault.NEGATIVE_AMOUNT: "moves a negative amount {when}. Swap its ends, or use max(0, ...).",
    Fault.OUT_OF_RANGE: "moves more people than there are, or sets a value outside its range, "
    "{when}. Limit it, as in min(doses, S).",
    Fault.CONFLICT: "sets a value that another event changes at the same time, {when}. Make one "
    "event of the two, or part their times.",
    Fault.ENDLESS: "fires without end {when}: at that pace it would pass the limit of 1,000,000 "
    "firings. Make it less frequent, or have it take the state well away from its condition.",
}

_FATES = {
    "failed": "failed, and are NaN from there on (see 'status')",
    "undefined": "have no answer, and are NaN",
    "unconverged": "did not converge",
}


class Diagnostic(NamedTuple):
    """One kind of trouble: how many runs had it, the first of them, and what befell that one."""

    runs: int
    first: int
    message: str


Diagnostics = dict[str, Diagnostic]


def diagnose(report: NDArray[Any], arrays: JobArrays, settings: Settings) -> Diagnostics:
    """From the core's report of each run."""
    status, flags, found = report["status"], report["flags"], Diagnostics()
    if not (np.count_nonzero(status) or np.count_nonzero(flags)):
        return found
    if (failed := np.flatnonzero(status != OK)).size:
        first = int(failed[0])
        code, flag, detail, _, time = report[first].item()
        if code == BAD_INPUT:
            message = arrays.explain(first, detail)
        elif code == BAD_EVENT:
            label = arrays.compiled.system.triggers[detail // 8].label
            message = f"{label} " + _FAULTS[Fault(detail % 8)].format(when=f"at t = {time:.6g}")
        else:
            message = _FAILURES[code].format(when=f"at t = {time:.6g}")
            if not settings.solver.adaptive:
                cause = "The step was too coarse to be stable. " if flag & UNSTABLE else ""
                message += f" {cause}Try a smaller dt, or the default method."
        found["failed"] = Diagnostic(failed.size, first, message)
    for flag in (
        UNSTABLE,
        NEGATIVE,
        OUTPUT_NOT_FINITE,
        REGROWN,
        TRUE_AT_START,
        GRAZED,
        CROWDED,
        LOOSENED,
    ):
        if (hit := np.flatnonzero((flags & flag != 0) & (status == OK))).size:
            message = _doubt(flag, report[hit[0]], arrays, settings)
            found[f"flag {flag}"] = Diagnostic(hit.size, int(hit[0]), message)
    return found


def _doubt(flag: int, report: Any, arrays: JobArrays, settings: Settings) -> str:
    if flag == UNSTABLE:
        return (
            f"the step dt = {settings.dt:g} is too coarse for {settings.method.upper()} to be "
            "stable, so the numbers may be wrong. Try a smaller dt, or the default method."
        )
    if flag == NEGATIVE:
        return (
            f"compartment {state_labels(arrays.compiled.model)[report['detail']]} went negative. "
            "Check that each flow out of it vanishes when it is empty"
            + ("." if settings.solver.adaptive else ", or try a smaller dt.")
        )
    # A report has one detail, which the first of these flags takes.
    owner = next((each for each in (NEGATIVE, CROWDED, TRUE_AT_START) if report["flags"] & each), 0)
    triggers = arrays.compiled.system.triggers
    label = triggers[report["detail"] // 8].label if owner == flag else "an event"
    if flag == CROWDED:
        return (
            f"the firings of {label} came ever closer together, until rounding may have hidden the "
            "rest. If it fires without end there, the later numbers mean nothing."
        )
    if flag == TRUE_AT_START:
        return (
            f"the condition of {label} holds at the start, and it does not fire until that turns "
            "true again. Say whether it should with at_start = true or false."
        )
    if flag == GRAZED:
        return (
            "a condition changed by no more than the solver's error, as it can where a "
            "state only nears its threshold. Use one that is crossed, as in I < 1 for I <= 0."
        )
    if flag == LOOSENED:
        return (
            "following a very small compartment took too many steps, and was given up. If one "
            "grows back from next to nothing, raise max_steps. If none does, give atol."
        )
    if flag == REGROWN:
        return (
            "a compartment fell too low to follow and then grew back, so its later values may be "
            "wrong. Add a small inflow to it."
        )
    return "an output is not finite at some times. Check it for a division by zero."


def merge(total: Diagnostics, part: Diagnostics, first: int) -> None:
    """Add the diagnostics of a part of a batch that begins at this run."""
    for kind, (count, run, message) in part.items():
        before = total.get(kind, (0, first + run, message))
        total[kind] = Diagnostic(before[0] + count, *min(before[1:], (first + run, message)))


def index_of(run: int, sizes: Mapping[str, int]) -> str:
    index = np.unravel_index(run, tuple(sizes.values()))
    return ", ".join(f"{dim}={i}" for dim, i in zip(sizes, index, strict=True))


def warn_of_batch(diagnostics: Diagnostics, name: str, sizes: Mapping[str, int]) -> None:
    """One warning for each kind of trouble."""
    for kind, (count, first, message) in diagnostics.items():
        warn(
            f"{name}: {count:,} of {math.prod(sizes.values()):,} runs "
            f"{_FATES.get(kind, 'need care')}. In the first, at index {index_of(first, sizes)}, "
            + message
        )
