"""Smooth interpolation that does not overshoot: the monotone cubic known as PCHIP.

The slopes are Fritsch and Butland's (1984), with Moler's rule at the two ends, as in SciPy.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from tbframe.compiler.graph import Graph

if TYPE_CHECKING:
    from tbframe.typing import Array

SLOPES = "'"
"""Follows a series' name, in that of the table of its slopes."""


def slopes(g: Graph, times: Sequence[float], knots: Sequence[int]) -> tuple[int, ...]:
    """The slope at each knot."""
    gaps = np.diff(times).tolist()
    chords = [
        g("div", g("sub", right, left), g.const(gap))
        for left, right, gap in zip(knots, knots[1:], gaps, strict=False)
    ]
    if len(chords) < 2:
        return (*chords, *chords) or (g.zero,)

    def scaled(weight: float, node: int) -> int:
        return g("mul", g.const(weight), node)

    def alike(a: int, b: int) -> int:
        return g("lt", g.zero, g("mul", a, b))

    def inner(h: float, k: float, a: int, b: int) -> int:
        below = g("add", scaled(2 * k + h, b), scaled(k + 2 * h, a))
        return g("where", alike(a, b), g("div", scaled(3 * (h + k), g("mul", a, b)), below), g.zero)

    def end(h: float, k: float, a: int, b: int) -> int:
        slope = g("sub", scaled((2 * h + k) / (h + k), a), scaled(h / (h + k), b))
        steep = g("lt", g("abs", scaled(3, a)), g("abs", slope))
        return g("where", alike(a, slope), g("where", steep, scaled(3, a), slope), g.zero)

    first, last = end(*gaps[:2], *chords[:2]), end(*gaps[:-3:-1], *chords[:-3:-1])  # type: ignore[call-arg]
    return first, *map(inner, gaps, gaps[1:], chords, chords[1:]), last


def bend(g: Graph, since: int, gap: int, chord: int, left: int, right: int) -> int:
    """What the cubic with these slopes at its ends adds to the straight line between two knots."""
    share = g("div", since, gap)
    rest = g("sub", g.one, share)
    pull = g("sub", g("mul", rest, g("sub", left, chord)), g("mul", share, g("sub", right, chord)))
    return g("mul", g("mul", since, rest), pull)


@lru_cache(maxsize=16)
def slope_graph(times: tuple[float, ...]) -> tuple[Graph, list[int], tuple[int, ...]]:
    """The knots as the array "x", and their slopes, for values that come with a call."""
    g = Graph()
    knots = [g.load("x", index) for index in range(len(times))]
    return g, knots, slopes(g, times, knots)


def slopes_of(times: Array, values: Array, axis: int) -> Array:
    g, _, nodes = slope_graph(tuple(times.tolist()))
    rows = np.moveaxis(values, axis, 0)
    return np.stack([x + 0 * rows[0] for x in g.evaluate(nodes, {"x": rows})], axis)
