"""Series and output times that come from pandas or a table, or with dates, in model time."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tbframe.errors import InputError, suggest, warn
from tbframe.model.calendar import MONTHS, Calendar, dates_of, doubt_years, own_origin
from tbframe.model.model import Model
from tbframe.typing import Array

if TYPE_CHECKING:
    from tbframe.io.tables.times import Times

_TABLE_KEYS = ("table", "column", "time", "where", "interpolation", "weeks", "fiscal_start")


class _Series(NamedTuple):
    times: Times
    values: xr.DataArray
    """Over time, with no coordinate yet."""


def in_model_time(
    model: Model, values: dict[str, dict[str, Any]], origin: float | None
) -> float | None:
    """Replace each such series by a `DataArray` over model time. Returns the origin, if any."""
    found = {
        (argument, name): series
        for argument in ("parameters", "controls")
        for name, value in values[argument].items()
        if not isinstance(value, float)
        and (series := _read(model, name, value, f"{argument}[{name!r}]"))
    }
    dated = [series.times for series in found.values() if series.times.calendar]
    calendar = _calendar(model, dated, origin) if dated else None
    for (argument, name), (times, array) in found.items():
        if array.attrs.get("interpolation", "step" * (argument == "controls")) == "step":
            _doubt_steps(times, f"{argument}[{name!r}]")
        at = calendar(times.at) if calendar and times.calendar else times.at
        values[argument][name] = array.assign_coords(time=at).sortby("time")
    return calendar.origin if calendar else origin


def dated_times(model: Model, times: Any, origin: float | None) -> tuple[Array, Calendar] | None:
    """Output times that are dates or periods, in model time. None if they are numbers."""
    if not _has_dates(times):
        _doubt_years(model, times, "times")
        return None
    found = _times(model, [_column(times)], {}, "times")
    if not (found.calendar or (own_origin(model.time) == model.time.start <= found.at.min())):
        raise InputError(f"times: expected numbers or dates, not {times!r:.60}")
    calendar = _calendar(model, [found], origin)
    return calendar(found.at), calendar


def _doubt_years(model: Model, times: Any, place: str, series: bool = False) -> None:
    with contextlib.suppress(ValueError):  # Ragged times are refused where they are read.
        doubt_years(model.time, times, place, series)


def _doubt_steps(times: Times, place: str) -> None:
    """A step holds from its date on, so a date that ends its period puts it one period late."""
    days = dates_of(np.unique(times.at)) if times.dated and times.until is None else None
    if days is None:
        return
    month_ends = (days.astype("M8[D]") + 1 == days.astype("M8[M]") + 1).all() and days[1:].size
    if times.ending or month_ends:
        warn(
            f"{place}: each value holds from its date on, though the dates seem to end periods. "
            "Date each value at the start of its period."
        )


def _has_dates(times: Any) -> bool:
    if times is None or isinstance(times, range):
        return False
    try:
        array = np.asarray(times)
    except ValueError:
        return False
    numeric = array.dtype.kind == "O" and all(hasattr(x, "__float__") for x in array.flat)
    return array.dtype.kind in "MOU" and array.ndim <= 1 and bool(array.size) and not numeric


def _column(times: Any) -> pd.Series[Any]:
    if isinstance(times, pd.Index | pd.Series):
        return pd.Series(times, name=times.name or "time")
    return pd.Series(np.atleast_1d(times), name="time")


def _calendar(model: Model, dated: list[Times], origin: float | None) -> Calendar:
    calendar = Calendar(model.time, min(np.nanmin(times.at) for times in dated), origin)
    if any(times.dated for times in dated) or own_origin(model.time) is None:
        calendar.warn_of_unit()
    if calendar.aligned:
        warn(
            f"{model.name} does not say on what date it starts. {calendar} To choose another, "
            "state 'origin' under [time]."
        )
    return calendar


def _times(model: Model, columns: list[Any], keys: Mapping[str, Any], place: str) -> Times:
    from tbframe.io.tables.times import Conventions, read_times

    said = Conventions(None, keys.get("weeks"), keys.get("fiscal_start"))
    return read_times(columns, model.time, said, place)


def _from_their_starts(times: Times) -> Times:
    """A quarter that is named by its last month begins two months earlier."""
    from tbframe.io.tables.spacing import with_periods

    if times.beginning or not times.are_months():
        return times
    months = dates_of(np.unique(times.at[~np.isnan(times.at)])).astype("M8[M]").astype(int)
    quarters = months[2:].size and (months % 3 == 2).all() and (np.diff(months) == 3).all()
    if quarters or (times.ending and times.headed in MONTHS):
        return replace(
            with_periods(times, times.headed if times.headed in MONTHS else None), ending=False
        )
    return times


def _read(model: Model, name: str, value: Any, place: str) -> _Series | None:
    keys, dims = value if isinstance(value, Mapping) else {}, model.dims(name)
    if isinstance(value, xr.DataArray):
        if "time" not in value.dims:
            return None
        if not _has_dates(value["time"].values):
            _doubt_years(model, value["time"].values, place, series=True)
            return None
        columns, array = [_column(value.indexes["time"])], value.drop_vars("time")
    elif "table" in keys:
        return _from_table(model, keys, place)
    elif {"times", "values"} <= keys.keys() <= {"times", "values", "interpolation"}:
        if not _has_dates(keys["times"]):
            _doubt_years(model, keys["times"], place, series=True)
            return None
        columns, data = [_column(keys["times"])], np.asarray(keys["values"])
        if data.shape not in ((len(columns[0]),), (len(columns[0]), *model.shape(name))):
            raise InputError(f"{place} needs one value for each of its {len(columns[0])} times")
        array = xr.DataArray(data, dims=("time", *dims)[: data.ndim])
    elif _over_time(data := keys.get("values", value), dims) and keys.keys() <= {
        "values",
        "interpolation",
    }:
        if data.index.name is None and data.index.equals(pd.RangeIndex(len(data))):
            remedy = "Index it by time, as in table.set_index('year')['cases']."
            if "source" in data.attrs:
                raise InputError(f"{place} is a column of a table, and has no times. {remedy}")
            warn(f"{place}: its row numbers are taken as times in the model. {remedy}")
        columns = [_column(data.index.get_level_values(i)) for i in range(data.index.nlevels)]
        labels = {dims[0]: list(data.columns)} if data.ndim == 2 else {}
        array = xr.DataArray(data.to_numpy(), labels, ("time", *labels), attrs=dict(data.attrs))
    else:
        return None
    times = _times(model, columns, keys, place)
    times = times if columns[0].dtype.kind == "M" else _from_their_starts(times)
    if np.isnan(times.at).any() or not times.at.size:
        raise InputError(f"{place}: one of its times is missing")
    return _Series(times, array.assign_attrs({k: keys[k] for k in keys.keys() & {"interpolation"}}))


def is_series(value: Any, dims: tuple[str, ...]) -> bool:
    labelled = "time" in getattr(value, "dims", ())
    return isinstance(value, Mapping) or labelled or _over_time(value, dims)


def _over_time(value: Any, dims: tuple[str, ...]) -> bool:
    """Whether a pandas object has an axis for time, beside any for the model's dimensions."""
    if isinstance(value, pd.Series):
        return not dims or isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex)
    return isinstance(value, pd.DataFrame) and len(dims) == 1


