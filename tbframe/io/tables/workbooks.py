"""The cells of one sheet of an xlsx, xls or ods workbook, and which of them are merged."""

from __future__ import annotations

import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

from tbframe.errors import InputError, listing, suggest, warn
from tbframe.io.tables.cells import folded

MAX_BYTES = 200_000_000
MAX_CELLS = 50_000_000
ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Rows = list[list[Any]]


class Merge(NamedTuple):
    """The rows of a merged cell, and its first column, counted from 0."""

    rows: range
    column: int


def check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} is past the limit of {MAX_CELLS:,} cells")


def read_workbook(path: Path, data: bytes, sheet: str | None) -> tuple[Rows, list[Merge], str]:
    """With the sheet's name. Its size is checked before any of its cells are loaded."""
    try:
        if data.startswith(OLE):
            return _by_calamine(path, data, sheet, None)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB")
            if "content.xml" in archive.namelist():
                return _by_calamine(path, data, sheet, _OdsOutline(path, archive).merges)
            return _xlsx(path, data, archive, sheet)
    except InputError:
        raise
    except Exception as error:  # Each library lets through whatever a damaged part provokes.
        raise InputError(f"{path} is not a readable workbook, or is locked: {error}") from None


def _chosen(path: Path, names: list[str], sheet: str | None, head: Callable[[str], Any]) -> str:
    if sheet is not None:
        if found := [name for name in names if folded(name) == folded(sheet)]:
            return found[0]
        raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, names)}")
    filled = [name for name in names if not names[1:] or any(map(any, head(name)))] or names
    if filled[1:]:
        warn(f"{path} has the sheets {listing(filled)}; the first is read. Choose with sheet.")
    return filled[0]


def _row(values: Iterable[Any]) -> list[Any]:
    """Numbers stay numbers, and all else is text. Empty cells at the end are left off."""
    row = [x if type(x) in (int, float) else "" if x is None else str(x) for x in values]
    while row and row[-1] == "":
        row.pop()
    return [int(x) if type(x) is float and x.is_integer() and abs(x) < 1e15 else x for x in row]


def _by_calamine(
    path: Path, data: bytes, sheet: str | None, merges: dict[str, list[Merge]] | None
) -> tuple[Rows, list[Merge], str]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    name = _chosen(
        path,
        book.sheet_names,
        sheet,
        lambda each: book.get_sheet_by_name(each).to_python(nrows=100),
    )
    found = book.get_sheet_by_name(name)
    own = [Merge(range(a[0], b[0] + 1), a[1]) for a, b in found.merged_cell_ranges or ()]
    rows = list(map(_row, found.to_python(skip_empty_area=False)))
    return rows, own if merges is None else merges.get(name, []), name


def _scan(
    archive: zipfile.ZipFile, part: str, start: Callable[[str, dict[str, str]], None]
) -> None:
    """Call `start` with the local name and the attributes of each element."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, keys: start(tag.rpartition(":")[2], keys)
    with archive.open(part) as file:
        parser.ParseFile(file)


class _OdsOutline:
    """One short element may stand for a million rows, so the cells are counted first."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.merges: dict[str, list[Merge]] = {}
        self._path, self._own = path, list[Merge]()
        self._rows, self._column, self._width, self._before, self._size = range(0), 0, 0, 0, 0
        _scan(archive, "content.xml", self._start)

    def _start(self, tag: str, keys: dict[str, str]) -> None:
        if tag == "table":
            self._own = self.merges.setdefault(keys.get("table:name", ""), [])
            self._rows, self._width, self._before = range(0), 0, self._before + self._size
        elif tag == "table-row":
            count = int(keys.get("table:number-rows-repeated", 1))
            self._rows, self._column = range(self._rows.stop, self._rows.stop + count), 0
        elif tag in ("table-cell", "covered-table-cell"):
            if (height := int(keys.get("table:number-rows-spanned", 1))) > 1:
                self._own.append(Merge(range(self._rows[0], self._rows[0] + height), self._column))
            self._column += int(keys.get("table:number-columns-repeated", 1))
            if "office:value-type" in keys:
                self._width = max(self._width, self._column)
                self._size = self._width * self._rows.stop
                check_size(self._path, self._before + self._size)


def _xlsx(
    path: Path, data: bytes, archive: zipfile.ZipFile, sheet: str | None
) -> tuple[Rows, list[Merge], str]:
    import openpyxl

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        values, formulas = load(True), load(False)
        names = [each.title for each in values.worksheets]
        name = _chosen(path, names, sheet, lambda each: itertools.islice(values[each].values, 100))
        height, width, merges = _xlsx_outline(path, archive, name)
        both = (
            book[name].iter_rows(1, height, 1, width, values_only=True)
            for book in (values, formulas)
        )
        # A formula that was never calculated stays text, and is not taken for an empty cell.
        rows = [
            _row(typed if value is None else value for value, typed in zip(*row, strict=True))
            for row in zip(*both, strict=True)
        ]
    return rows, merges, name


def _xlsx_outline(path: Path, archive: zipfile.ZipFile, name: str) -> tuple[int, int, list[Merge]]:
    """The last row and column that hold anything, whatever the file says of its own size."""
    from openpyxl.utils import column_index_from_string, range_boundaries

    elements: list[dict[str, str]] = []
    for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"):
        _scan(archive, part, lambda _, keys: elements.append(keys))
    keys = next(each for each in elements if each.get("name") == name and "sheetId" in each)
    link = next(value for key, value in keys.items() if key.endswith(":id"))
    target = next(each["Target"] for each in elements if each.get("Id") == link)
    row, column, height, width, merges = 0, 0, 1, 1, []

    def start(tag: str, keys: dict[str, str]) -> None:
        nonlocal row, column, height, width
        if tag == "row":
            row, column = int(keys.get("r", row + 1)), 0
        elif tag == "c":
            letters = re.match(r"[A-Z]+", keys.get("r", ""))
            column = column_index_from_string(letters[0]) if letters else column + 1
        elif tag in ("v", "f", "is"):
            height, width = max(height, row), max(width, column)
            check_size(path, height * width)
        elif tag == "mergeCell":
            left, top, _, bottom = range_boundaries(keys["ref"])
            merges.append(Merge(range(top - 1, bottom), left - 1))

    _scan(archive, posixpath.normpath(posixpath.join("/xl", target))[1:], start)
    return height, width, merges
