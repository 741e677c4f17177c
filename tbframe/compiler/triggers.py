"""Turns a model's events into triggers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tbframe.compiler.events import Kind, Trigger
from tbframe.compiler.fields import Field
from tbframe.compiler.graph import RUN, TESTS, TIME
from tbframe.compiler.system import Check, FlowField, System
from tbframe.errors import ModelError
from tbframe.model.dimensions import joined
from tbframe.model.entries import Event, Flow, Source
from tbframe.model.events import event_label

if TYPE_CHECKING:
    from tbframe.model.model import Model

_KINDS = {None: Kind.CONDITION, False: Kind.NOT_AT_START, True: Kind.AT_START}


def lower_events(model: Model, system: System, place: Callable[[Flow], FlowField]) -> list[Trigger]:
    leaves = itertools.count(
        sum(math.prod(model.shape(e.name)) for e in model.events if e.name and e.flow)
    )
    return [
        trigger
        for number, event in enumerate(model.events, 1)
        for trigger in _triggers(model, system, event, event_label(number, event), place, leaves)
    ]


def _triggers(
    model: Model,
    system: System,
    event: Event,
    label: str,
    place: Callable[[Flow], FlowField],
    spare_leaves: itertools.count[int],
) -> list[Trigger]:
    g, scope = system.graph, system.scope
    timing = list(map(scope.lower, _timing(event)))
    dims = joined(model.dimensions, *(field.dims for field in timing))
    columns = [scope.broadcast(field, dims) for field in timing]
    owners = Field(dims, np.arange(columns[0].size).reshape(columns[0].shape))
    adds, sets, amounts = ([[] for _ in owners.flat()] for _ in range(3))  # type: ignore[var-annotated]
    if flow := event.flow:
        moved = place(flow)
        count = moved.rates.nodes.size
        own = [g.load("moved", next(spare_leaves)) for _ in range(count * (not event.name))]
        leaves = scope.fields[event.name].flat() if event.name else own
        for at, (owner, amount) in enumerate(
            zip(scope.broadcast(owners, moved.rates.dims).flat, moved.rates.flat(), strict=True)
        ):
            amounts[owner].append((leaves[at], amount))
            for rows, node in ((moved.sources, g("neg", amount)), (moved.targets, amount)):
                if rows is not None and amount != g.zero:
                    adds[owner].append((int(rows.flat[at]), node))
    for name, source in (event.set or {}).items():
        parts = (owners, scope.lower(source))
        whose, values = (scope.broadcast(part, model.dims(name)).ravel().tolist() for part in parts)
        for index, row, value in zip(whose, system.state_rows[name], values, strict=True):
            sets[index].append((row, value))

    kind = Kind.TIMED if event.when is None else _KINDS[event.at_start]
    labels = itertools.product(*(model.dimensions[dim.rstrip("'")] for dim in dims))
    found = []
    for at, names in enumerate(labels):
        name = f"{label} for {', '.join(names)}" if names else label
        nodes = tuple(int(column.flat[at]) for column in columns)
        found.append(Trigger(name, kind, nodes, (*adds[at],), (*sets[at],), (*amounts[at],)))
    (_check_times if kind is Kind.TIMED else _check_conditions)(system, label, found)
    return found


def _timing(event: Event) -> tuple[Source, ...]:
    """An event that does not repeat has its first time as its last."""
    if event.when is not None:
        return (event.when,)
    assert event.at is not None
    if event.every is None:
        return event.at, 1e100, event.at
    return event.at, event.every, 1e300 if event.until is None else event.until


def _check_times(system: System, label: str, triggers: Sequence[Trigger]) -> None:
    for trigger in triggers:
        for key, node in zip(("at", "every", "until"), trigger.timing, strict=True):
            if system.graph.levels[node] > RUN:
                raise ModelError(
                    f"{label}: '{key}' may not read a series, or a parameter that an event sets. "
                    "Use 'when' for a time that moves during the run."
                )
            least = 1e-300 if key == "every" else -math.inf
            system.checks.append(Check(f"'{key}' of {trigger.label}", node, least, math.inf))


def _check_conditions(system: System, label: str, triggers: Sequence[Trigger]) -> None:
    """A value that changes smoothly is 0, or equal to another, only for an instant."""
    g = system.graph
    still = {x for x, rate in zip(system.states, system.rhs, strict=True) if rate == g.zero}
    roots = [trigger.timing[0] for trigger in triggers]
    stops = {n for n in g.reachable(roots) if g.ops[n] in {*TESTS, "floor", "ceil"} - {"eq", "ne"}}
    if any(
        g.levels[n] >= TIME and n in g.leaves and n not in still for n in g.reachable(roots, stops)
    ):
        raise ModelError(
            f"{label}: 'when' must compare what changes by <, <=, > or >=, as in I > 100. For a "
            "time, use 'at'."
        )
