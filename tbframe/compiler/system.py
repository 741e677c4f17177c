"""A model as graph nodes, with its flows and dimensions. Emitters and derivatives start here."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tbframe.compiler import smoothing
from tbframe.compiler.derivatives import STEPS, dependents, forward
from tbframe.compiler.empty import EmptyStates
from tbframe.compiler.events import Trigger
from tbframe.compiler.fields import Field, Scope
from tbframe.compiler.graph import Graph
from tbframe.errors import InputError, ModelError
from tbframe.model.entries import Flow, Source

# Row 0 of the slots is the time at which the current segment began. Each table then has four:
# the values at the knots on either side, and the times of those knots.
SLOTS_PER_TABLE = 4
Quantity = Source | tuple[int, ...]
"""An expression, or its nodes."""


@dataclass(frozen=True)
class Table:
    """One scalar series. Without `knots`, its times and values come with each call."""

    name: str
    element: int
    times: tuple[float, ...] = ()
    knots: tuple[int, ...] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class Check:
    """A value that must be finite and in range for a run to start."""

    label: str
    node: int
    low: float
    high: float


@dataclass(frozen=True)
class FlowField:
    """A flow over its dimensions. The rows that it leaves and enters are shaped like its rates."""

    flow: Flow
    rates: Field
    sources: NDArray[np.int64] | None
    targets: NDArray[np.int64] | None

    def movements(self, graph: Graph) -> list[Movement]:
        """Its elements, but for those whose rate is always zero."""
        rates = self.rates.flat()
        sources, targets = (
            [None] * len(rates) if rows is None else rows.ravel().tolist()
            for rows in (self.sources, self.targets)
        )
        moves = map(Movement, itertools.repeat(self.flow), sources, targets, rates)
        return [move for move in moves if move.rate != graph.zero]


class Movement(NamedTuple):
    """One element of a flow: the rows that it leaves and enters, if any, and its rate's node."""

    flow: Flow
    source: int | None
    target: int | None
    rate: int


