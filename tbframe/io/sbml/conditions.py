"""An SBML trigger as the `at` or the `when` of an event.

A condition on time has, in tbframe, the value that it has just after each instant. In SBML
`time > 4` is still false at 4, and `time == 4` is true for that instant alone.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

from tbframe.model.expressions import Call, Chain, Expr, Name, Number, children, names_in, parse
from tbframe.model.printing import text
from tbframe.model.terms import mapped

LAG = 1e-11
"""How long after T the trigger `time > T` turns true, as a share of T."""
_TIME = Name("t")
_ORDERS = ("<", "<=", ">", ">=")


class Conditions:
    """`formulas` has the text of each name that stands for one."""

    def __init__(self, formulas: Mapping[str, str], start: float) -> None:
        self.formulas, self.start = formulas, start
        self._earlier = parse(f"{1 - LAG!r}*t - {LAG * (abs(start) - start) + 1e-30!r}")
        self._reads = cache(self._read_by)

    def _read_by(self, name: str) -> frozenset[str]:
        formula = self.formulas.get(name)
        return self.reads(parse(formula)) if formula else frozenset([name])

    def reads(self, tree: Expr) -> frozenset[str]:
        """The states, the parameters and the time on which it depends."""
        return frozenset().union(*map(self._reads, names_in(tree)))

    def timing(self, trigger: str, initial_value: bool) -> dict[str, Any]:
        """An event's keys. `initial_value` is the trigger's value just before the start."""
        tree = self._with_time_in_place(parse(trigger))
        if (moment := self._instant(tree)) is None:
            return {"when": text(self._exact(tree)), "at_start": not initial_value}
        at, start = text(moment), repr(self.start)
        at = f"{at} + {start}" if self.start else at
        if initial_value and not (isinstance(moment, Number) and moment.value > 0):
            at = f"where({at} > {start}, {at}, {self.start - abs(self.start) - 1!r})"
        return {"at": at}

    def _with_time_in_place(self, tree: Expr) -> Expr:
        if isinstance(tree, Name) and tree.name in self.formulas and "t" in self.reads(tree):
            return self._with_time_in_place(parse(self.formulas[tree.name]))
        return mapped(tree, self._with_time_in_place)

    def _instant(self, tree: Expr) -> Expr | None:
        """The T of `time == T`."""
        time = parse(f"t - {self.start!r}") if self.start else _TIME
        if isinstance(tree, Call) and tree.function == "==":
            for left, right in (tree.args, tree.args[::-1]):
                if left == time and "t" not in self.reads(right):
                    return right
        return None

    def _exact(self, tree: Expr) -> Expr:
        """With each comparison of times keeping, for a moment, the value it has at equality."""
        is_test = isinstance(tree, Call) and tree.function in _ORDERS
        if not is_test or "t" not in self.reads(tree) or any(map(_jumps, children(tree))):
            return mapped(tree, self._exact)
        assert isinstance(tree, Call)
        strict, before = tree.function in ("<", ">"), self._lagged(tree)
        lesser, greater = tree.args if "<" in tree.function else tree.args[::-1]
        for side, other, turns_true in ((greater, lesser, True), (lesser, greater, False)):
            if side == _TIME and "t" not in self.reads(other):
                return before if strict == turns_true else tree
        return Chain((("*", tree), ("*", before))) if strict else Call("max", (tree, before))

    def _lagged(self, tree: Expr) -> Expr:
        return self._earlier if tree == _TIME else mapped(tree, self._lagged)


def _jumps(tree: Expr) -> bool:
    own = isinstance(tree, Call) and tree.function in (*_ORDERS, "floor", "ceil")
    return own or any(map(_jumps, children(tree)))
