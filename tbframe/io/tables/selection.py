"""Columns by name and rows by value, whatever their case and spacing."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from tbframe.errors import InputError, suggest, warn
from tbframe.io.tables import cells
from tbframe.io.tables.cells import folded, tidy


def matching(name: str, names: Collection[Any]) -> list[Any]:
    """The name itself, or else those that differ from it only in case and spacing."""
    wanted = folded(name)
    return [name] if name in names else [each for each in list(names) if folded(each) == wanted]


def column(frame: pd.DataFrame, name: str, source: str) -> Any:
    found = matching(name, frame.columns)
    if not found:
        raise InputError(f"{source} has no column {name!r}. {suggest(name, frame.columns, 60)}")
    values = frame[found[0]]
    if found[1:] or f"{found[0]} (again)" in frame.columns or values.ndim > 1:
        raise InputError(f"{source} has more than one column called {name!r}; rename one")
    return values


def select(frame: pd.DataFrame, where: Mapping[str, Any], source: str) -> pd.DataFrame:
    for name, wanted in where.items():
        values = column(frame, name, source)
        codes, distinct = pd.factorize(values)
        keys, keep = [comparable(value) for value in distinct], np.zeros(len(frame), bool)
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        for item in wanted if several else [wanted]:
            key = comparable(item)
            hit = np.isin(codes, [code for code, each in enumerate(keys) if each == key])
            if not hit.any() and not isinstance(wanted, range):
                known = [f"{v:.15g}" if isinstance(v, float) else v for v in distinct]
                raise InputError(
                    f"{source} has no row with {name} = {item!r}. {suggest(item, known)}"
                )
            keep |= hit
        if not keep.any():
            raise InputError(f"{source} has no row with {name} in {wanted!r}")
        _warn_of_gaps(frame, values, keep, source)
        frame = frame[keep]
    return frame


def _warn_of_gaps(frame: pd.DataFrame, values: Any, keep: Any, source: str) -> None:
    """Of a label that is written once above its rows, as a merged cell is when saved as CSV."""
    empty = values.isna().to_numpy()
    following = np.flatnonzero(keep[:-1] & empty[1:]) + 1
    if following.size and not empty[0] and frame.iloc[following].notna().any(axis=None):
        # In a table that was wide, each label has a row for every year.
        lengths = values[~empty].value_counts().to_numpy()
        if (lengths == lengths[0]).all() and empty.sum() % lengths[0] == 0 and empty.mean() > 0.2:
            warn(
                f"{source}: the rows under {values.iloc[following[0] - 1]!r} have no "
                f"{values.name}, so are not chosen. If they belong to it, read the table with "
                f"fill=[{values.name!r}]."
            )


def comparable(value: Any) -> Any:
    """What is the same for one date, number or word, however it is written."""
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value).date().isoformat()
    number = cells.number(tidy(str(value)), ".")
    return folded(value) if number is None else number
