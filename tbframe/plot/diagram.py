"""The flow diagram: compartments in a row, with longer flows arching above and below it."""

from __future__ import annotations

import textwrap
from collections import defaultdict

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from tbframe.errors import InputError
from tbframe.model.entries import Flow
from tbframe.model.model import Model
from tbframe.model.structure import structure
from tbframe.plot.style import COLOURS, GREY, NotebookFigure, styled

MAX_COMPARTMENTS = 20
GAP, HALF, LANE = 2.5, 0.42, 0.52  # Inches: between centres, half a box, between arches.
Point = tuple[float, float]


@styled
def diagram(model: Model) -> Figure:
    """Draw a model's flow diagram, with infected compartments and new infections in orange.

    A move that an event makes is dashed.

    Parameters
    ----------
    model : tbframe.Model
        Of up to 20 compartments.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> figure = tb.plot.diagram(model)
    """
    if len(model.compartments) > MAX_COMPARTMENTS:
        raise InputError(f"a diagram holds at most {MAX_COMPARTMENTS} compartments")
    place = {name: GAP * index for index, name in enumerate(model.compartments)}
    derived = structure(model)
    groups: dict[tuple[str | None, str | None, bool], list[Flow]] = defaultdict(list)
    for sudden, moves in ((False, derived.flows), (True, derived.pulses)):
        for flow in (flow for flow in moves if flow.from_ != flow.to):
            groups[flow.from_, flow.to, sudden].append(flow)

    figure = NotebookFigure()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    for name, x in place.items():
        _box(axes, model, name, x)
    arches: dict[int, list[tuple[float, float, int]]] = {1: [], -1: []}
    by_length = sorted(
        groups, key=lambda k: abs(place.get(k[0] or "", 0) - place.get(k[1] or "", 0))
    )
    for source, target, sudden in by_length:
        flows, drawn = groups[source, target, sudden], len(axes.patches)
        beside_a_flow = sudden and (source, target, False) in groups
        if source is None or target is None:
            side = 1 if source is None else -1
            x = place[source or target or ""]
            points = [(x, side * (HALF + 0.42)), (x, side * HALF)][::side]
            if beside_a_flow:
                points = [(x + side * 0.75, side * (HALF + 0.12)), (x + side * HALF, side * 0.3)]
                label = (x + side * 0.85, side * (HALF + 0.15))
                _arrow(axes, points[::side], flows, label, side, 16)
            else:
                _arrow(axes, points, flows, (x, side * (HALF + 0.45)), side, 24)
        elif place[target] - place[source] == GAP and not beside_a_flow:
            points = [(place[source] + HALF, 0.0), (place[target] - HALF, 0.0)]
            _arrow(axes, points, flows, (place[source] + GAP / 2, 0.05), 1, 24)
        else:
            _arch(axes, place[source], place[target], flows, arches)
        axes.patches[drawn].set_linestyle("--" if sudden else "-")

    top, bottom = (1.45 + LANE * max((a[2] for a in arches[side]), default=0) for side in (1, -1))
    left, right = -1.3, max(*place.values(), 3.5) + 1.3
    axes.set(xlim=(left, right), ylim=(-bottom - 0.3, top + 0.4))
    figure.set_size_inches(right - left, top + bottom + 0.7)
    axes.text(left + 0.15, top + 0.15, model.name, fontsize=12, fontweight="bold")
    notes = ["Orange: infected compartments and new infections."] * bool(model.infected)
    along = {flow.along: 0 for flow in (*model.flows, *derived.pulses)}
    notes += [f"People also move along {dim}." for dim in along if dim]
    notes += ["Dashed: moves by events."] * bool(derived.pulses)
    notes += ["What events set is not drawn."] * any(event.set for event in model.events)
    notes += ["Arrows pair the terms of the equations."] * bool(model.equations)
    axes.text(left + 0.15, -bottom - 0.18, " ".join(notes), color=GREY, fontsize=8)
    return figure


def _box(axes: Axes, model: Model, name: str, x: float) -> None:
    colour = COLOURS[name in model.infected]
    xs, ys = [x - HALF, x + HALF, x + HALF, x - HALF], [-HALF, -HALF, HALF, HALF]
    axes.fill(xs, ys, facecolor=colour + "22", edgecolor=colour, linewidth=1.5)
    words = textwrap.wrap(model.compartments[name].description, 15, max_lines=3, placeholder="…")
    size = min(14, 85 / len(name))
    axes.text(x, 0.18 * bool(words), name, ha="center", va="center", size=size, weight="bold")
    axes.text(x, 0.02, "\n".join(words), ha="center", va="top", size=6.5)


def _arch(
    axes: Axes,
    a: float,
    b: float,
    flows: list[Flow],
    arches: dict[int, list[tuple[float, float, int]]],
) -> None:
    """Forward flows pass above the row and backward ones below, each in the lowest free lane."""
    side = 1 if b > a else -1
    low, high = sorted((a, b))
    taken = {lane for left, right, lane in arches[side] if left < high and right > low}
    lane = min(set(range(1, len(taken) + 2)) - taken)
    arches[side].append((low, high, lane))
    y, lean = side * (0.95 + LANE * lane), side * (0.75 + 0.05 * lane)
    a_, b_, foot = a + side * 0.38, b - side * 0.38, side * HALF
    points = [(a_, foot), (a + lean, side * 0.7), (a + lean, y), (b - lean, y)]
    points += [(b - lean, side * 0.7), (b_, foot)]
    _arrow(axes, points, flows, ((a + b) / 2, y + side * 0.04), side, int(15 * (high - low - 1)))


def _arrow(
    axes: Axes, points: list[Point], flows: list[Flow], at: Point, side: int, width: int
) -> None:
    colour = COLOURS[1] if any(flow.infection for flow in flows) else "#333333"
    arrow = FancyArrowPatch(path=Path(points), arrowstyle="-|>", mutation_scale=12, color=colour)
    axes.add_patch(arrow)
    rate = " + ".join(str(flow.rate) for flow in flows)
    # Lines may break after any factor.
    lines = textwrap.wrap(
        rate.replace("*", "·\t"), width, max_lines=4, placeholder="…", expand_tabs=False
    )
    text = "\n".join(line.replace("· ", "·") for line in lines)
    axes.text(*at, text, ha="center", va="bottom" if side > 0 else "top", size=8, color=colour)
