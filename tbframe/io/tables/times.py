"""How the times in a table map on to a model's time."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError
from tbframe.io.tables.cells import dates, folded, number
from tbframe.model.model import Model
from tbframe.typing import Array

_YEAR_WORDS = ("year", "years", "yr", "tahun", "année", "annee", "año", "ano", "jahr")
_IN_A_YEAR = {**dict.fromkeys(("", *_YEAR_WORDS), 1), "quarter": 4, "month": 12}
_DAYS = {"day": 1, "week": 7}
MONTHS = {"year": 12, "quarter": 3, "month": 1}


def years_of(days: Any) -> Array:
    """Dates as decimal years, in which every month is a twelfth."""
    days = np.asarray(days, "M8[s]")
    month = days.astype("M8[M]")
    share = (days - month) / ((month + 1).astype("M8[s]") - month)
    return 1970 + (month.astype(int) + share) / 12


def dates_of(years: Any) -> Any:
    months = np.round((np.asarray(years) - 1970) * 12, 9)
    month = np.floor(months).astype(int).astype("M8[M]")
    length = ((month + 1).astype("M8[s]") - month).astype(float)
    return month + np.round(months % 1 * length).astype("m8[s]")


def is_calendar(model: Model, name: str, values: Array) -> bool:
    """Whether a column of numbers holds years, rather than the model's own time."""
    if not (values.min() >= 1000 and values.max() <= 2500):
        return False
    start, end = model.time.start, model.time.end
    return folded(name) in _YEAR_WORDS or not (start <= values.min() <= (end or start))


class Calendar:
    """Maps decimal years on to model time or, without a calendar, leaves times as they are."""

    def __init__(self, model: Model, first: float | None, origin: Any) -> None:
        self.model, self.unit = model, folded(model.time.unit).removesuffix("s")
        self.calendar = first is not None or origin is not None
        self.aligned = False
        """Whether the data were moved to begin at the model's start."""
        self.origin = start = model.time.start
        if not self.calendar:
            return
        if self.unit not in (*_IN_A_YEAR, *_DAYS):
            raise InputError(
                f"the data have calendar times, but the unit of {model.name} is "
                f"{model.time.unit!r}. Make it year, quarter, month, week or day."
            )
        if origin is not None:
            self.origin = _year(origin)
        elif not (_IN_A_YEAR.get(self.unit) == 1 and start >= 1000):
            assert first is not None
            self.origin, self.aligned = first, True

    def __call__(self, times: Array) -> Array:
        if not self.calendar:
            return times
        if self.unit in _DAYS:
            days = (dates_of(times) - dates_of(self.origin)) / np.timedelta64(1, "D")
            return self.model.time.start + days / _DAYS[self.unit]
        return self.model.time.start + np.round((times - self.origin) * _IN_A_YEAR[self.unit], 10)

    def ends(self, times: Array, period: Any) -> tuple[Array, str]:
        """Where the period that begins at each time ends, in model time, and its name."""
        if isinstance(period, np.timedelta64):
            return self(years_of(dates_of(times) + period)), str(period)
        if isinstance(period, numbers.Real) and 0 < period < np.inf:  # type: ignore[operator]
            return self(times) + float(period), f"{period:g} {self.model.time.unit}".strip()
        if self.calendar and period in MONTHS:
            return self(times + MONTHS[period] / 12), f"one {period}"
        if self.calendar and period in _DAYS:
            later = dates_of(times) + np.timedelta64(_DAYS[period], "D")
            return self(years_of(later)), f"one {period}"
        raise InputError(
            "period is a positive length of model time or, for calendar times, one of year, "
            f"quarter, month, week and day; not {period!r}"
        )

    def usual(self, times: Array, dated: bool) -> Any:
        """The period that the times of all rows imply, those with no value included."""
        distinct = np.unique(times)
        if self.calendar and not dated and (distinct % 1 == 0).all():
            return "year"
        if self.calendar and distinct[1:].size:
            months, days = np.diff(distinct) * 12, np.diff(dates_of(distinct)).astype(float) / 86400
            fourweekly = (
                days.min() == 28 and not (days % 28).any() and (distinct * 12 % 1 > 1e-6).any()
            )
            for gaps, lengths in ((days, _DAYS), (months, {} if fourweekly else MONTHS)):
                for name, length in lengths.items():
                    if abs(gaps.min() - length) < 0.1:
                        return name
            if days.min() >= 1 and days.min() % 1 == 0 and not (days % days.min()).any():
                return np.timedelta64(int(days.min()), "D")
        gaps = np.diff(self(distinct))
        if not gaps.size or abs(gaps / gaps.min() - np.round(gaps / gaps.min())).max() > 1e-3:
            raise InputError("the times are not evenly spaced, so give the period of each count")
        return float(gaps.min())

    def __str__(self) -> str:
        time = self.model.time
        if not self.calendar or (self.origin == time.start and _IN_A_YEAR.get(self.unit) == 1):
            return "Times in the data are the model's own."
        begins = f"{self.origin:g}" if self.origin % 1 == 0 else str(dates_of(self.origin))[:10]
        why = ", the first in the data" * self.aligned
        return f"Model time {time.start:g} is {begins}{why}; one unit is a {self.unit or 'year'}."


def _year(origin: Any) -> float:
    text = str(origin).strip()
    if (year := number(text, ".")) is not None:
        return year
    if (day := dates([text], None, "origin")[0]) is None:
        raise InputError(f"origin is a year or a date such as 2020-03-01, not {origin!r}")
    return float(years_of(pd.Timestamp(day).to_datetime64()))
