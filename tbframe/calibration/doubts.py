"""Signs in a table that a fit would compare its values with the wrong thing."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from tbframe.io.tables.columns import like_thousands
from tbframe.io.tables.periods import (
    heading_words,
    is_month,
    names_a_part_of_a_year,
    names_a_short_year,
)
from tbframe.io.tables.time_columns import is_part
from tbframe.typing import Array

_END = re.compile(
    r"(year|quarter|month)\W?end(?!em)|\bend(ing)?\b(?!\Wtb)"
    r"|\b(ended|(?<!laporan )(ber)?akhir|fin d[eu]|fim|cierre)\b"
    r"|(?<!\d)31(st)?\W*(de )?(d[eié][csz]|12\b)|\bdec\w*\W*31",
    re.I,
)
_RUNNING = re.compile(
    r"\b(a?[ck]um(ul[a-z]*)?|ytd|running)(?![a-z])|\bto date\b"
    r"|\bsd\W+(bul|bln|ming|tri|tw|tang|tgl|sem|tahun|periode|saat|akhir)"
    # But not a span, such as the ages 0 s.d. 14, or Januari s.d. Desember.
    r"|\b(s\Wd|sampai|hingga)\b(?!\W*(dengan )?(\d\d?(?!\d)|des))",
    re.I,
)
_DATE = re.compile(
    r"\b((?P<month>[^\W\d]{3,})(?P<stop>[.,])?[ -](de |\d\d?(st|nd|rd|th)?,? )?|(\d\d?[-/.]){2}"
    r"|(?=\d{4}([-/.]\d\d?){2}\b))(?P<year>(19|20)\d\d)\b"
)
_POPULATION = re.compile(
    r"(^\W*|[.;:,(] ?)(jumlah |mid.year )?(population|penduduk)\b[\w :]{0,12}(as of|per)\b", re.I
)


def _spaced(heading: Hashable) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", str(heading))


def other_columns(frame: pd.DataFrame, read: Collection[Hashable]) -> Iterator[str]:
    """A column of quarters beside the years says that a row is not for its whole year."""
    for name, column in frame.items():
        named = column.dtype.kind not in "iuf" or len(heading_words(name)) == 1
        if name not in read and named and is_part(column.iloc[:50]):
            yield (
                f"each row is taken for its whole year, though {name!r} names parts of years. "
                "List it under time too, or give period='year'."
            )


def thousands(frame: pd.DataFrame, name: Hashable, values: Array) -> Iterator[str]:
    """Numbers of people, read from a file, that nearly all have three decimals."""
    parts = values[values % 1 != 0].tolist() if "decimal" in frame.attrs else []
    if 2 * len(parts) > len(values) and (full := like_thousands(parts)):
        yield (
            f"{full[0]:g} in {name!r} is not whole, and may once have been {full[0] * 1000:.0f}. "
            "If so, mend the file. If not, read it with decimal='.'."
        )


def _without_later_dates(remark: str, years: Array) -> str:
    """A date that comes after the data, as a date of printing does, says nothing of them."""
    last = np.ceil(years.max())

    def kept(date: re.Match[str]) -> str:
        # In "2023 to June, 2024 to come" the month belongs to the year before it.
        parted = date["stop"] and re.search(r"\d{4}", remark[: date.start()])
        whole = not date["month"] or (is_month(date["month"]) and not parted)
        return ";" if whole and int(date["year"]) > last else date[0]

    return _DATE.sub(kept, remark)


def partial_years(frame: pd.DataFrame, years: Array, counts: Array) -> Iterator[str]:
    """A remark that names a part of a year, or a vaguer one beside a last count that is low."""
    before, last = (counts[years == year].sum() for year in np.unique(years)[-2:][[0, -1]])
    first_month = round(years[0] % 1 * 12) + 1
    texts = (c.dropna().unique()[-50:] for _, c in frame.items() if c.dtype.kind == "O")
    cells = (str(cell) for some in texts for cell in some)
    for remark in "\n".join([frame.attrs.get("remarks", ""), *cells]).splitlines():
        said = _without_later_dates(remark, years)
        # The date of a population says nothing of a year's length.
        if names_a_short_year(_POPULATION.sub(";", said), first_month) or (
            last < 0.9 * before and names_a_part_of_a_year(said)
        ):
            yield (
                f"each count is taken for a whole year, though the table says {remark!r}. Leave "
                "out a year that is not complete."
            )
            return


def period_ends(frame: pd.DataFrame, headings: Iterable[Hashable]) -> Iterator[str]:
    for text in (*map(str, headings), *frame.attrs.get("remarks", "").splitlines()):
        if _END.search(_spaced(text)):
            yield (
                f"each value is placed at the start of its period, though the table says {text!r}. "
                "If it is for the end, put 'ending' in the heading of the times."
            )
            return


def running_totals(headings: Iterable[Hashable]) -> Iterator[str]:
    for text in map(str, headings):
        if _RUNNING.search(_spaced(text)):
            yield (
                f"each value is taken as the count of its own period, though {text!r} suggests a "
                "running total. For that, give period=0. Otherwise rename the column."
            )
            return
