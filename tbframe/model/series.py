"""A series that a model is given with dates, or as a pandas Series, in the model's own time."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from tbframe.errors import ModelError
from tbframe.model.calendar import (
    Calendar,
    doubt_years,
    holds_years,
    own_origin,
    unit_named,
    years_of,
)
from tbframe.model.entries import Time


def as_series(raw: Any, time: Time, has_dims: bool = False) -> Any:
    """The entry with `times` and `values` as numbers. Any other entry comes back as it is."""
    keys = dict(raw) if isinstance(raw, Mapping) else {"values": raw}
    values: Any = keys.get("values")
    times: Any = keys.get("times")
    calendar = False
    if times is None and hasattr(values, "sort_index") and values.ndim == 1:
        index = values.index
        if index.inferred_type in ("period", "datetime64", "date", "datetime"):
            times = index.start_time if index.inferred_type == "period" else index
        elif has_dims:
            return raw
        elif index.dtype.kind not in "iuf" or (
            index.name is None and hasattr(index, "step") and index.start == 0 and index.step == 1
        ):
            raise ModelError("index the series by times or dates, as in table.set_index('year')")
        else:
            times = np.asarray(index, float)
            unit = unit_named(str(index.name))
            calendar = holds_years(time, times, index.name or "time", unit)
            if not calendar and unit not in (None, unit_named(time.unit) or unit):
                raise ModelError(f"the series is by {unit}, but the model's unit is {time.unit}")
        order = np.argsort(times)
        keys["values"], times = values.to_numpy()[order], times[order]
    elif not _are_dates(times):
        if isinstance(times, list | tuple | np.ndarray) and all(map(np.isscalar, times)):
            doubt_years(time, times, "a series", series=True)
        return raw
    if _are_dates(times):
        calendar, times = True, years_of([str(each)[:19] for each in times])
    if calendar and own_origin(time) is None:
        raise ModelError("its times are dates or years, so state the model's 'origin' under [time]")
    if calendar:
        Calendar(time, 0).warn_of_unit()
    return keys | {"times": Calendar(time, 0)(times) if calendar else times}


def _are_dates(times: Any) -> bool:
    listed = hasattr(times, "__len__") and len(times)
    return bool(listed) and all(isinstance(each, date | np.datetime64) for each in times)
