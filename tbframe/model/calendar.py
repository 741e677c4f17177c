"""The one calendar: how dates and years map on to a model's time.

A date is held as a decimal year, in which each day is a 365th or a 366th. So equal spans of days
are equal spans of time, to within the leap year.
"""

from __future__ import annotations

import re
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from tbframe.errors import InputError, warn
from tbframe.model.entries import Time

if TYPE_CHECKING:
    from tbframe.typing import Array

MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
DAYS = {"week": 7, "day": 1}
UNIT_WORDS = {
    "day": ("day", "hari", "tanggal", "tgl", "jour", "dia", "día"),
    "week": ("week", "wk", "minggu", "pekan", "semaine", "semana"),
    "month": ("month", "bulan", "bln", "mois", "mes", "mês"),
    "quarter": ("quarter", "qtr", "triwulan", "tw", "kuartal", "trimestre", "trimester"),
    "half-year": ("half-year", "half", "semester", "semestre", "smt"),
    "year": ("year", "yr", "tahun", "thn", "année", "annee", "año", "ano", "anio", "jahr"),
}
"""In English, Indonesian, French, Spanish and Portuguese, from the shortest unit."""
_UNITS = {word + s: unit for unit, words in UNIT_WORDS.items() for word in words for s in ("", "s")}


def unit_named(word: str) -> str | None:
    return _UNITS.get(word.strip().casefold())


def days_in(unit: str) -> float:
    """On average."""
    return DAYS.get(unit) or MONTHS[unit] * 365.25 / 12


def years_of(days: Any) -> Array:
    """Dates as decimal years, with NaN for a missing one."""
    days = np.asarray(days, "M8[s]")
    year = days.astype("M8[Y]")
    return 1970 + year.astype(float) + (days - year) / ((year + 1).astype("M8[s]") - year)


def dates_of(years: Any) -> Any:
    year = (np.floor(years).astype(int) - 1970).astype("M8[Y]")
    length = ((year + 1).astype("M8[s]") - year).astype(float)
    return year + np.round(np.mod(years, 1) * length).astype("m8[s]")


def months_later(days: Any, months: Any) -> Any:
    """On the same day of the month, or on the first of the next if that month lacks the day."""
    month = days.astype("M8[M]")
    later = month + np.asarray(months).astype("m8[M]")
    return np.minimum(later + (days - month), (later + 1).astype(days.dtype))


def year_of_origin(origin: object) -> float:
    if isinstance(origin, date | np.datetime64):
        origin = str(origin)[:19]
    text = str(origin).strip()
    try:
        if re.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:]+)?)?", text):
            return float(years_of(np.datetime64(text)))
        if 0 < float(text) < 10_000:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"origin is a year or a date such as 2020-03-01, not {origin!r:.60}")


def holds_years(time: Time, numbers: Array, heading: object, unit: str | None) -> bool:
    """Whether numbers are calendar years, and not model times. `unit` is that of their heading."""
    if not (numbers.size and numbers.min() >= 1000 and numbers.max() <= 2500):
        return False
    if unit == "year" or not time.start <= numbers.min() <= (time.end or time.start):
        return True
    recent = numbers.min() >= 1950 and numbers.max() <= 2100 and not (numbers % 1).any()
    if unit or time.start >= 1000 or not recent:
        return False
    own = str(heading).casefold() in ("time", "t")
    warn(
        f"{numbers.min():g} in {heading!r} could be a year or the model's own time, and is read as "
        f"{'the latter' if own else 'a year'}. To say which, name the column after its unit."
    )
    return not own


def doubt_years(time: Time, numbers: Any, place: str, series: bool = False) -> None:
    """Warn of model times that look like years, and lie past the end of a model that is in none."""
    dated = time.origin or unit_named(time.unit) == "year" or (series and time.end is not None)
    if not dated or time.start >= 1000 or np.asarray(numbers).dtype.kind not in "iuf":
        return
    if np.size(numbers) and max(time.end or 0, 1899) < np.min(numbers) <= np.max(numbers) <= 2200:
        warn(
            f"{place}: {np.min(numbers):g} is read as the model's own time, which starts at "
            f"{time.start:g}. If it is a year, give it as a date, or as time since the start."
        )


def own_origin(time: Time) -> float | None:
    """The year at a model's start, if it states one or its time is in calendar years."""
    if time.origin:
        return year_of_origin(time.origin)
    return time.start if unit_named(time.unit or "year") == "year" and time.start >= 1000 else None


class Calendar:
    """Maps decimal years on to model time or, with no `first` and no `origin`, leaves times be.

    The model's start is at `origin`, or else at its own, or else at the `first` year of the data.
    """

    def __init__(self, time: Time, first: float | None, origin: float | None = None) -> None:
        self.time, self.unit = time, unit_named(time.unit or "year")
        self.calendar = first is not None or origin is not None
        origin = own_origin(time) if origin is None else origin
        self.aligned = origin is None and first is not None
        """Whether the data were moved to begin at the model's start."""
        self.origin = next(x for x in (origin, first, time.start) if x is not None)
        if self.calendar and self.unit is None:
            raise InputError(
                f"the times are dates or years, but the model's unit of time is {time.unit!r}. "
                "Make it year, quarter, month, week or day."
            )

    def __call__(self, years: Array) -> Array:
        if not self.calendar:
            return years
        if self.unit in DAYS:
            days = (dates_of(years) - dates_of(self.origin)) / np.timedelta64(1, "D")
            return self.time.start + days / DAYS[self.unit]
        return self.time.start + np.round((years - self.origin) * 12 / MONTHS[str(self.unit)], 10)

    def dates(self, times: Array) -> Any:
        """The reverse: the date at each model time."""
        since = times - self.time.start
        if self.unit in DAYS:
            return dates_of(self.origin) + np.round(since * DAYS[self.unit] * 86400).astype("m8[s]")
        return dates_of(self.origin + since * MONTHS[str(self.unit)] / 12)

    def warn_of_unit(self) -> None:
        if self.calendar and not self.time.unit:
            warn(
                "the times are dates or years, and the model has no unit of time, so its unit is "
                "taken to be a year. State 'unit' under [time]."
            )

    def __str__(self) -> str:
        time = self.time
        if not self.calendar or (self.origin == time.start and self.unit == "year"):
            return "Times in the data are the model's own."
        begins = f"{self.origin:g}" if self.origin % 1 == 0 else str(dates_of(self.origin))[:10]
        why = ", the first in the data" * self.aligned
        return f"Model time {time.start:g} is {begins}{why}; one unit is a {self.unit}."
