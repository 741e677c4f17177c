"""The Jacobian as a sparse matrix, laid out with room for its LU factors.

A total such as N would make the Jacobian dense, since many rates read it and it reads many states.
So a value that is widely shared becomes an unknown of its own, whose row holds its derivatives.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tbframe.compiler.derivatives import forward, overflows_of, through
from tbframe.compiler.graph import Graph

Row = dict[int, int]
"""The node of each derivative that is not zero, by the number of its unknown."""
MOST_REPEATED = 12
"""A value becomes an unknown if that spares computing more derivatives than this."""


@dataclass(frozen=True)
class SparseJacobian:
    """The arrays of a `tb_implicit`, and the node for each row that its function writes."""

    unknown: list[int]
    start: list[int]
    diagonal: list[int]
    column: list[int]
    cost: float
    nodes: dict[int, int]


def sparse_jacobian(g: Graph, rates: Sequence[int], states: Sequence[int]) -> SparseJacobian:
    rows = _rows(g, rates, states)
    order, filled, products = _eliminate(rows)
    place = {unknown: at for at, unknown in enumerate(order)}
    start, diagonal, column, nodes = [0], list[int](), list[int](), dict[int, int]()
    for at, unknown in enumerate(order):
        own = sorted(place[other] for other in _members(filled[unknown]))
        entries = {other: len(column) + index for index, other in enumerate(own)}
        nodes |= {entries[place[other]]: node for other, node in rows[unknown].items()}
        diagonal.append(entries[at])
        column += own
        start.append(len(column))
    for row, drift in enumerate(forward(g, rates, {g.load("t", 0): g.one})):
        # sqrt(t) has no slope at 0. Error control makes up for leaving it out.
        nodes[len(column) + row] = g(
            "where", g("eq", g("sub", drift, drift), g.zero), drift, g.zero
        )
    cost = len(g.reachable(nodes.values())) + 2 * products + 20 * len(column)
    return SparseJacobian(order, start, diagonal, column, cost, nodes)


def _rows(g: Graph, rates: Sequence[int], states: Sequence[int]) -> list[Row]:
    """Those of the rates, and then those of the shared values."""
    nodes = g.reachable(rates)
    readers = Counter([*rates, *(arg for node in nodes for arg in g.args[node])])
    overflows, shared = overflows_of(g, nodes), list[Row]()
    slopes = {state: {row: g.one} for row, state in enumerate(states)}
    for node in nodes:
        row = Row()
        for index, arg in sorted(enumerate(g.args[node]), key=lambda x: -len(slopes.get(x[1], ()))):
            if not row and g.ops[node] == "add" and readers[arg] == 1:
                row = slopes.pop(arg, row)  # A long sum grows in place.
                continue
            for unknown, slope in slopes.get(arg, {}).items():
                if (part := through(g, node, index, slope, False, overflows)) != g.zero:
                    row[unknown] = g("add", row.get(unknown, g.zero), part)
        if (len(row) - 1) * (readers[node] - 1) > MOST_REPEATED:
            shared.append(row)
            row = {len(states) + len(shared) - 1: g.one}
        if row:
            slopes[node] = row
    return [*(slopes.get(rate, {}) for rate in rates), *shared]


def _members(bits: int) -> Iterator[int]:
    while bits:
        yield (last := bits.bit_length() - 1)
        bits ^= 1 << last


def _eliminate(matrix: list[Row]) -> tuple[list[int], list[int], int]:
    """The order of the pivots, each row's columns with fill as bits, and the products needed.

    Each pivot is the one that can fill the fewest entries, which is Markowitz's rule.
    """
    rows, columns = ([1 << at for at in range(len(matrix))] for _ in range(2))
    for at, row in enumerate(matrix):
        for other in row:
            rows[at] |= 1 << other
            columns[other] |= 1 << at
    left, order, products = (1 << len(matrix)) - 1, list[int](), 0

    def work(at: int) -> int:
        return ((rows[at] & left).bit_count() - 1) * ((columns[at] & left).bit_count() - 1)

    queue = sorted((work(at), at) for at in range(len(matrix)))
    while left:
        known, pivot = heapq.heappop(queue)
        if not left >> pivot & 1 or known != work(pivot):
            continue
        left ^= 1 << pivot
        below, beside = columns[pivot] & left, rows[pivot] & left
        for at in _members(below):
            rows[at] |= beside
        for at in _members(beside):
            columns[at] |= below
        for at in _members(below | beside):
            heapq.heappush(queue, (work(at), at))
        order.append(pivot)
        products += known
    return order, rows, products
