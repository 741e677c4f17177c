"""Designs: values to pass as `parameters` to `simulate`, `r0` or `optimize_control`."""

from __future__ import annotations

import math
import numbers
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe._version import RESULT_FORMAT
from tbframe.errors import InputError
from tbframe.results.kinds import Kind
from tbframe.solve.limits import MAX_RUNS, check_memory, whole_number
from tbframe.typing import Array, Range, TableSource

_ATTRS = {"tbframe_format": RESULT_FORMAT, "kind": Kind.DESIGN.value}


def _mapping(values: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"a design maps names to their values, as in {example}")
    return values


def grid(values: Mapping[str, ArrayLike]) -> xr.Dataset:
    """Every combination of these values, with a dimension for each name."""
    axes = {}
    for name, levels in _mapping(values, "{'beta': [0.4, 0.6]}").items():
        axis = axes[name] = np.atleast_1d(np.array(levels, object))
        if not (axis.ndim == 1 and axis.size and all(isinstance(x, numbers.Real) for x in axis)):
            raise InputError(f"the grid's {name} must be a list of numbers, not {levels!r:.60}")
    if (runs := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"the grid has {runs:,} runs, too many for any memory or disk")
    return xr.Dataset(coords={n: axis.astype(float) for n, axis in axes.items()}, attrs=_ATTRS)


def latin_hypercube(ranges: Mapping[str, Range], *, runs: int, seed: int = 0) -> xr.Dataset:
    """Samples over `run`. A range is (low, high), (low, high, "log") or a distribution."""
    return _sample("LatinHypercube", ranges, runs, seed)


def sobol(ranges: Mapping[str, Range], *, runs: int, seed: int = 0) -> xr.Dataset:
    """A scrambled Sobol sample, with ranges as for `latin_hypercube`. Powers of 2 are most even."""
    return _sample("Sobol", ranges, runs, seed)


def _sample(engine: str, ranges: Mapping[str, Any], runs: int, seed: int) -> xr.Dataset:
    from scipy.stats import qmc

    spread(ranges, np.empty((0, len(_mapping(ranges, "{'beta': (0.3, 1)}")))))
    check_memory(24 * whole_number(runs, "runs", most=2**30) * len(ranges), "the design")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        shares = getattr(qmc, engine)(len(ranges), rng=whole_number(seed, "seed", 0)).random(runs)
    return spread(ranges, shares)


def spread(ranges: Mapping[str, Any], shares: Array) -> xr.Dataset:
    """Points of the unit cube, over (runs, names), as values."""
    columns = {}
    for (name, span), share in zip(ranges.items(), shares.T, strict=True):
        if hasattr(span, "ppf") and not getattr(span, "numargs", 0):
            columns[name] = "run", span.ppf(share)
            continue
        try:
            low, high, logarithmic = float(span[0]), float(span[1]), tuple(span[2:]) == ("log",)
            valid = len(span) == 2 + logarithmic and math.isfinite(high - low)
        except (TypeError, ValueError, LookupError):
            valid = False
        if not valid:
            raise InputError(
                f"the range of {name} must be (low, high), (low, high, 'log') or a SciPy "
                f"distribution, not {span!r:.60}"
            )
        if not low < high or (logarithmic and low <= 0):
            above = " from above zero" * logarithmic
            raise InputError(f"the range of {name} is ({low:g}, {high:g}), and must rise{above}")
        values = low * (high / low) ** share if logarithmic else low + (high - low) * share
        columns[name] = "run", np.minimum(values, high, out=values)
    return xr.Dataset(columns, attrs=_ATTRS)


def scenarios(table: TableSource, *, label: str | None = None) -> xr.Dataset:
    """A table or its path, with a row for each `scenario` and a column for each value.

    `label` is the column of names: by default one called scenario, name or label, if there is one.
    """
    import pandas as pd

    from tbframe.io.tables import reader as tables

    frame = tables.read_table(table) if isinstance(table, str | os.PathLike) else table
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("scenarios takes a path, or a DataFrame with at least one row")
    source, coords = frame.attrs.get("source", "the table"), {}
    usual = (n for n in ("scenario", "name", "label") if tables.matching(n, frame.columns))
    if label := label or next(usual, None):
        names = tables.column(frame, label, source)
        if names.isna().any() or names.duplicated().any():
            row = int(np.argmax(names.isna() | names.duplicated())) + 1
            raise InputError(f"{source}, row {row}: each scenario needs a name of its own")
        coords["scenario"], frame = (
            np.array(names.astype(str), object),
            frame.drop(columns=names.name),
        )
    columns = {}
    for name in frame:
        values = tables.column(frame, name, source)
        for row, cell in enumerate(values if values.dtype.kind not in "iuf" else (), 1):
            if not pd.isna(cell) and not isinstance(cell, int | float):
                raise InputError(
                    f"{source}, row {row}: {cell!r} in {name!r} is not a number. If that column "
                    "names the scenarios, give it as label."
                )
        columns[name] = "scenario", values.to_numpy(float, na_value=np.nan)
    if not columns:
        raise InputError(f"{source} has names for its scenarios, but no values")
    return xr.Dataset(columns, coords, _ATTRS)
