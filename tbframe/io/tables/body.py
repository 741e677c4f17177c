"""The rows under a header that hold data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

from tbframe.errors import InputError, listing
from tbframe.io.tables.cells import MISSING, final, is_number, is_total, tidy
from tbframe.io.tables.header import year_in
from tbframe.io.tables.periods import fields_of, heading_unit
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.workbooks import Rows, check_size


def body_of(
    rows: Rows, names: Sequence[str], reading: Reading, keep_totals: bool
) -> dict[int, list[Any]]:
    """By line, each as wide as the header."""
    width, header, body = len(names), reading.header, {}
    check_size(reading.file, width * len(rows))
    heads = rows[header.start - 1 : header.stop - 1]
    years = [at for at, name in enumerate(names) if year_in(name)]
    for line, row in enumerate(rows, 1):
        if line in header:
            continue
        if not any(str(cell).strip() for cell in row):
            reading.drop(line, "empty", [])
        elif line < header.start:
            reading.drop(line, "above the header", row)
        elif any(str(cell).strip() for cell in row[width:]):
            raise InputError(
                f"{reading.file}: line {line} has {len(row)} cells, and the header on line "
                f"{header.start} has {width}. Quote any cell that holds the separator, or give "
                "header or separator."
            )
        elif row in heads:
            reading.drop(line, "the header again", row)
        elif (
            years[1:]
            and row[:1] == heads[0][:1]
            and _are_years(row[years[0] : years[-1] + 1])
            and 0 not in years
        ):
            raise InputError(
                f"{reading.file}: line {line} begins another table, with other years. Put the two "
                "side by side, or in two files."
            )
        else:
            body[line] = row if len(row) == width else (row + [""] * width)[:width]
    _drop_notes(body, reading)
    _drop_legends(body, reading)
    if not keep_totals:
        _drop_totals_among_times(body, names, reading)
    if not body:
        raise InputError(
            f"{reading.file} has the columns {listing(filter(None, names))}, but no rows"
        )
    return body


def _are_years(cells: list[Any]) -> bool:
    """Whether they are years that follow one another."""
    years = [year_in(str(cell)) or 0 for cell in cells]
    return all(abs(after - year) == 1 for year, after in itertools.pairwise(years)) and any(years)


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


def _drop_legends(body: dict[int, list[Any]], reading: Reading) -> None:
    """Rows of units or of column numbers, directly under the header."""
    for line in list(body)[:2]:
        row, below = body[line], [body[each] for each in list(body)[1:20]]
        cells = {at: text for at, cell in enumerate(row) if (text := tidy(str(cell)))}
        columns = [
            [x for other in below if (x := tidy(str(other[at]))) not in MISSING] for at in cells
        ]
        found = [re.fullmatch(r"([(\[-]?)(\d\d?)[)\]]?(?: ?=.*)?", x) for x in cells.values()]
        counts = [int(match[2]) for match in found if match]
        numbered = (
            len(counts) == len(cells) > 1 and counts[:2] == [1, 2] and counts == sorted({*counts})
        )
        # 1, 2, 3 may be data, unless it is in brackets, or is over years or names and has no row 2.
        named = (all(year_in(x) or re.search(r"[^\W\d]{2}", x) for x in c) for c in columns if c)
        unlike = any(named) and columns[0][:1] != ["2"]
        if numbered and (unlike or str(next(iter(cells.values())))[0] in "(["):
            reason = "column numbers"
        elif all(
            re.fullmatch(r"[(\[].*[^\W\d].*[)\]]|\(?%\)?", text)
            and any(is_number(final(x)) for x in each)
            for text, each in zip(cells.values(), columns, strict=True)
        ):
            reason = "units"
        else:
            return
        for again in [each for each in body if body[each] == row]:
            reading.drop(again, reason, body.pop(again))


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
