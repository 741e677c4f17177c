"""One run by RK4 on a fixed grid, with the exact gradient of anything linear in what it reports."""

from __future__ import annotations

import numpy as np

from tbframe import _core
from tbframe.compiler.derivatives import jumps, reverse
from tbframe.compiler.graph import STATE
from tbframe.compiler.program import Function
from tbframe.errors import InputError
from tbframe.solve.evaluation import CompiledFunction
from tbframe.solve.inputs import Packed
from tbframe.solve.limits import check_memory
from tbframe.typing import Array

MAX_STEPS, MAX_SEGMENTS = 2_000_000, 1_000_000


class Adjoint:
    """Steps are no longer than `dt`, and land on every knot and switch up to `end`.

    With `everything`, gradients cover the inputs and the model's own series. Otherwise they cover
    only the series that the caller gave, which is quicker. With `watching`, outputs are taken at
    both ends of every step, and otherwise of the last.
    """

    def __init__(
        self, packed: Packed, end: float, dt: float, *, everything: bool, watching: bool = False
    ) -> None:
        self.packed, self.compiled, self._everything = packed, packed.compiled, everything
        self.dt = dt
        system, start = self.compiled.system, self.compiled.model.time.start
        names = [f"{part} {everything}".replace(" ", "_") for part in ("rhs", "outputs", "initial")]
        kernel = self.compiled.kernel(1).need(["stage"]).need(names, self._pullback)
        self._run = _core.AdjointRun(packed.job(kernel))

        stops = np.array(self._run.stops(start, end, MAX_SEGMENTS))
        counts = np.maximum(1, np.ceil(np.diff(stops) / dt * (1 - 1e-9)))
        if stops[-1] < end or counts.sum() > MAX_STEPS:
            raise InputError(f"the adjoint would need more than the limit of {MAX_STEPS:,} steps")
        steps, states = int(counts.sum()), len(system.rhs)
        check_memory(8 * steps * (5 * states + 4 * len(system.outputs) * watching), "the adjoint")
        self.grid = np.interp(np.arange(steps + 1), np.append(0, counts.cumsum()), stops)
        self._path = np.empty((steps + 1, 4, states))
        self.states = self._path[:, 0]
        self.outputs = np.empty((steps if watching else 1, 2, len(system.outputs)))
        self.costates = np.empty((steps + 1, states))
        self._gradient = np.empty(states + self.compiled.program.rows)
        self.knots = np.empty(len(packed.tables[1]) if system.tables else 0)
        """The gradient for each knot of each table, after `backward`."""
        self._run.prepare(
            grid=self.grid,
            path=self._path,
            outputs=self.outputs,
            costate=self.costates,
            gradient=self._gradient,
            knot_gradient=self.knots,
            pullbacks=tuple(kernel.addresses[name] for name in names),
        )
        self.assign, self.forward = self._run.assign, self._run.forward
        self.backward = self._run.backward

    def _pullback(self, name: str) -> Function | None:
        program, system = self.compiled.program, self.compiled.system
        leaves = [
            system.graph.load("p", row) for row in range(len(system.defaults)) if self._everything
        ]
        for index, table in enumerate(system.tables):
            if self._everything or not table.knots:
                leaves += system.slots(index)[:2]
        roots = {"rhs": program.rhs, "outputs": system.outputs, "initial": system.initial}
        return program.pullback(roots[name.partition("_")[0]], leaves)

    def knots_of(self, name: str) -> np.ndarray:
        """Where a series' knots are in `knots`, over (times, elements)."""
        first = self.packed.tables[0]
        tables = [i for i, table in enumerate(self.compiled.system.tables) if table.name == name]
        return np.stack([np.arange(first[i], first[i + 1]) for i in tables], axis=1)

    def inputs(self) -> Array:
        """The gradient for each input, after `backward`, with what reaches it through a series."""
        system = self.compiled.system
        g, count, first = system.graph, len(system.defaults), self.packed.tables[0]

        def through_series() -> list[int]:
            roots, weights = list[int](), list[int]()
            for index, table in enumerate(system.tables):
                roots += table.knots
                weights += [g.load(f"table{index}", knot) for knot in range(len(table.knots))]
            return reverse(g, roots, weights, [g.load("p", row) for row in range(count)])

        arrays = {f"table{i}": self.knots[first[i] :] for i in range(len(system.tables))}
        nodes = self.compiled.derived("through series", through_series)
        direct = self._gradient[len(system.rhs) :][:count]
        return direct + g.evaluate(nodes, arrays | {"p": self.packed.constants})


def crosses_a_jump(packed: Packed, times: Array, states: Array) -> bool:
    """Whether a condition on the state changes along a run, which derivatives would not see."""
    tests = CompiledFunction(packed, "jumps", lambda: jumps(packed.compiled.system, STATE))
    if not tests.nodes:
        return False
    # The first time is left out, where a guard such as I > 0 may not yet hold.
    values = tests(times[1:], states[1:])
    return bool((values != values[0]).any())
