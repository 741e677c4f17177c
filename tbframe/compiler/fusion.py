"""A whole step of DOP853 as one function, and its dense output as another.

That keeps a small model in registers. Their arrays are laid out as the Trial of
ext/error_control.pxd is, followed by the stages that ext/solvers/dop853.pyx keeps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from tbframe.compiler.program import Function, Program

MAX_OPERATIONS = 3000
"""Past this, compiling takes longer than a user would wait, and the core's own loops do well."""
KEPT = range(5, 12)
"""The stages that dense output reads, beside the rates at the two ends of the step."""
Nodes = Sequence[int]


class _Stages:
    def __init__(self, program: Program) -> None:
        self.program, self.g, self.count = program, program.graph, len(program.rhs)
        self.time, self._rows = self.g.load("t", 0), 0
        self.rate = self.take(self.count)
        self.h, self.end, self.rtol = self.take(3)
        self.atol = self.take(self.count)
        self.states, self.rates = program.system.states, list[Nodes]([self.rate])

    def take(self, count: int) -> list[int]:
        """The next rows of the array `v`."""
        self._rows += count
        return [self.g.load("v", row) for row in range(self._rows - count, self._rows)]

    def change(self, weights: Sequence[float]) -> list[int]:
        g, pairs = self.g, list(zip(weights, self.rates, strict=False))
        sums = (g.total(g("mul", g.const(a), k[i]) for a, k in pairs) for i in range(self.count))
        return [g("mul", self.h, each) for each in sums]

    def add(self, node: float, weights: Sequence[float]) -> list[int]:
        """Take one more stage, and return its point."""
        g, states = self.g, self.states
        point = [g("add", x, dx) for x, dx in zip(states, self.change(weights), strict=True)]
        at = self.end if node == 1 else g("add", self.time, g("mul", g.const(node), self.h))
        changes = dict(zip(states, point, strict=True)) | {self.time: at}
        self.rates.append(g.substitute(self.program.rhs, changes))
        return point

    def norm(self, ends: Nodes, values: Nodes) -> int:
        """Squared, in units of the tolerance for a step that ends there."""
        g, scaled = self.g, []
        for old, new, atol, value in zip(self.states, ends, self.atol, values, strict=True):
            a, b = g("abs", old), g("abs", new)
            size = g("add", atol, g("mul", self.rtol, g("where", g("lt", b, a), a, b)))
            # b - b is NaN if b is infinite, when the error must not pass for zero.
            scaled.append(g("mul", value, g("div", g("add", g.one, g("sub", b, b)), size)))
        return g.total(g("mul", value, value) for value in scaled)


def _is_small(program: Program) -> bool:
    operations = len(program.graph.reachable(program.rhs, program.row_of))
    return 12 * operations + 100 * len(program.rhs) <= MAX_OPERATIONS


def _in_order(program: Program, roots: Nodes) -> Function | None:
    """Stage by stage, as the nodes were made, which keeps fewer values alive than depth first."""
    function = program.returning(roots)
    return function and replace(function, steps=sorted(function.steps))


def fused_step(
    program: Program, nodes: Sequence[float], weights: Sequence[Sequence[float]]
) -> Function | None:
    """The kernel's `step`."""
    if not _is_small(program):
        return None
    g, s = program.graph, _Stages(program)
    points = [s.add(*stage) for stage in zip([*nodes, 1][1:], weights[1:13], strict=True)]
    norm = partial(s.norm, points[-1])
    fine, coarse = (norm(s.change(row)) for row in weights[13:])
    error = g("div", fine, g("sqrt", g("add", fine, g("mul", g.const(0.01), coarse))))
    error = g("where", g("eq", fine, g.zero), g.zero, error)
    factor = g("div", g.const(0.9), g("sqrt", g("sqrt", g("sqrt", error))))
    rise, run = (
        norm([g("sub", *pair) for pair in zip(*last[-2:], strict=True)])
        for last in (s.rates, points)
    )
    ratio = g("where", g("lt", g.zero, run), g("div", rise, run), g.zero)
    kept = [node for stage in KEPT for node in s.rates[stage]]
    return _in_order(program, [*s.rates[-1], *points[-1], error, factor, ratio, *kept])


def fused_curve(
    program: Program, nodes: Sequence[float], weights: Sequence[Sequence[float]]
) -> Function | None:
    """The kernel's `curve`: its terms, and then the squared norm of the last."""
    if not _is_small(program):
        return None
    g, s = program.graph, _Stages(program)
    last_rate, ends, _ = s.take(s.count), s.take(s.count), s.take(3)
    unread = [[g.zero] * s.count] * (KEPT.start - 1)
    s.rates += [*unread, *(s.take(s.count) for _ in KEPT), last_rate]
    for stage in zip(nodes, weights, strict=False):
        s.add(*stage)
    change = [g("sub", *pair) for pair in zip(ends, s.states, strict=True)]
    first = [g("sub", g("mul", s.h, k), dx) for k, dx in zip(s.rate, change, strict=True)]
    second = [
        g("sub", g("sub", dx, bend), g("mul", s.h, k))
        for k, dx, bend in zip(last_rate, change, first, strict=True)
    ]
    higher = [node for row in weights[len(nodes) :] for node in s.change(row)]
    last_term = s.norm(ends, higher[-s.count :])
    return _in_order(program, [*s.states, *change, *first, *second, *higher, last_term])
