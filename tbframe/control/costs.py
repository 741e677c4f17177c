"""A model's objective as extra states and outputs of its system."""

from __future__ import annotations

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
"""How closely RK4 must agree with an error-controlled run, relative to the size of each cost."""
EXACT = Settings(rtol=1e-10, max_steps=2 * MAX_STEPS)
JUMP = (
    "a condition on the state switches during the run. Derivatives do not see such a switch move, "
    "so they are wrong if a rate jumps there: write it with min, max or tanh."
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
    """The error of RK4 in the costs and constraints, relative to the largest size of each."""
    first = problem.system.added_integrals[0].start
    with np.errstate(all="ignore"):
        found = np.append(adjoint.states[-1], adjoint.outputs[-1, 1])[first:]
        values = exact.values[first:, 0]
        size = np.nan_to_num(abs(values)).max(axis=1)
        error = (abs(found - values[:, -1]) / np.where(size > 0, size, 1)).max()
        people = exact.values[: len(problem.system.floors), 0]
        if error <= ACCURACY and (np.ptp(people, axis=1) <= 1e-4 * abs(people).max(axis=1)).any():
            # A compartment at rest is exact at any step, but its co-state is not.
            halved = problem.adjoint(adjoint.grid[-1], adjoint.dt / 2, everything=False)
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


def finer(dt: float, error: float, span: float) -> float:
    """A step that should bring RK4's error within ACCURACY, by whole subdivision."""
    dt /= int(np.clip(np.ceil(1.2 * (error / ACCURACY) ** 0.25), 2, 8))
    if span / dt > MAX_STEPS / 2:
        raise SolverError(
            f"RK4 cannot follow this model within {MAX_STEPS // 2:,} steps: it is too stiff, or a "
            "rate jumps with the state. Slow its fastest rates, or smooth the jump."
        )
    return dt
