"""Expands a model's expressions, over all its dimensions, into a scalar `System`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbframe.compiler.graph import RUN, Graph
from tbframe.compiler.system import Check, System, Table
from tbframe.errors import ModelError
from tbframe.model.checks import flow_dims, named_formulas
from tbframe.model.dimensions import Dims, joined, mixed_axis, shape
from tbframe.model.entries import Compartment, Control, Flow, Parameter, Source, Value, sources
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, names_in, parse
from tbframe.model.model import Model
from tbframe.model.tables import element_labels

_OPS = {"^": "pow", "<": "lt", "<=": "le", "==": "eq", "!=": "ne"}
_MIRRORED = {">": "lt", ">=": "le"}


@dataclass(frozen=True)
class Field:
    """A node for each combination of labels."""

    dims: Dims
    nodes: NDArray[Any]

    def flat(self) -> list[int]:
        return self.nodes.ravel().tolist()


class Lowered:
    """A model's `system`, and where each of its names is in that system.

    `given` names the computed parameters and initial values that a caller overrides with
    constants. `scheduled` holds (name, interpolation) for what a caller gives as a series.
    """

    def __init__(
        self,
        model: Model,
        given: frozenset[str] = frozenset(),
        scheduled: frozenset[tuple[str, str]] = frozenset(),
    ) -> None:
        self.model = model
        self.graph = Graph()
        self.system = System(self.graph)
        self.fields = {"t": Field((), np.array(self.graph.load("t", 0)))}
        self.inputs: dict[str, range] = {}
        """Rows of the inputs. That of a computed value is an offset, so it has a derivative."""
        self.rows: dict[str, range] = {}
        """Rows of each variable among the states followed by the outputs."""
        self.flows: list[Field] = []
        self._given, self._scheduled = given, dict(scheduled)
        self._declare_states()
        self._define_names()
        self._balance()

    def _declare_states(self) -> None:
        first = 0
        for name in self.model.states:
            rows = self.rows[name] = range(first, first + math.prod(self.model.shape(name)))
            self.fields[name] = self._field(name, [self.graph.load("x", row) for row in rows])
            first = rows.stop

    def _define_names(self) -> None:
        model = self.model
        for name, control in model.controls.items():
            self.fields[name] = self._quantity(name, control, control.default)
        flows = {flow.name: flow for flow in model.flows}
        formulas = named_formulas(model)
        for name in model._order:
            if name in model.parameters:
                entry = model.parameters[name]
                self.fields[name] = self._quantity(name, entry, entry.value)
            elif name in flows:
                self.fields[name] = self._flow(flows[name])
            else:
                self.fields[name] = self.lower(formulas[name][0])

    def _balance(self) -> None:
        model, system = self.model, self.system
        self.flows = [self._flow(flow) for flow in model.flows]
        self.infections: list[int] = []
        """The rate of new infections into each compartment."""
        for name, entry in model.compartments.items():
            system.initial += self._quantity(name, entry, entry.value).flat()
            system.floors += [entry.min] * len(self.rows[name])
            if model.equations:
                system.rhs += self._spread(name, model.equations[name])
                self.infections += self._spread(name, model.new_infections.get(name, 0.0))
        if model.flows:
            self._balance_flows()
        for name in model.states[len(model.compartments) :]:
            system.initial += [self.graph.zero] * len(self.rows[name])
            system.rhs += self._spread(name, model.outputs[name].expression)
        for name in model.outputs:
            if name not in self.rows:
                first = len(system.rhs) + len(system.outputs)
                system.outputs += self.fields[name].flat()
                self.rows[name] = range(first, len(system.rhs) + len(system.outputs))

    def _balance_flows(self) -> None:
        count = len(self.system.floors)
        gains, losses, new = ([[] for _ in range(count)] for _ in range(3))  # type: ignore[var-annotated]
        for flow, source, target, rate in self.movements():
            if source is not None:
                losses[source].append(rate)
            if target is not None:
                gains[target].append(rate)
                if flow.infection:
                    new[target].append(rate)
        self.system.rhs += map(self.graph.net, gains, losses)
        self.infections += map(self.graph.total, new)

    def movements(self) -> list[tuple[Flow, int | None, int | None, int]]:
        """Every scalar flow: its entry, the rows that it leaves and enters, and its rate."""
        found = []
        for flow, rates in zip(self.model.flows, self.flows, strict=True):
            ends: list[list[Any]] = []
            for end, shift in ((flow.from_, 0), (flow.to, -1)):
                if end is None:
                    ends.append([None] * rates.nodes.size)
                    continue
                rows = self.broadcast(self._field(end, self.rows[end]), rates.dims)
                if flow.along:
                    rows = np.roll(rows, shift, rates.dims.index(flow.along))
                ends.append(rows.ravel().tolist())
            found += [
                (flow, source, target, rate)
                for source, target, rate in zip(*ends, rates.flat(), strict=True)
                if rate != self.graph.zero
            ]
        return found

    def _flow(self, flow: Flow) -> Field:
        dims = flow_dims(self.model, flow)
        rates = self.broadcast(self.lower(flow.rate), dims).copy()
        if flow.along:
            np.moveaxis(rates, dims.index(flow.along), 0)[-1] = self.graph.zero
        return Field(dims, rates)

    def _quantity(
        self, name: str, entry: Parameter | Control | Compartment, value: Value | None
    ) -> Field:
        g, system = self.graph, self.system
        labels = element_labels(self.model, name)
        if isinstance(entry, Compartment):
            labels = [f"the initial value of {label}" for label in labels]
        bounds = entry.min, getattr(entry, "max", math.inf)
        if name in self._scheduled:
            step = self._scheduled[name] == "step"
            nodes = [
                system.add_table(Table(name, i, bounds=bounds), step) for i in range(len(labels))
            ]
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
            self.inputs[name] = range(first, len(system.defaults))
            pairs = zip(labels, nodes, strict=True)
            system.checks += [Check(a, b, *bounds) for a, b in pairs if g.levels[b] <= RUN]
        return self._field(name, nodes)

    def _series(self, name: str, entry: Parameter) -> list[int]:
        g, system, nodes = self.graph, self.system, []
        columns = zip(*(self._spread(name, value) for value in entry.values), strict=True)
        for element, knots in enumerate(columns):
            if any(g.levels[knot] > RUN for knot in knots):
                raise ModelError(f"parameters.{name}: its values may not depend on another series")
            table = Table(name, element, entry.times, knots, (entry.min, entry.max))
            nodes.append(system.add_table(table, entry.interpolation == "step"))
        return nodes

    def _field(self, name: str, nodes: Sequence[int]) -> Field:
        return Field(self.model.dims(name), np.reshape(nodes, self.model.shape(name)))

    def _spread(self, name: str, value: Value) -> list[int]:
        """A value's nodes over the dimensions of a name."""
        if isinstance(value, tuple):
            return [
                self.lower(item).flat()[0] if isinstance(item, str) else self.graph.const(item)
                for item in sources(value)
            ]
        return Field((), self.broadcast(self.lower(value), self.model.dims(name))).flat()

    def broadcast(self, field: Field, dims: Dims) -> NDArray[Any]:
        if field.dims == dims:
            return field.nodes
        nodes = field.nodes.transpose([field.dims.index(dim) for dim in dims if dim in field.dims])
        index = tuple(slice(None) if dim in field.dims else None for dim in dims)
        return np.broadcast_to(nodes[index], shape(self.model.dimensions, dims))

    def lower(self, source: Source) -> Field:
        """Any expression in the model's names. A bare name keeps the order of its dimensions."""
        return self._lower(parse(source))

    def _each(self, function: Callable[..., int], *fields: Field) -> Field:
        dims = joined(self.model.dimensions, *(field.dims for field in fields))
        columns = [self.broadcast(field, dims).ravel().tolist() for field in fields]
        nodes = np.array(list(map(function, *columns)))
        return Field(dims, nodes.reshape(shape(self.model.dimensions, dims)))

    def _sum(self, field: Field, over: Sequence[str]) -> Field:
        kept = tuple(dim for dim in field.dims if dim not in over)
        sizes = shape(self.model.dimensions, kept)
        rows = self.broadcast(field, (*kept, *over)).reshape(math.prod(sizes), -1).tolist()
        return Field(kept, np.reshape([self.graph.total(row) for row in rows], sizes))

    def _chain(self, ops: Sequence[str], *nodes: int) -> int:
        g = self.graph
        pairs = list(zip(ops, nodes, strict=True))
        if ops[0] == "+":
            return g.total(node if op == "+" else g("neg", node) for op, node in pairs)
        product = g.product(node for op, node in pairs if op == "*")
        return reduce(partial(g, "div"), (node for op, node in pairs if op == "/"), product)

    def _lower(self, tree: Expr) -> Field:
        g = self.graph
        match tree:
            case Number(value):
                return Field((), np.array(g.const(value)))
            case Name(name):
                return self.fields[name]
            case Chain(terms):
                chain = partial(self._chain, [op for op, _ in terms])
                return self._each(chain, *(self._lower(term) for _, term in terms))
            case Call("sum", (operand, *over)):
                field = self._lower(operand)
                dims = dict.fromkeys(name for arg in over for name in names_in(arg))
                return self._sum(field, tuple(dims or field.dims))
            case Call("mix", (left, right)):
                matrix, vector = self._lower(left), self._lower(right)
                columns = mixed_axis(matrix.dims)
                moved = tuple(columns if dim == columns[:-1] else dim for dim in vector.dims)
                terms_ = self._each(partial(g, "mul"), matrix, Field(moved, vector.nodes))
                return self._sum(terms_, [columns])
            case Call(function, args):
                fields = [self._lower(arg) for arg in args]
                if function in ("min", "max"):
                    return reduce(partial(self._each, partial(g, function)), fields)
                if function in _MIRRORED:
                    return self._each(partial(g, _MIRRORED[function]), *fields[::-1])
                return self._each(partial(g, _OPS.get(function, function)), *fields)
