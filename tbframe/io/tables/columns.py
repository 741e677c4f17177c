"""A column's cells as numbers, dates or text, with a decimal mark of its own."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, listing
from tbframe.io.tables import cells
from tbframe.io.tables.cells import tidy
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.times import are_dates

_CODES = re.compile(r"iso|code|country|kode", re.I)
_FIGURE = r"[<>]? ?-?\d[\d.,' ’]*?"
_INTERVAL = re.compile(rf"({_FIGURE}) ?[\[(] ?({_FIGURE}) ?(?:[-–—;]|, | to ) ?({_FIGURE}) ?[\])]")
_BOUND = re.compile(r"([<>≤≥]=?) ?(.+)")


class Column:
    """Each distinct cell is read once. `bounds` has the two ends of cells such as 354 [311-399]."""

    def __init__(self, reading: Reading, name: str, raw: Any, lines: Sequence[int]) -> None:
        self.reading, self.name, self.lines = reading, name, lines
        self.codes, distinct = pd.factorize(raw)
        self.cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.decimal: str | None = None
        self.declared: str | None = None
        self.doubt = ""
        """Why its decimal mark is not sure."""
        self.bounds: list[Column] = []
        if any(isinstance(cell, str) and not cell[-1:].isdecimal() for cell in self.cells):
            self._split_intervals()
            self._unmark()

    def _split_intervals(self) -> None:
        found = [isinstance(cell, str) and _INTERVAL.fullmatch(cell) for cell in self.cells]
        found = [match if match and _is_inside(*match.groups()) else None for match in found]
        if any(found):
            for group, suffix in ((2, "_lo"), (3, "_hi")):
                ends = np.array([match[group] if match else "" for match in found], object)
                self.bounds.append(
                    Column(self.reading, self.name + suffix, ends[self.codes], self.lines)
                )
            self.cells = [m[1] if m else cell for m, cell in zip(found, self.cells, strict=True)]

    def _unmark(self) -> None:
        for index, cell in enumerate(self.cells):
            if (
                isinstance(cell, str)
                and (bare := cells.final(cell)) != cell
                and cells.is_number(bare)
            ):
                self.cells[index] = bare
                self.reading.notes.append(f"{cell!r} in {self.name!r} is read as {bare}.")

    @cached_property
    def marks(self) -> list[str]:
        return cells.decimal_marks(self.cells)

    @cached_property
    def _unclear(self) -> dict[int, tuple[float, float]]:
        """The cells such as 1.234, with their values for a decimal point and for a comma."""
        marked = (
            (i, c)
            for i, c in enumerate(self.cells)
            if isinstance(c, str) and c[-4:-3] in (".", ",")
        )
        both: Any = {i: (cells.number(cell, "."), cells.number(cell, ",")) for i, cell in marked}
        return {i: pair for i, pair in both.items() if None not in pair and pair[0] != pair[1]}

    def looks_grouped(self, mark: str) -> bool:
        """Whether it has whole numbers beside those with three digits after this mark."""
        whole = any(re.fullmatch(r"[1-9]\d\d?\d?", str(cell)) for cell in self.cells)
        return whole and any(mark in self.cells[index] for index in self._unclear)

    def doubt_thousands(self) -> None:
        """A spreadsheet that takes 10.412 for a decimal stores it so, and shows 11.300 as 11.3."""
        pairs = [(c, x) for c in self.cells if (x := cells.number(c, self.decimal or "."))]
        stored = self.decimal == "," and not self.doubt
        parts = [x for cell, x in pairs if x % 1 and not (stored and isinstance(cell, str))]
        if (self.doubt and self._unclear) or not (full := like_thousands(parts)):
            return
        whole = [x for _, x in pairs if not x % 1 and x > max(10 * max(parts), 99)]
        if stored or (whole and self.declared is None):
            self.reading.warn(
                f"column {self.name!r}: {full[0]:g} is read as a decimal, and may once have been "
                f"{full[0] * 1000:.0f}. If so, mend the file. If not, give decimal='.'."
            )

    def values(self, dayfirst: bool | None) -> Any:
        """Text among numbers or dates stays as it is, for whoever uses the column to refuse."""
        absent = [isinstance(c, str) and c.casefold() in cells.MISSING for c in self.cells]
        present, decimal = len(absent) - sum(absent), self.decimal or "."
        found: list[Any] = [cells.number(cell, decimal) for cell in self.cells]
        if any(x is not None for x in found) and found.count(None) > sum(absent):
            found = [
                _bound(c, decimal) if x is None else x
                for x, c in zip(found, self.cells, strict=True)
            ]
        kind: Any = object if any(isinstance(x, str) for x in found) else float
        if 2 * (len(found) - found.count(None)) < present:
            texts = [str(cell) * (not gone) for cell, gone in zip(self.cells, absent, strict=True)]
            found, kind = [None] * len(texts), "M8[s]"
            if are_dates(texts, self.name):
                found = cells.dates(texts, dayfirst, f"{self.reading.file}, column {self.name!r}")
        read = len(found) - found.count(None)
        if 2 * read < present or (not present and "NA" in self.cells and _CODES.search(self.name)):
            found = [f"{c:.15g}" if isinstance(c, float) else str(c) or None for c in self.cells]
            kind = object
        elif read < present or kind is object:
            parts = zip(found, self.cells, absent, strict=True)
            found, kind = (
                [np.nan if gone else c if x is None else x for x, c, gone in parts],
                object,
            )
        return np.array(found, kind)[self.codes]

    def check_ambiguity(self, rows: Any) -> None:
        """In the rows that are kept."""
        if not (self.doubt and self._unclear):
            return
        for code in (code for code in np.unique(self.codes[rows]) if code in self._unclear):
            point, comma = self._unclear[code]
            problem = (
                f"column {self.name!r}, line {self.lines[int(np.argmax(self.codes == code))]}: "
                f"{self.cells[code]!r} could be {point:g} or {comma:g}. Settle it with "
                "decimal='.' or decimal=',' (--decimal)."
            )
            if self.decimal is None:
                raise InputError(f"{self.reading.file}, {problem}")
            taken = point if self.decimal == "." else comma
            return self.reading.warn(f"{problem} It is read as {taken:g}, {self.doubt}.")


def like_thousands(parts: Sequence[float]) -> list[float]:
    """Those with three decimals, if all could be whole numbers with a mark between thousands."""
    if not all(1 < x < 1000 and abs(x * 1000 - round(x * 1000)) < 1e-7 for x in parts):
        return []
    full = [x for x in parts if round(x * 1000) % 10]
    return full if 2 * len(full) >= len(parts) else []


def _is_inside(value: str, low: str, high: str) -> bool:
    """Whether a figure lies between two others, as it does not in a mean with its deviation."""
    for mark in ".,":
        ends: Any = [cells.number(text.strip("<> "), mark) for text in (low, value, high)]
        if None not in ends and ends == sorted(ends):
            return True
    return False


def _bound(cell: str, decimal: str) -> str | None:
    """A censored figure such as <1.000, with no separator of thousands and a decimal point."""
    if (found := _BOUND.fullmatch(cell)) and (value := cells.number(found[2], decimal)) is not None:
        return found[1] + re.sub(r"(\.\d{3})$", r"\g<1>0", f"{value:.15g}")
    return None


def decide_marks(families: list[list[Column]], given: dict[str, str], reading: Reading) -> None:
    """A family holds one quantity, and so has one mark. If it shows none, the others are asked."""
    columns = [column for family in families for column in family]
    shown = {mark for column in columns for mark in column.marks}
    for family in families:
        own = Counter(mark for column in family for mark in column.marks)
        declared = next((given[column.name] for column in family if column.name in given), None)
        mark, why, doubt = declared, "as given", False
        if not declared and own:
            mark, why, doubt = own.most_common(1)[0][0], "as most of its numbers show", len(own) > 1
        elif not declared and len(shown) == 1:
            (mark,), why = shown, "as other columns show"
            # Decimals of exactly three places, throughout a column, are more likely thousands.
            doubt = any(mark in column.cells[at] for column in family for at in column._unclear)
            if any(column.looks_grouped(str(mark)) for column in family):
                mark = None
        if mark is None:
            mark, why, doubt = (
                "." if reading.separator == "," else None,
                "as commas part the cells",
                True,
            )
        for column in family:
            column.decimal, column.declared, column.doubt = mark, declared, why * doubt
            if mark and (column.marks or column._unclear):
                reading.marks[column.name] = f"{mark!r}, {why}"


def decide_dashes(families: list[list[Column]], dashes: str | None, reading: Reading) -> None:
    """Many yearbooks print a dash for nil. It is no nil among counts that have a 0 too."""
    if dashes not in (None, "missing", "zero"):
        raise InputError(f"dashes is 'missing' or 'zero', not {dashes!r:.60}")
    doubted = []
    for family in families if dashes != "missing" else ():
        every = [cell for column in family for cell in column.cells]
        if cells.DASHES.isdisjoint(every):
            continue
        given = [c for c in every if not (isinstance(c, str) and c.casefold() in cells.MISSING)]
        found = [cells.number(cell, family[0].decimal or ".") for cell in given]
        numbers = [x for x in found if x is not None]
        if 2 * len(numbers) < len(found):
            continue
        for column in family if dashes == "zero" else ():
            column.cells = [0.0 if cell in cells.DASHES else cell for cell in column.cells]
        if not dashes and numbers and all(x > 0 and not x % 1 for x in numbers):
            doubted.append(next(c.name for c in family if not cells.DASHES.isdisjoint(c.cells)))
    if doubted:
        reading.warn(
            f"a dash in {listing(doubted, 5)} is read as a missing value, and may mean zero. Say "
            "which with dashes='missing' or dashes='zero' in read_table (--dashes)."
        )
