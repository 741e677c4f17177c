"""Rows that add up other rows, and so would count their cases twice."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import listing
from tbframe.io.tables.cells import folded, is_total
from tbframe.io.tables.header import year_in
from tbframe.io.tables.reading import Reading


def without_totals(
    frame: pd.DataFrame,
    lines: Sequence[int],
    chosen: Collection[str],
    drop_all: bool,
    reading: Reading,
) -> pd.DataFrame:
    """Drop a lone row that is labelled a total. Labels that recur are kept, unless `drop_all`.

    Nothing is dropped for its label in a column by which the rows were `chosen`.
    """
    texts = [
        n for n in frame.select_dtypes(exclude=["number", "datetime"]) if folded(n) not in chosen
    ]
    for name in texts[:8]:
        labels = [cell for cell in frame[name].unique() if is_total(cell, exactly=False)]
        exact = frame[name].isin([cell for cell in labels if is_total(cell)]).to_numpy()
        rows = exact if exact.any() else frame[name].isin(labels).to_numpy()
        if not rows.any() or rows.all() or not (exact.any() or _adds_up(frame, rows)):
            continue
        found = listing((lines[index] for index in frame.index[rows]), 5)
        if rows.sum() > 1 and not drop_all:
            reading.warn(
                f"{name!r} has totals among its rows, on lines {found}. Choose rows with where, "
                "or give totals=True to keep them or totals=False to drop them."
            )
            continue
        for index, row in frame[rows].iterrows():
            reading.drop(lines[index], "a total", row.dropna().tolist())
        if not drop_all:
            reading.warn(f"the total on line {found} is left out. Keep it with totals=True.")
        frame = frame[~rows]
    for end in (0, len(frame) - 1) if texts and len(frame) > 3 and not drop_all else ():
        if _adds_up(frame, np.arange(len(frame)) == end):
            reading.warn(
                f"line {lines[frame.index[end]]} is the sum of the other rows, and is kept. Choose "
                "rows with where, or give totals=True."
            )
    return frame


def _adds_up(frame: pd.DataFrame, rows: Any) -> bool:
    """Whether these rows are the sum of the others, in most of the columns that hold counts."""
    numbers = frame.select_dtypes("number").to_numpy(float)
    own, rest = np.nansum(numbers[rows], axis=0), np.nansum(numbers[~rows], axis=0)
    several = (numbers[~rows] > 0).sum(axis=0) > 1
    years = [all(year_in(f"{x:g}") for x in column[:20]) for column in numbers.T]
    counts = several & (own > 9) & ~np.array(years, bool)
    return bool(2 * np.isclose(own, rest, rtol=1e-9)[counts].sum() > counts.sum())
