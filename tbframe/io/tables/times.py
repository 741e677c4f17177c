"""The time of each row of a table, from one column or from several, and the period it covers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, listing, warn
from tbframe.io.tables import cells
from tbframe.io.tables.periods import (
    FINANCIAL,
    WEEKS,
    Fields,
    Span,
    fields_of,
    first_week,
    heading_marks,
    heading_unit,
    heading_words,
    names_a_part_of_a_year,
    span_of,
)
from tbframe.io.tables.time_columns import PARTS_IN_A_YEAR, texts_of
from tbframe.model.calendar import (
    MONTHS,
    dates_of,
    days_in,
    holds_years,
    unit_named,
    year_of_origin,
    years_of,
)
from tbframe.model.entries import Time
from tbframe.typing import Array

NUMBERED = re.compile(r"((?:19|2[01])\d\d)([-/._ ]?)(\d\d?)")
"""A year and a number, which may count months, weeks, quarters or half-years."""
_ENDING = re.compile(
    r"(\b|week|month|quarter|year|period|date)end(ing|ed|s|date|\b)|^w ?e$"
    r"|\b(to|until|through|thru)$|\b(last day|closing)\b"
    r"|\b((ber)?akhir|sampai|s d|fim|finaliz\w+|termin\w+|hasta|ate)\b"
    rf"|\bfin\b(?! {FINANCIAL})"
)
_BEGINNING = re.compile(r"start|begin|commenc|from|mulai|awal|debut|inicio")


@dataclass(frozen=True)
class Conventions:
    """What a caller declares, where a table cannot show it."""

    period: Any = None
    weeks: str | None = None
    fiscal_start: int | None = None

    def __post_init__(self) -> None:
        if self.weeks not in (None, *WEEKS):
            raise InputError(f"weeks is one of {listing(WEEKS)}, not {self.weeks!r:.60}")
        if self.fiscal_start not in (None, *range(1, 13)):
            raise InputError(f"fiscal_start is a month from 1 to 12, not {self.fiscal_start!r:.60}")


@dataclass(frozen=True)
class Times:
    """`at` is in decimal years for a `calendar`, and else in model time. NaN is a missing time."""

    at: Array
    calendar: bool = False
    dated: bool = False
    until: Array | None = None
    """Where each period ends, if the cells name periods."""
    unit: str = ""
    length: float = 0.0
    """In place of `until`: how long each period is, in model time."""
    ending: bool = False
    """The heading says that each time is the end of its period."""
    beginning: bool = False
    """The heading says that each is its start."""
    headed: str | None = None
    """The shortest unit that a heading names."""
    from_one: bool = False
    """They are 1, 2, 3 in the model's unit, and so may number its periods from a start at 0."""

    def are_months(self) -> bool:
        """Whether they are dates, each the first of a month, as a month's name alone is read."""
        if not self.dated or self.until is not None:
            return False
        days = dates_of(self.at[~np.isnan(self.at)])
        return bool(days.size and (days == days.astype("M8[M]")).all())


def read_times(
    columns: Sequence[pd.Series[Any]], time: Time, said: Conventions, source: str
) -> Times:
    """Several columns are the year and its parts."""
    place = f"{source}, column {columns[0].name!r}"
    words = " ".join(word for column in columns for word in heading_words(column.name))
    ending, unit = bool(_ENDING.search(words)), heading_unit(words)
    times = replace(_read(columns, time, said, source), headed=unit)
    if times.calendar and not times.dated and ending and names_a_part_of_a_year(words):
        warn(f"{place}: these are read as calendar years. Write fiscal ones as 2020/21.")
    if times.dated and times.until is None and "epidemiological" in heading_marks(words):
        days = dates_of(times.at[~np.isnan(times.at)]).astype("M8[D]")
        ending |= bool(np.is_busday(days, "Sat").all())  # Such a week ends on Saturday.
    if ending and times.calendar and _BEGINNING.search(re.sub(r"\bfrom(?! to)", "", words)):
        warn(
            f"{place}: the heading speaks of both a start and an end, and each time is taken as "
            "the end of its period. Rename the column to say one."
        )
    times = replace(times, ending=ending, beginning=not ending and bool(_BEGINNING.search(words)))
    if ending and times.unit == "month" and (unit != "month" or said.period in MONTHS):
        times = replace(times, until=None, unit="", ending=True)
    longer = unit in ("week", "quarter", "half-year") and said.period != "month"
    if longer and times.are_months() and not times.beginning:
        months = dates_of(np.unique(times.at[~np.isnan(times.at)])).astype("M8[M]")
        return _named_by_month(times, months.astype(int), str(unit), place)
    return times


