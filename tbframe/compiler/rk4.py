"""Many steps of RK4 as one function, which keeps a small model in registers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tbframe.compiler.program import WEIGHTED, Function, Place, Program

MAX_OPERATIONS = 250
"""In one stage. Past this the state no longer fits in registers, and a call costs little."""


@dataclass(frozen=True)
class Repeated(Function):
    """A loop whose every turn runs the same straight-line code several times, in `passes`.

    A pass maps each array that the code names to the place where it starts. A place in none of
    `arrays` is a temporary, which never reaches memory. The number of turns, at least one, is in
    the first lane of v[0].
    """

    passes: Sequence[Mapping[str, Place]]
    copies: Sequence[tuple[Place, Place]]
    """Where to, and where from. Made at the start of each turn."""
    times: int
    """The rows by which `t` moves on after each turn."""


def fused_steps(program: Program) -> Repeated | None:
    """The kernel's `steps`, laid out as ext/solvers/rk4.pxd describes.

    It is made of the kernel's own `stage`, so that the two round in the same way.
    """
    stage, count = program.function("stage"), len(program.rhs)
    if stage is None or len(stage.steps) > MAX_OPERATIONS:
        return None
    start, middle, end = (("t", row) for row in range(3))
    whole, half, third, sixth = (("v", row) for row in range(1, 5))
    points = [("out", index * count) for index in range(4)]
    x, total, unused = ("x", 0), ("total", 0), ("unused", 0)
    names = ("t", "x", "reach", "next", "sum", "weight", "out")
    passes = [
        {"c": ("c", 0), "base": x} | dict(zip(names, places, strict=True))
        for places in (
            (start, x, half, points[1], x, sixth, total),
            (middle, points[1], half, points[2], total, third, total),
            (middle, points[2], whole, points[3], total, third, total),
            (end, points[3], whole, unused, total, sixth, x),
        )
    ]
    copies = [(("out", row), ("x", row)) for row in range(count)]
    return Repeated(
        stage.graph, WEIGHTED, stage.loads, stage.steps, stage.stores, passes, copies, 3
    )
