"""The discretised problem: a plan in, the cost, the constraints and their gradients out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbframe.compiler.derivatives import forward
from tbframe.compiler.graph import SEGMENT
from tbframe.model.entries import Objective
from tbframe.solve.adjoint import Adjoint
from tbframe.solve.evaluation import CompiledFunction
from tbframe.solve.inputs import Packed
from tbframe.solve.kernel import CompiledSystem
from tbframe.typing import Array


@dataclass(frozen=True)
class Inequality:
    """One side of one element of a constraint: sign*(value - bound) <= 0, wherever it applies."""

    number: int
    kind: str
    row: int
    sign: float
    bound: float


def inequalities_of(compiled: CompiledSystem, objective: Objective) -> list[Inequality]:
    budgets, others = (
        iter(compiled.system.added_integrals[1:]),
        iter(compiled.system.added_outputs[1:]),
    )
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
        self, packed: Packed, objective: Objective, active: Sequence[str], edges: Array, dt: float
    ) -> None:
        compiled = packed.compiled
        self.packed, self.active, self.edges = packed, active, edges
        self.inequalities = inequalities_of(compiled, objective)
        watching = any(inequality.kind == "path" for inequality in self.inequalities)
        self.adjoint = adjoint = Adjoint(packed, edges[-1], dt, everything=False, watching=watching)
        self.rows = [packed.rows[name] for name in active]
        entries = [compiled.model.controls[name] for name in active]
        sizes = [len(rows) for rows in self.rows]
        self.low = np.repeat([entry.min for entry in entries], sizes)
        self.high = np.repeat([entry.max for entry in entries], sizes)
        self.parts = [
            slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        ]
        self.evaluations = 0

        self._knots = np.concatenate([adjoint.knots_of(name).ravel() for name in active])
        self._cost = compiled.system.added_integrals[0].start
        self._final, self._weights = (
            np.zeros(len(compiled.system.rhs)),
            np.zeros_like(adjoint.outputs),
        )
        self._places = [self._place(inequality) for inequality in self.inequalities]
        self.counts = [
            adjoint.states[-1][p].size if s else adjoint.outputs[p].size for s, p in self._places
        ]
        """How many inequalities each limit stands for."""

    def _place(self, inequality: Inequality) -> tuple[bool, Any]:
        """Whether a limit is on the last state or on the outputs, and its index there."""
        system = self.packed.compiled.system
        g, column = system.graph, inequality.row - len(system.rhs)
        if inequality.kind == "integral":
            return True, slice(inequality.row, inequality.row + 1)
        if inequality.kind == "final":
            return False, (slice(-1, None), slice(1, 2), column)
        # What reads a control jumps between steps, so it is held on both sides.
        reads = any(g.levels[node] == SEGMENT for node in g.reachable([system.outputs[column]]))
        return False, (slice(None), slice(0 if reads else 1, 2), column)

    def adopt(self, plan: Array) -> None:
        """Put a plan in the packed constants, for an error-controlled run."""
        for rows, part in zip(self.rows, self.parts, strict=True):
            self.packed.constants[rows.start : rows.stop] = plan[part]

    def values(self, plan: Array) -> tuple[float, Array]:
        """The cost, and by how much each inequality is exceeded."""
        adjoint = self.adjoint
        for rows, part in zip(self.rows, self.parts, strict=True):
            adjoint.assign(rows.start, plan[part])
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
        return self.adjoint.knots[self._knots]

    def curvature(self, plan: Array) -> Array:
        """The Hamiltonian's second derivative in each control, times the interval's length."""
        system, adjoint = self.packed.compiled.system, self.adjoint
        g = system.graph

        def second_derivatives() -> list[int]:
            tables = [i for n in self.active for i, t in enumerate(system.tables) if t.name == n]
            seeds = [{system.slots(index)[0]: g.one} for index in tables]
            return [n for seed in seeds for n in forward(g, forward(g, system.rhs, seed), seed)]

        self.adopt(plan)
        at = np.searchsorted(adjoint.grid, self.edges[:-1])
        function = CompiledFunction(
            self.packed, "curvature_" + "_".join(self.active).encode().hex(), second_derivatives
        )
        bends = function(adjoint.grid[at], adjoint.states[at]).reshape(len(at), -1, len(system.rhs))
        values = np.einsum("kjs,ks,k->kj", bends, adjoint.costates[at], np.diff(self.edges))
        ends = [part.stop // len(at) for part in self.parts[:-1]]
        return np.concatenate([block.ravel() for block in np.split(values, ends, axis=1)])
