"""A system's native functions, compiled on first use and kept for the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from tbframe import _core
from tbframe._core.solvers.dop853 import dense_tableau, tableau
from tbframe.compiler.fusion import fused_curve, fused_step
from tbframe.compiler.llvm import LOCK, MachineCode
from tbframe.compiler.lowering import lower_model
from tbframe.compiler.program import Function, Program
from tbframe.compiler.rk4 import fused_steps
from tbframe.compiler.system import Quantity, System
from tbframe.model.model import Model
from tbframe.solve.limits import check_memory

T = TypeVar("T")
_ALWAYS: tuple[str, ...] = ("setup", "segment", "watch", "initial", "rhs", "observe")
_ALWAYS += ("hold", "margins", "closeness", "levels", "fire")


class Kernel:
    """The functions of one program, for one number of lanes."""

    def __init__(self, program: Program, lanes: int) -> None:
        system = program.system
        self.program, self.lanes = program, lanes
        self.addresses: dict[str, int] = {}
        self._code: list[MachineCode] = []
        self.core = _core.Kernel(
            lanes=lanes,
            states=len(system.rhs),
            outputs=len(system.outputs),
            watched=len(program.switches.watched),
            slots=1 + 4 * len(system.tables),
            first_slot=program.first_slot,
            autonomous=not program.timed,
            cost=program.cost,
            slack_row=program.slack_row,
            floors=np.array(system.floors, float),
            check_row=np.array([program.row_of[check.node] for check in system.checks], np.intc),
            check_range=np.array([(check.low, check.high) for check in system.checks]).ravel(),
        )
        if (conditions := program.conditions).held or system.triggers:
            self.core.set_switches(
                conditions=len(conditions.held),
                of_rates=conditions.of_rates,
                kinks=conditions.kinks,
                first_held=program.first_held,
                kind=np.array([trigger.kind for trigger in system.triggers], np.intc),
            )

    def _function(self, name: str) -> Function | None:
        if name == "step":
            return fused_step(self.program, *tableau())
        if name == "steps":
            return fused_steps(self.program)
        if name == "curve":
            return fused_curve(self.program, *dense_tableau())
        if name == "jacobian":
            matrix = self.program.jacobian
            check_memory(8 * self.lanes * len(matrix.column), "the Jacobian of a stiff run")
            names = ("unknown", "start", "diagonal", "column")
            arrays = {name: np.array(getattr(matrix, name), np.intc) for name in names}
            self.core.set_pattern(**arrays, cost=matrix.cost)
        return self.program.function(name)

    def need(
        self, names: Sequence[str], build: Callable[[str], Function | None] | None = None
    ) -> Kernel:
        """Compile whichever of these functions are missing, and those that every use needs."""
        if self._code and all(name in self.addresses for name in names):
            return self
        with LOCK:
            functions = {
                name: (self._function if name in _ALWAYS or not build else build)(name)
                for name in (*_ALWAYS, *names)
                if name not in self.addresses
            }
            code = MachineCode(functions, self.lanes)
            self.core.link(self.addresses | code.addresses, code.scratch)
            self.addresses |= code.addresses
            self._code.append(code)
        return self


class CompiledSystem:
    """A model's system, or one derived from it, with its program and its kernels."""

    def __init__(self, model: Model, system: System) -> None:
        self.model, self.system = model, system
        with LOCK:
            self.program = Program(self.system)
        self.template = np.array(self.program.template)
        self._kernels: dict[int, Kernel] = {}
        self._derived: dict[Hashable, Any] = {}

    def kernel(self, runs: int) -> Kernel:
        """One lane for a few runs; otherwise as many as keep a block in the processor's cache."""
        states = len(self.system.rhs)
        lanes = 1 if runs < 3 else 4 if runs <= 4 or states > 64 else 8 if runs <= 8 else 16
        if lanes not in self._kernels:
            self._kernels.setdefault(lanes, Kernel(self.program, lanes))
        return self._kernels[lanes]

    def extended(
        self, integrals: tuple[Quantity, ...], outputs: tuple[Quantity, ...]
    ) -> CompiledSystem:
        return self.derived(
            ("extended", integrals, outputs),
            lambda: CompiledSystem(self.model, self.system.extended(integrals, outputs)),
        )

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something made from the graph, kept for the next call."""
        with LOCK:
            if key not in self._derived:
                if len(self._derived) >= 64:
                    del self._derived[next(iter(self._derived))]
                self._derived[key] = make()
            return self._derived[key]

    @cached_property
    def knots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The times and the rows of each table that the model itself fills."""
        rows = self.program.row_of
        return [
            (np.array(table.times), np.array([rows[knot] for knot in table.knots], np.intc))
            for table in self.system.tables
        ]


def compile_model(
    model: Model,
    given: frozenset[str] = frozenset(),
    scheduled: frozenset[tuple[str, str]] = frozenset(),
) -> CompiledSystem:
    with LOCK:  # Or two threads would each compile it.
        return _compiled(model, given, scheduled)


@lru_cache(maxsize=64)
def _compiled(model: Model, given: Any, scheduled: Any) -> CompiledSystem:
    return CompiledSystem(model, lower_model(model, given, scheduled))
