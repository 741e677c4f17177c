"""Says whether a step is too long to see a smooth pulse in time, such as a narrow Gaussian.

Error control sees only the times at which a step takes its stages. So each term in t alone is
enclosed over the whole step by interval arithmetic. The step is too long if a function that can
make a pulse, such as exp, moves far within the range in which it matters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

from tbframe.compiler.derivatives import STEPS
from tbframe.compiler.graph import TIME, Graph

Range = tuple[int, int]
FAINT = 40.0
"""exp(-FAINT) is lost in the rounding of 1."""
# The range in which each function's argument matters, and how far it may move in one step.
_ARGUMENTS = {
    **dict.fromkeys(("exp", "sinh", "cosh"), (FAINT, 8.0)),
    **dict.fromkeys(("sin", "cos", "tan"), (math.inf, 4.0)),
    "tanh": (FAINT / 2, 4.0),
}


class _Enclosures:
    def __init__(self, g: Graph, end: int) -> None:
        self.g, time = g, g.load("t", 0)
        self._found = {time: (time, end)}

    def __call__(self, node: int) -> Range:
        g = self.g
        for each in g.reachable([node], self._found):
            if each not in self._found:
                timed = g.levels[each] == TIME
                self._found[each] = self._enclose(each) if timed else (each, each)
        return self._found[node]

    def _hull(self, *nodes: int) -> Range:
        low, high = (reduce(partial(self.g, op), dict.fromkeys(nodes)) for op in ("min", "max"))
        return low, high

    def size(self, node: int) -> Range:
        """The range of its absolute value."""
        g, (low, high) = self.g, self(node)
        least = g("max", g("max", low, g("neg", high)), g.zero)
        return least, g("max", g("neg", low), high)

    def _enclose(self, node: int) -> Range:
        g, op, args = self.g, self.g.ops[node], self.g.args[node]
        a, b = self._found[args[0]], self._found[args[-1]]
        if op == "add":
            return g(op, a[0], b[0]), g(op, a[1], b[1])
        if op == "sub":
            return g(op, a[0], b[1]), g(op, a[1], b[0])
        if op in ("lt", "le"):
            return g(op, a[1], b[0]), g(op, a[0], b[1])
        if op == "where":
            branches = zip(self._found[args[1]], b, strict=True)
            ends = (g(op, test, *pair) for pair in branches for test in a)
            return self._hull(*ends)
        if op in ("cosh", "abs") or (op == "mul" and args[0] == args[1]):
            low, high = (g(op, *[end] * len(args)) for end in self.size(args[0]))
            return low, high
        if len(args) == 1:
            low, high = self._hull(*(g(op, end) for end in a))
            if op not in ("sin", "cos"):
                return low, high
            width = g("sub", a[1], a[0])  # A wave leaves its chord by at most width^2/8.
            bulge = g.product([g.const(0.125), width, width])
            return g("max", g("sub", low, bulge), g.const(-1)), g(
                "min", g("add", high, bulge), g.one
            )
        corners = [g(op, x, y) for x in a for y in b]
        if op == "pow":  # The base may pass through zero.
            corners += [g(op, g("min", g("max", a[0], g.zero), a[1]), y) for y in b]
        if op == "div" and b[0] != b[1]:
            pole = g("eq", self.size(args[1])[0], g.zero)
            corners += [g("where", pole, g.const(x), corners[0]) for x in (-math.inf, math.inf)]
        return self._hull(*corners)


def too_long(g: Graph, roots: Sequence[int], end: int, rates: Mapping[int, int]) -> int:
    """A node that is not 0 if the step from t to `end` is too long for these roots.

    A clock, whose rate holds between switches, counts as a term in t. Other states are taken to
    hold still over the step, as error control follows them.
    """
    time, lines, values = g.load("t", 0), dict[int, int](), dict[int, int]()
    still = {state for state, rate in rates.items() if rate == g.zero}
    moving = {time, *rates} - still
    for node in g.reachable(rates.values()):
        if g.ops[node] not in STEPS and not moving.isdisjoint(g.args[node]):
            moving.add(node)
    clocks = {state for state, rate in rates.items() if rate not in moving} - still
    if {time, *clocks}.isdisjoint(g.reachable(roots)):
        return g.zero

    def steady(value: int) -> int:
        values[leaf := g.load("s", -1 - len(values))] = value
        return leaf

    for state, rate in rates.items():
        lines[state] = steady(g("sub", state, g("mul", rate, time)) if state in clocks else state)
        if state in clocks:
            lines[state] = g("add", lines[state], g("mul", steady(rate), time))
    return g.substitute([_too_long(g, g.substitute(roots, lines), end)], values)[0]


def _too_long(g: Graph, roots: Sequence[int], end: int) -> int:
    enclose, tests = _Enclosures(g, end), []

    def within(ends: Range, least: float, most: float) -> list[int]:
        if math.isinf(most):
            return list(ends)
        return [g("min", g("max", each, g.const(least)), g.const(most)) for each in ends]

    def changes_by(node: int, factor: float, least: float = math.exp(-FAINT)) -> int:
        low, high = within(enclose.size(node), least, math.exp(FAINT))
        return g("lt", g("mul", g.const(factor), low), high)

    for node in g.reachable(roots):
        op, args = g.ops[node], g.args[node]
        if op == "div" and g.levels[args[1]] == TIME:
            tests.append(changes_by(args[1], 20))
        elif not args or g.levels[node] != TIME:
            continue
        elif op in _ARGUMENTS:
            reach, most = _ARGUMENTS[op]
            low, high = within(enclose(args[0]), -reach, reach)
            tests.append(g("lt", g.const(most), g("sub", high, low)))
        elif op == "pow":
            tests.append(changes_by(node, math.exp(8)))
        elif op == "atan":
            tests.append(changes_by(args[0], 20, least=1))
    return g.total(tests)
