"""Expressions over dimensions, as arrays of graph nodes that broadcast by a dimension's name."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
from numpy.typing import NDArray

from tbframe.compiler.graph import STATE, Graph
from tbframe.model.dimensions import Dims, joined, mixed_axis, shape
from tbframe.model.entries import Source
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, names_in, parse

_OPS = {"^": "pow", "<": "lt", "<=": "le", "==": "eq", "!=": "ne"}
_MIRRORED = {">": "lt", ">=": "le"}


@dataclass(frozen=True)
class Field:
    """A node for each combination of labels."""

    dims: Dims
    nodes: NDArray[np.int64]

    def flat(self) -> list[int]:
        return self.nodes.ravel().tolist()


class Scope:
    """A model's dimensions, and the field that each of its names stands for."""

    def __init__(self, graph: Graph, dimensions: Mapping[str, tuple[str, ...]]) -> None:
        self.graph, self.dimensions = graph, dimensions
        self.fields = {"t": Field((), np.array(graph.load("t", 0)))}
        self.compartments: Collection[int] = ()
        self.uninfected: Collection[int] = ()
        """A sum with one of these nodes counts people, and nobody divided by it is 0."""
        self._may_be_empty = cache(self._is_part_of_the_population)

    def broadcast(self, field: Field, dims: Dims) -> NDArray[np.int64]:
        if field.dims == dims:
            return field.nodes
        nodes = field.nodes.transpose([field.dims.index(dim) for dim in dims if dim in field.dims])
        index = tuple(slice(None) if dim in field.dims else None for dim in dims)
        return np.broadcast_to(nodes[index], shape(self.dimensions, dims))

    def lower(self, source: Source) -> Field:
        """Any expression in the model's names. A bare name keeps the order of its dimensions."""
        return self._lower(parse(source))

    def _each(self, function: Callable[..., int], *fields: Field) -> Field:
        dims = joined(self.dimensions, *(field.dims for field in fields))
        columns = [self.broadcast(field, dims).ravel().tolist() for field in fields]
        nodes = np.array(list(map(function, *columns)))
        return Field(dims, nodes.reshape(shape(self.dimensions, dims)))

    def _sum(self, field: Field, over: Sequence[str]) -> Field:
        kept = tuple(dim for dim in field.dims if dim not in over)
        sizes = shape(self.dimensions, kept)
        rows = self.broadcast(field, (*kept, *over)).reshape(math.prod(sizes), -1).tolist()
        return Field(kept, np.reshape([self.graph.total(row) for row in rows], sizes))

    def _chain(self, ops: Sequence[str], *nodes: int) -> int:
        g = self.graph
        pairs = list(zip(ops, nodes, strict=True))
        if ops[0] == "+":
            return g.total(node if op == "+" else g("neg", node) for op, node in pairs)
        factors = [node for op, node in pairs if op == "*"]
        product = g.product(
            self._beside(node, factors[:place] + factors[place + 1 :])
            for place, node in enumerate(factors)
        )
        return reduce(self._divided, (node for op, node in pairs if op == "/"), product)

    def _divided(self, above: int, below: int) -> int:
        g = self.graph
        return g("div", above, self._guarded(below, [above]))

    def _beside(self, node: int, others: Sequence[int]) -> int:
        """A factor such as b/N or N^-1, which is finite where the people it multiplies are none."""
        g = self.graph
        op, args = g.ops[node], g.args[node]
        if g.levels[node] < STATE:
            return node
        if op == "div" and g.levels[args[0]] < STATE:
            return g("div", args[0], self._guarded(args[1], others))
        if op == "pow" and g.constants.get(args[1], 0) < 0:
            return g("pow", self._guarded(args[0], others), args[1])
        if op == "mul" and sum(g.levels[arg] == STATE for arg in args) == 1:
            return g("mul", *(self._beside(arg, others) for arg in args))
        return node

    def _guarded(self, below: int, factors: Sequence[int]) -> int:
        """A denominator that is 1 where both it and the product of the factors are 0."""
        g = self.graph
        people = [node for node in factors if g.levels[node] == STATE]
        if self.uninfected and people and self._may_be_empty(below):
            below = g("where", g("eq", below, g.zero), g("eq", g.product(people), g.zero), below)
        return below

    def _is_part_of_the_population(self, node: int) -> bool:
        """Whether it is a weighted sum of compartments, and not simply of them all."""
        g, stack, seen, weighted = self.graph, [node], {node}, False
        while stack:
            each = stack.pop()
            parts = {arg for arg in g.args[each] if g.levels[arg] == STATE}
            scaled = g.ops[each] == "mul" and len(parts) == 1 and len(set(g.args[each])) == 2
            if not (
                scaled
                or each in self.compartments
                or (g.ops[each] in ("add", "sub") and len(parts) == 2)
            ):
                return False
            stack += parts - seen
            seen |= parts
            weighted |= scaled or g.ops[each] == "sub"
        counted = [each for each in seen if each in self.compartments]
        return any(each in self.uninfected for each in counted) and (
            weighted or len(counted) < len(self.compartments)
        )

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
