"""Signs in a table that a fit would compare its values with the wrong thing."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from tbframe.io.tables.columns import like_thousands
from tbframe.io.tables.periods import heading_words, names_a_part_of_a_year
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


def last_year(frame: pd.DataFrame, years: Array, counts: Array) -> Iterator[str]:
    """A last count that is well below the one before, where some text speaks of months."""
    latest = np.unique(years)[-2:]
    before, last = (counts[years == year].sum() for year in latest[[0, -1]])
    if not last < 0.9 * before:
        return
    texts = (c.dropna().unique()[-50:] for _, c in frame.items() if c.dtype.kind == "O")
    remarks = (str(cell) for cells in texts for cell in cells if names_a_part_of_a_year(str(cell)))
    if remark := frame.attrs.get("remark") or next(remarks, ""):
        yield (
            f"the count for {latest[-1]:g} is {1 - last / before:.0%} below the one before, and "
            f"the table says {remark!r}. If that year is not complete, leave it out."
        )
