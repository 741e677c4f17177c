"""Signs in a table that a fit would compare its values with the wrong thing."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from tbframe.io.tables.columns import like_thousands
from tbframe.io.tables.periods import heading_words, names_a_part_of_a_year, names_a_short_year
from tbframe.io.tables.times import is_part
from tbframe.typing import Array


def other_columns(frame: pd.DataFrame, read: Collection[Hashable]) -> Iterator[str]:
    """A column of quarters beside the years says that a row is not for its whole year."""
    for name, column in frame.items():
        named = column.dtype.kind not in "iuf" or len(heading_words(name)) == 1
        if name not in read and named and is_part(column.iloc[:50]):
            yield (
                f"each row is taken for its whole year, though {name!r} names parts of years. "
                "List it under time too, or give period='year'."
            )


def thousands(frame: pd.DataFrame, name: Hashable, values: Array) -> Iterator[str]:
    """Numbers of people, read from a file, that nearly all have three decimals."""
    parts = values[values % 1 != 0].tolist() if "decimal" in frame.attrs else []
    if 2 * len(parts) > len(values) and (full := like_thousands(parts)):
        yield (
            f"{full[0]:g} in {name!r} is not whole, and may once have been {full[0] * 1000:.0f}. "
            "If so, mend the file. If not, read it with decimal='.'."
        )


def _remarks(frame: pd.DataFrame) -> list[str]:
    """The titles, notes and cells that speak of months or the like."""
    texts = (c.dropna().unique()[-50:] for _, c in frame.items() if c.dtype.kind == "O")
    cells = (str(cell) for some in texts for cell in some)
    return [*frame.attrs.get("remarks", ()), *filter(names_a_part_of_a_year, cells)]


def partial_years(frame: pd.DataFrame, years: Array, counts: Array) -> Iterator[str]:
    """A remark that names a part of a year, or a vaguer one beside a last count that is low."""
    latest = np.unique(years)[-2:]
    before, last = (counts[years == year].sum() for year in latest[[0, -1]])
    for remark in _remarks(frame):
        dates = [int(year) for year in re.findall(r"\b(?:19|20)\d\d\b", remark)]
        if dates and min(dates) > np.ceil(latest[-1]):  # Such as the day of printing.
            continue
        if names_a_short_year(remark) or last < 0.9 * before:
            yield (
                f"each count is taken for a whole year, though the table says {remark!r}. Leave "
                "out a year that is not complete."
            )
            return


def year_ends(frame: pd.DataFrame, headings: Collection[Hashable]) -> Iterator[str]:
    for text in (*map(str, headings), *frame.attrs.get("remarks", ())):
        if re.search(r"31\W+de[csz]|de[csz]\w*\W+31|end.of.(the )?year|year.end|akhir", text, re.I):
            yield (
                f"each value is placed at the start of its year, though the table says {text!r}. "
                "If it is for the end, call the column of years 'year ending'."
            )
            return


def running_totals(headings: Collection[Hashable]) -> Iterator[str]:
    for text in map(str, headings):
        if re.search(r"\b(s d|sampai|hingga|a?[ck]umul\w*|ytd)\b", " ".join(heading_words(text))):
            yield (
                f"each value is taken as the count of its own period, though {text!r} suggests a "
                "running total. For that, give period=0. Otherwise rename the column."
            )
            return
