"""One run on a fixed grid, with the exact gradient of anything linear in what it reports."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tbframe import _core
from tbframe.compiler.derivatives import forward, reverse
from tbframe.compiler.program import Function
from tbframe.compiler.smoothing import SLOPES, slope_graph
from tbframe.errors import InputError
from tbframe.solve.arrays import JobArrays
from tbframe.solve.limits import check_memory
from tbframe.typing import Array

MAX_STEPS, MAX_SEGMENTS = 2_000_000, 1_000_000
_GRADED = 2.0 ** -np.arange(1, 30)


class Adjoint:
    """Steps are no longer than `dt`, and land on every knot and switch up to `end`, and on `times`.

    With `everything`, gradients cover the inputs and the model's own series. Otherwise they cover
    only the series that the caller gave, which is quicker. With `watching`, outputs are taken at
    both ends of every step, and otherwise of the last. The method is RK4, or Rodas5P if `stiff`.
    """

    def __init__(
        self,
        arrays: JobArrays,
        end: float,
        dt: float,
        *,
        everything: bool,
        watching: bool = False,
        times: ArrayLike = (),
        stiff: bool = False,
    ) -> None:
        self._arrays, self._compiled, self._everything = arrays, arrays.compiled, everything
        self.dt, self.stiff, self.system = dt, stiff, arrays.compiled.system
        system, start = self.system, self._compiled.model.time.start
        parts = ("rhs", "outputs", "initial", "fired", "gaps", *["jvp"] * stiff)
        names = [f"{part}_{everything}" for part in parts]
        kernel = self._compiled.kernel(1).need(["jacobian"] if stiff else ["stage", "steps"])
        self._run = _core.AdjointRun(arrays.job(kernel.need(names, self._pullback)), stiff)

        if (row := self._compiled.program.slack_row) is not None:
            # A fixed step overshoots a state that empties. An exact run checks the result.
            self._run.set_inputs(np.array([row], np.intc), np.array([-np.inf]))
        stops = np.array(self._run.stops(start, end, MAX_SEGMENTS))
        stops = np.union1d(stops, times) if stops[-1] >= end else stops
        if stiff:  # Steps that grow from very short follow the fast states as they first settle.
            stops = np.union1d(stops, start + min(dt, stops[1] - start) * _GRADED)
        counts = np.maximum(1, np.ceil(np.diff(stops) / dt * (1 - 1e-9)))
        if stops[-1] < end or counts.sum() > MAX_STEPS:
            raise InputError(f"the adjoint would need more than the limit of {MAX_STEPS:,} steps")
        steps, states = int(counts.sum()), len(system.rhs)
        check_memory(
            8 * steps * (6 * states + (8 * states + 4 * len(system.outputs)) * watching),
            "the adjoint",
        )
        self.grid = np.interp(np.arange(steps + 1), np.append(0, counts.cumsum()), stops)
        self.states = np.empty((steps + 1, states))
        self.outputs = np.empty((steps if watching else 1, 2, len(system.outputs)))
        self.costates = np.empty((steps + 1, states))
        self._gradient = np.empty(states + self._compiled.program.rows)
        self._knot_gradient = np.empty(len(arrays.knots.times) if arrays.knots else 0)
        self._knot_indices: dict[tuple[str, ...], NDArray[np.intp]] = {}
        self._run.prepare(
            grid=self.grid,
            states=self.states,
            outputs=self.outputs,
            costates=self.costates,
            gradient=self._gradient,
            knot_gradient=self._knot_gradient,
            pullbacks=tuple(kernel.addresses[name] for name in names),
        )
        self.forward, self.backward = self._run.forward, self._run.backward

    @property
    def slid(self) -> bool:
        """Whether a condition kept switching in the last run. Its gradient is then wrong."""
        return self._run.slid

    def _pullback(self, name: str) -> Function | None:
        program, system = self._compiled.program, self._compiled.system
        leaves = [
            system.graph.load("p", row) for row in range(len(system.defaults)) if self._everything
        ]
        for index, table in enumerate(system.tables):
            if self._everything or not table.knots:
                leaves += system.slots(index)[:2]
        g, part, count = system.graph, name.partition("_")[0], len(system.rhs)
        if part == "jvp":  # After the weights, `v` has a change in each state and one in time.
            moved = enumerate([*system.states, g.load("t", 0)], count)
            changes = forward(g, program.rhs, {leaf: g.load("v", row) for row, leaf in moved})
            return program.pullback(changes, leaves)
        if part in ("fired", "gaps"):
            roots = program.conditions.gaps if part == "gaps" else program.fired * bool(program.due)
            return program.pullback(roots, [*leaves, g.load("t", 0)]) if roots else None
        plain = {"rhs": program.rhs, "outputs": system.outputs, "initial": system.initial}
        return program.pullback(plain[part], leaves)

    def _knots_of(self, names: tuple[str, ...]) -> NDArray[np.intp]:
        if names not in self._knot_indices:
            assert self._arrays.knots is not None
            first, tables, parts = self._arrays.knots.first, self.system.tables, []
            for name in names:
                own = (i for i, table in enumerate(tables) if table.name == name)
                parts.append(np.stack([np.arange(first[i], first[i + 1]) for i in own], 1).ravel())
            self._knot_indices[names] = np.concatenate(parts)
        return self._knot_indices[names]

    def assign(self, name: str, values: Array) -> None:
        """Change the flat values of a given series, for the next `forward`."""
        self._run.assign(self._arrays.series_rows[name].start, values)

    def set_inputs(self, rows: NDArray[np.intc], values: Array) -> None:
        self._arrays.constants[rows] = values
        self._run.set_inputs(rows, values)

    def knot_times(self, name: str) -> Array:
        assert self._arrays.knots is not None
        return np.unique(self._arrays.knots.times[self._knots_of((name,))])

    def series_gradient(self, *names: str) -> Array:
        """After `backward`: for each of these series in turn, flat over (knots, elements)."""
        return self._knot_gradient[self._knots_of(names)]

    def knot_gradient(self, name: str) -> Array:
        """Over (knots, elements), for one series. If it is smooth, a knot moves the slopes too."""
        times, knots = self.knot_times(name), self._arrays.knots
        direct = self.series_gradient(name).reshape(len(times), -1)
        if knots is None or all(table.name != name + SLOPES for table in self.system.tables):
            return direct
        own = [table for table in self.system.tables if table.name == name]
        values = self._arrays.constants[knots.rows[self._knots_of((name,))]].reshape(direct.shape)
        if own[0].knots:
            leaves = {"p": self._arrays.constants}
            values = np.transpose([self.system.graph.evaluate(t.knots, leaves) for t in own])
        g, nodes, slopes = slope_graph.__wrapped__(tuple(times.tolist()))
        pulled = reverse(g, slopes, [g.load("v", row) for row in range(len(times))], nodes)
        weights = self.series_gradient(name + SLOPES).reshape(direct.shape)
        parts = g.evaluate(pulled, {"x": values, "v": weights})
        return direct + [part + 0 * direct[0] for part in parts]

    def input_gradients(self) -> dict[str, Array]:
        """After `backward`: for the elements of each name that is no series, by every path."""
        whole = self.input_gradient()
        return {name: whole[rows.start : rows.stop] for name, rows in self.system.inputs.items()}

    def input_gradient(self) -> Array:
        """The same, flat over the system's inputs."""
        direct = self._gradient[len(self.system.rhs) :][: len(self.system.defaults)]
        if self._arrays.knots is None:
            return direct.copy()
        return direct + self._through_series(self._knot_gradient, self._arrays.constants)

    @cached_property
    def _through_series(self) -> Callable[[Array, Array], Any]:
        """From the gradient for the knots, and the inputs, to that for the inputs."""
        system, knots, g = self.system, self._arrays.knots, self.system.graph
        assert knots is not None

        def pulled() -> list[int]:
            roots, weights = list[int](), list[int]()
            for index, table in enumerate(system.tables):
                roots += table.knots
                weights += [g.load(f"table{index}", knot) for knot in range(len(table.knots))]
            return reverse(g, roots, weights, [g.load("p", r) for r in range(len(system.defaults))])

        nodes = self._compiled.derived("through series", pulled)

        def evaluated(weights: Array, inputs: Array) -> Any:
            leaves = {f"table{i}": weights[first:] for i, first in enumerate(knots.first[:-1])}
            return g.evaluate(nodes, leaves | {"p": inputs})

        size = len(knots.times)
        if (
            any(g.leaves.get(n, "s")[0] == "p" for n in g.reachable(nodes))
            or size * len(nodes) > 1e5
        ):
            return evaluated
        # Where each knot is a fixed multiple of inputs, that is one matrix.
        matrix = np.array([row + np.zeros(size) for row in evaluated(np.eye(size), np.empty(0))])
        return lambda weights, _: (
            matrix @ weights if np.isfinite(weights).all() else evaluated(weights, _)
        )
