"""Which columns of a table hold its times."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from tbframe.errors import InputError, warn
from tbframe.io.tables import cells, selection
from tbframe.io.tables.periods import fields_of, heading_unit

USUAL_HEADINGS = ("time", "year", "date", "t")
PARTS_IN_A_YEAR: dict[Any, int] = {"week": 53, "month": 12, "quarter": 4, "half-year": 2}


def time_columns(
    frame: pd.DataFrame, names: str | Sequence[str], source: str, period: Any = None
) -> list[Any]:
    """The first of these columns that a table has, with any others that hold parts of its year."""
    names = [names] if isinstance(names, str) else list(names)
    headings = set(map(cells.folded, frame.columns.tolist()))
    present = [name for name in names if cells.folded(name) in headings] or names[:1]
    for name in (name for name in names if name not in present and name not in USUAL_HEADINGS):
        if near := difflib.get_close_matches(cells.folded(name), headings - set(present), 1, 0.8):
            warn(f"time: {source} has no column {name!r}, which is left out. Is it {near[0]!r}?")
    if not present[1:]:
        return [selection.column(frame, present[0], source)]
    columns = [selection.column(frame, name, source) for name in present]
    parts = [each for each in columns if is_part(each, period)]
    wholes = [each for each in columns if not any(each is part for part in parts)]
    texts = set(texts_of(wholes[0])) - {""} if wholes and parts else set()
    fields = [fields_of(text) or {"day": 0} for text in texts]
    for other in wholes[1:] if tuple(names) != USUAL_HEADINGS else ():
        numbers = pd.to_numeric(other, errors="coerce").dropna()
        if heading_unit(wholes[0].name) == "year" and len(numbers) and numbers.between(1, 53).all():
            raise InputError(
                f"{source}: does {other.name!r} count months, weeks or quarters? Say which in its "
                "heading or with period, or leave it out of time."
            )
    if tuple(names) != USUAL_HEADINGS and sum(each.dtype.kind == "M" for each in wholes) > 1:
        warn(f"time: {source} has several of these columns, and only {columns[0].name!r} is read.")
    if parts and fields and not any("day" in each or "week" in each for each in fields):
        return [wholes[0], *parts]
    return columns[:1]


def is_part(column: pd.Series[Any], period: Any = None) -> bool:
    """Whether it holds parts of a year with no year, as a column of months does."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    unit = heading_unit(column.name)
    if (
        unit is None
        and period in PARTS_IN_A_YEAR
        and cells.folded(column.name) not in USUAL_HEADINGS
    ):
        unit = period
    if column.dtype.kind in "iuf" and unit in (None, "year"):
        return False
    found = [fields_of(text, unit) for text in set(texts_of(column)) if text]
    parts = sum(bool(fields) and "year" not in (fields or ()) for fields in found)
    return 2 * parts > len(found)


def texts_of(column: pd.Series[Any]) -> list[str]:
    def text(cell: Any) -> str:
        if isinstance(cell, datetime):
            return str(cell.replace(tzinfo=None))[:19].replace("NaT", "")
        found = "" if pd.isna(cell) else f"{cell:.12g}" if isinstance(cell, float) else str(cell)
        return "" if cells.folded(found) in cells.MISSING else cells.tidy(found)

    return list(map(text, column.tolist()))
