"""Results as netCDF and CSV files, and what a saved one says about its origin."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from tbframe._version import RESULT_FORMAT as FORMAT
from tbframe.errors import InputError
from tbframe.io import netcdf
from tbframe.io.atomic import PathLike, check_writable, replacing
from tbframe.model.file import from_toml
from tbframe.model.model import Model

SUFFIXES = (".nc", ".csv")
MAX_CSV_ROWS = 20_000_000


def save(result: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write a result as netCDF (`.nc`) or as a long table (`.csv`), whole or not at all.

    Only netCDF keeps the provenance.
    """
    check_writable(path, SUFFIXES)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value").assign_attrs(result.attrs)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes a result and then a path, not a {type(result).__name__}")
    with replacing(path) as draft:
        if Path(path).suffix.lower() == ".csv":
            as_table(result).to_csv(draft, index=False, lineterminator="\n")
            return
        try:
            netcdf.write(result, draft)
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"cannot write {path}: {error}") from error


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of labels, with text that no spreadsheet takes for a formula."""
    used = dict.fromkeys(dim for variable in result.data_vars.values() for dim in variable.dims)
    result = result.drop_dims([dim for dim in result.dims if dim not in used])
    if (rows := math.prod(result.sizes.values())) > MAX_CSV_ROWS:
        raise InputError(f"{rows:,} rows are past the limit of {MAX_CSV_ROWS:,} for CSV; use .nc")
    if used:
        frame = result.to_dataframe(list(used))
        frame = frame.drop(columns=[n for n in frame.index.names if n in frame]).reset_index()
    else:
        frame = pd.DataFrame({name: [v.values.item()] for name, v in result.variables.items()})
    for column in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[column] = frame[column].map(_as_text)
    return frame.rename(columns=_as_text)


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell


def open_result(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """A saved result. With `lazy`, values are read when used, and the file stays open."""
    try:
        result = xr.open_dataset(Path(path).expanduser(), engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot open {path} as a netCDF result: {cause}") from None
    found = result.attrs.get("tbframe_format")
    if str(found) != str(FORMAT):
        result.close()
        if found is None:
            raise InputError(f"{path} is not a tbframe result; open it with xarray.open_dataset")
        raise InputError(f"{path} has format {found}, and this tbframe reads {FORMAT}; upgrade it")
    if lazy:
        return result
    with result:
        try:
            return result.load()
        except (OSError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: {error}") from None


def stated_model(result: xr.Dataset | xr.DataArray, origin: str = "the result") -> Model:
    """The model as it was stated, before any values that the call gave."""
    if not isinstance(result.attrs.get("model"), str):
        raise InputError(f"{origin} does not hold a model")
    return from_toml(result.attrs["model"], origin)


def recorded(result: xr.Dataset | xr.DataArray, key: str) -> dict[str, Any]:
    """One of the attributes that hold JSON."""
    try:
        return dict(json.loads(result.attrs.get(key, "{}")))
    except (TypeError, ValueError):
        raise InputError(f"the result's attribute {key!r} is damaged") from None


def given_values(result: xr.Dataset | xr.DataArray, argument: str) -> dict[str, Any]:
    """The `parameters`, `initial` or `controls` that made a result, ready to pass again."""
    values = recorded(result, argument)
    for name, entry in values.items():
        if isinstance(entry, dict) and "coordinate" in entry:
            value = result[entry["coordinate"]].reset_coords(drop=True)
            if "times" in entry:
                value = value.rename({f"{name}_knot": "time"})
                value = value.assign_coords(time=entry["times"])
                value = value.assign_attrs(interpolation=entry["interpolation"])
            values[name] = value
    return values
