"""Optimal controls, and strategies."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tbframe.plot.runs import draw
from tbframe.plot.style import COLOURS, GREY, label, panels, shared_legend, styled
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import given_values, recorded, stated_model
from tbframe.solve.simulation import simulate


@styled
def controls(result: xr.Dataset) -> Figure:
    """Draw an optimal plan, and each compartment and output with and without it.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.optimize_control`.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> figure = tb.plot.controls(tb.optimize_control(model, intervals=10))
    """
    require_kind(result, Kind.CONTROL, "this plot takes a result of optimize_control")
    model = stated_model(result)
    names = [*model.controls, *model.compartments, *model.outputs]
    planned, idle = (
        result,
        result.drop_vars(names).rename(
            {f"baseline_{n}": n for n in names if n not in model.controls}
        ),
    )
    if result.sizes["time"] < 100 and not result["status"].dims:
        # A plan with few intervals records too few points to show what happens between them.
        values = {key: given_values(result, key) for key in ("parameters", "initial")}
        times = np.linspace(model.time.start, float(result["time"][-1]), 401)
        fixed = given_values(result, "controls")
        plan = fixed | {name: result[name] for name in recorded(result, "settings")["active"]}
        planned = simulate(model, times=times, controls=plan, **values)  # type: ignore[arg-type]
        if np.isfinite(result["baseline_objective"]):
            idle = simulate(model, times=times, controls=fixed, **values)  # type: ignore[arg-type]
    title = f"{model.name}: optimal control" + " (NOT CONVERGED)" * (not result["converged"].all())
    figure, grid = panels(len(names), title)
    for axes, name in zip(grid, names, strict=False):
        if name in model.controls:
            draw(axes, result[name], "with control", drawstyle="steps-post", marker="")
            entry = model.controls[name]
            if (
                np.isfinite(span := entry.max - entry.min)
                and np.ptp(result[name].values) > span / 50
            ):
                axes.set_ylim(entry.min - span / 20, entry.max + span / 20)
        else:
            draw(axes, planned[name], "with control")
            if idle[name].size <= len(COLOURS) * idle.sizes["time"]:
                draw(axes, idle[name], "without", linestyle="--", alpha=0.6)
        label(axes, result[name], result)
    shared_legend(figure)
    return figure


@styled
def strategies(result: xr.Dataset) -> Figure:
    """Draw the cost-effectiveness plane with its frontier, and each strategy's objective.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.compare_strategies`.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> figure = tb.plot.strategies(tb.compare_strategies(model, intervals=10))
    """
    require_kind(result, Kind.STRATEGIES, "this plot takes a result of compare_strategies")
    figure, (plane, bars) = panels(2, f"{result.attrs['model_name']}: strategies", 5.2)
    figure.set_figheight(max(4.2, min(12, 0.22 * result.sizes["strategy"] + 1)))
    settings, marks = recorded(result, "settings"), result["dominance"].values
    x, y, names = (result[name].values for name in ("averted", "added_cost", "strategy"))
    for mark, marker, colour in (
        ("", "o", COLOURS[0]),
        ("extendedly dominated", "s", COLOURS[4]),
        ("dominated", "x", GREY),
        ("not converged", "^", COLOURS[1]),
    ):
        if len(hit := [i for i in np.argsort(x) if marks[i] == mark]):
            style: dict[str, Any] = {"color": colour, "linestyle": "" if mark else "-"}
            plane.plot(x[hit], y[hit], marker=marker, label=mark or "efficient", **style)
            bars.barh(hit, result["objective"].values[hit], color=colour)
    # Points too close to label apart share one label.
    groups: list[list[int]] = []
    for i in np.argsort(-y):
        near = (
            g
            for g in groups
            if abs(x[g[0]] - x[i]) <= np.ptp(x) / 6 and y[g[0]] - y[i] <= np.ptp(y) / 25
        )
        if (group := next(near, None)) is None:
            groups.append([i])
        else:
            group.append(i)
    for group in groups:
        right = x[group[0]] > (x.min() + x.max()) / 2
        plane.annotate(
            ", ".join(names[group[:3]]) + ", …" * (len(group) > 3),
            (x[group[0]], y[group[0]]),
            xytext=(-7 if right else 7, 2),
            textcoords="offset points",
            ha="right" if right else "left",
            size=8,
        )
    discounted = f", discounted at {settings['discount']:.1%}" * bool(settings["discount"])
    plane.set(xlabel=f"{settings['outcome']} averted{discounted}", ylabel="cost, over that of none")
    for i, value in enumerate(result["objective"].values):
        bars.annotate(f" {value:.6g}", (max(value, 0), i), va="center", size=8)
    bars.set_yticks(range(len(names)), names)
    bars.invert_yaxis()
    bars.margins(x=0.2)
    bars.set_xlabel("objective")
    shared_legend(figure)
    return figure
