"""The data of a fit: each usable cell, with the quantity and the time that it is compared with."""

from __future__ import annotations

import numbers
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tbframe.calibration import doubts
from tbframe.calibration.measurements import Measurements
from tbframe.compiler.derivatives import forward
from tbframe.compiler.graph import RUN
from tbframe.errors import InputError, listing, suggest, warn
from tbframe.io.tables import cells
from tbframe.io.tables import selection as tables
from tbframe.io.tables.reader import Options, read
from tbframe.io.tables.spacing import ends_of, names_periods, with_periods
from tbframe.io.tables.time_columns import is_part, time_columns
from tbframe.io.tables.times import Conventions, Times, read_times, year_of
from tbframe.model.calendar import Calendar
from tbframe.model.checks import dims_of
from tbframe.model.model import Model
from tbframe.solve.problem import Problem
from tbframe.typing import Array

_KEYS: dict[str, Any] = {
    **dict.fromkeys(("column", "low", "high"), Hashable),
    **dict.fromkeys(("sd", "period", "trials"), (str, numbers.Real, type(None))),
    "likelihood": str,
    "where": Mapping,
    "table": int,
    "time": (str, list, tuple),
    **dict.fromkeys(("weeks", "fiscal_start"), object),
}


@dataclass
class Series:
    """A row's value is compared with the expression at `end`, less that at `begin` if it counts."""

    expression: str
    column: str
    likelihood: str
    kind: str
    """"value", "increase" of a total, or "integral" of a rate."""
    period: str
    skipped: int
    data_time: Array
    begin: Array
    end: Array
    element: Any
    observed: Array
    sd: Array
    trials: Any = None
    censored_low: Any = None
    censored_high: Any = None
    """The least and the most that a censored observation may be, and NaN for any other."""

    def __post_init__(self) -> None:
        for name in OPTIONAL_ROWS:
            if getattr(self, name) is None:
                setattr(self, name, np.full(len(self.observed), np.nan))


OPTIONAL_ROWS = ("trials", "censored_low", "censored_high")
ROWS = ("data_time", "begin", "end", "element", "observed", "sd", *OPTIONAL_ROWS)


def read_series(
    model: Model, table: Any, observe: Any, common: dict[str, Any], origin: Any
) -> tuple[list[Series], Calendar]:
    """`common` has the keys that hold for each series that does not give its own."""
    many = table if isinstance(table, list | tuple) else [table]
    frames = [
        read(t, None, Options(labels=True))[0] if isinstance(t, str | os.PathLike) else t
        for t in many
    ]
    if not frames or not all(isinstance(frame, pd.DataFrame) for frame in frames):
        raise InputError("the table is a DataFrame from read_table, a path, or a list of them")
    if not isinstance(observe, Mapping) or not observe:
        raise InputError("observe maps what the model has to a column, as in {'I': 'cases'}")
    known: dict[Any, Any] = {}
    readers = [
        _Reader(model, frames, str(expression), common, spec, known)
        for expression, specs in observe.items()
        for spec in (specs if isinstance(specs, list) else [specs])
    ]
    if len({reader.times.calendar for reader in readers}) > 1 and origin is None:
        raise InputError("some series have calendar times and some do not; make them alike")
    dated = [reader.times.at[reader.used].min() for reader in readers if reader.times.calendar]
    clock = Calendar(model.time, min(dated, default=None), year_of(origin, weeks=common["weeks"]))
    if clock.origin != model.time.start or any(reader.times.dated for reader in readers):
        clock.warn_of_unit()
    return [reader.series(clock) for reader in readers], clock


