"""Which rows of a sheet are its header, and what each column is called."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

from tbframe.errors import InputError
from tbframe.io.tables.cells import MISSING, final, is_number, tidy
from tbframe.io.tables.workbooks import Rows

Heading = tuple[str, ...]
"""A column's name in each row of the header that has one for it, from the top."""
_YEAR = re.compile(r"(?:X|YR)?(1[89]\d\d|2[01]\d\d)(?: \[YR\d{4}\])?")


def year_in(name: str) -> int | None:
    """Of a heading such as 2021, 2021* or 2021 [YR2021]."""
    return int(found[1]) if (found := _YEAR.fullmatch(final(name))) else None


def _texts(rows: Rows) -> list[list[str]]:
    width = max(map(len, rows))
    return [[tidy(str(cell)) for cell in row] + [""] * (width - len(row)) for row in rows]


def _figures(row: list[str]) -> list[str]:
    """The cells that are data, as 354 [311-399] and <5 are, or that are years."""
    return [cell for cell in row if is_number(final(re.sub(r" ?[\[(].*\d.*", "", cell)) or "x")]


def header_rows(rows: Rows) -> range:
    """The first row is not empty."""
    head = _texts(rows[:60])
    filled = [[cell for cell in row if cell] for row in head]
    fullest = max(map(len, filled))
    for top, (upper, lower) in enumerate(itertools.pairwise(head)):
        if not all(map(year_in, _figures(upper))):
            if 2 * len(filled[top]) > fullest:
                break
        elif any(map(_figures, head[top + 2 : top + 8])):
            if _spans(lower, head[top + 2], below_another=True):
                over = [next(filter(None, lower[at::-1]), "") for at in range(len(lower))]
                if _spans(upper, over) and _nests(upper, lower, head[top + 2]):
                    return range(top, top + 3)
            if _spans(upper, lower):
                return range(top, top + 2)
        if len(filled[top]) == fullest > 2:  # A whole header, so what follows is data.
            break

    def names_only(row: list[str]) -> bool:
        numbers = _figures(row)
        years = all(map(year_in, numbers)) and len(set(numbers)) == len(numbers) != 1
        dated = sum(bool(re.match(r"\d+[-/]\d+[-/]\d+", cell)) for cell in row) == 1
        return years and not dated and len(row) >= max(fullest / 2, min(2, fullest))

    # The fullest of the first rows that hold only names, or names and a run of years.
    named = [index for index, row in enumerate(filled) if names_only(row)]
    # A row of years that has counts above it is a row of counts that look like years.
    counted = next(
        (
            i
            for i, row in enumerate(filled)
            if len(_figures(row)) > 1 and not all(map(year_in, _figures(row)))
        ),
        len(head),
    )
    named = [i for i in named if i < counted or not _figures(filled[i])] or named
    # A header of years may leave its corner empty.
    widths = {i: len(filled[i]) + bool(_figures(filled[i]) and not head[i][0]) for i in named}
    widest = [i for i in named if widths[i] == max(widths.values())]
    # Of equals, a title is the one with a gap under it.
    followed = [index for index in widest[:3] if filled[index + 1 : index + 2] != [[]]]
    top = (followed or widest or [list(map(len, filled)).index(fullest)])[0]
    return range(top, top + 1)


def _nests(upper: list[str], middle: list[str], lower: list[str]) -> bool:
    """Whether each name at the top begins where one in the middle row does, or has none there."""
    edges = [*(at for at, name in enumerate(upper) if name), len(upper)]
    spans = itertools.pairwise(edges)
    firsts = {name for name, over in zip(lower, middle, strict=True) if over}
    return all(
        middle[at] or not lower[at] or (lower[at] in firsts and not any(middle[at:end]))
        for at, end in spans
    )


def _spans(upper: list[str], lower: list[str], below_another: bool = False) -> bool:
    """Whether a name in one row stands over several in the next."""
    names, numbers = [cell for cell in lower if cell], _figures(lower)
    repeats = len(set(names)) < len(names)
    above_a_gap = any(a and not b for a, b in zip(upper, lower, strict=True))
    counted = numbers[:3] == ["1", "2", "3"] or numbers[:4] == ["1", "2", "1", "2"]
    if any(name.casefold() in MISSING for name in names) or not (
        all(map(year_in, numbers)) or (counted and repeats and not lower[0])
    ):
        return False
    wide = any(
        upper[at] and upper[at + 1] in ("", upper[at]) and lower[at] and lower[at + 1]
        for at in range(0 if sum(map(bool, upper)) > 1 else 1, len(upper) - 1)
    )
    return wide and (repeats or (above_a_gap and not below_another))


def headings(file: Path, rows: Rows, header: range) -> list[Heading]:
    grid = _texts(rows[header.start : header.stop])
    given = [name for name in grid[0] if name]
    if all(map(is_number, given)) and not ((given[1:] or grid[1:]) and all(map(year_in, given))):
        raise InputError(
            f"{file} has no header; put the column names above line {header.start + 1}"
        )
    columns = [list(parts) for parts in zip(*grid, strict=True)]
    for left, parts in itertools.pairwise(columns):
        for level in range(len(grid) - 1):
            under_both = any(left[level + 1 :]) and any(parts[level + 1 :])
            if not parts[level] and under_both and left[:level] == parts[:level]:
                parts[level] = left[level]
    for parts in columns if grid[1:] else ():
        if not parts[0] and parts[-1] and grid[-1].count(parts[-1]) > 1:
            raise InputError(
                f"{file}: line {header.start + 1} does not show which heading is over the first "
                f"{parts[-1]!r}. Put each heading over the first of its columns."
            )
    return [tuple(dict.fromkeys(filter(None, parts))) for parts in columns]
