"""Eigenvalues, sensitivity indices and bifurcation diagrams."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbframe.errors import InputError, suggest
from tbframe.plot.style import COLOURS, GREY, panels, shared_legend, styled
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import recorded, stated_model

MAX_BARS = 25


@styled
def analysis(result: xr.Dataset | xr.DataArray) -> Figure:
    """Draw the eigenvalues at each equilibrium, or the sensitivity indices of R0.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A result of `tbframe.equilibria` or `tbframe.r0_sensitivity`. One saved by
        ``tbframe analyze`` shows both.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> figure = tb.plot.analysis(tb.r0_sensitivity(model))
    """
    name = getattr(result, "attrs", {}).get("model_name", "")
    found = result.to_dataset(name="sensitivity") if isinstance(result, xr.DataArray) else result
    if "eigenvalue_real" in found and not found.sizes.get("parameter"):
        found = found.drop_vars("sensitivity", errors="ignore")
    parts = [part for part in ("sensitivity", "eigenvalue_real") if part in found]
    if not parts or ("sensitivity" in found and "parameter" not in found.dims):
        raise InputError("this plot takes a result of equilibria or r0_sensitivity")
    title = name
    if "r0" in found:
        title += f": {found['r0'].attrs.get('long_name', 'R0')} = {float(found['r0']):.5g}"
    figure, grid = panels(len(parts), title, 5)
    figure.set_figheight(4.4)
    if "sensitivity" in found:
        ranked(grid[0], found["sensitivity"])
        grid[0].set(title="Sensitivity of R0", xlabel="change in R0 (%) for 1% more")
    if "eigenvalue_real" in found:
        axes = grid[-1]
        for index, marker in zip(range(found.sizes["equilibrium"]), itertools.cycle("ox+s^")):
            one = found.isel(equilibrium=index)
            words = (
                f"{index + 1}: "
                + "disease-free, " * bool(one["disease_free"])
                + one["stability"].item()
            )
            axes.plot(
                one["eigenvalue_real"],
                one["eigenvalue_imag"],
                marker,
                mfc="none",
                ms=8,
                label=words,
            )
        axes.axvline(0, color=GREY, linewidth=1)
        axes.set(
            title="Eigenvalues at each equilibrium", xlabel="real part", ylabel="imaginary part"
        )
        shared_legend(figure)
    return figure


@styled
def sensitivity(result: xr.Dataset) -> Figure:
    """Draw Sobol indices or partial rank correlations, with their 95% intervals.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.global_sensitivity`.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> ranges = {"beta": (0.3, 1), "gamma": (0.03, 0.3)}
    >>> figure = tb.plot.sensitivity(tb.global_sensitivity(model, ranges=ranges, method="prcc"))
    """
    require_kind(result, Kind.GLOBAL_SENSITIVITY, "this plot takes a result of global_sensitivity")
    titles = {"first_order": "First-order Sobol index", "total": "Total Sobol index"}
    titles = {"prcc": "Partial rank correlation"} if "prcc" in result else titles
    outcome = recorded(result, "settings")["outcome"]
    figure, grid = panels(len(titles), f"{result.attrs['model_name']}: what drives {outcome}")
    for axes, (key, title) in zip(grid, titles.items(), strict=True):
        ranked(
            axes,
            result[key],
            [abs(result[key] - result[f"{key}_{end}"]) for end in ("lower", "upper")],
        )
        axes.set_xlabel(f"{title}, with its 95% interval")
    return figure


def ranked(axes: Axes, values: xr.DataArray, errors: Any = None) -> None:
    """Bars over `parameter`, the largest on top."""
    order = np.argsort(np.nan_to_num(abs(values.values)), kind="stable")[-MAX_BARS:]
    sizes = values.values[order]
    colours = [COLOURS[int(size > 0)] for size in sizes]
    spread = None if errors is None else np.asarray(errors)[..., order]
    axes.barh(values["parameter"].values[order], sizes, color=colours, xerr=spread)
    axes.axvline(0, color=GREY, linewidth=1)


@styled
def bifurcation(result: xr.Dataset, *, variable: str | None = None) -> Figure:
    """Draw a bifurcation diagram, with unstable branches dashed.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.bifurcation`.
    variable : str, optional
        The compartment to draw against the parameter. By default, the sum of the infected ones.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import tbframe as tb
    >>> branches = tb.bifurcation(tb.load_model("rohaeti2015"), parameter="beta")
    >>> figure = tb.plot.bifurcation(branches)
    """
    require_kind(result, Kind.BIFURCATION, "this plot takes a result of bifurcation")
    model, name = stated_model(result), recorded(result, "settings")["parameter"]
    if variable is not None and variable not in model.compartments:
        raise InputError(f"no compartment {variable!r}. {suggest(variable, model.compartments)}")
    shown = [variable] if variable else model.infected
    x, stable, fold = (result[key].values for key in (name, "stable", "fold"))
    y = np.sum([result[each].values.reshape(len(x), -1).sum(axis=1) for each in shown], axis=0)
    direction = result["direction"].item()
    title = model.name + (f": {direction} bifurcation" if direction != "none" else "")
    figure, (axes,) = panels(1, title)
    for branch in np.unique(result["branch"]):
        on = np.flatnonzero(result["branch"].values == branch)
        for first, last in itertools.pairwise(
            [0, *np.flatnonzero(np.diff(stable[on])) + 1, len(on)]
        ):
            piece, firm = on[max(first - 1, 0) : last], bool(stable[on[first]])
            style: Any = {"label": "stable"} if firm else {"label": "unstable", "linestyle": "--"}
            axes.plot(x[piece], y[piece], color=COLOURS[not firm], **style)
    if fold.any():
        axes.plot(x[fold], y[fold], "ko", label="fold")
    if np.isfinite(at := float(result["threshold"])):
        axes.axvline(at, color=GREY, linestyle=":", label=f"R0 = 1 at {at:.5g}")
    if 0 < 100 * x.min() < x.max():
        axes.set_xscale("log")
    words = result[name].attrs.get("long_name")
    axes.set(
        xlabel=f"{name}: {words}" if words else name, ylabel=f"{' + '.join(shown)} at equilibrium"
    )
    shared_legend(figure)
    return figure
