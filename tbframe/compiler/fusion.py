"""A whole step of DOP853 as one function, which keeps a small model in registers."""

from __future__ import annotations

from collections.abc import Sequence

from tbframe.compiler.program import Function, Program

MAX_OPERATIONS = 3000
"""Past this, compiling takes longer than a user would wait, and the core's own loops do well."""


def fused_step(
    program: Program, nodes: Sequence[float], weights: Sequence[Sequence[float]]
) -> Function | None:
    """The kernel's `step`, laid out as the Workspace of ext/solvers/dop853.pyx is."""
    g, states = program.graph, program.system.states
    count, time = len(states), g.load("t", 0)
    if 12 * len(g.reachable(program.rhs, program.row_of)) + 100 * count > MAX_OPERATIONS:
        return None
    h, end, rtol, atol = (g.load("v", count + row) for row in range(4))
    rates = [[g.load("v", row) for row in range(count)]]

    def change(row: Sequence[float]) -> list[int]:
        sums = (
            g.total(g("mul", g.const(a), k[i]) for a, k in zip(row, rates, strict=False))
            for i in range(count)
        )
        return [g("mul", h, each) for each in sums]

    def norm(values: Sequence[int]) -> int:
        return g.total(g("mul", value, value) for value in values)

    points = []
    for stage in range(1, 13):
        points.append(
            [g("add", x, dx) for x, dx in zip(states, change(weights[stage]), strict=True)]
        )
        at = end if stage >= 11 else g("add", time, g("mul", g.const(nodes[stage]), h))
        rates.append(
            g.substitute(program.rhs, dict(zip(states, points[-1], strict=True)) | {time: at})
        )
    units = []
    for old, new in zip(states, points[-1], strict=True):
        a, b = g("abs", old), g("abs", new)
        size = g("add", atol, g("mul", rtol, g("where", g("lt", b, a), a, b)))
        # b - b is NaN if b is infinite, when the error must not pass for zero.
        units.append(g("div", g("add", g.one, g("sub", b, b)), size))
    fine, coarse = (
        norm([g("mul", *pair) for pair in zip(change(row), units, strict=True)])
        for row in weights[13:]
    )
    error = g("div", fine, g("sqrt", g("add", fine, g("mul", g.const(0.01), coarse))))
    error = g("where", g("eq", fine, g.zero), g.zero, error)
    factor = g("div", g.const(0.9), g("sqrt", g("sqrt", g("sqrt", error))))
    rise, run = (
        norm([g("sub", *pair) for pair in zip(*last[-2:], strict=True)]) for last in (rates, points)
    )
    ratio = g("where", g("lt", g.zero, run), g("div", rise, run), g.zero)
    return program.returning([*rates[-1], *points[-1], error, factor, ratio])
