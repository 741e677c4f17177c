"""The next-generation matrix of van den Driessche and Watmough (2002), and its spectral radius."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tbframe.analysis.autonomous import FEW, FEWER, AutonomousSystem, solve_each
from tbframe.analysis.layout import Layout, Mask, movements
from tbframe.analysis.trouble import HIDDEN, IMPORTED, NOT_FINITE, SINGULAR, STEEP, UNMARKED, Codes
from tbframe.compiler.graph import STATE
from tbframe.typing import Array


def at_state(ode: AutonomousSystem, layout: Layout, x: Array) -> tuple[Array, Codes]:
    """R0 at disease-free states, and what prevents it."""
    sick, vacant = np.flatnonzero(ode.infected), layout.vacant(x)[:, ode.infected]

    def matrices(infected: Array | float) -> Array:
        near = np.where(ode.infected, infected, x)
        new = ode.slopes("transmission", ode.system.infections, near, sick)[:, sick]
        both = np.array([new, new - ode.jacobian(near, sick)[:, sick]])
        return np.where(vacant[:, None] | vacant[..., None], 0, both)

    both, steep = matrices(FEWER), np.zeros(len(x), bool)
    if ode.problem.cached(("may be steep", ode.infected.tobytes()), lambda: _may_be_steep(ode)):
        # A slope is the same from any direction and any small distance.
        near, far = matrices(FEWER * 1e20), matrices(FEWER * 1e40)
        aside = matrices(FEWER * np.random.default_rng(0).uniform(1, 3, ode.size))
        noise = 1e-9 * np.minimum(abs(both), abs(near)).max(axis=(0, 2, 3))[:, None, None]
        # That of I^1.1 tends to 0 geometrically, so Aitken's extrapolation gives the limit.
        fading = abs(far - near) > (1 + 1e-6) * abs(near - both) + 1e-13 * abs(both)
        changes = np.maximum(abs(both - near), abs(both - aside)) > noise
        steep = (changes & ~fading).any(axis=(0, 2, 3))
        limit = np.where(fading, both - (near - both) ** 2 / (far - 2 * near + both), both)
        both = np.where(abs(limit) < 1e-9 * abs(both), 0, limit)
    found, faults = radius(both[0], both[1], vacant)
    faults[steep] = STEEP
    faults[imported(ode, x)] = IMPORTED
    faults[hidden(ode, x)] = HIDDEN
    return found, faults


def imported(ode: AutonomousSystem, x: Array) -> Mask:
    return np.asarray((abs(ode.rates(x)[:, ode.infected]) > 0).any(axis=1))


def hidden(ode: AutonomousSystem, x: Array) -> Mask:
    """Whether, with nobody infected, the infected gain when the uninfected lose.

    Some infected are then stated only as a remainder, which the next-generation matrix cannot see.
    """
    moves, well = movements(ode), ~ode.infected
    rows = ode.infected & ~moves.from_the_unstated
    rates = [ode.rhs[row] for row in np.flatnonzero(rows)]
    plain = ode.problem.cached(
        ("vanishes", ode.infected.tobytes()), lambda: vanishing(ode, rates).issuperset(rates)
    )
    if plain or not well.any():
        return np.zeros(len(x), bool)
    gains = ode.jacobian(x, well)[:, rows] * x[:, None, well]
    noise = 1e-9 * (abs(gains).sum(axis=2) + ode.gross_rates(x)[:, rows])
    return np.asarray((gains.sum(axis=2) < -noise).any(axis=1))


def _may_be_steep(ode: AutonomousSystem) -> bool:
    g, zero = ode.system.graph, vanishing(ode, ode.rhs)
    return any(
        (g.ops[node] in ("pow", "sqrt", "log") and g.args[node][0] in zero)
        or (g.ops[node] == "div" and g.args[node][1] in zero)
        or (g.ops[node] in ("min", "max", "lt", "le") and zero.issuperset(g.args[node]))
        for node in g.reachable(ode.rhs)
    )


def vanishing(ode: AutonomousSystem, roots: Sequence[int]) -> set[int]:
    """The nodes that depend on the infected, and are zero without them whatever the values."""
    system, g, random = ode.system, ode.system.graph, np.random.default_rng(0)
    nodes, states = g.reachable(roots), system.states
    x = random.uniform(0.5, 1.5, len(states))
    x[: ode.size][ode.infected] = 0
    slots = random.uniform(0.1, 0.4, 1 + 4 * len(system.tables))
    leaves = {"p": random.uniform(0.1, 0.4, len(system.defaults)), "s": slots, "t": [0.5], "x": x}
    sample = dict(zip(nodes, g.evaluate(nodes, leaves), strict=True))
    without = {states[row]: g.zero for row in np.flatnonzero(ode.infected)}
    for node in nodes:
        op, own = g.ops[node], g.args[node]
        if any(arg in without for arg in own):
            args = [without.get(arg, arg) for arg in own]
            cancels = op in ("add", "sub") and abs(sample[node]) < 1e-14 * abs(sample[own[0]])
            absorbs = g.zero in {"div": args[:1], "pow": args[:1], "min": args}.get(op, ())
            without[node] = g.zero if cancels or absorbs else g(op, *args)
    return {node for node, value in without.items() if value == g.zero and g.levels[node] == STATE}


def radius(new: Array, moves: Array, vacant: Mask) -> tuple[Array, Codes]:
    """The spectral radius of F V^-1 without the vacant rows, and what prevents it."""
    if vacant.any():
        absent = vacant[:, None] | vacant[..., None]
        new, moves = np.where(absent, 0, new), np.where(absent, np.eye(new.shape[1]), moves)
    finite = (abs(new) + abs(moves) < 0.01 / FEW).all(axis=(1, 2))
    stay = solve_each(moves, np.broadcast_to(np.eye(moves.shape[1]), moves.shape))
    visits = np.einsum("pii,pii->pi", stay, moves)  # To each compartment, which has no unit.
    trouble = np.select(
        [
            ~finite,
            ~(abs(visits) < 1e13).all(axis=1),
            (stay.min(axis=(1, 2)) < -1e-9 * abs(stay).max(axis=(1, 2))) | (visits < 0).any(axis=1),
        ],
        [NOT_FINITE, SINGULAR, UNMARKED],
    ).astype(np.int8)
    entered = np.flatnonzero((abs(new) > 0).any(axis=(0, 2)))
    matrix = new[:, entered] @ stay[:, :, entered]
    matrix[trouble != 0] = 0
    if len(entered) == 2:  # As in most papers, and quicker in closed form.
        (a, b), (c, d) = matrix.transpose(1, 2, 0)
        root = np.sqrt((a - d) ** 2 + 4 * b * c + 0j)
        largest = np.maximum(abs(a + d + root), abs(a + d - root)) / 2
    else:
        largest = abs(np.linalg.eigvals(matrix)).max(axis=1, initial=0)
    return largest, trouble
