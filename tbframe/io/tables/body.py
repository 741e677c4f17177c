"""The rows under a header that hold data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

from tbframe.errors import InputError, listing
from tbframe.io.tables.cells import MISSING, final, folded, is_number, is_total, limits, tidy
from tbframe.io.tables.header import year_in
from tbframe.io.tables.periods import fields_of, heading_unit
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.workbooks import Rows, check_size


def body_of(
    rows: Rows, names: Sequence[str], reading: Reading, keep_totals: bool
) -> dict[int, list[Any]]:
    """By line, each as wide as the header."""
    width, header, body = len(names), reading.header, dict[int, list[Any]]()
    check_size(reading.file, width * len(rows))
    heads = rows[header.start - 1 : header.stop - 1]
    for line, row in enumerate(rows, 1):
        if line in header:
            continue
        if not any(str(cell).strip() for cell in row):
            reading.drop(line, "empty", [])
        elif line < header.start:
            reading.drop(line, "above the header", row)
            filled = [text for cell in row if (text := tidy(str(cell)))]
            figures = sum(is_number(text) and not year_in(text) for text in filled)
            if figures > 1 or (filled[2:] and header[1:] and line == header.start - 1):
                reading.warn(f"line {line} is taken as a title. If it is not, give header.")
        elif any(str(cell).strip() for cell in row[width:]):
            raise InputError(
                f"{reading.file}: line {line} has {len(row)} cells, and the header on line "
                f"{header.start} has {width}. Quote any cell that holds the separator, or give "
                "header or separator."
            )
        elif row in heads:
            reading.drop(line, "the header again", row)
            above = body.get(line - 1) or body.get(line - 2) or []
            if above[1:] and not any(str(cell).strip() for cell in above[1:]):
                reading.warn(
                    f"the header recurs on line {line}, under {above[0]!r}. If that is another "
                    "table, part them."
                )
        else:
            body[line] = row if len(row) == width else (row + [""] * width)[:width]
    _refuse_another_table(body, heads, reading)
    corner = folded(next(iter(heads[0]), ""))
    for line in [n for n, row in body.items() if corner and folded(row[0]) == corner][:1]:
        reading.warn(
            f"line {line} begins as the header does. If it heads another table, part them."
        )
    _drop_notes(body, reading)
    _drop_legends(body, reading)
    if not keep_totals:
        _drop_totals_among_times(body, names, reading)
    if not body:
        raise InputError(
            f"{reading.file} has the columns {listing(filter(None, names))}, but no rows"
        )
    return body


def _refuse_another_table(body: dict[int, list[Any]], heads: Rows, reading: Reading) -> None:
    """A row with a run of years under the header's years, where few other cells are like them."""
    places = sorted({at for head in heads for at, x in enumerate(head) if year_in(tidy(str(x)))})
    if len(places) < 2 or 0 in places:
        return
    own = [year for head in heads for cell in head if (year := year_in(tidy(str(cell))))]
    found = {}
    for line, row in body.items():
        cells = (tidy(str(row[at])) for at in places)
        found[line] = [year_in(text[:4] * (text[4:5] in "* (")) for text in cells if text]
    alike = [line for line, years in found.items() if any(years)]
    for line in (line for line in alike if line > next(iter(body))):
        years = [year for year in found[line] if year]
        in_order = years in (sorted(years), sorted(years)[::-1]) and max(years) - min(years) <= 40
        corner = folded(body[line][0]) == folded(heads[0][0]) != ""
        unlike = len(set(years)) > 1 and (2 * len(alike) < len(body) or line - 1 not in body)
        if len(years) == len(found[line]) and in_order and (corner or unlike):
            message = (
                f"line {line} begins another table. Put the two side by side, or in two files."
            )
            if corner or years == own:
                raise InputError(f"{reading.file}: {message}")
            reading.warn(f"if its figures are years, {message}")


