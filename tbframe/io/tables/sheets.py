"""The rows of cells in a CSV, TSV or xlsx file, and which of them is the header."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from tbframe.errors import InputError, listing, suggest, warn
from tbframe.io.tables.cells import folded, is_number, tidy
from tbframe.model.file import decode, read_bytes

MAX_BYTES = 200_000_000
MAX_CELLS = 50_000_000
YEAR = re.compile(r"(?:X|YR)?(1[89]\d\d|2[01]\d\d)(?: \[YR\d{4}\])?")
Rows = list[list[Any]]


def read_rows(
    path: Path, sheet: str | None, encoding: str | None, separator: str | None
) -> tuple[Rows, str]:
    """The rows, each a line of the file, and their separator. A workbook's numbers stay numbers."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data, sheet), ""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls or a locked workbook; save it as .xlsx or .csv")
    text = _text(path, data, encoding).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text table or an .xlsx workbook")
    if stated := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or stated[1], text[stated.end() - 1 :]
    separator = "\t" if separator in ("tab", r"\t") else separator or _separator(text)
    if len(separator) != 1:
        raise InputError(f"the separator must be one character, not {separator!r}")
    reader = _reader(text, separator)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    last = rows[-1][-1] if rows and rows[-1] else ""
    if text.count('"') % 2 and last.count("\n") > 1:
        raise InputError(f"{path}: a quote opened in row {len(rows)} is never closed")
    return rows, separator


def _text(path: Path, data: bytes, encoding: str | None) -> str:
    try:
        return decode(data, encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; one such is 'cp1252'") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    problem = f"{path}: line {line} is not {encoding or 'UTF-8'} text"
    if encoding is None and b"\0" not in data:
        warn(f"{problem}, so is read as Windows-1252. Give encoding if names look wrong.")
        mixed = data.decode("utf-8", "surrogateescape")
        legacy = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(256)}
        return decode(mixed.translate(legacy).encode())
    raise InputError(f"{problem}; give the file's encoding")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")


def _separator(text: str) -> str:
    """That which splits most lines into one number of cells. A comma may be a decimal mark."""

    def agreeing(separator: str) -> int:
        try:
            rows = list(itertools.islice(_reader(text[:500_000], separator), 200))
        except csv.Error:
            return -1
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    return max("\t;|,", key=agreeing)


def _workbook(path: Path, data: bytes, sheet: str | None) -> Rows:
    import openpyxl

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB")
            values, formulas = load(True), load(False)
            name = _sheet(path, values, sheet)
            for book in (values, formulas):
                book[name].reset_dimensions()
            # A formula that was never calculated stays text, and is not taken for an empty cell.
            return [
                [
                    _cell(typed if value is None else value)
                    for value, typed in zip(*row, strict=True)
                ]
                for row in zip(values[name].values, formulas[name].values, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part provokes.
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None


def _sheet(path: Path, book: Any, sheet: str | None) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if found := [name for name in names if folded(name) == folded(sheet)]:
            return found[0]
        raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, names)}")
    filled = [n for n in names if any(map(any, itertools.islice(book[n].values, 100)))] or names
    if filled[1:]:
        warn(f"{path} has the sheets {listing(filled)}; the first is read. Choose with sheet.")
    return filled[0]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def header_row(rows: Rows) -> int:
    """The fullest of the first rows that hold only names, or names and a run of years."""
    head = [[c for cell in row if (c := tidy(str(cell)))] for row in rows[:60]]
    fullest = max(map(len, head))

    def names_only(row: list[str]) -> bool:
        numbers = [cell for cell in row if is_number(cell)]
        years = all(map(YEAR.fullmatch, numbers)) and len(set(numbers)) == len(numbers) != 1
        return years and len(row) >= max(fullest / 2, min(2, fullest))

    named = [index for index, row in enumerate(head) if names_only(row)]
    if not named:
        return next(index for index, row in enumerate(head) if len(row) == fullest)
    widest = [index for index in named if len(head[index]) == max(len(head[i]) for i in named)]
    # Of equals, a title is the one with a gap under it.
    followed = [index for index in widest[:3] if head[index + 1 : index + 2] != [[]]]
    return (followed or widest)[0]
