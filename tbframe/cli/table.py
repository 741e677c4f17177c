"""`tbframe table`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import click
import numpy as np
import pandas as pd

import tbframe as tb
from tbframe.cli import display, options
from tbframe.errors import InputError
from tbframe.io.tables.periods import heading_unit, heading_words
from tbframe.io.tables.reader import Options, read
from tbframe.io.tables.reading import Reading
from tbframe.io.tables.spacing import with_periods
from tbframe.io.tables.time_columns import is_part, time_columns
from tbframe.io.tables.times import Conventions, Times, read_times
from tbframe.model.calendar import dates_of
from tbframe.model.entries import Time
from tbframe.reporting.parts import Table
from tbframe.results.storage import write_csv


@click.command()
@click.argument("path", metavar="FILE")
@options.where
@click.option("--time", metavar="LIST", help="The column of times, or a year and its parts.")
@click.option("--count", metavar="PERIOD", help="Count a line list by year, month, week, ...")
@click.option("--by", multiple=True, metavar="COLUMN[=LABELS]", help="With --count: age=0-14,15+.")
@options.calendar
@options.reading
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    callback=options.writable(".csv"),
    help="Save it as clean CSV.",
)
@options.as_json
def table(
    path: str,
    where: Sequence[str],
    time: str | None,
    count: str | None,
    by: Sequence[str],
    weeks: str | None,
    fiscal_start: int | None,
    output: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Show how a table is read: its header, marks and times, and each row that is dropped."""
    frame, reading = read(path, options.conditions(where), Options(**given))
    names, said = options.words(time or ""), Conventions(None, weeks, fiscal_start)
    if (count and not names) or (by and not count):
        raise InputError("to count a line list, give both --time and --count")
    times = list(_times(frame, names, said, reading.file.name))
    columns = [
        (str(name), _kind(frame[name]), int(frame[name].isna().sum()), reading.marks.get(name, ""))
        for name in frame
    ]
    columns += [(name, "", "", mark) for name, mark in reading.marks.items() if name not in frame]  # type: ignore[misc]
    if count:
        strata = {name: options.words(text) or None for name, text in map(options.split, by)}
        frame = tb.count_cases(frame, time=names, period=count, by=strata, weeks=weeks)
    if as_json:
        dropped = [each._asdict() for each in sorted(reading.dropped)]
        facts = {"header": list(reading.header), "marks": reading.marks, "times": times}
        display.print_json(facts | {"dropped": dropped, "notes": reading.notes, "rows": len(frame)})
    else:
        display.say(_summary(frame, reading, columns, times))
    if output:
        write_csv(frame, output)
        click.echo(f"Wrote {output}", err=True)


def _summary(
    frame: pd.DataFrame, reading: Reading, columns: Any, times: list[str]
) -> Iterator[Any]:
    header = reading.header
    lines = f"lines {header[0]} to {header[-1]}" if header[1:] else f"line {header[0]}"
    kind = f"sheet {reading.sheet!r}" if reading.sheet else f"cells parted by {reading.separator!r}"
    yield f"{reading.file.name}: {kind}, with the header on {lines}."
    yield from reading.notes
    yield Table("Columns", ("column", "holds", "empty", "decimal mark"), columns)
    yield from times or ["No column holds years, dates or periods. Name one with --time."]
    rows = []
    ordered = enumerate(sorted(reading.dropped))
    for _, group in itertools.groupby(ordered, lambda pair: (pair[1].line - pair[0], *pair[1][1:])):
        first, *others = (each for _, each in group)
        rows.append((f"{first.line}-{others[-1].line}" if others else str(first.line), *first[1:]))
    yield Table("Dropped", ("line", "why", "what it holds"), rows) if rows else "No row is dropped."
    head = frame.iloc[:8, :10].astype(object)
    shown = head.map(
        lambda x: "" if pd.isna(x) else str(x).removesuffix(" 00:00:00").removesuffix(".0")
    )
    title = f"The first {len(head)} of {len(frame):,} rows"
    yield Table(title, list(map(str, head)), shown.values.tolist())


def _kind(column: Any) -> str:
    if column.dtype.kind in "iufM":
        return "dates" if column.dtype.kind == "M" else "numbers"
    texts = [cell for cell in column.dropna() if isinstance(cell, str)]
    return (
        "text"
        if len(texts) == column.count()
        else f"numbers or dates, and text such as {texts[0]!r}"
    )


def _times(frame: pd.DataFrame, names: list[str], said: Conventions, source: str) -> Iterator[str]:
    """Of the columns that are named, or else of each that holds calendar times."""
    parts = [
        name for name in frame if (heading_unit(name) or name == "period") and is_part(frame[name])
    ]
    for some in [names] if names else ([name, *parts] for name in frame if name not in parts):
        columns = time_columns(frame, some, source)
        if not names and columns[0].dtype.kind in "iuf" and not _may_be_times(columns[0].name):
            continue
        try:
            times = read_times(
                columns, Time(unit=heading_unit(columns[0].name) or ""), said, source
            )
        except InputError as error:
            if names:
                raise
            yield from [f"Not read as times: {error}"] * _may_be_times(columns[0].name)
            continue
        if not np.isnan(times.at).all():
            yield f"Times in {' and '.join(repr(each.name) for each in columns)}: {_span(times)}"


def _may_be_times(heading: object) -> bool:
    words = ("time", "t", "date", "period", "periode", "période", "periodo", "período", "tanggal")
    named = heading_unit(heading) and "per" not in heading_words(heading)
    return bool(named) or str(heading).casefold() in words


def _span(times: Times) -> str:
    ends = np.array([np.nanmin(times.at), np.nanmax(times.at)])
    first, last = dates_of(ends).astype("M8[D]") if times.dated else (f"{end:g}" for end in ends)
    try:
        covers = with_periods(times, None)
        each = f"A count covers: {covers.unit or format(covers.length, 'g')}."
    except InputError:
        each = "Their spacing does not show what period a count covers."
    missing = f" {count} rows have none." if (count := np.isnan(times.at).sum()) else ""
    return f"from {first} to {last}. {each}{missing}"