def _named_by_month(times: Times, months: Any, unit: str, place: str) -> Times:
    """Months under a heading for another period, as Mar-21 is for the quarter that it ends."""
    length = MONTHS.get(unit, 0)
    if length and ((months + 1) % length == 0).all():
        return replace(times, ending=True)
    if months[1:].size and (not length or (np.diff(months) % length).any()):
        warn(
            f"{place}: its cells are read as months, though the heading says {unit}. A spreadsheet "
            "may have turned 2021-1 into a date. Write it as 2021 Q1, 2021 H1 or 2021-W01."
        )
    return times


def _read(columns: Sequence[pd.Series[Any]], time: Time, said: Conventions, source: str) -> Times:
    column, place = columns[0], f"{source}, column {columns[0].name!r}"
    unit = heading_unit(column.name)
    if columns[1:]:
        return _from_fields(columns, list(map(texts_of, columns)), None, said, source)
    if isinstance(column.dtype, pd.PeriodDtype):
        edges = years_of(column.dt.start_time), years_of((column + 1).dt.start_time)
        return Times(edges[0], True, True, edges[1], "period")
    numbered_months = column.name in column.attrs.get("year and number", ())
    if column.dtype.kind == "M" and numbered_months and said.period in PARTS_IN_A_YEAR:
        column = column.dt.strftime("%Y-%m")
    if column.dtype.kind == "M":
        return Times(years_of(column.dt.tz_localize(None)), True, True)
    if column.dtype.kind in "iuf":
        values = np.asarray(column.array, float)
        if np.isinf(values).any():
            raise InputError(f"{place}, row {np.isinf(values).argmax() + 1}: the time is infinite")
        if not _packs_a_year(values[~np.isnan(values)], unit, time):
            return _from_numbers(values, column.name, time, said, place)
    texts = list(map(_year_first, texts_of(column)))
    if numbered := _numbered(texts, unit, said.period, place):
        parts, rival = numbered
        if rival:
            warn(
                f"{place}: {next(filter(None, texts))!r} is read as a month, and could be a "
                f"{rival}. Say which in the column's heading, or with period."
            )
        texts = [f"{m[1]} {m[3]}" if (m := NUMBERED.fullmatch(text)) else text for text in texts]
        found = _from_fields(columns, [texts], parts, said, source)
        return _as_dates(found) if parts == "month" != unit else found
    if all(cells.number(text, ".") is not None for text in texts if text):
        values = np.array([cells.number(text, ".") if text else np.nan for text in texts])
        return _from_numbers(values, column.name, time, said, place)
    days = [None] if _are_fiscal(texts, unit) else cells.dates(texts, None, place)
    if any(days) and all(day or not text for day, text in zip(days, texts, strict=True)):
        return Times(years_of(days), True, True)
    if sum(map(bool, days)) > sum(bool(fields_of(text, unit)) for text in texts):
        row = next(
            i for i, (day, text) in enumerate(zip(days, texts, strict=True)) if text and not day
        )
        raise InputError(f"{place}, row {row + 1}: {texts[row]!r} is not a date")
    return _from_fields(columns, [texts], None, said, source)


def _as_dates(months: Times) -> Times:
    """2021-01, 2021-04 and 2021-07 may stand for the quarters that begin then."""
    return replace(months, until=None) if len(np.unique(months.at)) > 1 else months


