"""Turns a model into a `System`: a node of the graph for each element of each of its names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tbframe.compiler.empty import EmptyStates
from tbframe.compiler.events import mapped
from tbframe.compiler.fields import Field, Scope
from tbframe.compiler.graph import RUN, Graph
from tbframe.compiler.system import Check, FlowField, System, Table
from tbframe.compiler.triggers import lower_events
from tbframe.errors import ModelError
from tbframe.model.checks import flow_dims, named_formulas
from tbframe.model.entries import Compartment, Control, Flow, Parameter, Value, sources
from tbframe.model.model import Model
from tbframe.model.tables import element_labels, set_parameters


def lower_model(
    model: Model,
    given: frozenset[str] = frozenset(),
    scheduled: frozenset[tuple[str, str]] = frozenset(),
    *,
    as_written: bool = False,
) -> System:
    """A new system, on a graph of its own.

    `given` names the computed values, and the elements, that a caller overrides with
    constants. `scheduled` holds (name, interpolation) for what a caller gives as a series.
    Unless it is wanted `as_written`, to print or export, S*I/N is 0 in a stratum where nobody is,
    and so is the root of a compartment that has emptied.
    """
    return _Lowering(model, given, dict(scheduled), as_written).system


def place_flow(model: Model, system: System, flow: Flow) -> FlowField:
    """A flow between the model's compartments, which need not be one of its own."""
    rates, ends = _rates(model, system.scope, flow), []
    for end, shift in ((flow.from_, 0), (flow.to, -1)):
        rows = None
        if end is not None:
            field = Field(model.dims(end), np.reshape(system.rows[end], model.shape(end)))
            rows = system.scope.broadcast(field, rates.dims)
            if flow.along:
                rows = np.roll(rows, shift, rates.dims.index(flow.along))
        ends.append(rows)
    return FlowField(flow, rates, *ends)


def _rates(model: Model, scope: Scope, flow: Flow) -> Field:
    dims = flow_dims(model, flow)
    rates = scope.broadcast(scope.lower(flow.rate), dims).copy()
    if flow.along:
        np.moveaxis(rates, dims.index(flow.along), 0)[-1] = scope.graph.zero
    return Field(dims, rates)


