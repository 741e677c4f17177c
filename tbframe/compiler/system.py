"""A model as flat lists of graph nodes: what every emitter and derivative starts from."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from tbframe.compiler.graph import Graph

# Row 0 of the slots is the time at which the current segment began. Each table then has four:
# the values at the knots on either side, and the times of those knots.
SLOTS_PER_TABLE = 4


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


@dataclass(eq=False)
class System:
    """dx/dt = rhs(p, t, x), from x = initial(p), reporting outputs(p, t, x).

    `floors` has the least valid value of each compartment. The states after those are totals.
    """

    graph: Graph
    defaults: list[float] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)
    initial: list[int] = field(default_factory=list)
    rhs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)

    @property
    def states(self) -> list[int]:
        return [self.graph.load("x", row) for row in range(len(self.rhs))]

    def add_input(self, default: float) -> int:
        self.defaults.append(default)
        return self.graph.load("p", len(self.defaults) - 1)

    def slots(self, table: int) -> list[int]:
        first = 1 + SLOTS_PER_TABLE * table
        return [self.graph.load("s", first + row) for row in range(SLOTS_PER_TABLE)]

    def add_table(self, table: Table, step: bool) -> int:
        """The node that holds the table's value at time t."""
        g = self.graph
        self.tables.append(table)
        left, right, begin, end = self.slots(len(self.tables) - 1)
        if step:
            return left
        slope = g("div", g("sub", right, left), g("sub", end, begin))
        return g("add", left, g("mul", slope, g("sub", g.load("t", 0), begin)))
