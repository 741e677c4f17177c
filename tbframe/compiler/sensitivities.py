"""A whole system's derivatives: its sensitivity equations, and the jumps that they do not see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from tbframe.compiler.derivatives import STEPS, dependents, forward
from tbframe.compiler.events import Kind, Trigger, mapped
from tbframe.compiler.graph import STATE, TIME
from tbframe.compiler.system import System, Table


def along_states(system: System, roots: Sequence[int]) -> list[int]:
    """The change in the roots when the states change by the array `v`."""
    g = system.graph
    return forward(g, roots, {x: g.load("v", row) for row, x in enumerate(system.states)})


def with_their_series(system: System, leaves: list[int]) -> list[int]:
    """The leaves, and the slots of each series whose values depend on one."""
    g, found = system.graph, list(leaves)
    for index, table in enumerate(system.tables):
        if not dependents(g, g.reachable(table.knots), leaves).isdisjoint(table.knots):
            found += system.slots(index)[:2]
    return found


def jumps(system: System, level: int) -> list[int]:
    """The conditions at which the rates jump or an event fires: on TIME, or on the STATE.

    Derivatives on the graph do not see a jump move.
    """
    g = system.graph
    timings = [each.timing[0] for each in system.triggers if each.kind is not Kind.TIMED]
    nodes = g.reachable([*system.rhs, *timings], system.empty.tests if system.empty else ())
    # A state is equal to a number only for an instant, or while it does not move.
    kinds = set(STEPS) - ({"eq", "ne"} if level == STATE else set())
    return [node for node in nodes if g.ops[node] in kinds and g.levels[node] == level]


def moves_a_switch(system: System, leaves: list[int]) -> bool:
    """Whether these inputs or slots can change the time of a jump, as c does in t < c."""
    g, switches = system.graph, jumps(system, TIME)
    switches += [
        node for each in system.triggers if each.kind is Kind.TIMED for node in each.timing
    ]
    if not switches:
        return False
    moved = dependents(g, g.reachable(switches), with_their_series(system, leaves))
    return not moved.isdisjoint(switches)


def tangent(system: System, directions: Sequence[Sequence[int]]) -> System:
    """The system with its sensitivity equations, in directions that each move these inputs.

    An extra input gives each move. The states, and the outputs, are followed by their changes in
    each direction in turn.
    """
    g = system.graph
    out = replace(system, defaults=list(system.defaults), tables=list(system.tables))
    for rows in directions:
        seeds = {g.load("p", row): out.add_input(0.0) for row in rows}
        for index, table in enumerate(system.tables):
            knots = tuple(forward(g, table.knots, seeds))
            if any(knot != g.zero for knot in knots):
                out.tables.append(Table(table.name, table.element, table.times, knots))
                seeds.update(
                    zip(system.slots(index)[:2], out.slots(len(out.tables) - 1), strict=False)
                )
        seeds |= {state: g.load("x", len(out.rhs) + row) for row, state in enumerate(system.states)}
        out.triggers = _with_changes(system, out.triggers, seeds, len(out.rhs))
        out.initial = out.initial + forward(g, system.initial, seeds)
        out.rhs = out.rhs + forward(g, system.rhs, seeds)
        out.outputs = out.outputs + forward(g, system.outputs, seeds)
    return out


def _with_changes(
    system: System, triggers: list[Trigger], seeds: dict[int, int], first: int
) -> list[Trigger]:
    """The triggers, which now also change the sensitivities that begin at this row."""
    changes = mapped(system.triggers, lambda nodes: forward(system.graph, nodes, seeds))
    return [
        replace(
            trigger,
            adds=trigger.adds + tuple((first + row, node) for row, node in change.adds),
            sets=trigger.sets + tuple((first + row, node) for row, node in change.sets),
        )
        for trigger, change in zip(triggers, changes, strict=True)
    ]