def _from_table(model: Model, keys: Mapping[str, Any], place: str) -> _Series:
    from tbframe.io.tables import selection
    from tbframe.io.tables.reader import read_table
    from tbframe.io.tables.time_columns import USUAL_HEADINGS, time_columns

    for key in keys.keys() - _TABLE_KEYS:
        raise InputError(f"{place}: unknown key {key!r}. {suggest(key, _TABLE_KEYS)}")
    frame, where = keys["table"], keys.get("where", {})
    if isinstance(frame, str | os.PathLike):
        frame, where = read_table(frame, where=where), {}
    if not isinstance(frame, pd.DataFrame) or "column" not in keys:
        raise InputError(f"{place} needs a path or a DataFrame as table, and a column's name")
    source = frame.attrs.get("source", "the table")
    frame = selection.select(frame, where, source)
    values = selection.column(frame, keys["column"], source)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{place}: {values.name!r} in {source} holds more than numbers")
    columns = time_columns(frame, keys.get("time", USUAL_HEADINGS), source)
    times = _from_their_starts(_times(model, columns, keys, source))
    data = values.to_numpy(float, na_value=np.nan)
    known = ~np.isnan(times.at + data)
    if not known.any():
        raise InputError(f"{place}: no row of {source} has a time and a value")
    if not known.all():
        warn(f"{place}: {(~known).sum()} rows of {source} lack a time or a value, and are left out")
    attrs = {key: keys[key] for key in keys.keys() & {"interpolation"}}
    array = xr.DataArray(data[known], dims="time", attrs=attrs)
    return _Series(replace(times, at=times.at[known]), array)
