"""A model's objective as extra states and outputs of its system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tbframe.errors import InputError, SolverError
from tbframe.model.entries import Objective, Source
from tbframe.model.expressions import parse
from tbframe.model.model import Model
from tbframe.model.printing import signed_terms, text
from tbframe.solve.adjoint import MAX_STEPS, Adjoint
from tbframe.solve.arguments import require_model
from tbframe.solve.integration import Solution
from tbframe.solve.limits import whole_number
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings, end_of
from tbframe.typing import Array

ACCURACY = 3e-7
"""How closely a grid must agree with an error-controlled run, as a share of each cost."""
EXACT = Settings(rtol=1e-10, max_steps=2 * MAX_STEPS)
JUMP = (
    "a condition on the state keeps switching on and off during the run, and derivatives cannot "
    "follow that. Write it with min, max or tanh."
)


def objective_of(model: Model) -> Objective:
    require_model(model)
    if model.objective is None:
        raise InputError(
            f"{model.name} has no objective. Add [objective] with a running or a terminal cost."
        )
    return model.objective


def edges_of(model: Model, intervals: int) -> Array:
    count = whole_number(intervals, "intervals", most=MAX_STEPS // 4)
    start, end = model.time.start, end_of(model)
    return np.append(start + (end - start) * np.arange(count) / count, end)


@lru_cache(maxsize=64)
def terms_of(source: Source | None) -> tuple[str, ...]:
    """The parts that a cost is the sum of."""
    terms = () if source is None else signed_terms(parse(source), True)
    return tuple(text(term, 1) if added else f"-{text(term, 2)}" for added, term in terms)


def with_costs(problem: Problem, objective: Objective) -> Problem:
    """Integrals: the running cost, then the budgets. Outputs: the terminal cost, then the rest."""
    budgets = [c.expression for c in objective.constraints if c.kind == "integral"]
    others = [c.expression for c in objective.constraints if c.kind != "integral"]
    return problem.extended(
        (objective.running or 0.0, *budgets), (objective.terminal or 0.0, *others)
    )


def exact_run(problem: Problem, times: Array) -> Solution:
    """Every state and output of one run, with error control. Raises if it fails."""
    rows = range(len(problem.system.rhs) + len(problem.system.outputs))
    solution = problem.integrate(EXACT, times, rows)
    if solution.status[0]:
        solution.check()
    return solution


def discrepancy(problem: Problem, adjoint: Adjoint, exact: Solution) -> float:
    """The error of the grid in the costs and constraints, relative to the largest size of each."""
    first = problem.system.added_integrals[0].start
    with np.errstate(all="ignore"):
        found = np.append(adjoint.states[-1], adjoint.outputs[-1, 1])[first:]
        values = exact.values[first:, 0]
        size = np.nan_to_num(abs(values)).max(axis=1)
        error = (abs(found - values[:, -1]) / np.where(size > 0, size, 1)).max()
        people = exact.values[: len(problem.system.floors), 0]
        if error <= ACCURACY and (np.ptp(people, axis=1) <= 1e-4 * abs(people).max(axis=1)).any():
            # A compartment at rest is exact at any step, but its co-state is not.
            halved = problem.adjoint(
                adjoint.grid[-1], adjoint.dt / 2, everything=False, stiff=adjoint.stiff
            )
            halved.forward()
            coarse, fine = (_costates(each, first) for each in (adjoint, halved))
            size = np.maximum(abs(fine).max(axis=0), 1e-9 * abs(fine).max() + 1e-300)
            if np.isfinite(fine).all() or adjoint.dt > (adjoint.grid[-1] - adjoint.grid[0]) / 1e4:
                error = np.maximum(error, (abs(coarse[0] - fine[0]) / size).max() / 10)
    return float(error) if np.isfinite(error) else np.inf


def _costates(adjoint: Adjoint, cost: int) -> Array:
    weights = np.zeros_like(adjoint.outputs)
    weights[-1, 1, 0] = 1
    adjoint.backward(np.eye(1, adjoint.states.shape[1], cost)[0], weights)
    return adjoint.costates


@dataclass(frozen=True)
class Steps:
    """The longest step of a grid, and whether it is taken by the stiff method."""

    dt: float
    stiff: bool = False
    unstable_at: float = 0.0
    """A longer step at which RK4 went wholly wrong."""

    def finer(self, error: float, span: float) -> Steps:
        """Those that should bring the error within ACCURACY, by whole subdivision.

        A step of the stiff method costs about eight of RK4's. So it takes over if RK4 is still
        wholly wrong at an eighth of the step.
        """
        wrong = not self.stiff and error > 1
        if wrong and self.unstable_at:
            return Steps(self.unstable_at, stiff=True)
        dt = self.dt / int(np.clip(np.ceil(1.2 * (error / ACCURACY) ** 0.25), 2, 8))
        if span / dt > MAX_STEPS / 2:
            raise SolverError(
                f"a grid of {MAX_STEPS // 2:,} steps cannot follow this model. Slow its fastest "
                "changes, or smooth a condition on the state that keeps switching."
            )
        return Steps(dt, self.stiff, self.dt * wrong)
