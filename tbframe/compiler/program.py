"""Sorts a system's nodes into the functions that the core calls, and lays out their memory.

All functions share one array `c` with a row for each value that outlives a call:

    inputs | slots | held conditions | events that are due
    | what `setup` computes once a run | what `segment` computes at each switch
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from tbframe.compiler.conditions import Conditions
from tbframe.compiler.derivatives import reverse
from tbframe.compiler.events import Kind, fired, schedule
from tbframe.compiler.graph import RUN, SEGMENT, TIME, Graph
from tbframe.compiler.jacobian import SparseJacobian, sparse_jacobian
from tbframe.compiler.pulses import too_long
from tbframe.compiler.sensitivities import along_states
from tbframe.compiler.switches import Switches
from tbframe.compiler.system import SLOTS_PER_TABLE, System

Place = tuple[str, int]
PLAIN = ("c", "t", "x", "out")
WEIGHTED = ("c", "t", "x", "v", "out")
STAGE = ("c", "t", "x", "base", "sum", "reach", "weight", "next", "out")


@dataclass(frozen=True)
class Function:
    """Straight-line code. `steps` are computed in order; other operands are constants or loads."""

    graph: Graph
    arrays: tuple[str, ...]
    loads: Mapping[int, Place]
    steps: Sequence[int]
    stores: Sequence[tuple[Place, int]]


class Program:
    def __init__(self, system: System) -> None:
        g = self.graph = system.graph
        self.system = system
        count, conditional = (
            len(system.rhs),
            [t for t in system.triggers if t.kind is not Kind.TIMED],
        )
        self.switches = Switches(g, [*system.rhs, *(each.timing[0] for each in conditional)])
        rates, tests = self.switches.roots[:count], self.switches.roots[count:]
        self.conditions = Conditions(g, rates, tests, system.empty.tests if system.empty else ())
        held = self.conditions.holding(self.switches.roots)
        self.rhs, self.levels = held[:count], self._levels(iter(held[count:]))
        self.due = [g.load("due", row) for row in range(len(system.triggers))]
        slack = system.empty.slack if system.empty else g.zero
        self.fired, self.faults = fired(
            g, system.triggers, self.due, system.states, system.ranges, slack
        )
        self.first_slot = len(system.defaults)
        self.first_held = self.first_slot + 1 + SLOTS_PER_TABLE * len(system.tables)
        leaves = [g.load("p", row) for row in range(self.first_slot)]
        leaves += [g.load("s", row) for row in range(self.first_held - self.first_slot)]
        leaves += [*self.conditions.held, *self.due]
        self.row_of, self.rows = {leaf: row for row, leaf in enumerate(leaves)}, len(leaves)

        roots = [*self.rhs, *system.outputs, *self.switches.watched, self.switches.end]
        needed = g.reachable([*roots, *self.conditions.margins, *self.levels, *self.faults])
        knots = [knot for table in system.tables for knot in table.knots]
        self._hoisted = {
            RUN: self._hoist(RUN, needed, [*knots, *(check.node for check in system.checks)]),
            SEGMENT: self._hoist(SEGMENT, needed, []),
        }
        self.timed = any(g.levels[node] == TIME for node in g.reachable(self.rhs))
        self.cost = len(needed)
        slackened = system.empty and system.empty.slack in needed
        self.slack_row = system.slack_row if slackened else None
        self.template = system.defaults + [0.0] * (self.rows - self.first_slot)
        """The rows of `c` before `setup`."""
        for node, row in self.row_of.items():
            if node in g.constants:
                self.template[row] = g.constants[node]
        for node in self.conditions.held:
            self.template[self.row_of[node]] = math.nan

    def _levels(self, tests: Iterator[int]) -> list[int]:
        """Each trigger's level, and then that which each has just before a run starts."""
        g, now, before = self.graph, [], []
        for trigger in self.system.triggers:
            if trigger.kind is Kind.TIMED:
                level, earlier, coming = schedule(g, trigger)
                self.switches.switch_at(coming)
            else:
                level = g("ne", next(tests), g.zero)
                earlier = g.zero if trigger.kind is Kind.AT_START else level
            now.append(level)
            before.append(earlier)
        return now + before

    def _hoist(self, level: int, needed: list[int], wanted: list[int]) -> list[int]:
        """Give a row to each node of this level that something faster reads."""
        g = self.graph
        read = [arg for node in needed if g.levels[node] > level for arg in g.args[node]]
        read += [*self.rhs, *self.system.outputs]
        new = dict.fromkeys([*(node for node in read if g.levels[node] == level), *wanted])
        nodes = [node for node in new if node not in self.row_of]
        self.row_of.update(zip(nodes, range(self.rows, self.rows + len(nodes)), strict=True))
        self.rows += len(nodes)
        return [node for node in nodes if node not in g.constants]

    @cached_property
    def jacobian(self) -> SparseJacobian:
        return sparse_jacobian(self.graph, self.rhs, self.system.states)

    def function(self, name: str) -> Function | None:
        """One of the functions of `tb_kernel`, or None if it would have nothing to do."""
        g, system = self.graph, self.system
        match name:
            case "setup":
                return self._build(PLAIN, [], self._hoisted[RUN])
            case "segment":
                if not self._hoisted[SEGMENT] and not self.switches.moments:
                    return None
                return self._build(PLAIN, [(("out", 0), self.switches.end)], self._hoisted[SEGMENT])
            case "watch":
                return self.returning(self.switches.watched, PLAIN)
            case "initial":
                return self.returning(system.initial, PLAIN)
            case "rhs":
                return self.returning(self.rhs, PLAIN)
            case "observe":
                return self.returning(system.outputs, PLAIN)
            case "jvp":
                return self.returning(along_states(system, self.rhs))
            case "hold":
                return self.returning(self.conditions.values, PLAIN)
            case "margins":
                return self.returning(self.conditions.margins, PLAIN)
            case "closeness":
                return self.returning(self.conditions.closeness(), PLAIN)
            case "levels":
                return self.returning(self.levels, PLAIN)
            case "fire":
                return self.returning([*self.fired, *self.faults] if self.due else [], PLAIN)
            case "gross":
                return self.returning(g.magnitudes(self.rhs[: len(system.floors)]), PLAIN)
            case "too_long":
                rates = dict(zip(system.states, self.rhs, strict=True))
                test = too_long(g, self.switches.roots, g.load("v", 0), rates)
                return None if test == g.zero else self.returning([test])
            case "jacobian":
                entries = self.jacobian.nodes.items()
                return self._build(PLAIN, [(("out", row), node) for row, node in entries])
            case "stage":
                stores = []
                for row, rate in enumerate(self.rhs):
                    for to, start, size in (("next", "base", "reach"), ("out", "sum", "weight")):
                        step = g("mul", g.load(size, 0), rate)
                        stores.append(((to, row), g("add", g.load(start, row), step)))
                return self._build(STAGE, stores)
        raise KeyError(name)

    def pullback(self, roots: Sequence[int], leaves: list[int]) -> Function | None:
        """The gradient of v . roots for the states and these leaves, for ext/adjoint.pyx."""
        g, states = self.graph, self.system.states
        weights = [g.load("v", row) for row in range(len(roots))]
        slopes, time = reverse(g, roots, weights, states + leaves), g.load("t", 0)
        stores = [(("out", row), slope) for row, slope in enumerate(slopes[: len(states)])]
        for leaf, slope in zip(leaves, slopes[len(states) :], strict=True):
            if slope != g.zero:
                place = (
                    "out",
                    len(states) + (self.first_slot if leaf == time else self.row_of[leaf]),
                )
                stores.append((place, g("add", g.load(*place), slope)))
        return self._build(WEIGHTED, stores)

    def returning(
        self, roots: Iterable[int], arrays: tuple[str, ...] = WEIGHTED
    ) -> Function | None:
        """A function that writes the roots to `out`."""
        return self._build(arrays, [(("out", row), root) for row, root in enumerate(roots)])

    def _build(
        self, arrays: tuple[str, ...], stores: list[tuple[Place, int]], own: Sequence[int] = ()
    ) -> Function | None:
        """`own` are the rows of `c` that the function fills, and so cannot read."""
        g = self.graph
        stores = stores + [(("c", self.row_of[node]), node) for node in own]
        if not stores:
            return None
        unfilled = set(own)
        loads: dict[int, Place] = {}
        steps: list[int] = []
        seen: set[int] = set()
        # Depth first, so that a value is computed close to its use and few are live at once.
        stack = [(root, False) for _, root in reversed(stores)]
        while stack:
            node, ready = stack.pop()
            if ready:
                steps.append(node)
            elif node not in seen and node not in g.constants:
                seen.add(node)
                if node in self.row_of and node not in unfilled:
                    loads[node] = ("c", self.row_of[node])
                elif node in g.leaves:
                    loads[node] = g.leaves[node]
                else:
                    stack.append((node, True))
                    stack.extend((arg, False) for arg in reversed(g.args[node]))
        return Function(g, arrays, loads, steps, stores)
