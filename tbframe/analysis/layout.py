"""A model's structure, element by element and at a caller's values.

A flow whose rate is zero at those values joins nothing. So two districts with no travel between
them are two populations, and nobody relapses while the rate of relapse is zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.compiler.lowering import place_flow
from tbframe.compiler.system import Movement
from tbframe.model.networks import Homes, Susceptibles, components, reached
from tbframe.model.structure import COUNTER, RESERVOIR, structure
from tbframe.typing import Array

Mask = NDArray[np.bool_]


class Movements:
    """Each element of each flow, whether the model states flows or equations."""

    def __init__(self, ode: AutonomousSystem) -> None:
        model, system, self.size = ode.model, ode.system, ode.size
        self.structure, self.rows = structure(model), system.rows
        self.all: list[Movement] = []
        self.edges: list[tuple[int | None, int | None]] = []
        """The ends of each, where a source may be one that the flow itself leaves out."""
        placed = system.flows or [place_flow(model, system, f) for f in self.structure.flows]
        for field in placed:
            moves = field.movements(system.graph)
            self.all += moves
            source, flow = self.structure.source(field.flow), field.flow
            if source and flow.to and not flow.from_ and model.dims(source) == model.dims(flow.to):
                shift = self.rows[source].start - self.rows[flow.to].start
                self.edges += [((move.target or 0) + shift, move.target) for move in moves]
            else:
                self.edges += [(move.source, move.target) for move in moves]
        self.infections = np.array([move.flow.infection for move in self.all], bool)
        births = {flow for flow in self.structure.flows if self.structure.is_birth(flow)}
        self.births = [move.flow in births for move in self.all]
        self.layout = lru_cache(maxsize=64)(self._layout)

    @cached_property
    def from_the_unstated(self) -> Mask:
        """The rows whose remainder, such as N - I - R, can only be the susceptibles."""
        derived = self.structure
        movers = (p.movers for f in derived.flows if f.infection for p in derived.parts(f))
        stated = {derived.algebra.compartment(factor) for factor in movers if factor}
        return self.mask(() if stated - {None} - derived.infected else derived.implicit)

    def mask(self, names: Any) -> Mask:
        return self.marked([row for name in names for row in self.rows[name]])

    def of_kind(self, kind: str) -> Mask:
        return self.mask(name for name, each in self.structure.kinds.items() if each == kind)

    def marked(self, rows: Any) -> Mask:
        found = np.zeros(self.size, bool)
        found[list(rows)] = True
        return found

    def _layout(self, live: bytes, infected: bytes) -> Layout:
        return Layout(self, np.frombuffer(live, bool), np.frombuffer(infected, bool))


class Layout:
    """For the runs in which these movements are `live`, and these rows count as infected."""

    def __init__(self, movements: Movements, live: Mask, infected: Mask) -> None:
        self.movements, self.infected, derived = movements, infected, movements.structure
        kept = np.flatnonzero(live).tolist()
        self.edges = [movements.edges[index] for index in kept]
        self._after: dict[int, list[int]] = defaultdict(list)
        for source, target in self.edges:
            if source is not None and target is not None:
                self._after[source].append(target)
        self.implicit = movements.mask(derived.implicit)
        self.sinks = movements.mask(derived.sinks) & ~infected
        left = movements.marked(source for source, _ in self.edges if source is not None)
        self.final = self.sinks & ~left & ~movements.mask(derived.breeding)
        """The sinks that nobody leaves, and whose own size does not matter even to themselves."""
        arrivals = [
            target for source, target in self.edges if source is None and target is not None
        ]
        self.idle = self.final & movements.marked(reached(arrivals, self._after))
        self.idle &= not self.idle.all()
        """Those of them that no fixed total bounds."""
        self._groups = Susceptibles(
            (
                movements.edges[i]
                for i in kept
                if movements.edges[i][0] is not None or movements.births[i]
            ),
            set(np.flatnonzero(infected).tolist()),
            set(np.flatnonzero(self.implicit).tolist()),
            set(np.flatnonzero(movements.mask(derived.relapsing)).tolist()),
            {row: role for name, role in derived.declared.items() for row in movements.rows[name]},
        )
        self.homes: dict[Homes[int], list[int]] = defaultdict(list)
        """The infected rows, by where they return."""
        for row in sorted(self._groups.infected):
            self.homes[self._groups.homes(row)].append(row)
        self.susceptible = movements.marked(row for homes in self.homes for row in homes.first)

    @cached_property
    def reservoirs(self) -> Mask:
        return self.movements.of_kind(RESERVOIR)

    @cached_property
    def immune(self) -> Mask:
        """The rows that one enters only by having been infected, and that are not susceptible."""
        others = (
            t
            for s, t in self.edges
            if s is None or not (self.infected[s] or s in self._groups.recovered)
        )
        well = {
            row: [t for t in after if not self.infected[t]] for row, after in self._after.items()
        }
        starts = {*others, *np.flatnonzero(self.susceptible).tolist()}
        entered = reached(
            (row for row in starts if row is not None and not self.infected[row]), well
        )
        never = self.susceptible | self.idle | self.movements.of_kind(COUNTER)
        return self.movements.marked(self._groups.recovered - entered) & ~never

    def populations(self, coupled: Mask) -> list[Mask]:
        """The uninfected, in groups that neither flows nor this matrix of dependence join."""
        rows = np.flatnonzero(~self.final).tolist()
        numbers = components(
            rows, [*self.edges, *((a, b) for a, b in np.argwhere(coupled).tolist())]
        )
        labels = np.array([numbers.get(row, -1) for row in range(len(self.infected))])
        return [
            (labels == each) & ~self.infected
            for each in np.unique(labels[~self.final & ~self.infected])
        ]

    @cached_property
    def strata(self) -> list[Mask]:
        """The populations that have susceptibles."""
        return [
            rows
            for rows in self.populations(np.zeros((0, 0), bool))
            if self.susceptible[rows].any()
        ]

    def vacant(self, x: Array) -> Mask:
        """For each state, the rows of strata where nobody is and nobody can come."""
        exposed = self.movements.marked(reached(self._groups.exposed, self._after))
        found = np.zeros(x.shape, bool)
        for same, occupied in alike((x != 0) & ~self.final):
            starts = np.flatnonzero(occupied | self.implicit).tolist()
            filled = self.movements.marked(reached(starts, self._after))
            found[same] = exposed & ~filled
        return found


def movements(ode: AutonomousSystem) -> Movements:
    return ode.problem.cached("movements", lambda: Movements(ode))


def alike(masks: Mask) -> Iterator[tuple[Any, Mask]]:
    """Each distinct row of a table, after the places where it occurs."""
    left = np.arange(len(masks))
    while len(left):
        same = (masks == masks[0]).all(axis=1)
        yield left[same], masks[0]
        left, masks = left[~same], masks[~same]


def _level(start: Array) -> Array:
    level = np.nan_to_num(abs(start).mean(axis=1, keepdims=True))
    return np.where(level > 0, level, 1)


def live(ode: AutonomousSystem, start: Array) -> Mask:
    """For each run, the movements that are infections, or whose rate is not zero at every state."""
    moves, spread = movements(ode), np.random.default_rng(0).uniform(0.5, 1.5, ode.size)
    found = np.tile(moves.infections, (len(start), 1))
    for size in (1, 1e-6, 1e6):
        if not found.all():
            x = size * _level(start) * spread
            found |= ode.values("movements", lambda: [move.rate for move in moves.all], x) != 0
    return found


def fixed_layout(ode: AutonomousSystem, start: Array) -> Layout:
    """One layout for all the runs, with the infected as they are listed."""
    layout = movements(ode).layout(live(ode, start).any(axis=0).tobytes(), ode.listed.tobytes())
    ode.idle = layout.idle
    return layout


def layouts(
    ode: AutonomousSystem, start: Array, runs: Sequence[int] | NDArray[np.intp]
) -> Iterator[tuple[Any, AutonomousSystem, Layout]]:
    """The runs in groups that have one layout, and are small enough for memory.

    Beside those listed, the infected are all from whom infection can arise when nobody is infected:
    people who relapse, and a reservoir or a vector that was left off the list.
    """
    moves, size = movements(ode), max(1, 200_000 // ode.size**2)
    marked = moves.marked(
        s
        for (s, _), new in zip(moves.edges, moves.infections, strict=True)
        if new and s is not None
    )
    for first in range(0, len(runs), size):
        chunk = np.asarray(runs[first : first + size])
        patterns = alike(live(ode.take(chunk), start[chunk]))
        work = [(chunk[same], pattern.tobytes(), ode.listed) for same, pattern in patterns]
        while work:
            some, pattern, infected = work.pop()
            layout, part = moves.layout(pattern, infected.tobytes()), ode.take(some)
            part.infected, part.idle = infected, layout.idle
            seeds = layout.susceptible & marked
            others = np.flatnonzero(~infected & ~seeds & ~layout.sinks)
            more: Any = np.zeros((len(some), len(others)), bool)
            if len(others):
                with np.errstate(all="ignore"):
                    slopes = part.jacobian(_level(start[some]) * seeds, others)
                more = (slopes[:, infected] > 0).any(axis=1)
            for same, added in alike(more):
                if added.any():
                    work.append((some[same], pattern, infected | moves.marked(others[added])))
                else:
                    yield some[same], part if len(same) == len(some) else part.take(same), layout
