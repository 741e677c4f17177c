"""A model's events in the form that SBML can state: a trigger, and values to assign.

SBML runs simultaneous events one by one in no stated order, where tbframe adds up their moves. So
events that could disturb one another are joined, and one assignment does all that are due.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tbframe.compiler.events import SAME_TIME, Kind, Trigger, fired, schedule
from tbframe.compiler.system import System
from tbframe.model.networks import components


@dataclass(frozen=True)
class Assignment:
    """One SBML event. `values` has the new value of each leaf that it sets."""

    label: str
    trigger: int
    initial_value: bool
    values: dict[int, int]


class EventWriter:
    def __init__(self, system: System, start: float) -> None:
        self.system, self.g = system, system.graph
        self.time, self.start, self.states = self.g.load("t", 0), self.g.const(start), system.states
        self.memory: dict[int, tuple[str, int]] = {}
        """The leaves of the variables that this adds, each with a name and its first value."""
        self.assignments = [
            each
            for group in self._groups()
            for each in (self._joined(group) if group[1:] else [self._alone(group[0])])
        ]

    def _groups(self) -> list[list[Trigger]]:
        """Those that change the same state are together, and so are any that may set one off."""
        g, triggers = self.g, self.system.triggers
        writers = defaultdict[int, list[int]](list)
        for at, trigger in enumerate(triggers):
            for row, _ in (*trigger.adds, *trigger.sets):
                writers[self.states[row]].append(at)
        edges = [(some[0], at) for some in writers.values() for at in some]
        for at, trigger in enumerate(triggers):
            if any(set(writers.get(node, ())) - {at} for node in g.reachable(trigger.timing)):
                read = g.reachable([*trigger.timing, *trigger.values])
                edges += [(at, writers[node][0]) for node in read if node in writers]
        groups = defaultdict[int, list[Trigger]](list)
        for at, number in components(range(len(triggers)), edges).items():
            groups[number].append(triggers[at])
        return list(groups.values())

    def _variable(self, name: str, first: int) -> int:
        leaf = self.g.load("memory", len(self.memory))
        self.memory[leaf] = name, first
        return leaf

    def _after(self, triggers: Sequence[Trigger], due: Sequence[int]) -> dict[int, int]:
        new, _ = fired(self.g, triggers, due, self.states, {}, self.g.zero)
        return {old: node for old, node in zip(self.states, new, strict=True) if node != old}

    def _alone(self, trigger: Trigger) -> Assignment:
        g, values = self.g, self._after([trigger], [self.g.one])
        if trigger.kind is not Kind.TIMED:
            starts = trigger.kind is Kind.AT_START
            return Assignment(trigger.label, self._condition(trigger), not starts, values)
        at, _, until = trigger.timing
        if at == until:
            test = g("mul", g("le", self.start, at), g("le", at, self.time))
            return Assignment(trigger.label, test, False, values)
        count, test, _ = self._rounds(trigger)
        return Assignment(trigger.label, test, False, values | {count: g("add", count, g.one)})

    def _joined(self, triggers: Sequence[Trigger]) -> Iterator[Assignment]:
        """Two events take turns, since one could not fire again while its trigger stayed true."""
        g, changes, due, remembered = self.g, [], [], {}
        for trigger in triggers:
            if trigger.kind is Kind.TIMED:
                count, change, now = self._rounds(trigger)
                remembered[count] = g("add", count, now)
            else:
                level = g("ne", self._condition(trigger), g.zero)
                held = self._variable("held", g.zero if trigger.kind is Kind.AT_START else level)
                change, now, remembered[held] = g("ne", level, held), g("lt", held, level), level
            changes.append(change)
            due.append(now)
        values, turn = self._after(triggers, due) | remembered, self._variable("turn", g.zero)
        label = ", ".join(trigger.label for trigger in triggers)
        for own, other in ((g.zero, g.one), (g.one, g.zero)):
            test = g("mul", g("eq", turn, own), g("lt", g.zero, g.total(changes)))
            yield Assignment(label, test, False, values | {turn: other})

    def _rounds(self, trigger: Trigger) -> tuple[int, int, int]:
        """A count of its past times, whether the next has come, and the same but for rounding."""
        g, (at, every, until) = self.g, trigger.timing

        def just_after(time: int) -> int:
            size = g("add", g("abs", time), g("abs", at))
            return g("add", time, g("mul", g.const(SAME_TIME), size))

        if at == until:
            count = self._variable("rounds", g("lt", at, self.start))
            coming, remains = at, g("eq", count, g.zero)
        else:
            (past,) = g.substitute([schedule(g, trigger)[1]], {g.load("s", 0): self.start})
            count = self._variable("rounds", past)
            coming = g("add", at, g("mul", count, every))
            endless = math.isclose(g.constants.get(until, 0), 1e300)
            remains = g.one if endless else g("le", coming, just_after(until))
        exact, near = (g("le", coming, time) for time in (self.time, just_after(self.time)))
        return count, g("mul", remains, exact), g("mul", remains, near)

    def _condition(self, trigger: Trigger) -> int:
        """With `t > 1` as `t >= 1`, since it fires at 1 and an output then shows that."""
        g, changes = self.g, {}
        for node in g.reachable(trigger.timing):
            if g.ops[node] in ("lt", "le") and self.time in g.args[node]:
                changes[node] = g("le" if g.args[node][1] == self.time else "lt", *g.args[node])
        return g.substitute(trigger.timing, changes)[0]