@dataclass(eq=False)
class System:
    """dx/dt = rhs(p, t, x), from x = initial(p), reporting outputs(p, t, x).

    `floors` has the least valid value of each compartment. The states after those are totals.
    """

    graph: Graph
    scope: Scope
    defaults: list[float] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)
    initial: list[int] = field(default_factory=list)
    rhs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    flows: list[FlowField] = field(default_factory=list)
    infections: list[int] = field(default_factory=list)
    """The rate of new infections into each compartment."""
    inputs: dict[str, range] = field(default_factory=dict)
    """Each name's rows of p. That of a computed value is an offset, so it has a derivative."""
    elements: dict[str, int] = field(default_factory=dict)
    """The node of each element, such as k[child], of a value that has dimensions."""
    rows: dict[str, range] = field(default_factory=dict)
    """Each variable's rows among the states followed by the outputs."""
    added_integrals: Sequence[range] = ()
    added_outputs: Sequence[range] = ()
    """The same for each expression that was given to `extended`."""
    slack_row: int | None = None
    """The input in which the core says how far below zero a state may stray."""
    empty: EmptyStates | None = None
    triggers: list[Trigger] = field(default_factory=list)
    state_rows: dict[str, range] = field(default_factory=dict)
    """The rows of each state. The parameters that events set are states too, and come last."""
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)
    """That within which an event must leave each compartment and parameter, by its row."""
    first_values: dict[int, int] = field(default_factory=dict)
    """For the state of each parameter that an event sets, its value at the start."""
    counting: dict[int, int] = field(default_factory=dict)
    """By its row, the rate of each total with the amounts of named events still in it."""

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:
        return self.scope.dimensions

    @property
    def states(self) -> list[int]:
        return [self.graph.load("x", row) for row in range(len(self.rhs))]

    def nodes(self, source: Source) -> list[int]:
        """The elements of a name, or of any expression in the model's names, in row-major order."""
        if isinstance(source, str) and source in self.elements:
            return [self.elements[source]]
        return self.scope.lower(source).flat()

    def movements(self) -> list[Movement]:
        """The elements of every flow. A model of equations has none."""
        return [move for each in self.flows for move in each.movements(self.graph)]

    def extended(self, integrals: Sequence[Quantity], outputs: Sequence[Quantity]) -> System:
        """The system with these expressions integrated too, and with just these as its outputs."""
        parts = [q if isinstance(q, tuple) else self.nodes(q) for q in (*integrals, *outputs)]
        count, parts = len(integrals), list(map(self.lifted, parts))
        edges = itertools.accumulate(map(len, parts), initial=len(self.rhs))
        rows = list(itertools.starmap(range, itertools.pairwise(edges)))
        rates = [node for part in parts[:count] for node in part]
        shown = [node for part in parts[count:] for node in part]
        if self.triggers and self.amounts_in(shown):
            raise InputError(
                "an event's name stands for its amount only in a sum over time. Use it in a "
                "cumulative output or a running cost or, in a fit, give period."
            )
        rates, triggers = self.counted(rates, len(self.rhs))
        return replace(
            self,
            triggers=triggers,
            rhs=self.rhs + rates,
            initial=self.initial + [self.graph.zero] * len(rates),
            outputs=shown,
            rows={name: own for name, own in self.rows.items() if own.stop <= len(self.rhs)},
            added_integrals=rows[:count],
            added_outputs=rows[count:],
        )

    def at_start(self, nodes: Sequence[int]) -> list[int]:
        """With each parameter that an event sets at its first value."""
        return self.graph.substitute(nodes, self.first_values) if self.first_values else [*nodes]

    def amounts_in(self, roots: Sequence[int]) -> list[int]:
        """The leaves that stand for what named events move."""
        g = self.graph
        return [node for node in g.reachable(roots) if g.leaves.get(node, "?")[0] == "moved"]

    def counted(self, rates: list[int], first: int) -> tuple[list[int], list[Trigger]]:
        """The rates of the totals from this row on, and the triggers, which now add to those."""
        g = self.graph
        if not self.triggers or not (leaves := self.amounts_in(rates)):
            return rates, self.triggers
        reading = dependents(g, g.reachable(rates), leaves)
        bent = any(g.ops[node] in STEPS for node in reading)
        if bent or self.amounts_in(forward(g, rates, dict.fromkeys(leaves, g.one))):
            raise ModelError("a total can count only a multiple of an event's amount")
        triggers = []
        for trigger in self.triggers:
            own = {leaf: amount for leaf, amount in trigger.amounts if leaf in reading}
            jumps = enumerate(forward(g, rates, own) if own else (), first)
            adds = tuple((row, node) for row, node in jumps if node != g.zero)
            triggers.append(replace(trigger, adds=trigger.adds + adds))
        return g.substitute(rates, dict.fromkeys(leaves, g.zero)), triggers

    def lifted(self, nodes: Sequence[int]) -> list[int]:
        """With a root of a compartment that has emptied as zero."""
        return self.empty.lifted(nodes) if self.empty else list(nodes)

    def add_input(self, default: float) -> int:
        self.defaults.append(default)
        return self.graph.load("p", len(self.defaults) - 1)

    def slots(self, table: int) -> list[int]:
        first = 1 + SLOTS_PER_TABLE * table
        return [self.graph.load("s", first + row) for row in range(SLOTS_PER_TABLE)]

    def add_table(self, table: Table, interpolation: str) -> int:
        """The node that holds the table's value at time t."""
        g = self.graph
        self.tables.append(table)
        left, right, begin, end = self.slots(len(self.tables) - 1)
        if interpolation == "step":
            return left
        gap, since = g("sub", end, begin), g("sub", g.load("t", 0), begin)
        chord = g("div", g("sub", right, left), gap)
        line = g("add", left, g("mul", chord, since))
        if interpolation == "linear":
            return line
        knots = smoothing.slopes(g, table.times, table.knots) if table.knots else ()
        self.tables.append(Table(table.name + smoothing.SLOPES, table.element, table.times, knots))
        between = g("lt", end, g.const(math.inf))  # Beyond its ends a series is flat.
        first, second = (g("mul", between, x) for x in self.slots(len(self.tables) - 1)[:2])
        return g("add", line, smoothing.bend(g, since, gap, chord, first, second))