def _drop_notes(body: dict[int, list[Any]], reading: Reading) -> None:
    """Closing lines of words alone. Under a column of names, such a line may be one more name."""
    firsts = [tidy(str(row[0])) for row in itertools.islice(body.values(), 3) if any(row[1:])]
    names = not any(re.search(r"\d", first) for first in firsts)
    for line, row in reversed(list(body.items())):
        text, others = str(row[0]), [cell for cell in row[1:] if str(cell).strip()]
        if re.match(r"(sources?|sumber|notes?|catatan|fuente|fonte|keterangan)\b", text, re.I):
            note = not any(map(is_number, others)) and (not others or len(text.split()) == 1)
        else:
            remark = len(text.split()) > 4 or re.search("provis|prelim|sementara", text, re.I)
            apart = line - 1 not in body or not names or remark
            words = re.search(r"[^\W\d]{3}.*[ :]" if apart else ":", text)
            note = not others and bool(words or text.startswith(("#", "*", "```")))
        if not (row[1:] and note):
            return
        reading.drop(line, "a note", body.pop(line))


def _is_figure(text: str) -> bool:
    """A number, with or without a mark that it is provisional."""
    return is_number(final(text))


def _drop_legends(body: dict[int, list[Any]], reading: Reading) -> None:
    """Rows of units or of column numbers, directly under the header."""
    for line in list(body)[:2]:
        row, below = body[line], [body[each] for each in list(body)[1:20]]
        cells = {at: text for at, cell in enumerate(row) if (text := tidy(str(cell)))}
        columns = [
            [x for other in below if (x := tidy(str(other[at]))) not in MISSING] for at in cells
        ]
        if _numbers_the_columns(list(cells.values()), columns, line, reading):
            reason = "column numbers"
        elif all(
            re.fullmatch(r"[(\[].*[^\W\d].*[)\]]|\(?%\)?", text) and any(map(_is_figure, each))
            for text, each in zip(cells.values(), columns, strict=True)
        ):
            reason = "units"
        else:
            return
        for again in [each for each in body if body[each] == row]:
            reading.drop(again, reason, body.pop(again))


def _numbers_the_columns(
    cells: list[str], columns: list[list[str]], line: int, reading: Reading
) -> bool:
    """1, 2, 3 may be data. It is not if it is in brackets, or unlike the columns under it."""
    found = [re.fullmatch(r"[(\[-]?(\d\d?)[)\]]?(?: ?=.*)?", cell) for cell in cells]
    counts = [int(match[1]) for match in found if match]
    if len(counts) < len(cells) or counts[:2] != [1, 2] or counts != sorted({*counts}):
        return False
    following = next(iter(columns[0]), "2")
    if cells[0][0] not in "([" and re.match(r"2(?![\d.,])", following):  # The column counts on.
        if any(
            each and not any(_is_figure(x) or limits(x, True) for x in each) for each in columns
        ):
            reading.warn(
                f"line {line} may be data or column numbers. It is taken as data, and is kept."
            )
        return False
    if cells[0][0] in "([" or any(each and all(map(year_in, each)) for each in columns):
        return True
    if re.fullmatch(r"0?1\.?", following):
        unlike = any(each and not any(map(_is_figure, each)) for each in columns)
    else:
        unlike = not any(map(_is_figure, columns[0]))
    if not unlike or counts[-1] > len(counts):
        taken = "column numbers, and is dropped" if unlike else "data, and is kept"
        reading.warn(f"line {line} may be data or column numbers. It is taken as {taken}.")
    return unlike


def _drop_totals_among_times(
    body: dict[int, list[Any]], names: Sequence[str], reading: Reading
) -> None:
    """A row with a word such as Total where the other rows have a time or a number."""
    lines = set[int]()
    for at, name in enumerate(names[:8]):
        distinct = {row[at] for row in body.values()}
        if words := {cell for cell in distinct if is_total(cell, exactly=False)}:
            others = [text for cell in distinct - words if (text := tidy(str(cell)))][:200]
            timed = (
                is_number(x)
                or (x[0].isdigit() and x[:4].isdigit())
                or fields_of(x, heading_unit(name))
                or re.match(r"\d\d?/\d", x)
                for x in others
            )
            if others and all(timed):
                lines |= {line for line, row in body.items() if row[at] in words}
    for line in sorted(lines):
        reading.drop(line, "a total", body.pop(line))
    if lines:
        reading.warn(f"the total on line {listing(sorted(lines), 5)} is left out.")
