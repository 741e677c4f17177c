"""The cells of one series: each value with its spread, or the range in which it lies."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tbframe.calibration.likelihoods import LIKELIHOODS, choose_likelihood
from tbframe.errors import InputError
from tbframe.io.tables import cells, selection
from tbframe.typing import Array

WIDTH = 2 * 1.959964
"""Of a 95% interval, in standard deviations."""


class Measurements:
    """Each array is over the table's rows, with NaN for what a row does not have.

    A range is a 95% interval for a likelihood that takes a standard deviation. For counts, it holds
    the count. A censored row's value is the limit that it states, or the middle of the two.
    """

    def __init__(
        self, frame: pd.DataFrame, spec: Mapping[str, Any], source: str, row: Callable[[int], str]
    ) -> None:
        self._frame, self._spec, self._source, self._row = frame, spec, source, row
        nothing = np.full(len(frame), np.nan)
        counts = getattr(LIKELIHOODS.get(spec["likelihood"]), "needs_counts", False)
        self.values: Array
        self.low: Array
        self.high: Array
        self.values, self.low, self.high = (
            self._cells(spec["column"], counts) if "column" in spec else (nothing, nothing, nothing)
        )
        ranged = np.isfinite(self.low + self.high)
        stated = "low" in spec or "high" in spec
        has_sd = "sd" in spec or (stated and ("column" in spec or not counts))
        self.likelihood = choose_likelihood(
            spec["likelihood"], has_sd or bool(ranged.any() and not counts)
        )
        self.sd, self.trials = self._number_or_column("sd"), self._number_or_column("trials")
        if self.likelihood.needs_trials != (self.trials is not None):
            raise InputError(
                "the binomial likelihood, and no other, takes trials: the number tested"
            )
        names = [spec.get(key, f"{spec.get('column')}_{key[:2]}") for key in ("low", "high")]
        wanted = self.likelihood.takes_sd and self.sd is None
        beside = wanted and all(selection.matching(name, frame.columns) for name in names)
        self.censored = ~np.isnan(self.low)
        if not (stated or beside or ranged.any()):
            return
        low, high = np.where(ranged, self.low, np.nan), np.where(ranged, self.high, np.nan)
        if stated or beside:
            low, high = (
                np.fmin(own, self._numbers(name))
                for own, name in zip((low, high), names, strict=True)
            )
            if "column" not in spec:  # A range with one end is open at the other.
                open_ended = np.isnan(low) != np.isnan(high)
                self.values = np.where(open_ended, np.fmin(low, high), self.values)
                self.low = np.where(open_ended, np.fmax(low, -np.inf), self.low)
                self.high = np.where(open_ended, np.fmin(high, np.inf), self.high)
            if (crossed := low > high).any():
                raise InputError(f"{row(int(crossed.argmax()))}: the interval's ends are crossed")
        with np.errstate(all="ignore"):
            # A blank value beside an interval's columns is missing, and is skipped.
            only_range = np.isnan(self.values) & (ranged | ("column" not in spec))
            self.values = np.where(only_range, self.likelihood.middle(low, high), self.values)
            width = self.likelihood.scaled(high) - self.likelihood.scaled(low)
        if counts and stated:
            closed = ~np.isnan(low + high)
            self.low, self.high = np.where(closed, (low, high), (self.low, self.high))
        elif not counts and not np.isnan(low).all():
            self.low, self.high = (np.where(ranged, np.nan, end) for end in (self.low, self.high))
            ranged = ranged if "column" in spec else ~np.isnan(width)
            self.sd = width / WIDTH if self.sd is None else np.where(ranged, width / WIDTH, self.sd)
            if not has_sd and not beside and (plain := ~ranged & ~np.isnan(self.values)).any():
                raise InputError(
                    f"{row(int(ranged.argmax()))} is a range, and {plain.sum()} others are plain "
                    "numbers. For counts, choose a likelihood such as 'poisson'. Otherwise give sd."
                )
        self.censored = ~np.isnan(self.low)

    def _number_or_column(self, key: str) -> Array | None:
        if (given := self._spec.get(key)) is None:
            return None
        return (
            self._numbers(given)
            if isinstance(given, str)
            else np.full(len(self._frame), float(given))
        )

    def _numbers(self, name: str) -> Array:
        values, low, _ = self._cells(name, False)
        if not np.isnan(low).all():
            raise InputError(f"{self._row(int(np.isnan(low).argmin()))}: {name!r} is not a number")
        return values

    def _cells(self, name: str, whole: bool) -> tuple[Array, Array, Array]:
        column = selection.column(self._frame, name, self._source)
        values, low, high = np.full((3, len(column)), np.nan)
        if column.dtype.kind in "iuf":
            values = np.asarray(column.array, float)
        for index, cell in enumerate(column if column.dtype.kind not in "iuf" else ()):
            text = cells.tidy(str(cell))
            readings = {cells.number(text, mark) for mark in ".,"} - {None}
            if isinstance(cell, numbers.Real):
                values[index] = cell
            elif isinstance(cell, str) and len(readings) == 1:
                values[index] = readings.pop()
            elif isinstance(cell, str) and (ends := cells.limits(text, whole)):
                low[index], high[index] = ends
                values[index] = np.nan if np.isfinite(ends).all() else min(ends, key=abs)
            elif not (pd.isna(cell) or text.casefold() in cells.MISSING):
                raise InputError(f"{self._row(index)}: {cell!r} in {name!r} is not a number")
        if np.isinf(values).any():
            raise InputError(f"{self._row(int(np.isinf(values).argmax()))}: {name!r} is infinite")
        return values, low, high
