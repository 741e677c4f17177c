"""The scalar expression graph: shared subexpressions, folded constants, and levels.

A node is an index, and its operands always have smaller ones, so every pass is a loop over sorted
indices and none recurses. A node's level says how often its value changes, which decides the
function that computes it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

CONSTANT, RUN, SEGMENT, TIME, STATE = range(5)
# Leaves read a row of an array: inputs "p", slots "s", time "t". Any other changes like a state.
_LEVELS = {"p": RUN, "s": SEGMENT, "t": TIME}
TESTS = ("lt", "le", "eq", "ne")


def _factorial(x: float) -> float:
    try:
        return math.gamma(x + 1)
    except (ValueError, OverflowError):
        return math.nan


NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "where": lambda test, a, b: np.where(test != 0, a, b),
    "factorial": np.vectorize(_factorial, otypes=[float]),
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + f: getattr(np, "arc" + f) for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


class Graph:
    def __init__(self) -> None:
        self.ops: list[str] = []
        self.args: list[tuple[int, ...]] = []
        self.levels: list[int] = []
        self.constants: dict[int, float] = {}
        self.leaves: dict[int, tuple[str, int]] = {}
        self._index: dict[tuple[Any, ...], int] = {}
        self.zero, self.one = self.const(0.0), self.const(1.0)

    def _node(self, key: tuple[Any, ...], args: tuple[int, ...], level: int) -> int:
        node = self._index.setdefault(key, len(self.ops))
        if node == len(self.ops):
            self.ops.append(key[0])
            self.args.append(args)
            self.levels.append(level)
        return node

    def const(self, value: float) -> int:
        value = float(value) + 0.0
        node = self._node(("const", value.hex()), (), CONSTANT)
        self.constants[node] = value
        return node

    def load(self, array: str, row: int) -> int:
        node = self._node(("load", array, row), (), _LEVELS.get(array, STATE))
        self.leaves[node] = (array, row)
        return node

    def __call__(self, op: str, *args: int) -> int:
        """The node for an operation, or a simpler one of the same value."""
        level = max(self.levels[arg] for arg in args)
        if level == CONSTANT:
            with np.errstate(all="ignore"):
                return self.const(NUMPY[op](*(self.constants[arg] for arg in args)))
        if op in ("add", "mul"):
            args = tuple(sorted(args))
        simpler = self._simplified(op, *args)
        return self._node((op, *args), args, level) if simpler is None else simpler

    def _simplified(self, op: str, a: int, b: int = -1, c: int = -1) -> int | None:
        zero, one = self.zero, self.one
        if op == "mul" and a in (zero, one):
            return zero if a == zero else b
        if op == "add" and a == zero:
            return b
        if op == "sub" and zero in (a, b):
            return a if b == zero else self("neg", b)
        if op in ("add", "sub") and self.ops[b] == "neg":
            return self("sub" if op == "add" else "add", a, self.args[b][0])
        if op == "add" and self.ops[a] == "neg":
            return self("sub", b, self.args[a][0])
        if op == "div" and b == one:
            return a
        if op == "neg" and self.ops[a] == "neg":
            return self.args[a][0]
        if op == "where" and (a in self.constants or b == c):
            return c if a == zero else b
        if op == "pow" and (power := self.constants.get(b)) in (0, 1, 2, 3, 4):
            return self.product([a] * int(power or 0))
        return None

    def product(self, factors: Iterable[int]) -> int:
        """Slow factors are multiplied first, so that their product leaves the time loop."""
        result = self.one
        for factor in sorted(factors, key=self.levels.__getitem__):
            result = self("mul", result, factor)
        return result

    def total(self, terms: Iterable[int]) -> int:
        result = self.zero
        for term in terms:
            result = self("add", result, term)
        return result

    def net(self, gains: Iterable[int], losses: Iterable[int]) -> int:
        """Gains less losses, with a*x + b*x gathered into (a + b)*x for slow a and b."""
        weights: dict[int, int] = {}
        for op, terms in (("add", gains), ("sub", losses)):
            for term in terms:
                weight, fast = self.one, term
                if self.ops[term] == "mul":
                    slow, other = sorted(self.args[term], key=self.levels.__getitem__)
                    if self.levels[slow] <= SEGMENT < self.levels[other]:
                        weight, fast = slow, other
                weights[fast] = self(op, weights.get(fast, self.zero), weight)
        return self.total(
            self("neg", fast) if self.constants.get(weight) == -1 else self("mul", weight, fast)
            for fast, weight in weights.items()
        )

    def reachable(self, roots: Iterable[int], stop: Container[int] = ()) -> list[int]:
        """The roots and all that they need, operands first, not looking behind `stop`."""
        seen, stack = set(), list(roots)
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                if node not in stop:
                    stack.extend(self.args[node])
        return sorted(seen)

    def substitute(self, roots: Sequence[int], changes: Mapping[int, int]) -> list[int]:
        new = dict(changes)
        for node in self.reachable(roots, changes):
            if node not in new:
                args = [new[arg] for arg in self.args[node]]
                new[node] = self(self.ops[node], *args) if args else node
        return [new[root] for root in roots]

    def magnitudes(self, roots: Sequence[int]) -> list[int]:
        """What each root would come to if nothing in it cancelled: the scale of its rounding."""
        size: dict[int, int] = {}
        for node in self.reachable(roots):
            op, args = self.ops[node], self.args[node]
            if op in ("add", "sub", "neg"):
                size[node] = self.total(size[arg] for arg in args)
            elif op in ("mul", "div"):
                size[node] = self(
                    op, size[args[0]], size[args[1]] if op == "mul" else self("abs", args[1])
                )
            else:
                size[node] = self("abs", node)
        return [size[root] for root in roots]

    def evaluate(self, roots: Sequence[int], arrays: Mapping[str, Any]) -> list[Any]:
        """The values of nodes in NumPy, for what is computed too seldom to compile."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.reachable(roots):
                if node in self.constants:
                    values[node] = self.constants[node]
                elif node in self.leaves:
                    array, row = self.leaves[node]
                    values[node] = arrays[array][row]
                else:
                    values[node] = 1.0 * NUMPY[self.ops[node]](*map(values.get, self.args[node]))
        return [values[root] for root in roots]
