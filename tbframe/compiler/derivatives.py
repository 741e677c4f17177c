"""Forward and reverse derivatives on the graph, from one table of partial derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from tbframe.compiler.graph import TESTS, TIME, Graph

# Flat between jumps. factorial is for whole numbers, as in SBML.
STEPS = (*TESTS, "floor", "ceil", "factorial")
# Their slope can be infinite where the value is finite, as that of sqrt(I) is at I = 0.
_STEEP = ("sqrt", "pow", "asin", "acos", "acosh")
# These overflow to infinity at a finite argument, and those bring an infinity back, with no slope.
_GROWING = ("exp", "pow", "sinh", "cosh")
_FLATTENING = {("div", 1), ("exp", 0), ("pow", 0), ("tanh", 0), ("atan", 0)}


def _partial(g: Graph, node: int, index: int) -> int:
    op, args = g.ops[node], g.args[node]
    a, b, one = args[0], args[-1], g.one

    def inverse(value: int) -> int:
        return g("div", one, value)

    def square(value: int) -> int:
        return g("mul", value, value)

    match op:
        case "mul":
            return args[1 - index]
        case "div":
            return inverse(b) if index == 0 else g("neg", g("mul", node, inverse(b)))
        case "pow" if index == 0:
            return _scaled(g, b, g("pow", a, g("sub", b, one)))
        case "pow":
            return _scaled(g, node, g("log", a))
        case "exp":
            return node
        case "log":
            return inverse(a)
        case "sqrt":
            return g("div", g.const(0.5), node)
        case "abs":
            return g("where", g("lt", a, g.zero), g.const(-1), one)
        case "sin" | "sinh" | "cosh":
            return g({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], a)
        case "cos":
            return g("neg", g("sin", a))
        case "tan" | "tanh":
            return g("add" if op == "tan" else "sub", one, square(node))
        case "atan" | "atanh":
            return inverse(g("add" if op == "atan" else "sub", one, square(a)))
        case "asin" | "acos":
            return g("div", g.const(1 if op == "asin" else -1), g("sqrt", g("sub", one, square(a))))
        case "asinh" | "acosh":
            return inverse(g("sqrt", g("add" if op == "asinh" else "sub", square(a), one)))
    raise NotImplementedError(op)


def _scaled(g: Graph, weight: int, value: int) -> int:
    """weight*value, which is zero for a zero weight even if the value is infinite or NaN."""
    return g("where", weight, g("mul", weight, value), g.zero)


def overflows_of(g: Graph, nodes: Iterable[int]) -> dict[int, int]:
    """For each of the sorted nodes that may overflow, a node that is 0 unless a pole is the cause.

    1/(1 + exp(x)) has no slope once exp(x) overflows. But 1/(1 + (k/x)^n) may have one at x = 0,
    so there the node is NaN. A pole in time alone does not move, and counts as overflow.
    """
    found: dict[int, int] = {}
    for node in nodes:
        op, args, timed = g.ops[node], g.args[node], g.levels[node] == TIME
        causes = list(dict.fromkeys(found[arg] for arg in args if arg in found))
        if op in _GROWING and not timed and args[0] not in found:
            probes = [args[0], g("div", g.one, args[0])] if op == "pow" else [args[0]]
            causes += [g("sub", probe, probe) for probe in probes]
        elif timed and (op in _GROWING or (op == "div" and g.levels[args[1]] == TIME)):
            causes.append(g.zero)
        if causes:
            found[node] = g.total(causes)
    return found


def through(
    g: Graph, node: int, index: int, change: int, guard: bool, overflows: Mapping[int, int]
) -> int:
    """A change times the partial derivative of a node with respect to one operand."""
    op, args = g.ops[node], g.args[node]
    if op in STEPS or (op == "where" and index == 0):
        return g.zero
    if op in ("add", "sub", "neg"):
        return change if op == "add" or (op, index) == ("sub", 0) else g("neg", change)
    if op in ("where", "min", "max"):
        test = args[0] if op == "where" else g("le", *(args if op == "min" else args[::-1]))
        last = index == len(args) - 1
        return g("where", test, *((g.zero, change) if last else (change, g.zero)))
    slope = _partial(g, node, index)
    found = _scaled(g, change, slope) if guard or op in _STEEP else g("mul", change, slope)
    if (op, index) in _FLATTENING and args[index] in overflows:
        return g("where", slope, found, g("where", change, overflows[args[index]], g.zero))
    return found


def forward(g: Graph, roots: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
    """The change in each root for given changes in some nodes: a Jacobian-vector product."""
    change, nodes = dict(seeds), g.reachable(roots, seeds)
    overflows = overflows_of(g, nodes)
    for node in nodes:
        if node not in seeds:
            change[node] = g.total(
                through(g, node, index, change[arg], False, overflows)
                for index, arg in enumerate(g.args[node])
                if change[arg] != g.zero
            )
    return [change[root] for root in roots]


def reverse(g: Graph, roots: Sequence[int], weights: Sequence[int], leaves: list[int]) -> list[int]:
    """The gradient of a weighted sum of roots: a vector-Jacobian product."""
    nodes = g.reachable(roots)
    needed = dependents(g, nodes, leaves)
    # A branch not taken may hold NaN, as in where(N > 0, I/N, 0), and gets a weight of zero.
    branches = [arg for n in nodes if g.ops[n] in ("where", "min", "max") for arg in g.args[n]]
    overflows = overflows_of(g, nodes)
    flattened = (a for n in nodes for i, a in enumerate(g.args[n]) if (g.ops[n], i) in _FLATTENING)
    guarded = {*g.reachable(branches), *(overflows.keys() & g.reachable(flattened))}
    steep = set(g.reachable(g.args[node][0] for node in nodes if g.ops[node] in _STEEP))
    total: dict[int, int] = {}
    for root, weight in zip(roots, weights, strict=True):
        total[root] = g("add", total.get(root, g.zero), weight)
    for node in reversed(nodes):
        if total.get(node, g.zero) != g.zero:
            for index, arg in enumerate(g.args[node]):
                if arg in needed:
                    part = through(g, node, index, total[node], node in guarded, overflows)
                    # sqrt(c*t) stays 0 at t = 0 whatever c is, though its slope is infinite.
                    other = g.args[node][0 if g.ops[node] == "div" else index - 1]
                    if node in steep and g.ops[node] in ("mul", "div") and other not in needed:
                        part = g("where", other, part, g.zero)
                    total[arg] = g("add", total.get(arg, g.zero), part)
    return [total.get(leaf, g.zero) for leaf in leaves]


def dependents(g: Graph, nodes: Iterable[int], leaves: Iterable[int]) -> set[int]:
    """The leaves, and those of the sorted nodes whose value depends on one."""
    found = set(leaves)
    for node in nodes:
        if not found.isdisjoint(g.args[node]):
            found.add(node)
    return found
