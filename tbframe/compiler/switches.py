"""Finds the switches in time, so that steps can land on them.

Time is cut into segments. Within one, each condition on time alone is constant, and takes the value
that it has just after the segment's start. So the last stage of a step that ends on a switch still
sees the old side, and the method keeps its order.

A condition that is piecewise linear in t (through abs, min, max, floor and series too) gives the
time of its next switch exactly. Any other, such as sin(t) > 0.9, is `watched`: the core scans for
the time at which it changes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from tbframe.compiler.graph import SEGMENT, TESTS, TIME, Graph


class Switches:
    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        g = self.g = graph
        self.time, self.start = g.load("t", 0), g.load("s", 0)
        self.end = g.const(math.inf)
        """The next switch after the segment's start, among those known exactly."""
        self.moments: list[int] = []
        """The times of those switches, be they past or to come."""
        self.watched: list[int] = []
        self._lines = {self.time: (g.zero, g.one)}
        new: dict[int, int] = {}
        for node in g.reachable(roots):
            new[node] = node
            if g.args[node] and g.levels[node] >= TIME:
                new[node] = self._rewrite(g.ops[node], [new[arg] for arg in g.args[node]])
        self.roots = [new[root] for root in roots]

    def _line(self, node: int) -> tuple[int, int] | None:
        """(a, b) if the node is a + b*t throughout a segment."""
        return (node, self.g.zero) if self.g.levels[node] <= SEGMENT else self._lines.get(node)

    def _rewrite(self, op: str, args: list[int]) -> int:
        g = self.g
        if max(g.levels[arg] for arg in args) == TIME:
            if op in TESTS:
                return self._test(op, *args)
            if op in ("floor", "ceil"):
                return self._rounded(op, args[0])
            if op in ("abs", "min", "max"):
                a, b = args if op != "abs" else (args[0], self._rewrite("neg", args))
                below = self._test("lt", a, b)
                op, args = "where", [below, a, b] if op == "min" else [below, b, a]
        node = g(op, *args)
        lines = [line for arg in args if (line := self._line(arg))]
        if g.levels[node] == TIME and len(lines) == len(args):
            slow = [g.levels[arg] <= SEGMENT for arg in args]
            if op in ("add", "sub", "neg"):
                self._lines[node] = g(op, *(a for a, _ in lines)), g(op, *(b for _, b in lines))
            elif (op == "mul" and any(slow)) or (op == "div" and slow[1]):
                (a, b), factor = (lines[0], args[1]) if slow[1] else (lines[1], args[0])
                self._lines[node] = g(op, a, factor), g(op, b, factor)
            elif op == "where" and slow[0]:
                a, b = (g(op, args[0], *pair) for pair in zip(*lines[1:], strict=True))
                self._lines[node] = a, b
        return node

    def _watch(self, node: int) -> int:
        self.watched.append(node)
        return self.g.substitute([node], {self.time: self.start})[0]

    def switch_at(self, moment: int) -> None:
        g = self.g
        self.moments.append(moment)
        ahead = g("mul", g("lt", self.start, moment), g("lt", moment, self.end))
        self.end = g("where", ahead, moment, self.end)

    def _test(self, op: str, left: int, right: int) -> int:
        g = self.g
        first, second = self._line(left), self._line(right)
        if not (first and second):
            return self._watch(g(op, left, right))
        a, b = g("sub", first[0], second[0]), g("sub", first[1], second[1])
        moving = g.one if op == "ne" else g.zero
        if op in ("lt", "le"):
            moment = g("div", g("neg", a), b)
            self.switch_at(moment)
            before, after = g("lt", self.start, moment), g("le", moment, self.start)
            moving = g("where", g("lt", g.zero, b), before, after)
        return g("where", g("eq", b, g.zero), g(op, a, g.zero), moving)

    def _rounded(self, op: str, node: int) -> int:
        g = self.g
        if not (line := self._line(node)):
            return self._watch(g(op, node))
        a, b = line
        # Count whole numbers in the direction of travel, and trust the switch times over floor():
        # at a switch, rounding may leave a + b*t just short of the number that it has reached.
        rising = g("lt", g.zero, b)
        offset, speed = g("where", rising, a, g("neg", a)), g("abs", b)

        def reaches(count: int) -> int:
            return g("div", g("sub", count, offset), speed)

        nearest = g("floor", g("add", g("add", offset, g("mul", speed, self.start)), g.const(0.5)))
        passed = g("sub", nearest, g("lt", self.start, reaches(nearest)))
        coming = g("add", passed, g.one)
        self.switch_at(reaches(coming))
        up, down = (passed, coming) if op == "floor" else (coming, passed)
        return g("where", g("eq", b, g.zero), g(op, a), g("where", rising, up, g("neg", down)))
