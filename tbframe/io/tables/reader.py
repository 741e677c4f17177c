"""`read_table`: a surveillance file as a DataFrame of numbers, dates and text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, listing, warn
from tbframe.io.tables import cells, sheets
from tbframe.io.tables.cells import folded, tidy
from tbframe.io.tables.selection import select
from tbframe.io.tables.times import are_dates
from tbframe.typing import PathLike

_CODES = re.compile(r"iso|code|country|kode", re.I)


def read_table(
    path: PathLike,
    *,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel table as people save it.

    The encoding, the separator, the decimal mark and the header are found from the file. Where the
    file allows two readings, an error or a warning names the argument that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    where : mapping, optional
        Keep only the rows in which each of these columns has this value, or one of these values.
        Case does not matter.
    sheet : str, optional
        The sheet of a workbook. By default the first, with a warning if there are others.
    decimal : {".", ","}, optional
        The decimal mark, where the file does not show which it uses.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where the file does not show.
    encoding : str, optional
        Such as ``"cp1251"``, for text that is not Unicode.
    separator : str, optional
        The character between cells.
    header : int, optional
        The line that holds the column names, counted from 1.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and text. A table with a column for each year comes back with the columns
        ``year`` and ``value``.

    Examples
    --------
    >>> import tbframe as tb
    >>> with open("cases.csv", "w") as file:
    ...     print("Notified cases", "year;rate", "2020;12,5", "2021;13,25", sep="\\n", file=file)
    >>> tb.read_table("cases.csv")["rate"].tolist()
    [12.5, 13.25]
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is '.' or ',', not {decimal!r}")
    file = Path(path).expanduser()
    rows, separator = sheets.read_rows(file, sheet, encoding, separator)
    first = next((i for i, row in enumerate(rows) if any(tidy(str(c)) for c in row)), None)
    if first is None:
        raise InputError(f"{file} is empty")
    if header is not None and not (isinstance(header, int) and 1 <= header <= len(rows)):
        raise InputError(f"header is a line of the file, from 1 to {len(rows)}, not {header!r}")
    top = first + sheets.header_row(rows[first:]) if header is None else header - 1
    columns = _columns(file, rows, top)
    marks = {mark for column in columns.values() for mark in column.marks}
    shared = marks.pop() if len(marks) == 1 else None
    for column in columns.values():
        own = Counter(column.marks).most_common(1)
        column.decimal = decimal or (own[0][0] if own else shared)
    frame = pd.DataFrame({n: c.values(dayfirst) for n, c in columns.items()})
    years = {name: int(found[1]) for name in frame if (found := sheets.YEAR.fullmatch(name))}
    wide = len(years) > 1 and "year" not in map(folded, frame)
    where = dict(where or {})
    later = {key: where.pop(key) for key in list(where) if wide and folded(key) == "year"}
    frame = select(frame, where, str(file))
    for column in columns.values():
        column.check_ambiguity(frame.index, separator)
    if wide:
        frame = frame.rename(columns=years)
        value = "value" if "value" not in frame else "yearly value"
        kept = [name for name in frame if isinstance(name, str)]
        frame = frame.melt(kept, var_name="year", value_name=value, ignore_index=False)
        frame = select(frame.sort_index(kind="stable").infer_objects(), later, str(file))
    frame = frame.reset_index(drop=True).infer_objects()
    for name in frame.select_dtypes("float"):
        values = frame[name].to_numpy()
        if (values == np.round(values)).all() and (abs(values) < 2**53).all():
            frame[name] = values.astype(np.int64)
    frame.attrs["source"] = file.name
    return frame


class _Column:
    """Each distinct cell is read once."""

    def __init__(self, place: str, name: str, raw: Any, lines: Any) -> None:
        self.place, self.name, self.lines = f"{place}, column {name!r}", name, lines
        self.codes, distinct = pd.factorize(raw)
        self.cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.decimal: str | None = None

    @cached_property
    def marks(self) -> list[str]:
        return cells.decimal_marks(self.cells)

    def values(self, dayfirst: bool | None) -> Any:
        """Text among numbers or dates stays as it is, for whoever uses the column to refuse."""
        absent = [isinstance(c, str) and c.casefold() in cells.MISSING for c in self.cells]
        present = len(absent) - sum(absent)
        found: list[Any] = [cells.number(cell, self.decimal or ".") for cell in self.cells]
        kind: Any = float
        if 2 * (len(found) - found.count(None)) < present:
            texts = [str(cell) * (not gone) for cell, gone in zip(self.cells, absent, strict=True)]
            found, kind = [None] * len(texts), "M8[s]"
            if are_dates(texts, self.name):
                found = cells.dates(texts, dayfirst, self.place)
        read = len(found) - found.count(None)
        if 2 * read < present or (not present and "NA" in self.cells and _CODES.search(self.name)):
            found = [f"{c:.15g}" if isinstance(c, float) else str(c) or None for c in self.cells]
            kind = object
        elif read < present:
            parts = zip(found, self.cells, absent, strict=True)
            found, kind = (
                [np.nan if gone else c if x is None else x for x, c, gone in parts],
                object,
            )
        return np.array(found, kind)[self.codes]

    def check_ambiguity(self, rows: Any, separator: str) -> None:
        for code in np.unique(self.codes[rows]) if self.decimal is None else ():
            point, comma = (cells.number(self.cells[code], mark) for mark in ".,")
            if None not in (point, comma) and point != comma:
                line = self.lines[np.argmax(self.codes == code)]
                problem = (
                    f"{self.place}, line {line}: {self.cells[code]!r} could be {point:g} or "
                    f"{comma:g}. Settle it with decimal='.' or decimal=',' (--decimal)."
                )
                if separator != ",":
                    raise InputError(problem)
                return warn(f"{problem} As commas part the cells, it is read as {point:g}.")
        return None


def _columns(file: Path, rows: sheets.Rows, top: int) -> dict[str, _Column]:
    names = [tidy(str(cell)) for cell in rows[top]]
    given = [name for name in names if name]
    if all(map(cells.is_number, given)) and not (
        given[1:] and all(map(sheets.YEAR.fullmatch, given))
    ):
        raise InputError(f"{file} has no header; put the column names above line {top + 1}")
    width, body, lines = len(names), [], []
    if width * len(rows) > sheets.MAX_CELLS:
        raise InputError(f"{file} is past the limit of {sheets.MAX_CELLS:,} cells")
    for line, row in enumerate(rows[top + 1 :], top + 2):
        if any(str(cell).strip() for cell in row[width:]):
            raise InputError(
                f"{file}: line {line} has {len(row)} cells, and the header on line {top + 1} has "
                f"{width}. Quote any cell that holds the separator, or give header or separator."
            )
        if row != rows[top] and any(str(cell).strip() for cell in row):
            body.append(row if len(row) == width else (row + [""] * width)[:width])
            lines.append(line)
    while body and width > 1 and _is_note(body[-1]):
        body.pop()
    if not body:
        raise InputError(f"{file} has the columns {listing(filter(None, names))}, but no rows")
    grid, columns = np.array(body, object), {}
    for index, name in enumerate(names):
        if name or any(str(cell).strip() for cell in grid[:, index]):
            name = name or f"column {index + 1}"
            while name in columns:
                name += " (again)"
            columns[name] = _Column(str(file), name, grid[:, index], lines)
    return columns


def _is_note(row: list[Any]) -> bool:
    words = isinstance(row[0], str) and re.search(r"[^\W\d]{3}.*[ :]|^#|^```", row[0])
    return bool(words) and not any(str(cell).strip() for cell in row[1:])
