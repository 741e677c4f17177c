"""Roots and fractional powers of a compartment that has emptied.

A solver leaves such a compartment a little above or below zero. Under a root, one that is below by
no more than the slack is taken as zero. One that is further below still gives NaN, and so an error.
"""

from __future__ import annotations

from collections.abc import Sequence

from tbframe.compiler.graph import STATE, Graph


class EmptyStates:
    def __init__(self, g: Graph, floors: Sequence[float], slack: int) -> None:
        self.g, self.slack = g, slack
        """The least value, which is negative, that still counts as zero."""
        self._rows = {g.load("x", row) for row, floor in enumerate(floors) if floor == 0}
        self.tests = set[int]()
        """The conditions that this adds. No rate jumps at them."""

    def _is_root(self, node: int) -> bool:
        g = self.g
        whole = g.ops[node] == "pow" and g.constants.get(g.args[node][1], 0.5) % 1 == 0
        return g.ops[node] in ("sqrt", "pow") and not whole and g.levels[g.args[node][0]] == STATE

    def lifted(self, roots: Sequence[int]) -> list[int]:
        g = self.g
        powers = list(filter(self._is_root, g.reachable(roots)))
        if not powers:
            return list(roots)
        bases, lifts = [g.args[node][0] for node in powers], {}
        for x in self._rows.intersection(g.reachable(bases)):
            self.tests.add(test := g("mul", g("lt", x, g.zero), g("le", self.slack, x)))
            lifts[x] = g("where", test, g.zero, x)
        pairs = zip(powers, g.substitute(bases, lifts), strict=True)
        return g.substitute(roots, {n: g(g.ops[n], base, *g.args[n][1:]) for n, base in pairs})