def _packs_a_year(values: Array, unit: str | None, time: Time) -> bool:
    """Whether numbers such as 202101, 20210131, or 2021.1 for a quarter, are no plain times."""
    if not values.size:
        return False
    low, high, whole = values.min(), values.max(), (values % 1 == 0).all()
    if unit in PARTS_IN_A_YEAR and low >= 1900 and high < 2200 and not whole:
        steps = values % 1 * PARTS_IN_A_YEAR[unit]
        if unit != "week" and (abs(steps - np.round(steps)) < 0.07).all():
            return False  # Decimal years, such as 2021.25.
        if unit in ("week", "month"):
            raise InputError(
                f"in a {unit} such as 2021.1, .1 could be 1 or 10. Write it as 2021-01."
            )
        return unit_named(time.unit) != unit or not time.start <= low <= (time.end or low)
    digits = [1e2, 1e4] + [1e1] * (unit in PARTS_IN_A_YEAR)
    own = unit is None and time.start <= low <= (time.end or time.start)
    return bool(whole and not own and any(1900 * d <= low and high < 2200 * d for d in digits))


def _are_fiscal(texts: Sequence[str], unit: str | None) -> bool:
    found = [fields_of(text, unit) or {} for text in set(texts) if text]
    if not all("fiscal" in fields for fields in found):
        return False
    return len(found) > 1 or not any(cells.dates(list(texts), True, ""))


def _year_first(text: str) -> str:
    """1/2021 as 2021-1, and 20210301 as 2021-03-01."""
    text = re.sub(r"^(\d\d?)[-/ ]((?:19|20)\d\d)$", r"\2-\1", text)
    return re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)


def are_dates(texts: Sequence[str], heading: object) -> bool:
    """False where cells that look like months, such as 2021-1, may be other periods."""
    unit, texts = heading_unit(heading), list(map(_year_first, texts))
    try:
        found = _numbered(texts, unit, None, "")
    except InputError:
        return False
    return found in (None, ("month", None)) and not _are_fiscal(texts, unit)


def _numbered(
    texts: Sequence[str], heading: str | None, period: Any, place: str
) -> tuple[str, str | None] | None:
    """If each cell is a year and a number, as 202101 is: what that counts, and what else it may."""
    found = [NUMBERED.fullmatch(text) for text in dict.fromkeys(texts) if text]
    matches = [match for match in found if match]
    if 2 * len(matches) <= len(found) or _are_fiscal(texts, heading):
        return None
    pairs, sample = sorted((int(m[1]), int(m[3])) for m in matches), matches[0][0]
    most, padded = max(n for _, n in pairs), any(m[3][0] == "0" for m in matches)
    if "." in sample and heading not in PARTS_IN_A_YEAR:
        return None  # A decimal year.
    if "." in sample and heading in ("week", "month") and not padded:
        raise InputError(f"{place}: in {sample!r}, .1 could be 1 or 10. Write it as 2021-01.")
    if heading in PARTS_IN_A_YEAR and most <= PARTS_IN_A_YEAR[heading]:
        return str(heading), None
    firsts = padded and {number for _, number in pairs} <= {1, 4}  # Of months that begin quarters.
    if period in ("week", "month") or (
        period in PARTS_IN_A_YEAR and most <= PARTS_IN_A_YEAR[period] and not firsts
    ):
        return str(period), None
    if most > 12:
        if heading in PARTS_IN_A_YEAR:
            raise InputError(f"{place}: there is no {heading} {most}")
        return "week", None
    turns = {(a[1], b[1]) for a, b in itertools.pairwise(pairs) if b[0] == a[0] + 1}
    if most <= 4 and (any(after == 1 < last for last, after in turns) or not padded):
        return "month", "half-year" if most <= 2 else "quarter"
    weekly = not matches[0][2] and (12, 1) not in turns and period not in MONTHS
    if heading in MONTHS and heading != "year" and not any(n % MONTHS[heading] for _, n in pairs):
        return "month", None  # Each quarter or half-year is named by its last month.
    return "month", heading if heading in PARTS_IN_A_YEAR else "week" if weekly else None