class _Lowering:
    def __init__(
        self, model: Model, given: frozenset[str], scheduled: dict[str, str], as_written: bool
    ) -> None:
        self.model, self._given, self._scheduled = model, given, scheduled
        self.graph = Graph()
        self.scope = Scope(self.graph, model.dimensions)
        self.system = System(self.graph, self.scope)
        self.fields, self.rows = self.scope.fields, self.system.rows
        self._settable = set_parameters(model)
        self._declare_states()
        if not as_written:
            self._name_the_people()
        self._define_names()
        self._balance()
        if model.events:
            self._add_events()
        if not as_written:
            self._allow_for_empty_states()

    def _add_events(self) -> None:
        system, count = self.system, len(self.system.floors)
        system.ranges |= {row: (floor, math.inf) for row, floor in enumerate(system.floors)}
        system.triggers = lower_events(self.model, system, partial(place_flow, self.model, system))
        system.counting = dict(enumerate(system.rhs[count:], count))
        system.rhs[count:], system.triggers = system.counted(system.rhs[count:], count)

    def _allow_for_empty_states(self) -> None:
        g, system = self.graph, self.system
        people = g.total(g("abs", node) for node in system.initial if g.levels[node] <= RUN)
        system.slack_row = len(system.defaults)
        slack = g("min", system.add_input(0.0), g("mul", g.const(-1e-10), people))
        system.empty = EmptyStates(g, system.floors, slack)
        system.rhs, system.outputs = system.lifted(system.rhs), system.lifted(system.outputs)
        system.triggers = mapped(system.triggers, system.lifted)

    def _declare_states(self) -> None:
        first = 0
        for name in (*self.model.states, *self._settable):
            rows = range(first, first + math.prod(self.model.shape(name)))
            self.system.state_rows[name], first = rows, rows.stop
            self.fields[name] = self._field(name, [self.graph.load("x", row) for row in rows])
        self.rows |= {name: self.system.state_rows[name] for name in self.model.states}
        leaves = itertools.count()
        for name in (event.name for event in self.model.events if event.name and event.flow):
            own = itertools.islice(leaves, math.prod(self.model.shape(name)))
            self.fields[name] = self._field(name, [self.graph.load("moved", n) for n in own])

    def _start_from(self, name: str, entry: Parameter) -> None:
        """A parameter that an event sets is a state, which starts at the parameter's value."""
        system, states = self.system, self.fields[name].flat()
        first = self._quantity(name, entry, entry.value).flat()
        if any(self.graph.levels[node] > RUN for node in first):
            raise ModelError(
                f"an event sets {name}, so it cannot also follow a series, or another parameter "
                "that an event sets. Let the event set a new parameter that multiplies it."
            )
        system.first_values |= dict(zip(states, first, strict=True))
        system.ranges |= dict.fromkeys(system.state_rows[name], (entry.min, entry.max))
        if entry.dims:
            system.elements |= dict(zip(element_labels(self.model, name), states, strict=True))

    def _name_the_people(self) -> None:
        nodes = {name: self.fields[name].flat() for name in self.model.compartments}
        self.scope.compartments = {node for some in nodes.values() for node in some}
        self.scope.uninfected = {
            node
            for name, entry in self.model.compartments.items()
            if name not in self.model.infected and entry.min >= 0
            for node in nodes[name]
        }

    def _define_names(self) -> None:
        model = self.model
        for name, control in model.controls.items():
            self.fields[name] = self._quantity(name, control, control.default)
        flows = {flow.name: flow for flow in model.flows}
        formulas = named_formulas(model)
        for name in model._order:
            if name in self._settable:
                self._start_from(name, model.parameters[name])
            elif name in model.parameters:
                entry = model.parameters[name]
                self.fields[name] = self._quantity(name, entry, entry.value)
            elif name in flows:
                self.fields[name] = _rates(model, self.scope, flows[name])
            else:
                self.fields[name] = self.scope.lower(formulas[name][0])

    def _balance(self) -> None:
        model, system = self.model, self.system
        system.flows = [place_flow(model, system, flow) for flow in model.flows]
        for name, entry in model.compartments.items():
            system.initial += self.system.at_start(self._quantity(name, entry, entry.value).flat())
            system.floors += [entry.min] * len(self.rows[name])
            if model.equations:
                system.rhs += self._spread(name, model.equations[name])
                system.infections += self._spread(name, model.new_infections.get(name, 0.0))
        if not model.equations:
            self._balance_flows()
        for name in model.states[len(model.compartments) :]:
            system.initial += [self.graph.zero] * len(self.rows[name])
            system.rhs += self._spread(name, model.outputs[name].expression)
        for name in self._settable:
            system.initial += self.system.at_start(self.fields[name].flat())
            system.rhs += [self.graph.zero] * len(system.state_rows[name])
        for name in model.outputs:
            if name not in self.rows:
                first = len(system.rhs) + len(system.outputs)
                system.outputs += self.fields[name].flat()
                self.rows[name] = range(first, len(system.rhs) + len(system.outputs))

    def _balance_flows(self) -> None:
        count = len(self.system.floors)
        gains, losses, new = ([[] for _ in range(count)] for _ in range(3))  # type: ignore[var-annotated]
        for flow, source, target, rate in self.system.movements():
            if source is not None:
                losses[source].append(rate)
            if target is not None:
                gains[target].append(rate)
                if flow.infection:
                    new[target].append(rate)
        self.system.rhs += map(self.graph.net, gains, losses)
        self.system.infections += map(self.graph.total, new)

    def _quantity(
        self, name: str, entry: Parameter | Control | Compartment, value: Value | None
    ) -> Field:
        g, system = self.graph, self.system
        labels = element_labels(self.model, name)
        if isinstance(entry, Compartment):
            labels = [f"the initial value of {label}" for label in labels]
        bounds = entry.min, getattr(entry, "max", math.inf)
        if name in self._scheduled:
            nodes = [self._table(name, index, bounds) for index in range(len(labels))]
        elif value is None and name not in self._given:
            assert isinstance(entry, Parameter)
            nodes = self._series(name, entry)
        else:
            first, nodes = len(system.defaults), []
            known = value is not None and name not in self._given
            for node in self._spread(name, value if known and value is not None else 0.0):
                if node in g.constants:
                    nodes.append(system.add_input(g.constants[node]))
                else:
                    nodes.append(g("add", node, system.add_input(0.0)))
            system.inputs[name] = range(first, len(system.defaults))
        for index, key in enumerate(element_labels(self.model, name) if entry.dims else ()):
            if key in self._scheduled:
                nodes[index] = self._table(key, 0, bounds)
            elif key in self._given:
                nodes[index] = self._element(name, key, index)
            system.elements[key] = nodes[index]
        pairs = zip(labels, self.system.at_start(nodes), strict=True)
        system.checks += [Check(a, b, *bounds) for a, b in pairs if g.levels[b] <= RUN]
        return self._field(name, nodes)

    def _table(self, name: str, index: int, bounds: tuple[float, float]) -> int:
        table = Table(name, index, bounds=bounds)
        return self.system.add_table(table, self._scheduled[name])

    def _element(self, name: str, key: str, index: int) -> int:
        """One that a caller gives, while the rest of its value stays as the model computes it."""
        system = self.system
        if name not in system.inputs:
            system.add_input(0.0)
        row = system.inputs[name][index] if name in system.inputs else len(system.defaults) - 1
        system.inputs[key] = range(row, row + 1)
        return self.graph.load("p", row)

    def _series(self, name: str, entry: Parameter) -> list[int]:
        g, system, nodes = self.graph, self.system, []
        columns = zip(*(self._spread(name, value) for value in entry.values), strict=True)
        for element, knots in enumerate(columns):
            if any(g.levels[knot] > RUN for knot in knots):
                raise ModelError(
                    f"parameters.{name}: its values may not depend on another series, "
                    "or on a parameter that an event sets"
                )
            table = Table(name, element, entry.times, knots, (entry.min, entry.max))
            nodes.append(system.add_table(table, entry.interpolation))
        return nodes

    def _field(self, name: str, nodes: Sequence[int]) -> Field:
        return Field(self.model.dims(name), np.reshape(nodes, self.model.shape(name)))

    def _spread(self, name: str, value: Value) -> list[int]:
        """A value's nodes over the dimensions of a name."""
        if isinstance(value, tuple):
            return [
                self.scope.lower(item).flat()[0]
                if isinstance(item, str)
                else self.graph.const(item)
                for item in sources(value)
            ]
        return Field(
            (), self.scope.broadcast(self.scope.lower(value), self.model.dims(name))
        ).flat()