class _Reader:
    def __init__(
        self,
        model: Model,
        frames: list[Any],
        expression: str,
        common: dict[str, Any],
        spec: Any,
        known: dict[Any, Any],
    ) -> None:
        """`known` has the times that other series have read from the same rows."""
        self.model, self.expression = model, expression
        self.dims = dims_of(model, expression, f"observe[{expression!r}]")
        spec = self.spec = common | (dict(spec) if isinstance(spec, Mapping) else {"column": spec})
        for key in spec.keys() - _KEYS:
            raise InputError(f"observe[{expression!r}]: unknown key {key!r}. {suggest(key, _KEYS)}")
        if "column" not in spec and not {"low", "high"} <= spec.keys():
            raise InputError(f"observe[{expression!r}] names no column, nor both low and high")
        self.name = spec["column"] if "column" in spec else f"{spec['low']} to {spec['high']}"
        for key, kinds in _KEYS.items():
            if key in spec and not isinstance(spec[key], kinds):
                raise InputError(f"observe[{expression!r}]: {key} cannot be {spec[key]!r:.60}")
        frame = self._frame(frames)
        self.source = frame.attrs.get("source", "the table")
        self.frame = tables.select(frame, spec.get("where", {}), self.source)
        period = spec.get("period")
        said = Conventions(period, spec["weeks"], spec["fiscal_start"])
        if (rows := (id(self.frame), str(spec["time"]), said)) not in known:
            columns = time_columns(self.frame, spec["time"], self.source, period)
            known[rows] = columns, read_times(columns, model.time, said, self.source)
        self.clock_columns, self.times = known[rows]
        self.kind, times = _kind(model, expression, period), self.times.at
        self.data = Measurements(self.frame, spec, self.source, self._row)
        self.likelihood, self.values = self.data.likelihood, self.data.values
        self.used = ~np.isnan(times + self.values)
        for name, given in (("interval or sd", self.data.sd), ("trials", self.data.trials)):
            lacking = self.used & np.isnan(times if given is None else given)
            if lacking.any() and not (self.used & ~lacking).any():
                raise InputError(f"{self.source}: no value of {self.name!r} has its {name}")
            if lacking.any():
                warn(
                    f"{self.source}: {lacking.sum()} values of {self.name!r} have no {name}, "
                    "and are left out"
                )
            self.used &= ~lacking
        if self.data.trials is not None:  # A survey of nobody says nothing.
            self.used &= (self.data.trials != 0) | (self.values != 0)
        self.elements = self._elements()
        self._refuse_repeats(times)
        if not self.used.any():
            raise InputError(f"{self.source}: no row has a time and a value of {self.name!r}")
        if (untimed := np.isnan(times) & ~np.isnan(self.values)).any():
            warn(
                f"{self.source}: {untimed.sum()} rows have a value of {self.name!r} but no "
                f"time, and are left out. The first is row {untimed.argmax() + 1}."
            )
        given = self.times
        if self.kind != "value":
            self.times = with_periods(self.times, period)
        elif self.times.ending and (self.times.dated or names_periods(self.times)):
            self.times = replace(self.times, at=ends_of(self.times), until=None)
        for doubt in self._doubts(given, period):
            warn(f"{self.source}: {doubt}")

    def _doubts(self, times: Times, period: Any) -> Iterator[str]:
        values, headings = (
            self.values[self.used],
            [*(c.name for c in self.clock_columns), self.name],
        )
        yearly = names_periods(times) and not times.dated
        if yearly and not period:
            yield from doubts.other_columns(self.frame, headings)
        if "/" not in self.expression:
            yield from doubts.thousands(self.frame, self.name, values)
        if self.kind != "value":
            yield from doubts.running_totals(headings)
            if yearly or self.times.unit == "year":
                yield from doubts.partial_years(self.frame, self.times.at[self.used], values)
        elif names_periods(times) and not times.ending:
            yield from doubts.period_ends(self.frame, headings)
        if times.ending and times.are_months() and times.headed is None:
            yield (
                f"each date in {headings[0]!r} is the first of a month, and is taken to name the "
                "month with which its period ends. Give the last day of each period."
            )
        running = period == 0 and _reads_totals(self.model, self.expression)[0]
        ordered = values[np.argsort(times.at[self.used])]
        if running and not self.dims and (ordered[1:] < 0.5 * ordered[:-1]).any():
            yield f"{self.name!r} falls, but is compared with a total that never starts again."
        if running and (names_periods(times) or times.headed == "week") and not times.ending:
            yield (
                f"each running total in {self.name!r} is compared with the model at the start of "
                "its period. If it runs to the end, put 'ending' in the heading of the times."
            )

    def _frame(self, frames: list[Any]) -> Any:
        name, index = (
            self.spec["column" if "column" in self.spec else "low"],
            self.spec.get("table"),
        )
        if index is not None:
            if index not in range(len(frames)):
                raise InputError(f"table is a place in the list of tables, from 0; not {index!r}")
            return frames[index]
        holders = [f for f in frames if name in f.columns or tables.matching(name, f.columns)]
        if holders[1:]:
            raise InputError(f"{len(holders)} tables have a column {name!r}; choose one with table")
        if not holders and frames[1:]:
            known = dict.fromkeys(each for frame in frames for each in frame.columns)
            raise InputError(f"no table has a column {name!r}. {suggest(name, known, 60)}")
        return (holders or frames)[0]

    def _column(self, name: str) -> Any:
        return tables.column(self.frame, name, self.source)

    def _row(self, index: Any) -> str:
        cells = (f"{column.name} {column.iloc[index]}" for column in self.clock_columns)
        when = listing(cell.removesuffix(" 00:00:00").removesuffix(".0") for cell in cells)
        return f"{self.source}, row {index + 1} ({when})"

    def _refuse(self, wrong: Any, problem: str) -> None:
        if (wrong & self.used).any():
            index = int(np.argmax(wrong & self.used))
            raise InputError(f"{self._row(index)}: {problem.format(value=self.values[index])}")

    def _elements(self) -> Any:
        """The stratum of each row, from a column named after each dimension."""
        element, totals = np.zeros(len(self.frame), int), 0
        for dim in self.dims:
            labels = self.model.dimensions[dim.rstrip("'")]
            if not tables.matching(dim, self.frame.columns):
                raise InputError(
                    f"{self.expression} is over {dim}, so observe sum({self.expression}), or give "
                    f"{self.source} a column {dim!r}"
                )
            element, keys = element * len(labels), list(map(tables.comparable, labels))
            for index, label in enumerate(self._column(dim)):
                if (key := tables.comparable(label)) in keys:
                    element[index] += labels.index(label) if label in labels else keys.index(key)
                elif cells.is_total(label):
                    totals, self.used[index] = totals + self.used[index], False
                elif self.used[index]:
                    raise InputError(
                        f"{self._row(index)}: no {dim} {label!r}. {suggest(label, labels)}"
                    )
        if totals:
            warn(f"{self.source}: {totals} rows are totals over the strata, and are left out")
        return element

    def _refuse_repeats(self, times: Array) -> None:
        if (times[1:] > times[:-1]).all():
            return
        rows = np.flatnonzero(self.used)
        rows = rows[np.lexsort((self.elements[rows], times[rows]))]
        twice = (np.diff(times[rows]) == 0) & (np.diff(self.elements[rows]) == 0)
        if twice.any():
            index = rows[twice.argmax()]
            same = self.frame[times == times[index]]
            text = [n for n in same if same[n].dtype.kind == "O" and same[n].nunique() > 1]
            hint = "Remove the repeat."
            parts = [n for n in same if same[n].nunique() > 1 and is_part(same[n])]
            if parts and self.times.calendar:
                hint = f"If {parts[0]} is a part of the year, list both columns under time."
            elif text:
                hint = (
                    f"Choose with where: {text[0]} is one of {listing(same[text[0]].unique(), 6)}."
                )
            raise InputError(
                f"{self._row(index)}: there are {len(same)} rows for this time. {hint}"
            )

    def _check_values(self) -> None:
        data, values, counts = self.data, self.values, self.likelihood.needs_counts
        ends = np.where(data.censored, (data.low, data.high), values)
        whole = (ends == np.round(ends)).all(axis=0)
        signed = any(entry.min < 0 for entry in self.model.compartments.values())
        counted = self.kind != "value" or whole[self.used].all()
        if counts or (not signed and counted and "-" not in self.expression):
            self._refuse(values < 0, "the count {value:g} is negative")
        if counts:
            self._refuse(
                ~whole, "{value:g}, or its range, is not in whole counts, as this likelihood needs"
            )
        elif self.likelihood.relative:
            self._refuse(values <= 0, "{value:g} has no logarithm. Write a small value as in <0.5.")
        if data.sd is not None:
            usable = (data.sd > 0) & np.isfinite(data.sd)
            self._refuse(~usable, "its standard deviation or its interval is not positive")
        if data.trials is not None:
            least = np.where(data.censored, data.low, values)
            self._refuse(least > data.trials, "{value:g} is more than the number tested")
            self._refuse(data.trials % 1 != 0, "the number tested is not a whole number")

    def series(self, clock: Calendar) -> Series:
        model, data, values = self.model, self.data, self.values
        kind, times = self.kind, self.times
        counted_from = clock.calendar and np.nanmin(times.at) >= clock.origin
        on_axis = clock if times.calendar or counted_from else np.asarray
        begin = end = on_axis(times.at[self.used])
        period = ""
        if kind != "value" and times.until is None:
            end, period = begin + times.length, f"{times.length:g} {model.time.unit}".strip()
            begin, end = (begin - times.length, begin) if times.ending else (begin, end)
        elif kind != "value" and times.until is not None:
            end = on_axis(times.until[self.used])
            period = times.unit if times.unit[0].isdigit() else f"one {times.unit}"
        self._check_values()
        when = np.full(len(values), np.nan)
        when[self.used] = begin
        start, last = model.time.start, model.time.end
        self._refuse(when < start, f"this is before the model's start at {start:g}. {clock}")
        if last is not None and (when > last + 1e-9).any():
            problem = f"this is after the model's end at {last:g}. {clock}"
            if not clock.aligned:
                self._refuse(when > last + 1e-9, f"{problem} Drop the row, or give a later end.")
            warn(f"{self._row(np.nanargmax(when))}: {problem} The model is run on to meet it.")
        order, rows = np.lexsort((begin, self.elements[self.used])), np.flatnonzero(self.used)
        nothing = np.full(len(values), np.nan)
        given = [nothing if x is None else x for x in (data.sd, data.trials, data.low, data.high)]
        return Series(
            *(self.expression, str(self.name), self.likelihood.name, kind, period),
            int((~self.used).sum()),
            *(column[order] for column in (times.at[self.used], begin, end)),
            *(column[rows[order]] for column in (self.elements, values, *given)),
        )


