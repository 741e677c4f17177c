"""`Problem`: the one way from a model and a caller's values to something that can be run."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tbframe import _core
from tbframe.compiler.sensitivities import moves_a_switch
from tbframe.compiler.system import Quantity
from tbframe.model.entries import sources
from tbframe.model.expressions import names_in, parse
from tbframe.model.model import Model
from tbframe.model.tables import set_parameters
from tbframe.solve.adjoint import Adjoint
from tbframe.solve.arrays import Element, JobArrays
from tbframe.solve.inputs import Inputs
from tbframe.solve.integration import Solution
from tbframe.solve.kernel import CompiledSystem, compile_model
from tbframe.solve.limits import check_memory, thread_count
from tbframe.solve.repeated import RepeatedRun
from tbframe.solve.settings import Settings
from tbframe.typing import Array, Progress, Values

T = TypeVar("T")
_NO_DIRECTION = np.zeros((1, 0))


class Evaluation(NamedTuple):
    values: Array
    """Over (points, directions, nodes)."""
    failed: NDArray[np.intc]
    """For each point, the check of its inputs that failed, or -1. `Problem.explain` reads it."""


class Problem:
    """A compiled model with values for one run, or for a batch of them.

    A caller speaks of values by name, of quantities by their nodes in `system`, and of states and
    outputs by their rows in it. `inputs` always holds the values as they were first given.
    """

    def __init__(
        self,
        model: Model,
        parameters: Values = None,
        initial: Values = None,
        controls: Values = None,
    ) -> None:
        self.model, self.inputs = model, Inputs(model, parameters, initial, controls)
        given = self.inputs.given.values()
        self._compiled = compile_model(
            model,
            frozenset(g.name for g in given if g.times is None and is_computed(model, g.name)),
            frozenset((g.name, g.interpolation) for g in given if g.times is not None),
        )
        self.system = self._compiled.system
        self._packed: JobArrays | None = None

    @property
    def _arrays(self) -> JobArrays:
        """Made on first use, since a sweep's or Dask's whole batch need not fit in memory."""
        if self._packed is None:
            self._packed = JobArrays.pack(self.inputs, self._compiled)
        return self._packed

    @property
    def runs(self) -> int:
        return self.inputs.runs if self._packed is None else self._packed.runs

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something made from the system's graph, kept for every problem that has this system."""
        return self._compiled.derived(key, make)

    # Related problems.

    def _derived(self, compiled: CompiledSystem, arrays: JobArrays | None) -> Problem:
        other = object.__new__(Problem)
        other.model, other.inputs, other.system = self.model, self.inputs, compiled.system
        other._compiled, other._packed = compiled, arrays
        return other

    def extended(self, integrals: Sequence[Quantity], outputs: Sequence[Quantity]) -> Problem:
        """The values as first given, in a system that `System.extended` makes from this one."""
        return self._derived(self._compiled.extended(tuple(integrals), tuple(outputs)), None)

    def single(self, run: int) -> Problem:
        """One run of the batch, whose values can be assigned without touching this problem's."""
        return self._derived(self._compiled, self._arrays.single(run))

    def take(self, runs: ArrayLike) -> Problem:
        """Some runs of the batch. A problem of one run stays as it is."""
        return self._derived(self._compiled, self._arrays.take(runs))

    def varying(self, elements: Sequence[Element], values: Array) -> Problem:
        """A batch from the first run, in which these elements take values over (elements, runs)."""
        arrays = self._arrays.single(0)
        arrays.vary(arrays.rows_of(elements), values)
        return self._derived(self._compiled, arrays)

    def shifted(self, elements: Sequence[Element], shifts: Array) -> Problem:
        """As `varying`, but these amounts are added to the elements' present values."""
        present = self._arrays.constants_of(0)[self._arrays.rows_of(elements)]
        return self.varying(elements, present[:, None] + shifts)

    # Values.

    def elements(self, names: Iterable[str]) -> list[Element]:
        """Every element of these names, none of which may be a series."""
        return [(name, index) for name in names for index in range(len(self.system.inputs[name]))]

    def assigned(self, name: str) -> Array:
        """The flat values of a name, or of the knots of a given series, in a problem of one run.

        If the model computes the name from other values, these are offsets to it, at first zero.
        """
        return self._arrays.constants_named(name).copy()

    def assign(self, name: str, values: Array) -> None:
        """Change what `assigned` gives."""
        self._arrays.constants_named(name)[:] = values

    def constant_values(self, nodes: Sequence[int]) -> Array:
        """Nodes that read no state, in the first run, uncompiled. NaN if they vary in time."""
        unknown = np.full(self._compiled.program.rows, np.nan)
        leaves = {"p": self._arrays.constants_of(0), "s": unknown, "t": unknown}
        g = self.system.graph
        return np.array(g.evaluate(self.system.at_start(nodes), leaves))

    def set_parameters_from(self, name: str) -> list[str]:
        """Those that events set, and whose first values are computed from this one."""
        system, g, found = self.system, self.system.graph, []
        for each in set_parameters(self.model):
            first = g.reachable(system.at_start(system.nodes(each)))
            found += [each] * (not set(system.nodes(name)).isdisjoint(first))
        return found

    def explain(self, run: int, check: int) -> str:
        """Why a run's inputs failed a check."""
        return self._arrays.explain(run, check)

    # Running and stepping.

    def integrate(
        self,
        settings: Settings,
        times: Array,
        rows: Sequence[int],
        *,
        threads: int | None = 1,
        progress: Progress | None = None,
    ) -> Solution:
        """Every run from the model's start, keeping these rows at these times."""
        solution = Solution.empty(self._arrays, settings, self.model.time.start, times, rows)
        solution.solve(thread_count(1 if threads is None and self.runs == 1 else threads), progress)
        return solution

    def from_state(self, settings: Settings, time: float, state: Array, levels: Array) -> Solution:
        """Not yet solved: runs from a state over (runs, states), which keep only where they end."""
        return Solution.from_state(self._arrays, settings, time, state, levels)

    def repeated(
        self,
        elements: Sequence[Element],
        rows: ArrayLike,
        times: Array,
        moments: NDArray[np.intp],
        settings: Settings,
    ) -> RepeatedRun:
        """The only run, to solve and differentiate at many values of these elements."""
        return RepeatedRun(self.inputs, self._compiled, elements, rows, times, moments, settings)

    # Evaluating and differentiating.

    def evaluate(
        self,
        name: str,
        nodes: Callable[[], Sequence[int]],
        t: ArrayLike,
        x: Array,
        directions: Array = _NO_DIRECTION,
    ) -> Evaluation:
        """Nodes at many times and states, and in directions `v` if they read them.

        The nodes are made and compiled once for each `name`. Point i belongs to run i, or to the
        only run.
        """
        compiled, count, roots = self._compiled, len(x), self.cached(("nodes", name), nodes)
        assert self.runs in (1, count) and x.shape[1] == len(self.system.rhs)
        check_memory(8 * count * len(directions) * len(roots), "the derivatives")
        out, failed = np.empty((count, len(directions), len(roots))), np.full(count, -1, np.intc)
        if out.size:
            name = f"nodes_{name}"  # So that it is not taken for one of the core's functions.
            kernel = compiled.kernel(count).need(
                [name], lambda _: compiled.program.returning(roots)
            )
            x, directions = (np.ascontiguousarray(array, float) for array in (x, directions))
            job, times = self._arrays.job(kernel), np.full(count, t, float)
            _core.evaluate(job, kernel.addresses[name], times, x, directions, out, failed)
        return Evaluation(out, failed)

    def evaluate_name(self, name: str, t: ArrayLike, x: Array) -> Array:
        """A parameter, control, definition or output, over (points, its elements)."""
        key = f"value_{name.encode().hex()}"
        return self.evaluate(key, lambda: self.system.lifted(self.system.nodes(name)), t, x).values[
            :, 0
        ]

    def rate_functions(self) -> _core.SingleRun:
        """The rates of the only run and their Jacobian, for a solver of the caller's."""
        return _core.SingleRun(self._arrays.job(self._compiled.kernel(1).need(["jvp"])))

    def adjoint(
        self,
        end: float,
        dt: float,
        *,
        everything: bool,
        watching: bool = False,
        stiff: bool = False,
    ) -> Adjoint:
        """The only run on a fixed grid, with exact gradients. `Adjoint` explains the arguments."""
        return Adjoint(self._arrays, end, dt, everything=everything, watching=watching, stiff=stiff)

    def moves_a_switch(self, name: str, index: int = 0) -> bool:
        """Whether an element, or any of a series, can move a switch in time, as c does in t < c."""
        system, switches = self.system, self._compiled.program.switches
        if not switches.moments and not switches.watched:
            return False
        if name in system.inputs:
            leaves = [system.graph.load("p", system.inputs[name][index])]
        else:
            tables = (i for i, table in enumerate(system.tables) if table.name == name)
            leaves = [slot for table in tables for slot in system.slots(table)[:2]]
        return self.cached(("moves a switch", name, index), lambda: moves_a_switch(system, leaves))


def is_computed(model: Model, name: str) -> bool:
    """Whether giving it changes the program: it is computed from others, or is one element."""
    entry = model.parameters.get(name) or model.compartments.get(name)
    if entry is None:
        return "[" in name
    texts = (source for source in sources(entry.value) if isinstance(source, str))
    return entry.value is None or any(any(names_in(parse(text))) for text in texts)
