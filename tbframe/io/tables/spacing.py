"""The period that each count covers: as its cell names it, as declared, or from the spacing."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from tbframe.errors import InputError, listing, warn
from tbframe.io.tables.times import Times
from tbframe.model.calendar import DAYS, MONTHS, dates_of, months_later, years_of
from tbframe.typing import Array

_DAY = np.timedelta64(1, "D")


def _usual_period(times: Times) -> Any:
    """What the gaps between all the rows imply: a name, a number of days or months, or a length."""
    distinct = np.unique(times.at[~np.isnan(times.at)])
    if times.calendar and not times.dated and (distinct % 1 == 0).all():
        return "year"
    if times.dated and distinct[1:].size:
        days = dates_of(distinct)
        gaps, months = np.diff(days) / np.timedelta64(1, "D"), days.astype("M8[M]")
        within, steps = days - months, np.diff(months).astype(int)
        four_weekly = gaps.min() == 28 and not (gaps % 28).any() and within.astype(bool).any()
        four_weekly &= not (len(days) == 2 and _end_months(days))
        monthly = (within == within[0]).all() or _end_months(days)
        if monthly and not four_weekly and not (steps % steps.min()).any():
            named = (name for name, length in MONTHS.items() if length == steps.min())
            return next(named, np.timedelta64(steps.min(), "M"))
        for name, length in DAYS.items():
            if gaps.min() == length:
                return name
        if gaps.min() % 1 == 0 and not (gaps % gaps.min()).any():
            return np.timedelta64(int(gaps.min()), "D")
    gaps = np.diff(distinct)
    slack = 1e-3 if not times.calendar else 0.02
    if (
        times.dated
        or not gaps.size
        or abs(gaps / gaps.min() - np.round(gaps / gaps.min())).max() > slack
    ):
        raise InputError("the times are not evenly spaced, so give the period of each count")
    return float(gaps.min())


def _end_months(days: Any) -> bool:
    return bool((days - days.astype("M8[M]") >= np.timedelta64(27, "D")).all())


def _dated_at_their_ends(times: Times) -> bool:
    days = dates_of(np.unique(times.at[~np.isnan(times.at)]))
    apart = len(days) == 1 or np.ptp(days) > np.timedelta64(27, "D")
    return times.ending or (_end_months(days) and apart and not times.beginning)


def names_periods(times: Times) -> bool:
    """Whether they are years, quarters, months or weeks, and not days."""
    whole_years = times.calendar and not times.dated and not np.nansum(times.at % 1)
    return times.until is not None or whole_years or times.are_months()


def ends_of(times: Times) -> Array:
    """The end of the year, the period, the month or the day that each time names."""
    if times.until is not None or not times.dated:
        return times.at + 1 if times.until is None else times.until
    known, ends = ~np.isnan(times.at), times.at.copy()
    ends[known] = years_of(dates_of(times.at[known]).astype(f"M8[{'DM'[times.are_months()]}]") + 1)
    return ends


def with_periods(times: Times, period: Any) -> Times:
    """With the `until` and `unit` of each count's period, or else its `length` in model time.

    A count that is dated at the end of a month belongs to the period that ends then. With a
    `length`, `ending` then says that `at` is the period's end.
    """
    found = times if period is None and times.until is not None else _with_periods(times, period)
    if doubt := _doubt(times, found, period is None):
        warn(doubt)
    return found


def _doubt(given: Times, found: Times, implied: bool) -> str:
    """Why the periods that were found may not be the ones meant."""
    if given.from_one:
        return (
            "the count numbered 1 is taken to begin at the model's time 1, and not at its start. "
            "If it is the first period, number from 0. If not, call the column time."
        )
    if given.ending and not given.dated and not names_periods(given):
        return (
            "each count is taken to begin at its time, though the heading speaks of an end. Give "
            "the time at which each period begins, under a heading such as time."
        )
    stated = given.until is not None and np.array_equal(given.until, found.until, equal_nan=True)  # type: ignore[arg-type]
    headed = given.headed if given.headed not in ("day", "year") and found.calendar else None
    if implied and headed and headed not in found.unit and (not stated or found.unit == "month"):
        return (
            f"each count is taken to cover its own {found.unit}, though the heading says {headed}. "
            "Give period."
        )
    begins, rows = np.unique(found.at[known := ~np.isnan(found.at)], return_index=True)
    if found.until is None and found.calendar:  # The length is in the model's unit, not in years.
        return ""
    lengths = found.length if found.until is None else (found.until[known][rows] - begins)[:-1]
    steps, each = np.diff(begins) / lengths, found.unit or f"{found.length:g}"
    if (steps < 0.9).any() and found.calendar:
        return f"the counts' periods ({each}) overlap. Check the times and the period."
    if implied and each == "month" and steps[1:].size and np.ptp(steps.round()) == 0 < steps[0] - 2:
        return "each count is taken to cover one month, though rows are further apart. Give period."
    if stated:
        return ""
    longer = np.lib.stride_tricks.sliding_window_view(np.append(steps.round(), [0] * 4), 4)
    if implied and ((np.ptp(longer, axis=1) == 0) & (longer[:, 0] > 1)).any():
        return (
            f"each count is taken to cover the shortest gap between rows ({each}), though a run of "
            "rows is further apart. Give period or, if it changes, observe each part by itself."
        )
    if implied and 4 * (steps < 1.1).sum() < len(steps):
        return (
            f"each count is taken to cover the shortest gap between rows ({each}), though most "
            "are further apart. Give period."
        )
    days = dates_of(begins) if found.dated else np.array([], "M8[D]")
    if implied and each == "day" and days.size > 9 and np.is_busday(days.astype("M8[D]")).all():
        return (
            "no count is dated at a weekend, and each is taken to cover one day. If Monday's holds "
            "the weekend's cases too, add them up by week. Otherwise give period='day'."
        )
    months = days.astype("M8[M]")
    if given.beginning and each in MONTHS and days.size and (days + _DAY >= months + 1).all():
        return (
            f"each {each} is taken to begin on the last day of a month, as the heading speaks of a "
            f"start. If it ends then, call the column '{each} ending'."
        )
    if headed == each == "month" and (days != months).any() and not given.ending:
        return (
            f"each month is taken to run from its date, such as {days[0].astype('M8[D]')}. For "
            "calendar months, write 2021-01. Otherwise call the column date."
        )
    if each in MONTHS and MONTHS[each] > 1 and days.size and (days == months).all():
        unmoved = np.array_equal(given.at, found.at, equal_nan=True)
        if unmoved and (months.astype(int) % 3 == 2).all():
            return (
                f"each {each} is taken to begin in the month named, such as {months[0]}. If it "
                f"ends in that month, call the column '{each} ending'. If not, write it as a span, "
                "such as Mar-May 2021 or 2021/22."
            )
    return ""


def _with_periods(times: Times, period: Any) -> Times:
    implied, period = period is None, period or _usual_period(times)
    if isinstance(period, numbers.Real) and not isinstance(period, np.timedelta64):
        if not 0 < float(period) < np.inf:
            raise InputError(f"period must be a positive length of model time, not {period!r}")
        if implied and times.calendar:
            return replace(times, until=times.at + float(period), unit=f"{period:g} year")
        if times.dated and times.until is None and _dated_at_their_ends(times):
            return replace(times, at=ends_of(times), ending=True, length=float(period))
        return replace(times, until=None, ending=False, length=float(period))
    if not times.calendar or (isinstance(period, str) and period not in MONTHS | DAYS):
        raise InputError(
            "period is a positive length of model time or, for calendar times, one of "
            f"{listing(MONTHS | DAYS)}; not {period!r}"
        )
    name, known = str(period), ~np.isnan(times.at)
    if isinstance(period, str):
        period = np.timedelta64(*((MONTHS[name], "M") if name in MONTHS else (DAYS[name], "D")))
    days, monthly = dates_of(times.at[known]), period.dtype == "m8[M]"
    at, until = times.at.copy(), times.at.copy()
    if not times.dated and monthly:  # Decimal years, such as 2020.25, are shares of a year.
        until += period.astype(int) / 12
    elif (
        monthly
        and not times.beginning
        and (_end_months(days) or (times.ending and (days == days.astype("M8[M]")).all()))
    ):
        after = days.astype("M8[M]") + 1
        at[known], until[known] = years_of(after - period), years_of(after)
    else:
        if times.ending:
            days = days + np.timedelta64(1, "D")
            days = months_later(days, -period) if monthly else days - period
        at[known] = years_of(days)
        until[known] = years_of(months_later(days, period) if monthly else days + period)
    return replace(times, at=at, until=until, unit=name)