def _from_numbers(
    values: Array, heading: object, time: Time, said: Conventions, place: str
) -> Times:
    """Years, the model's own time, or periods numbered from its start."""
    known, unit, own = values[~np.isnan(values)], heading_unit(heading), unit_named(time.unit)
    if parts := _counted_after_the_point(known):
        warn(
            f"{place}: {known[0]:g} is read as a decimal, and could number {parts}. "
            "If so, write it as 2021 Q1 or 2021-01."
        )
    if holds_years(time, known, heading, unit or "year" * (said.period == "year") or None):
        if "fiscal" in heading_marks(heading) or (said.fiscal_start or 1) > 1:
            warn(f"{place}: these are read as calendar years. Write fiscal ones as 2020/21.")
        return Times(values, calendar=True)
    if unit is None or unit == own or not known.size or (unit == "year" and not time.unit):
        numbered = unit and known.size and known.min() == 1 and not (known % 1).any()
        return Times(values, from_one=bool(numbered and time.start == 0))
    if own is None:
        warn(f"{place}: the model's unit of time is taken to be a {unit}. State it under [time].")
        return Times(values)
    first, length = min(known.min(), 1), days_in(unit) / days_in(own)
    warn(
        f"{place}: the model's time is in {own}s, so each {unit} is taken as {length:.6g} of them, "
        f"and {unit} {first:g} as beginning at its start. Give dates, a column of years too, or "
        "the model's own time."
    )
    return Times(time.start + (values - first) * length)


def _counted_after_the_point(years: Array) -> str:
    """What 2021.1, 2021.2 or 2021.01, 2021.02 would count, if they are no shares of a year."""
    if not (years.size and 1900 <= years.min() <= years.max() < 2200):
        return ""
    hundredths = {round(part, 6) for part in (years % 1 * 100).tolist()}
    if hundredths <= {10, 20, 30, 40} and len(hundredths) > 1:
        return "quarters or half-years"
    if hundredths <= set(range(1, 54)) and any({n, n + 1} <= hundredths for n in hundredths):
        return "months or weeks"
    return ""


def _from_fields(
    columns: Sequence[pd.Series[Any]],
    texts: Sequence[Sequence[str]],
    parts: str | None,
    said: Conventions,
    source: str,
) -> Times:
    names = listing(repr(column.name) for column in columns)
    units = [parts or heading_unit(column.name) for column in columns]
    units = [unit or (said.period if said.period in PARTS_IN_A_YEAR else None) for unit in units]
    marks = {key: 1 for column in columns for key in heading_marks(column.name)}
    rows, distinct = list(zip(*texts, strict=True)), dict[tuple[str, ...], Fields]()

    def refuse(row: tuple[str, ...], why: object) -> InputError:
        shown = " ".join(row).strip()
        return InputError(f"{source}, row {rows.index(row) + 1}: {shown!r} in {names} {why}")

    for row in (row for row in dict.fromkeys(rows) if any(row)):
        fields = distinct[row] = dict(marks)
        for text, unit, column in zip(row, units, columns, strict=True):
            if unit == "month" and "fiscal" in heading_marks(column.name) and text.isdigit():
                text = (
                    str((int(text) + (said.fiscal_start or 7) - 2) % 12 + 1)
                    if 0 < int(text) < 13
                    else text
                )
            if text and (found := fields_of(text, unit)) is None:
                raise refuse(row, "is not a time, such as 2021-03-01, 2021 Q1 or 2021-W09")
            fields |= _as_whole(found or {}, unit) if text else {}
    weeks = _weeks(list(distinct.values()), said.weeks, f"{source}, column {names}")
    if said.fiscal_start is None and any("fiscal" in fields for fields in distinct.values()):
        warn(
            f"{source}, column {names}: fiscal years are taken to begin in July. Give "
            "fiscal_start, the month in which they begin, such as 4 for April."
        )
    unmarked = (not f.keys() & {"fiscal", "day", "week"} for f in distinct.values())
    if (said.fiscal_start or 1) > 1 and any(unmarked):
        warn(
            f"{source}, column {names}: these are read as calendar years. Write fiscal ones as "
            "2020/21."
        )
    spans: dict[tuple[str, ...], Span] = {}
    for row, fields in distinct.items():
        try:
            spans[row] = span_of(fields, weeks, said.fiscal_start or 7)
        except ValueError as why:
            hint = ". List the column of years under time too" * ("year" not in fields)
            raise refuse(row, f"is not a time, as {why}{hint}") from None
    none: Any = (None, None)
    at, until = (years_of([spans.get(row, none)[end] for row in rows]) for end in (0, 1))
    kinds = {span.unit or "period" for span in spans.values()}
    if {"week", "half-year"} <= kinds:
        raise InputError(
            f"{source}, column {names}: S may be weeks or half-years. Write W01 or H1."
        )
    if kinds == {"day"}:
        return Times(at, True, True)
    unit = (
        f"{weeks.replace('iso', 'ISO')} week" if kinds == {"week"} else " or ".join(sorted(kinds))
    )
    return Times(at, True, kinds != {"year"} or bool(np.nansum(at % 1)), until, unit)


