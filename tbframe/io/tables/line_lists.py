"""`count_cases`: a list with a row for each case, as counts by period and stratum."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, listing, warn
from tbframe.io.tables import cells, selection
from tbframe.io.tables.periods import fields_of, heading_marks
from tbframe.io.tables.reader import read_table
from tbframe.io.tables.spacing import with_periods
from tbframe.io.tables.time_columns import time_columns
from tbframe.io.tables.times import Conventions, read_times, year_of
from tbframe.io.tables.workbooks import MAX_CELLS
from tbframe.model.calendar import DAYS, MONTHS, dates_of, days_in, years_of
from tbframe.model.entries import Time
from tbframe.typing import TableSource

UNKNOWN = "unknown"


def count_cases(
    table: TableSource,
    *,
    time: str | Sequence[str],
    period: str,
    by: str | Sequence[str] | Mapping[str, Sequence[str] | None] = (),
    start: float | str | date | None = None,
    end: float | str | date | None = None,
    weeks: str | None = None,
) -> pd.DataFrame:
    """Count a line list, which has a row for each case, by period and stratum.

    Parameters
    ----------
    table : pandas.DataFrame, str or path
        The line list. A path is read by `read_table`.
    time : str or list of str
        The column with each case's date or period, or the columns over which that is spread.
    period : {"year", "half-year", "quarter", "month", "week", "day"}
        What each count covers.
    by : str, list of str or mapping, optional
        The columns to count by. A mapping gives each one's labels, such as a model's. Numbers then
        go to the band that holds them, such as ``"0-4"``, ``"<15"`` or ``"65+"``.
    start : float, str or date, optional
        The first day, period or year of surveillance. By default, that of the first case, which
        misses any zeros before it.
    end : float, str or date, optional
        The last day, period or year of surveillance. By default, that of the last case, which
        misses any zeros after it.
    weeks : {"iso", "epidemiological"}, optional
        Whether weeks begin on Monday or on Sunday. By default as the table marks them, or ISO.

    Returns
    -------
    pandas.DataFrame
        The ``date`` on which each period begins, each column of `by`, and ``cases``, with zeros
        filled in. A case with no stratum is counted as ``"unknown"``. One with no date, or outside
        `start` and `end`, is left out with a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> cases = pd.DataFrame({"onset": ["2021-01-05", "2021-01-20", "2021-03-02"]})
    >>> tb.count_cases(cases, time="onset", period="month")["cases"].tolist()
    [2, 0, 1]
    """
    frame = read_table(table) if isinstance(table, str | os.PathLike) else table
    if not isinstance(frame, pd.DataFrame):
        raise InputError("count_cases takes a path, or a DataFrame from read_table")
    if period not in MONTHS | DAYS:
        raise InputError(f"period is one of {listing(MONTHS | DAYS)}, not {period!r:.60}")
    source = frame.attrs.get("source", "the table")
    columns = time_columns(frame, time, source)
    times = read_times(columns, Time(), Conventions(weeks=weeks), source)
    if times.headed in ("quarter", "half-year") and times.are_months():
        times = with_periods(times, times.headed)
    known = ~np.isnan(times.at)
    if not times.calendar or not known.any():
        raise InputError(f"{source}: {columns[0].name!r} holds no dates or years")

    def number(years: Any) -> Any:
        """Of the period, counted from 1970. That year began on a Thursday."""
        days = dates_of(years)
        if period in MONTHS:
            return days.astype("M8[M]").astype(int) // MONTHS[period]
        return (days.astype("M8[D]").astype(int) + shift) // DAYS[period]

    ends = [
        str(each) for each in (start, end) if each is not None and not isinstance(each, pd.Period)
    ]
    numbered = (re.fullmatch(r"\d{4}[-/]?(\d\d?)", text) for text in ends)
    numbers = [int(match[1]) for match in numbered if match]
    fiscal = any(fields_of(text) for text in ends if re.fullmatch(r"\d{4}[-/]\d\d", text))
    if period == "week" and fiscal:
        raise InputError("are start and end weeks or fiscal years? Give dates, or write 2021-W22.")
    if period == "week" and max(numbers, default=0) > 12:
        start, end = (
            x
            if not isinstance(x, str | int | np.integer)
            else re.sub(r"^(\d{4})[-/]?(\d\d?)$", r"\1-W\2", str(x))
            for x in (start, end)
        )
    elif numbers and max(numbers) <= {"week": 12, "quarter": 4, "half-year": 2}.get(period, 0):
        raise InputError(
            f"are start and end months or {period}s? Give dates, or write 2021-W01 or 2021 Q1."
        )
    marked = any("epidemiological" in (fields_of(text) or ()) for text in ends)
    marked |= "epidemiological" in heading_marks(columns[0].name) and times.until is None
    undeclared = not (weeks or marked or times.unit)
    from_sunday = "epidemiological" in (weeks or times.unit) or (marked and not weeks)
    weeks = "epidemiological" if from_sunday else "iso"
    shift = (3 + from_sunday) * (period == "week")
    days = dates_of(np.unique(times.at[known]))
    sundays = days[1:].size and np.is_busday(days.astype("M8[D]"), "Sun").all()
    if period == "week" and undeclared and sundays:
        warn(
            f"{source}: every date is a Sunday, and is taken to end an ISO week. Say which with "
            "weeks='iso' or weeks='epidemiological'."
        )
    if period in DAYS and days[1:].size and (days == days.astype("M8[M]")).all():
        raise InputError(
            f"{source}: {columns[0].name!r} holds months, which are longer than a {period}"
        )
    slots, until = number(times.at[known]), times.at + 1 if not times.dated else times.until
    if until is not None and (number(until[known] - 1e-4) != slots).any():
        longer = np.nanmax(until - times.at) * 365 > days_in(period) + 3
        why = "are too long for" if longer else "do not each lie within"
        raise InputError(f"{source}: the times in {columns[0].name!r} {why} one {period}")
    opens, closes = (
        None if each is None else dates_of(year_of(each, last_day, weeks)).astype("M8[D]")
        for each, last_day in ((start, False), (end, True))
    )
    first = slots.min() if opens is None else number(years_of(opens))
    last = slots.max() if closes is None else number(years_of(closes))
    dated, inside = dates_of(times.at[known]).astype("M8[D]"), (first <= slots) & (slots <= last)
    for day, beyond, edge in ((opens, -1, first), (closes, 1, last)):
        if day is not None and number(years_of(day + beyond)) == edge:
            inside &= (dated - day).astype(int) * beyond <= 0
            warn(
                f"{source}: {day} falls within a {period}, so that {period}'s count covers only "
                "a part of it. Drop that row before a fit, which would take it for the whole."
            )
    for lost, why in ((~known, "have no date"), (~inside, "are before start or after end")):
        if lost.any():
            warn(f"{source}: {lost.sum():,} of {len(frame):,} cases {why}, and are not counted")

    steps = np.arange(first, last + 1)
    begins = (
        (steps * MONTHS[period]).astype("M8[M]")
        if period in MONTHS
        else (steps * DAYS[period] - shift).astype("M8[D]")
    )
    levels, codes = {"date": list(begins.astype("M8[s]"))}, [slots[inside] - first]
    wanted = by if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by)
    for name, labels in wanted.items():
        if name in ("date", "cases"):
            raise InputError(f"by: the result needs the name {name!r} for itself; rename yours")
        column = selection.column(frame, name, source)[known][inside]
        levels[name], own = _strata(column, labels, source)
        codes.append(own)
    shape = tuple(map(len, levels.values()))
    if not 0 < np.prod(shape, dtype=float) <= MAX_CELLS / len(shape):
        raise InputError(f"{source}: there would be {np.prod(shape, dtype=float):,.0f} counts")
    counts = np.bincount(np.ravel_multi_index(codes, shape), minlength=int(np.prod(shape)))
    found = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    found.attrs["source"] = source
    return found.assign(cases=counts)


def _strata(column: Any, labels: Sequence[str] | None, source: str) -> tuple[list[Any], Any]:
    """The labels, and each case's place among them. Spellings that differ in case are one."""
    codes, distinct = pd.factorize(column)
    spelt = {cells.folded(x): x for x in reversed(list(distinct)) if str(x).strip()}
    found = list(labels) if labels is not None else sorted(spelt.values(), key=_in_order)
    keys, places = list(map(selection.comparable, found)), []
    for value in distinct:
        key = selection.comparable(value)
        fitting = [at for at, each in enumerate(keys) if each == key] or [
            at
            for at, label in enumerate(found)
            if isinstance(key, float) and _holds(str(label), key)
        ]
        if len(fitting) != 1 and key not in cells.MISSING:
            raise InputError(
                f"{source}: {value!r} in {column.name!r} belongs to {len(fitting)} of "
                f"{listing(found)}, and should belong to one"
            )
        places.append(fitting[0] if fitting else -1)
    own = np.array([*places, -1])[codes]
    if missing := int((own < 0).sum()):
        warn(f"{source}: {missing:,} cases have no {column.name}, and are counted as {UNKNOWN!r}")
        found += [UNKNOWN] * (UNKNOWN not in found)
        own[own < 0] = found.index(UNKNOWN)
    return found, own


def _in_order(label: Any) -> tuple[float, str]:
    leading = re.match(r"(<)?\D{0,2}(\d+)", str(label))
    return float(leading[2]) - bool(leading[1]) / 2 if leading else np.inf, cells.folded(label)


def _holds(band: str, value: float) -> bool:
    """Ages are completed years, so 4.9 is in 0-4."""
    ends = cells.limits(band.strip(), whole=True)
    return ends is not None and ends[0] <= value // 1 <= ends[1]
