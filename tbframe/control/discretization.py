"""The discretised problem: a plan in, the cost, the constraints and their gradients out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbframe.compiler.derivatives import forward
from tbframe.compiler.graph import SEGMENT
from tbframe.compiler.system import System
from tbframe.control.costs import Steps
from tbframe.model.entries import Objective
from tbframe.solve.problem import Problem
from tbframe.typing import Array


@dataclass(frozen=True)
class Inequality:
    """One side of one element of a constraint: sign*(value - bound) <= 0, wherever it applies."""

    number: int
    kind: str
    row: int
    sign: float
    bound: float


def inequalities_of(system: System, objective: Objective) -> list[Inequality]:
    budgets, others = iter(system.added_integrals[1:]), iter(system.added_outputs[1:])
    return [
        Inequality(number, constraint.kind, row, sign, bound)
        for number, constraint in enumerate(objective.constraints)
        for row in next(budgets if constraint.kind == "integral" else others)
        for sign, bound in ((1.0, constraint.max), (-1.0, constraint.min))
        if np.isfinite(bound)
    ]


class DiscreteProblem:
    """A plan is a flat array: each active control in turn, over (intervals, its elements)."""

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        active: Sequence[str],
        edges: Array,
        steps: Steps,
    ) -> None:
        self.problem, self.active, self.edges = problem, active, edges
        self.inequalities = inequalities_of(problem.system, objective)
        watching = any(inequality.kind == "path" for inequality in self.inequalities)
        self.adjoint = adjoint = problem.adjoint(
            edges[-1], steps.dt, everything=False, watching=watching, stiff=steps.stiff
        )
        entries = [problem.model.controls[name] for name in active]
        sizes = self.sizes = [len(problem.assigned(name)) for name in active]
        self.low = np.repeat([entry.min for entry in entries], sizes)
        self.high = np.repeat([entry.max for entry in entries], sizes)
        self.parts = [
            slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        ]
        self.evaluations = 0

        self._cost = problem.system.added_integrals[0].start
        self._final, self._weights = (
            np.zeros(len(problem.system.rhs)),
            np.zeros_like(adjoint.outputs),
        )
        self._places = [self._place(inequality) for inequality in self.inequalities]
        self.counts = [
            adjoint.states[-1][p].size if s else adjoint.outputs[p].size for s, p in self._places
        ]
        """At how many times each inequality is held."""

    def _place(self, inequality: Inequality) -> tuple[bool, Any]:
        """Whether an inequality is on the last state or on the outputs, and its index there."""
        system = self.problem.system
        g, column = system.graph, inequality.row - len(system.rhs)
        if inequality.kind == "integral":
            return True, slice(inequality.row, inequality.row + 1)
        if inequality.kind == "final":
            return False, (slice(-1, None), slice(1, 2), column)
        # A control or an event makes a jump between steps, so it is held on both sides.
        reads = any(g.levels[node] == SEGMENT for node in g.reachable([system.outputs[column]]))
        return False, (slice(None), slice(0 if reads or system.triggers else 1, 2), column)

    def adopt(self, plan: Array) -> None:
        """Put a plan in the problem, for an error-controlled run."""
        for name, part in zip(self.active, self.parts, strict=True):
            self.problem.assign(name, plan[part])

    def values(self, plan: Array) -> tuple[float, Array]:
        """The cost, and by how much each inequality is exceeded."""
        adjoint = self.adjoint
        for name, part in zip(self.active, self.parts, strict=True):
            adjoint.assign(name, plan[part])
        adjoint.forward()
        excess = [
            inequality.sign
            * ((adjoint.states[-1] if state else adjoint.outputs)[place].ravel() - inequality.bound)
            for inequality, (state, place) in zip(self.inequalities, self._places, strict=True)
        ]
        cost = float(adjoint.states[-1, self._cost]) + float(adjoint.outputs[-1, 1, 0])
        return cost, np.concatenate(excess or [[]])

    def slope(self, multipliers: Array) -> Array:
        """The gradient of cost + multipliers . excess, at the plan last given to `values`."""
        self._final[:], self._weights[:] = 0, 0
        self._final[self._cost] = self._weights[-1, 1, 0] = 1
        first = 0
        for inequality, (state, place), count in zip(
            self.inequalities, self._places, self.counts, strict=True
        ):
            view = (self._final if state else self._weights)[place]
            view += inequality.sign * multipliers[first : first + count].reshape(view.shape)
            first += count
        self.adjoint.backward(self._final, self._weights)
        return self.adjoint.series_gradient(*self.active)

    def curvature(self, plan: Array) -> Array:
        """The Hamiltonian's second derivative in each control, times the interval's length."""
        system, adjoint = self.problem.system, self.adjoint
        g = system.graph

        def second_derivatives() -> list[int]:
            tables = [i for n in self.active for i, t in enumerate(system.tables) if t.name == n]
            seeds = [{system.slots(index)[0]: g.one} for index in tables]
            return [n for seed in seeds for n in forward(g, forward(g, system.rhs, seed), seed)]

        self.adopt(plan)
        at = np.searchsorted(adjoint.grid, self.edges[:-1])
        key = "curvature_" + "_".join(self.active).encode().hex()
        found = self.problem.evaluate(key, second_derivatives, adjoint.grid[at], adjoint.states[at])
        bends = found.values.reshape(len(at), -1, len(system.rhs))
        values = np.einsum("kjs,ks,k->kj", bends, adjoint.costates[at], np.diff(self.edges))
        ends = [part.stop // len(at) for part in self.parts[:-1]]
        return np.concatenate([block.ravel() for block in np.split(values, ends, axis=1)])
