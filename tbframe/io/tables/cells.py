"""Numbers and dates as people write them."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from tbframe.errors import InputError, warn
from tbframe.io.tables.periods import PROVISIONAL, fields_of, span_of

DASHES = frozenset("-–—")
MISSING = DASHES | {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", ".", "..", "...", "…"}
_ASCII = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}|"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|{_LAKHS * (mark == '.')}\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TOTAL = re.compile(
    r"(?:grand |sub[ -]?)?(?:totale?s?|totaux|jumlah|jml|sum|ensemble|l ?\+ ?p)\b"
    r"(?:[ /]+(?:total|g[eé]n[eé]ral|geral|keseluruhan|semua))?[ .:*]*(.*)",
    re.I,
)
_LIMITS = re.compile(r"([<>]=?|[≤≥])? ?(\d[\d., ]*?)(?: ?(?:[-–—]|to) ?(\d[\d., ]*)| ?\+)?")
_CLOCK = r"(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d| ?[AaPp][Mm])?)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)" + _CLOCK)


def tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def folded(value: Any) -> str:
    return tidy(str(value)).casefold()


def number(cell: Any, decimal: str) -> float | None:
    """A cell's value if it is a number with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    if not _NUMBERS[decimal].fullmatch(cell := cell if cell.isascii() else cell.translate(_ASCII)):
        return None
    if not cell.isdigit():
        cell = re.sub(f"[^-+\\deE{decimal}]", "", cell).replace(",", ".")
    return value if math.isfinite(value := float(cell)) else None


def final(text: str) -> str:
    """Without a mark that a figure is provisional. A letter is such a mark only after a year."""
    bare = PROVISIONAL.sub("", text)
    return bare if not text[-1:].isalpha() or re.fullmatch(r"(19|20)\d\d", bare) else text


def is_total(cell: Any, exactly: bool = True) -> bool:
    """Whether it is a word for a total or, if not `exactly`, begins with one."""
    found = isinstance(cell, str) and _TOTAL.match(cell.strip())
    return bool(found and not (exactly and found[1]))


def is_number(cell: Any) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def limits(text: str, whole: bool) -> tuple[float, float] | None:
    """The least and the most that <5, 1-4 or 65+ allows. A `whole` number under 5 is at most 4."""
    if not (found := _LIMITS.fullmatch(text)):
        return None
    parts = [part for part in found.groups()[1:] if part]
    ends = [[number(part, mark) for mark in ".,"] for part in parts]
    values = [x for both in ends for x in set(both) - {None} if x is not None]
    if len(values) != len(parts):  # It is no number, or could be either 1.234 or 1234.
        return None
    sign, value = (
        (found[1] or "+" * text.endswith("+")).replace("≤", "<=").replace("≥", ">="),
        values[0],
    )
    if values[1:] or not sign:
        return (value, values[1]) if values[1:] and not sign and value <= values[1] else None
    if sign[0] == "<":
        return -math.inf, math.ceil(value) - 1 if whole and sign == "<" else value
    return math.floor(value) + 1 if whole and sign == ">" else value, math.inf


def decimal_marks(cells: Iterable[Any]) -> list[str]:
    """The mark of each cell that can be read in only one way."""
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    both = ([mark for mark in ".," if number(cell, mark) is not None] for cell in marked)
    return [marks[0] for marks in both if len(marks) == 1]


def _date(cell: str, dayfirst: bool) -> datetime | None:
    try:
        if parts := _YEAR_FIRST.fullmatch(cell):
            year, month, day, *clock = parts.groups()
        elif parts := _YEAR_LAST.fullmatch(cell):
            day, month, year, *clock = parts.groups()
            day, month = (day, month) if dayfirst else (month, day)
            year = year if len(year) == 4 else datetime.strptime(year, "%y").year
        else:
            return _spelt(cell)
        if cell[-1] in "Mm":
            clock[0] = str(int(clock[0]) % 12 + 12 * (cell[-2] in "Pp"))
        return datetime(int(year), int(month), int(day or 1), *(int(x or 0) for x in clock))  # type: ignore[arg-type]
    except ValueError:
        return None


def _spelt(cell: str) -> datetime | None:
    """With the month's name, and perhaps a day."""
    if len(cell) > 40 or not re.search(r"\d\d", cell):
        return None
    fields = fields_of(cell, "month" if re.fullmatch(r"\d\d?[-/ ]\d{4}", cell) else None) or {}
    if not {"year", "month"} <= fields.keys() <= {"year", "month", "last month", "day"}:
        return None
    span = span_of(fields)
    return datetime(*span.first.timetuple()[:3]) if span.unit in ("month", "day") else None


def dates(cells: list[str], dayfirst: bool | None, place: str) -> list[datetime | None]:
    """Each cell as a date, in the one order of day and month that suits them all."""
    short = [cell.casefold() for cell in cells if re.fullmatch(r"[^\W\d]+[- ]\d\d", cell)]
    steps = ((a[:-2] == b[:-2], int(b[-2:]) - int(a[-2:])) for a, b in itertools.pairwise(short))
    if any(step and (same or 1 < abs(step) < 99) for same, step in steps) and _spelt(short[0]):
        warn(
            f"{place}: the number in {short[0]!r} is read as a year. If it is a day, add the year."
        )
    triples = [cell for cell in cells if re.fullmatch(r"\d\d([-/.])\d\d\1\d\d", cell)]
    if (
        dayfirst is None
        and len({cell[:2] for cell in triples}) < len({cell[-2:] for cell in triples}) > 2
    ):
        warn(
            f"{place}: the year in {triples[0]!r} is taken to come last. If it is first, "
            "write it in full."
        )
    _doubt_swapped(cells, place)
    dayless = [m[0] for m in map(_YEAR_FIRST.fullmatch, cells) if m and not m[3]]
    if dayless and any(re.match(r"\d+[-/.]\d+[-/.]\d", cell) for cell in cells):
        warn(f"{place}: {dayless[0]!r} has no day, and is read as the first of its month.")
    if dayfirst is not None or not any(map(_YEAR_LAST.fullmatch, cells)):
        return [_date(cell, bool(dayfirst)) for cell in cells]
    first, second = ([_date(cell, order) for cell in cells] for order in (True, False))
    if first == second or (second.count(None) > first.count(None) and not _alone(second, first)):
        return first
    if first.count(None) > second.count(None) and not _alone(first, second):
        return second
    cell = next(c for c, a, b in zip(cells, first, second, strict=True) if a != b)
    raise InputError(
        f"{place}: the dates, such as {cell!r}, could have the day or the month first. Say which "
        "with dayfirst=True or False (--dayfirst or --monthfirst)."
    )


def _doubt_swapped(cells: list[str], place: str) -> None:
    """A spreadsheet swaps the day and month of the dates that it can, and leaves the rest."""
    stored = [(m[2], m[3]) for m in map(_YEAR_FIRST.fullmatch, cells) if m and m[3]]
    texts = [m for m in map(_YEAR_LAST.fullmatch, cells) if m]
    swappable = any(a != b for a, b in stored) and all(int(day) <= 12 for _, day in stored)
    if swappable and texts and all(max(int(m[1]), int(m[2])) > 12 for m in texts):
        warn(
            f"{place}: some cells are dates with a day up to 12, and the rest are text such as "
            f"{texts[0][0]!r}. A spreadsheet may have swapped the day and month of the first kind. "
            "Export the file again, with every date as 2021-01-31."
        )


def _alone(some: list[Any], others: list[Any]) -> bool:
    return any(a is not None and b is None for a, b in zip(some, others, strict=True))
