"""Trajectories of one run or of a batch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbframe.errors import InputError, suggest
from tbframe.plot.style import COLOURS, label, panels, shared_legend, styled, time_axis
from tbframe.results.provenance import recorded


@styled
def trajectories(result: xr.Dataset, *, variables: Sequence[str] | None = None) -> Figure:
    """Draw each compartment and output over time.

    Up to eight runs or strata are drawn as lines, and more as a median with bands. A batch that
    kept only summaries is drawn as histograms.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.simulate` or `tbframe.sweep`.
    variables : list of str, optional
        Those to draw. By default, all.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> figure = tb.plot.trajectories(tb.simulate(model), variables=["L", "I"])
    """
    if "summaries" in recorded(result, "settings"):
        return _histograms(result, variables)
    known = [str(name) for name, v in result.data_vars.items() if "time" in v.dims]
    for name in variables or ():
        if name not in known:
            raise InputError(f"the result has no {name!r} over time. {suggest(name, known)}")
    if not (names := list(variables or known)):
        raise InputError("the result has nothing over time to plot")
    figure, grid = panels(len(names), result.attrs.get("model_name", ""))
    for axes, name in zip(grid, names, strict=False):
        draw(axes, result[name])
        label(axes, result[name], result)
    shared_legend(figure)
    return figure


def _histograms(result: xr.Dataset, variables: Sequence[str] | None) -> Figure:
    names = list(variables or (str(name) for name in result.data_vars if name != "status"))
    figure, grid = panels(len(names), result.attrs.get("model_name", ""))
    for axes, name in zip(grid, names, strict=False):
        values = result[name].values[np.isfinite(result[name].values)]
        varies = values.size and np.ptp(values) > 1e-9 * abs(values).max()
        axes.hist(values if varies else values.astype(np.float32), 40 if varies else 1)
        axes.set(title=name, xlabel=result[name].attrs.get("unit", ""), ylabel="runs")
    return figure


def draw(axes: Axes, variable: xr.DataArray, suffix: str = "", **style: Any) -> None:
    others = [dim for dim in variable.dims if dim != "time"]
    time = time_axis(axes, variable)
    rows = variable.transpose(*others, "time").values.reshape(-1, len(time))
    if len(rows) > len(COLOURS):
        return bands(
            axes, time, rows, f"{len(rows):,} over {', '.join(map(str, others))} {suffix}".strip()
        )
    labels = itertools.product(*([_tick(d, v) for v in variable[d].values] for d in others))
    for index, (row, words) in enumerate(zip(rows, labels, strict=True)):
        # A plain line is black where strata have colours, lest it pass for the first of them.
        look = {"color": COLOURS[index] if others else "#1B3A57", "marker": "." * (len(time) < 20)}
        axes.plot(time, row, label=", ".join([*words, suffix]).strip(", "), **look | style)


def bands(axes: Axes, time: Any, rows: Any, what: str) -> None:
    """The median and the central half and 95% of the rows that are finite throughout."""
    good = rows[np.isfinite(rows).all(axis=1)]
    if len(good) < len(rows):
        what += f" ({len(rows) - len(good):,} failed, left out)"
    if not len(good):
        good = np.full((1, len(time)), math.nan)
    q = np.quantile(good, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    axes.plot(time, q[2], color=COLOURS[0], label=f"median of {what}")
    axes.fill_between(time, q[1], q[3], color=COLOURS[0], alpha=0.3, lw=0, label="central 50%")
    axes.fill_between(time, q[0], q[4], color=COLOURS[0], alpha=0.14, lw=0, label="central 95%")


def _tick(dim: object, value: Any) -> str:
    return f"{dim} = {value:.4g}" if isinstance(value, float) else f"{dim} = {value}"
