"""Finds the conditions on the state, so that the core can locate where each one changes.

Each is held at the value that it had when its segment began, so the rates stay smooth over a step.
The core follows a margin for each along the step's dense output, and cuts the step where one turns
negative. A kink, as in min, max or abs, is a condition too.

A held value of NaN lets its condition go free, and error control alone then resolves it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from tbframe.compiler.graph import STATE, Graph

_JUMPS = ("lt", "le", "floor", "ceil")
_KINKS = ("min", "max", "abs")
_PARTIAL = ("where", "sqrt", "pow", "log", "asin", "acos", "acosh", "atanh")


class Conditions:
    def __init__(
        self, g: Graph, rates: Sequence[int], triggers: Sequence[int], ignored: Collection[int]
    ) -> None:
        self.g = g

        def found_in(roots: Sequence[int]) -> dict[int, None]:
            nodes = (node for node in g.reachable(roots, ignored) if g.levels[node] == STATE)
            return dict.fromkeys(node for node in nodes if g.ops[node] in _JUMPS + _KINKS)

        of_events = found_in(triggers)
        own = [node for node in found_in(rates) if node not in of_events]
        kinks, jumps = ([node for node in own if g.ops[node] in ops] for ops in (_KINKS, _JUMPS))
        nodes = [*kinks, *jumps, *of_events]
        self.kinks, self.of_rates = len(kinks), len(own)
        """How many of the first are kinks in the rates, and how many no event reads."""
        self.held = [g.load("held", row) for row in range(len(nodes))]
        self.values = list(map(self._value, nodes))
        self.gaps = [
            g.total([g.args[x][0], *(g("neg", b) for b in g.args[x][1:])]) for x in self.values
        ]
        """What each compares with zero, or rounds."""
        self.margins = list(map(self._margin, self.values, self.held))
        self._held_for = dict(zip(nodes, self.held, strict=True))

    def _value(self, node: int) -> int:
        g, args = self.g, self.g.args[node]
        return node if g.ops[node] in _JUMPS else g("lt", args[0], (*args, g.zero)[1])

    def _margin(self, value: int, held: int) -> int:
        """How far the condition is from changing, or -1 once it has."""
        g, args = self.g, self.g.args[value]
        gap = g("abs", g("sub", args[0], args[1] if args[1:] else value))
        gap = gap if args[1:] else g("min", gap, g("sub", g.one, gap))
        return g("where", g("lt", g.zero, g("abs", g("sub", value, held))), g.const(-1), gap)

    def closeness(self) -> list[int]:
        """For each but the kinks, its gap as a share of the sizes that go into that.

        It is negative at the lower end of a whole number.
        """
        g, found = self.g, []
        rows = zip(self.values, self.held, self.gaps, g.magnitudes(self.gaps), strict=True)
        for value, held, gap, size in list(rows)[self.kinks :]:
            side = g.one
            if g.ops[value] in ("floor", "ceil"):  # From the nearer end of the held whole number.
                middle = g("add" if g.ops[value] == "floor" else "sub", held, g.const(0.5))
                side = g("where", g("lt", gap, middle), g.const(-1), g.one)
                gap = g("sub", g("abs", g("sub", gap, middle)), g.const(0.5))
            share = g("div", g("abs", gap), g("add", size, g.const(1e-250)))
            found.append(g("mul", side, g("add", share, g.const(1e-250))))
        return found

    def holding(self, roots: Sequence[int]) -> list[int]:
        """The roots with each condition at its held value."""
        g, new = self.g, dict[int, int]()
        for node in g.reachable(roots) if self.held else ():
            op, args = g.ops[node], tuple(new[arg] for arg in g.args[node])
            made = node if args == g.args[node] else g(op, *args)
            if (held := self._held_for.get(node)) is not None:
                made = g("where", g("eq", held, held), self._at(held, op, args), made)
            elif made != node and op in _PARTIAL:
                # Past its switch a branch may be NaN, as in where(x > 1, sqrt(x - 1), 0).
                made = g("where", g("eq", made, made), made, node)
            new[node] = made
        return [new.get(root, root) for root in roots]

    def _at(self, held: int, op: str, args: tuple[int, ...]) -> int:
        if op in _JUMPS:
            return held
        lesser, greater = args if op != "abs" else (args[0], self.g("neg", args[0]))
        return self.g("where", held, *((lesser, greater) if op == "min" else (greater, lesser)))
