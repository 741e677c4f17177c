"""`read_table`: a surveillance file as a DataFrame of numbers, dates and text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, listing, suggest
from tbframe.io.tables import wide
from tbframe.io.tables.body import body_of
from tbframe.io.tables.cells import folded, is_total, tidy
from tbframe.io.tables.columns import Column, decide_dashes, decide_marks
from tbframe.io.tables.header import Heading, header_rows, headings
from tbframe.io.tables.merged import fill_merged
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.selection import matching, select
from tbframe.io.tables.sheets import Sheet, read_sheet
from tbframe.io.tables.times import NUMBERED
from tbframe.io.tables.totals import without_totals
from tbframe.typing import PathLike

_SHARE = re.compile(r"%|\b(per ?cent|persen|pourcent|porcent)", re.I)
"""Jumlah means both number and total. It is a total only beside several columns but these."""


def read_table(
    path: PathLike,
    *,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | tuple[int, int] | None = None,
    totals: bool | None = None,
    fill: Sequence[str] = (),
    periods: bool = False,
    dashes: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, xls or ods table as people save it.

    The encoding, the separator, the decimal mark and the header are found from the file. Where the
    file allows two readings, an error or a warning names the argument that settles it. The command
    ``tbframe table FILE`` shows how a file is read, and each row that is dropped.

    Parameters
    ----------
    path : str or path
        The file.
    where : mapping, optional
        Keep only the rows in which each of these columns has this value, or one of these values.
        Case does not matter.
    sheet : str, optional
        The sheet of a workbook. By default the first, with a warning if there are others.
    decimal : {".", ","} or mapping, optional
        The decimal mark of all columns, or of some by name, where their numbers do not show it.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where the file does not show.
    encoding : str, optional
        Such as ``"cp1251"``, for text that is not Unicode.
    separator : str, optional
        The character between cells.
    header : int or (int, int), optional
        The line that holds the column names, counted from 1, or the first and last of several.
    totals : bool, optional
        Whether to keep the rows and columns that are labelled as totals. By default a lone one is
        dropped, and any draws a warning, unless `where` asks for it.
    fill : list of str, optional
        The columns in which an empty cell means the same as the cell above.
    periods : bool, default False
        Whether columns that are headed by months, quarters or dates become rows, as years do.
    dashes : {"missing", "zero"}, optional
        What a dash means among numbers. By default a missing value, with a warning if it stands
        among counts of which none is 0.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and text. A table with a column for each year comes back with the columns
        ``year`` and ``value``, and ``period`` or ``group`` for the rest of a two-row header. A cell
        such as ``354 [311-399]`` gives two more columns, whose names end in ``_lo`` and ``_hi``.

    Examples
    --------
    >>> import tbframe as tb
    >>> with open("cases.csv", "w") as file:
    ...     print("Notified cases", "year;rate", "2020;12,5", "2021;13,25", sep="\\n", file=file)
    >>> tb.read_table("cases.csv")["rate"].tolist()
    [12.5, 13.25]
    """
    options = Options(
        sheet, decimal, dayfirst, encoding, separator, header, totals, fill, periods, dashes
    )
    return read(path, where, options)[0]


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`. With `labels`, totals stay unless they stand among times."""

    sheet: str | None = None
    decimal: str | Mapping[str, str] | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | tuple[int, int] | None = None
    totals: bool | None = None
    fill: Sequence[str] = ()
    periods: bool = False
    dashes: str | None = None
    labels: bool = False


def read(
    path: PathLike, where: Mapping[str, object] | None, options: Options
) -> tuple[pd.DataFrame, Reading]:
    file = Path(path).expanduser()
    sheet = read_sheet(file, options.sheet, options.encoding, options.separator)
    reading = Reading(file, sheet.name, sheet.separator, _header(file, sheet, options.header))
    fill_merged(sheet.rows, sheet.merges, reading)
    columns, names = _columns(sheet, options, reading)
    spread = wide.spread_columns(names, options.periods)
    families = [[c, *c.bounds] for name, c in columns.items() if name not in spread]
    for group in dict.fromkeys(said.group for said in spread.values()):
        alike = (columns[name] for name, said in spread.items() if said.group == group)
        families.append([part for column in alike for part in (column, *column.bounds)])
    for name in (name for name in columns if spread and name not in spread):
        if re.match(r"(19|20)\d\d\b", name) and not name.endswith(" (again)"):
            reading.warn(f"the heading {name!r} is not just a year, so it stays a column.")
    every = [part for column in columns.values() for part in (column, *column.bounds)]
    decide_marks(families, _marks(options.decimal, [column.name for column in every]), reading)
    decide_dashes(families, options.dashes, reading)
    frame = pd.DataFrame({column.name: column.values(options.dayfirst) for column in every})

    where, keys = dict(where or {}), wide.keys_of(spread) if spread else []
    asked = {folded(key) for key in where}
    later = {k: where.pop(k) for k in list(where) if folded(k) in keys and not matching(k, names)}
    frame = select(frame, where, str(file))
    keep_totals = options.totals or options.labels
    if not keep_totals:
        frame = without_totals(frame, every[0].lines, asked, options.totals is False, reading)
    for column in every:
        column.check_ambiguity(frame.index)
        column.doubt_thousands()
    if spread:
        sums = [name for name, said in spread.items() if is_total(said.group) and "group" in keys]
        others = {said.group for name, said in spread.items() if name not in sums}
        if (
            sums
            and ("period" in keys or sum(not _SHARE.search(str(each)) for each in others) > 1)
            and not options.totals
            and "group" not in asked
            and not (options.labels and "period" not in keys)
        ):
            frame = frame.drop(
                columns=[c.name for n in sums for c in (columns[n], *columns[n].bounds)]
            )
            spread = {name: said for name, said in spread.items() if name not in sums}
            reading.notes.append(f"The columns {listing(sums)} are totals, and are left out.")
            if options.totals is None:
                reading.warn(
                    f"the totals {listing(sums, 5)} are left out. Keep them with totals=True."
                )
        reading.notes.append(f"The columns {listing(spread, 4)} become rows, by {listing(keys)}.")
        frame = wide.lengthened(frame, spread, {name for name, c in columns.items() if c.bounds})
        frame = select(frame, later, str(file))
    frame = frame.reset_index(drop=True).infer_objects()
    for name in frame.select_dtypes("float"):
        values = frame[name].to_numpy()
        if (values == np.round(values)).all() and (abs(values) < 2**53).all():
            frame[name] = values.astype(np.int64)
    frame.attrs["source"] = file.name
    if options.decimal is None and any(c.dtype.kind == "f" for _, c in frame.items()):
        frame.attrs["decimal"] = "as found"  # A fit may yet know that they are counts.
    prose = (each.text for each in reading.dropped if each.reason in ("above the header", "a note"))
    if remarks := list(prose):
        frame.attrs["remarks"] = "\n".join(remarks)  # They may tell a fit what its years stand for.
    dated = (
        column for column in every if column.name in frame and frame[column.name].dtype.kind == "M"
    )
    if numbered := [c.name for c in dated if any(NUMBERED.fullmatch(str(x)) for x in c.cells[:2])]:
        frame.attrs["year and number"] = numbered  # A fit may yet be told that they are weeks.
    return frame, reading


def _header(file: Path, sheet: Sheet, given: Any) -> range:
    """Its lines, counted from 1."""
    rows = sheet.rows
    first = next((i for i, row in enumerate(rows) if any(tidy(str(c)) for c in row)), None)
    if first is None:
        raise InputError(f"{file} is empty")
    if given is None:
        found = header_rows(rows[first : first + 60])
        return range(first + found.start + 1, first + found.stop + 1)
    ends = tuple(given) if isinstance(given, tuple | list) else (given, given)
    whole = len(ends) == 2 and all(isinstance(end, int) for end in ends)
    if not (whole and 1 <= ends[0] <= ends[1] <= len(rows)):
        raise InputError(f"header is a line of the file, from 1 to {len(rows)}, not {given!r}")
    return range(ends[0], ends[1] + 1)


def _columns(
    sheet: Sheet, options: Options, reading: Reading
) -> tuple[dict[str, Column], dict[str, Heading]]:
    header = range(reading.header.start - 1, reading.header.stop - 1)
    found = headings(reading.file, sheet.rows, header)
    if sheet.name:  # A workbook's rows end at their last cell.
        found += [()] * (max(map(len, sheet.rows[header.start :])) - len(found))
    body = body_of(sheet.rows, [" ".join(each) for each in found], reading, bool(options.totals))
    grid, lines = np.array(list(body.values()), object), list(body)
    places: dict[str, int] = {}
    for index, heading in enumerate(found):
        if heading or any(str(cell).strip() for cell in grid[:, index]):
            name = " ".join(heading) or f"column {index + 1}"
            while name in places:
                name += " (again)"
            places[name] = index
    for name in [options.fill] if isinstance(options.fill, str) else options.fill:
        if not matching(name, places):
            raise InputError(
                f"fill: {reading.file} has no column {name!r}. {suggest(name, places)}"
            )
        raw = grid[:, places[matching(name, places)[0]]]
        filled = [index * bool(str(cell).strip()) for index, cell in enumerate(raw)]
        raw[:] = raw[np.maximum.accumulate(filled)]
    columns = {name: Column(reading, name, grid[:, at], lines) for name, at in places.items()}
    for part in (part for column in columns.values() for part in column.bounds):
        if part.name in columns:
            raise InputError(
                f"{reading.file}: the intervals need the name {part.name!r}; rename it"
            )
    return columns, {name: found[at] for name, at in places.items()}


def _marks(given: Any, names: list[str]) -> dict[str, str]:
    by_name = (
        given
        if isinstance(given, Mapping)
        else dict.fromkeys(names if given is not None else (), given)
    )
    found = {}
    for name, mark in by_name.items():
        if mark not in (".", ","):
            raise InputError(f"decimal is '.' or ',', not {mark!r}")
        if not matching(name, names):
            raise InputError(f"decimal: there is no column {name!r}. {suggest(name, names)}")
        found[matching(name, names)[0]] = mark
    return found
