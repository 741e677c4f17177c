"""A fit or a posterior against its data; residuals; profiles and marginals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tbframe.model.calendar import dates_of
from tbframe.plot.style import COLOURS, GREY, panels, shared_legend, styled, titled, with_dates
from tbframe.results.kinds import ESTIMATES, Kind, kind_of, require_kind
from tbframe.results.provenance import recorded


def _series(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    rows = result[[name for name in result.data_vars if result[name].dims == ("observation",)]]
    for index, words in enumerate(recorded(result, "settings")["series"]):
        some = rows.isel(observation=rows["series"].values == index)
        elements = np.unique(some["element"])
        for element in elements:
            title = f"{words['expression']} against {words['column']}"
            title += f", stratum {element + 1}" * (len(elements) > 1)
            own = some.isel(observation=some["element"].values == element)
            yield title, own.assign_attrs(likelihood=words["likelihood"])


def _title(result: xr.Dataset, what: str) -> str:
    return f"{result.attrs['model_name']}: {what}" + " (NOT CONVERGED)" * (not result["converged"])


def _over_time(axes: Axes, result: xr.Dataset, rows: xr.Dataset) -> Any:
    calendar, times = recorded(result, "settings")["calendar"], rows["data_time"].values
    if calendar and (times % 1).any() and times.min() > 1000:
        axes.set_xlabel("date")
        return with_dates(axes, dates_of(times))
    axes.set_xlabel("year" if calendar and times.min() > 1000 else "time")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=np.ptp(times) >= 2))
    return times


@styled
def fit(result: xr.Dataset) -> Figure:
    """Draw a fit against its data, with its residuals and each profile likelihood or marginal.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `tbframe.fit` or `tbframe.sample`.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `tbframe.plot.save`.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [171, 243, 322, 431]})
    >>> options = {"observe": {"I": "ill"}, "estimate": {"beta": (0, 5)}, "likelihood": "poisson"}
    >>> fit = tb.fit(model, table, **options)
    >>> figure = tb.plot.fit(fit)
    """
    require_kind(result, ESTIMATES, "this plot takes a result of fit or sample")
    series, posterior = list(_series(result)), kind_of(result) is Kind.POSTERIOR
    labels: Any = result["parameter"].values if posterior or "profile_value" in result else []
    figure, grid = panels(2 * len(series) + len(labels), _title(result, result.attrs["kind"]), 4.2)
    places = iter(grid)
    for (title, rows), axes, below in zip(series, places, places, strict=False):
        time = _over_time(axes, result, rows)
        for name, alpha, words in (("predictive", 0.12, "new data"), ("fitted", 0.3, "the fit")):
            if name in rows:
                low, high = rows[f"{name}_lower"], rows[f"{name}_upper"]
                axes.fill_between(
                    time, low, high, color=COLOURS[0], alpha=alpha, lw=0, label=f"95% for {words}"
                )
        axes.plot(time, rows["fitted"], color=COLOURS[0], label="fit")
        _data(axes, time, rows)
        titled(axes, title)
        residuals = _nearest(rows) - rows["fitted"] if posterior else rows["residual"]
        below.axhline(0, color=GREY, linewidth=1)
        below.plot(_over_time(below, result, rows), residuals, "k.")
        below.set_ylabel("data less fit" if posterior else "in standard deviations")
        titled(below, f"Residuals of {title}")
    for label, axes in zip(labels, places, strict=False):
        (_marginal if posterior else _profile)(axes, result.sel(parameter=label))
        axes.set_xlabel(label)
    shared_legend(figure)
    return figure


def _nearest(rows: xr.Dataset) -> xr.DataArray:
    """The data, where a censored value is the one in its range that is nearest to the fit."""
    if "censored_low" not in rows:
        return rows["observed"]
    low = rows["censored_low"]
    return rows["fitted"].clip(low, rows["censored_high"]).where(low.notnull(), rows["observed"])


def _data(axes: Axes, time: Any, rows: xr.Dataset) -> None:
    """A censored value is a triangle that points to where it lies, or a bar over its range."""
    observed, reach = rows["observed"].values, 1.96 * rows["sd"].fillna(0).values
    bars = np.array([reach, reach])
    if rows.attrs["likelihood"] == "log-normal":
        bars = abs(observed * np.expm1([-reach, reach]))
    low, high = (rows.get(f"censored_{end}", rows["sd"] * np.nan).values for end in ("low", "high"))
    bars = np.where(np.isfinite(low + high), [observed - low, high - observed], bars)
    exact = ~(np.isinf(low) | np.isinf(high))
    axes.errorbar(
        time[exact], observed[exact], bars[:, exact], fmt="k.", elinewidth=0.5, label="data"
    )
    for end, marker, words in ((low, "v", "at most"), (high, "^", "at least")):
        if (some := np.isinf(end)).any():
            axes.plot(time[some], observed[some], f"k{marker}", fillstyle="none", label=words)


def _profile(axes: Axes, one: xr.Dataset) -> None:
    cutoff = one["profile_deviance"].attrs["cutoff"]
    axes.plot(one["profile_value"], one["profile_deviance"], ".-", color=COLOURS[2])
    if np.isfinite(cutoff):
        axes.axhline(cutoff, color=COLOURS[1], linestyle="--", label="95% cut-off")
        axes.set_ylim(-0.1 * cutoff, 2 * cutoff)
    axes.set(
        title="Profile" + " (undetermined)" * bool(one["undetermined"]), ylabel="rise in deviance"
    )


def _marginal(axes: Axes, one: xr.Dataset) -> None:
    axes.hist(one["estimate"].values.ravel(), 40, color=COLOURS[2])
    axes.set(title=f"Posterior (R-hat {float(one['r_hat']):.3f})", yticks=[])
