"""`scenarios`: a design with a named row for each set of values."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tbframe.batch.designs import ATTRS
from tbframe.errors import InputError
from tbframe.io.tables import selection
from tbframe.io.tables.reader import Options, read
from tbframe.typing import TableSource


def scenarios(table: TableSource | Mapping[str, object], *, label: str | None = None) -> xr.Dataset:
    """A design from a table with a row for each scenario.

    Parameters
    ----------
    table : pandas.DataFrame, str, path or mapping
        A column for each parameter, compartment or control that the scenarios set, in any case.
        Columns of text are remarks. A mapping gives either each column's values, or each
        scenario's changes, as in ``{"now": {}, "better": {"gamma": 0.6}}``.
    label : str, optional
        The column that names the scenarios. By default, one called scenario, name or label, if
        there is one.

    Returns
    -------
    xarray.Dataset
        A design, to pass as ``parameters`` to `simulate`, `sweep`, `r0` or `optimize_control`. Its
        dimension is ``scenario``.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"scenario": ["now", "better"], "gamma": [0.06, 0.6]})
    >>> tb.r0(model, parameters=tb.scenarios(table)).values.round(2)
    array([7.14, 1.03])
    """
    frame: Any = table
    attrs = ATTRS | {"names": "in any case"}
    if isinstance(table, str | os.PathLike):
        frame, reading = read(table, None, Options(labels=True))
        lines = {each.line for each in reading.dropped}
        for each in reading.dropped:
            if each.is_remark() and each.line - 1 not in lines:
                reading.warn(f"line {each.line} has no values, so it is not a scenario.")
    elif (
        isinstance(table, Mapping) and table and all(isinstance(v, Mapping) for v in table.values())
    ):
        rows = [changes for changes in table.values() if isinstance(changes, Mapping)]
        frame, label = pd.DataFrame(rows), "the scenario"
        if any(pd.isna(value) is True for changes in rows for value in changes.values()):
            raise InputError("a scenario's value is missing; leave it out to keep the model's own")
        frame[label], attrs["unset"] = list(table), "as in the model"
    elif isinstance(table, Mapping):
        try:
            frame = pd.DataFrame(dict(table))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"scenarios: give a list of one length for each name ({error})"
            ) from None
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("scenarios takes a path, a mapping, or a DataFrame with at least one row")
    source, coords = frame.attrs.get("source", "the table"), dict[str, Any]()
    usual = (n for n in ("scenario", "name", "label") if selection.matching(n, frame.columns))
    if label := label or next(usual, None):
        names = selection.column(frame, label, source)
        if names.isna().any() or names.duplicated().any():
            row = int(np.argmax(names.isna() | names.duplicated())) + 1
            raise InputError(f"{source}, row {row}: each scenario needs a name of its own")
        coords["scenario"] = np.array(names.astype(str), object)
        frame = frame.drop(columns=names.name)
    columns = {}
    for name in frame:
        values = selection.column(frame, name, source)
        given = {row: cell for row, cell in enumerate(values, 1) if pd.isna(cell) is not True}
        words = [row for row, cell in given.items() if not isinstance(cell, numbers.Real)]
        if words and 2 * len(words) <= len(given):
            raise InputError(
                f"{source}, row {words[0]}: {given[words[0]]!r} in {name!r} is not a number. If "
                "that column names the scenarios, give it as label."
            )
        if words or not given:
            remarks = [str(given.get(row + 1, "")) for row in range(len(values))]
            coords[str(name)] = "scenario", np.array(remarks, object), {"remark": 1}
        else:
            columns[name] = "scenario", values.to_numpy(float, na_value=np.nan)
    if not columns:
        raise InputError(f"{source} has no column of numbers, so its scenarios set nothing")
    return xr.Dataset(columns, coords, attrs)