def _as_whole(fields: Fields, unit: str | None) -> Fields:
    """One month under a heading for quarters or half-years names the one that it begins or ends."""
    month = fields.get("month")
    if unit in ("quarter", "half-year") and month and fields.keys() == {"month", "last month"}:
        length = MONTHS[unit]
        if month == fields["last month"] and month % length in (0, 1):
            first = (month - 1) // length * length + 1
            return {"month": first, "last month": first + length - 1}
    return fields


def _weeks(rows: list[Fields], declared: str | None, place: str) -> str:
    """As declared or marked, or else the numbering in which every week exists."""
    rows = [fields for fields in rows if "week" in fields and "year" in fields]
    marked = [each for each in WEEKS if any(each in fields for fields in rows)]
    if declared or marked:
        return declared or marked[0]
    long = {fields["year"] for fields in rows if fields["week"] == 53}
    fitting = [
        each
        for each in WEEKS
        if all((first_week(y + 1, each) - first_week(y, each)).days > 364 for y in long)
    ]
    years = sorted({fields["year"] for fields in rows})
    apart = [y for y in years if abs((first_week(y, WEEKS[0]) - first_week(y, WEEKS[1])).days) > 1]
    if len(fitting) == 2 and apart:
        warn(
            f"{place}: weeks are read as ISO weeks. In {apart[0]}, epidemiological weeks begin six "
            "days later. Say which with weeks='iso' or weeks='epidemiological'."
        )
    return (fitting or WEEKS)[0]


def year_of(origin: object, last_day: bool = False, weeks: str | None = None) -> float | None:
    """A year, a date or a period, as the decimal year of its first day or of its last."""
    if origin is None:
        return None
    if isinstance(origin, pd.Period):
        return year_of_origin((origin.end_time if last_day else origin.start_time).date())
    fields = fields_of(str(origin)) or {}
    if last_day and {"year", "month"} <= fields.keys() and "day" not in fields:
        return float(years_of(span_of(fields).after)) - 1e-3
    packed = re.fullmatch(r"\d{6}|\d{8}", str(origin))
    if packed or (isinstance(origin, str) and cells.number(origin.strip(), ".") is None):
        times = read_times(
            [pd.Series([origin], name="origin")], Time(), Conventions(weeks=weeks), "the call"
        )
        return float(times.until[0] - 1e-3 if last_day and times.until is not None else times.at[0])
    if last_day and re.fullmatch(r"\d{4}(\.0)?", str(origin)):
        return float(str(origin)) + 0.999
    return float(origin) if isinstance(origin, int | float) else year_of_origin(origin)
