"""Compiled functions of a model's graph, evaluated at many times and states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbframe import _core
from tbframe.solve.inputs import Packed
from tbframe.solve.limits import check_memory
from tbframe.typing import Array

_NO_DIRECTION = np.zeros((1, 0))


class CompiledFunction:
    """Nodes of a packed system as a function of (t, x), and of directions `v` if they read them.

    `name` stands for the nodes in the kernel's cache. Point i belongs to run i, or to the only run.
    """

    def __init__(self, packed: Packed, name: str, nodes: Callable[[], Sequence[int]]) -> None:
        self.packed, self.name = packed, name
        self.nodes = packed.compiled.derived(("points", name), nodes)
        self.failed: Any = None
        """After a call: for each point the input check that failed, or -1."""

    def __call__(self, t: ArrayLike, x: Array, directions: Array = _NO_DIRECTION) -> Array:
        """Values over (points, directions, nodes)."""
        compiled, count = self.packed.compiled, len(x)
        assert self.packed.runs in (1, count) and x.shape[1] == len(compiled.system.rhs)
        check_memory(8 * count * len(directions) * len(self.nodes), "the derivatives")
        out = np.empty((count, len(directions), len(self.nodes)))
        self.failed = np.full(count, -1, np.intc)
        if out.size:
            kernel = compiled.kernel(count).need(
                [self.name], lambda _: compiled.program.returning(self.nodes)
            )
            times = np.full(count, t, float)
            x, directions = (np.ascontiguousarray(array, float) for array in (x, directions))
            _core.evaluate(
                self.packed.job(kernel),
                kernel.addresses[self.name],
                times,
                x,
                directions,
                out,
                self.failed,
            )
        return out
