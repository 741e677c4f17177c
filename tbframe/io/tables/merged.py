"""Cells that a workbook merges over several rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from tbframe.io.tables.cells import final, is_number, limits
from tbframe.io.tables.header import year_in
from tbframe.io.tables.periods import heading_unit, heading_words
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.workbooks import Merge, Rows

_NUMBERING = frozenset(["no", "nr", "number", "nomor", "id", "code", "kode", "ke", "epi", "iso"])
_BANDS = frozenset(["group", "band", "years", "kelompok", "golongan", "tahun", "grupo", "de", "d"])
_BANDS |= {"faixa", "tranche"}
_AGES = frozenset(["age", "umur", "usia", "edad", "idade", "ages", "agegroup", "etaria"])


def fill_merged(rows: Rows, merges: Sequence[Merge], reading: Reading) -> None:
    """A label that is merged over rows belongs to each. A count would count several times."""
    tall = [
        merge
        for merge in merges
        if len(merge.rows) > 1 and reading.header.stop - 1 <= merge.rows[0] < len(rows)
        if merge.column < len(rows[merge.rows[0]])
    ]
    labels = [merge for merge in tall if _is_label(rows, merge, reading.header)]
    for merge in sorted(set(tall) - set(labels), key=lambda each: (each.rows[0], each.column)):
        first = merge.rows[0]
        reading.warn(
            f"the number {rows[first][merge.column]} on line {first + 1} is merged over "
            f"{len(merge.rows)} rows, and is given to the first alone. If it is a label, use fill."
        )
    for merge in labels:
        for row in rows[merge.rows[1] : merge.rows.stop]:
            row += [""] * (merge.column + 1 - len(row))
            row[merge.column] = rows[merge.rows[0]][merge.column]
    if labels:
        reading.notes.append(f"{len(labels)} labels are merged over rows, and fill each of them.")


def _is_figure(cell: Any) -> bool:
    return is_number(final(re.sub(r" ?[\[(].*\d.*", "", str(cell))) or "x")


def _is_label(rows: Rows, merge: Merge, header: range) -> bool:
    """A number is one only under a heading that says so, such as year, week no or code."""
    at, cell = slice(merge.column, merge.column + 1), rows[merge.rows[0]][merge.column]
    heading = " ".join(str(x) for row in rows[header.start - 1 : header.stop - 1] for x in row[at])
    words = heading_words(heading)
    if not _is_figure(cell):  # <5 is a band of ages, or a count that is too small to show.
        column = {str(x) for row in rows[header.stop - 1 :][:200] for x in row[at]}
        of_ages = not _AGES.isdisjoint(words) and set(words) <= _AGES | _BANDS
        of_ages = of_ages or any(text[-1:] == "+" for text in column)
        return not limits(str(cell), True) or (of_ages and not re.search(r"\d", heading))
    if re.search(r"\d", heading) or not words:
        return False
    if heading_unit(heading) == "year" and year_in(str(cell)):
        return not {"per", "cases", "kasus", "total", "jumlah"} & set(words)
    numbered = words[0] in ("code", "kode", "id") or words[-1] in ("code", "id")
    listed = all(word in _NUMBERING | _AGES or heading_unit(word) for word in words)
    return numbered or (listed and words != ["number"])