@lru_cache(maxsize=256)
def _reads_totals(model: Model, expression: str) -> tuple[bool, bool]:
    """Whether it reads a cumulative output, and whether it is a fixed multiple of such."""
    problem = Problem(model)

    def totals() -> tuple[bool, bool]:
        g, states = problem.system.graph, problem.system.states
        roots = problem.system.nodes(expression)
        read = set(g.reachable(roots)) & set(states[len(problem.system.floors) :])
        read -= problem.system.first_values.keys()
        rest = [*g.substitute(roots, dict.fromkeys(read, g.zero))]
        rest += [slope for total in read for slope in forward(g, roots, {total: g.one})]
        return bool(read), all(g.levels[node] <= RUN for node in rest)

    return problem.cached(("totals", expression), totals)


def _kind(model: Model, expression: str, period: Any) -> str:
    counts, linear = _reads_totals(model, expression)
    if period == 0 or not counts:
        return "integral" if period else "value"
    if not linear:
        raise InputError(
            f"{expression} mixes a cumulative output with what changes, so its increase is no "
            "count. Observe the rate with a period, as in {'1e5*new/N': {'column': ..., 'period': "
            "'year'}}, or give period 0 to compare it as it stands."
        )
    return "increase"


def joined(series: Sequence[Series], name: str) -> Any:
    return np.concatenate([getattr(each, name) for each in series])
