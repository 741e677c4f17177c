"""The rows of cells in a file of text or in a workbook."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tbframe.errors import InputError, warn
from tbframe.io.tables.workbooks import MAX_BYTES, OLE, ZIP, Merge, Rows, check_size, read_workbook
from tbframe.model.file import decode, read_bytes


class Sheet(NamedTuple):
    """Each row is a line of the file. A workbook's numbers stay numbers, and it has a `name`."""

    rows: Rows
    separator: str = ""
    merges: Sequence[Merge] = ()
    name: str = ""


def read_sheet(path: Path, sheet: str | None, encoding: str | None, separator: str | None) -> Sheet:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((ZIP, OLE)):
        rows, merges, name = read_workbook(path, data, sheet)
        return Sheet(rows, "", merges, name)
    text = _text(path, data, encoding).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text table or a workbook")
    if stated := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or stated[1], text[stated.end() - 1 :]
    separator = "\t" if separator in ("tab", r"\t") else separator or _separator(text)
    if len(separator) != 1:
        raise InputError(f"the separator must be one character, not {separator!r}")
    check_size(path, text.count(separator) + text.count("\n"))
    reader = _reader(text, separator)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    last = rows[-1][-1] if rows and rows[-1] else ""
    if text.count('"') % 2 and last.count("\n") > 1:
        raise InputError(f"{path}: a quote opened in row {len(rows)} is never closed")
    return Sheet(rows, separator)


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
