"""Events on the graph: when each is due, and the state after those that are.

Each has a level: how often its time has come so far, or whether its condition holds. The core fires
it when that level rises.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce

from tbframe.compiler.graph import Graph

Changes = tuple[tuple[int, int], ...]
"""Rows of the state, each with a node."""
SAME_TIME = 1e-12
"""Times that differ by this share are one, so that 3*0.1 is 0.3."""


class Kind(IntEnum):
    """As in tbframe_types.h."""

    TIMED, CONDITION, NOT_AT_START, AT_START = range(4)


class Fault(IntEnum):
    """As in tbframe_types.h."""

    NOT_FINITE, NEGATIVE_AMOUNT, OUT_OF_RANGE, CONFLICT, ENDLESS = range(1, 6)


@dataclass(frozen=True)
class Trigger:
    """An event, or one label's if its time or its condition differs between labels."""

    label: str
    kind: Kind
    timing: tuple[int, ...]
    """Its condition, or else its first time, its period and its last time."""
    adds: Changes
    sets: Changes
    amounts: Changes
    """Each amount that it moves, under the leaf through which a total can count that."""

    @property
    def values(self) -> list[int]:
        return [node for _, node in (*self.adds, *self.sets, *self.amounts)]

    def mapped(self, change: Callable[[int], int]) -> Trigger:
        adds, sets, amounts = (
            tuple((key, change(node)) for key, node in part)
            for part in (self.adds, self.sets, self.amounts)
        )
        timing = tuple(map(change, self.timing))
        return replace(self, timing=timing, adds=adds, sets=sets, amounts=amounts)


def mapped(triggers: Sequence[Trigger], change: Callable[[list[int]], list[int]]) -> list[Trigger]:
    """With all their nodes changed by one call."""
    nodes = [node for each in triggers for node in (*each.timing, *each.values)]
    new = dict(zip(nodes, change(nodes), strict=True))
    return [each.mapped(new.__getitem__) for each in triggers]


def schedule(g: Graph, trigger: Trigger) -> tuple[int, int, int]:
    """How often it is due up to the segment's start, and before that, and its next time."""
    (at, every, until), start = trigger.timing, g.load("s", 0)

    def rounding(time: int) -> int:
        size = g("add", g("abs", time), g("abs", at))
        return g("add", g("mul", g.const(SAME_TIME), size), g.const(1e-200))

    last = g("add", until, rounding(until))

    def count(time: int) -> int:
        periods = g("floor", g("div", g("sub", g("min", time, last), at), every))
        return g("max", g("add", periods, g.one), g.zero)

    now, before = (count(g(op, start, rounding(start))) for op in ("add", "sub"))
    coming = g("add", at, g("mul", now, every))
    return now, before, g("where", g("le", coming, last), coming, g.const(math.inf))


def fired(
    g: Graph,
    triggers: Sequence[Trigger],
    due: Sequence[int],
    states: Sequence[int],
    ranges: Mapping[int, tuple[float, float]],
    slack: int,
) -> tuple[list[int], list[int]]:
    """The state after the triggers that are due, and each one's `Fault` or 0.

    All see the state from before, so their order does not matter. `ranges` are those of the rows
    that must keep within one.
    """
    new, movers = list(states), defaultdict[int, int](lambda: g.zero)
    for trigger, on in zip(triggers, due, strict=True):
        for row, node in trigger.adds:
            new[row] = g("add", new[row], g("where", on, node, g.zero))
            movers[row] = g("add", movers[row], g("where", on, g("abs", node), g.zero))
    for trigger, on in zip(triggers, due, strict=True):
        for row, node in trigger.sets:
            new[row] = g("where", on, node, new[row])

    def out_of_range(row: int) -> int:
        (low, high), old = ranges[row], states[row]
        noise = g("sub", g("mul", g.const(1e-9), g("abs", old)), slack)
        below = g("lt", g("add", new[row], noise), g("min", g.const(low), old))
        return g("add", below, g("lt", g("max", g.const(high), old), new[row]))

    faults = []
    for trigger, on in zip(triggers, due, strict=True):
        sets = [(row, node) for row, node in trigger.sets if row in ranges]
        rows = [row for row, _ in (*trigger.adds, *sets) if row in ranges]
        values = [node for _, node in (*trigger.amounts, *sets)]
        tests = {
            Fault.CONFLICT: [g("add", g("ne", n, new[row]), movers[row]) for row, n in sets],
            Fault.OUT_OF_RANGE: list(map(out_of_range, rows)),
            Fault.NEGATIVE_AMOUNT: [g("lt", node, slack) for _, node in trigger.amounts],
            Fault.NOT_FINITE: [g("sub", node, node) for node in values],
        }
        code = reduce(
            lambda rest, f: g("where", g.total(tests[f]), g.const(f), rest), tests, g.zero
        )
        faults.append(g("where", on, code, g.zero))
    return new, faults
