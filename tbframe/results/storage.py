"""Results as netCDF and CSV files."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from tbframe._version import RESULT_FORMAT as FORMAT
from tbframe.errors import InputError, listing, warn
from tbframe.files import check_writable, replacing
from tbframe.model.model import Model
from tbframe.results import netcdf
from tbframe.results.provenance import held_values, recorded, stated_model
from tbframe.typing import PathLike

SUFFIXES = (".nc", ".csv")
MAX_CSV_ROWS = 20_000_000


def save(result: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write a result to a file, whole or not at all.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Any result of tbframe.
    path : str or path
        A ``.nc`` file for netCDF, which keeps the model and the values that made the result, or a
        ``.csv`` file for a long table, which does not.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.save(tb.simulate(model), "run.nc")
    """
    check_writable(path, SUFFIXES)
    if isinstance(result, xr.DataArray):
        result = as_dataset(result)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes a result and then a path, not a {type(result).__name__}")
    if Path(path).suffix.lower() == ".csv":
        return write_csv(as_table(result), path)
    with replacing(path) as draft:
        try:
            netcdf.write(result, draft)
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"cannot write {path}: {error}") from error


def as_dataset(result: xr.DataArray) -> xr.Dataset:
    """A result of one variable, with its provenance where a dataset has it."""
    return result.to_dataset(name=result.name or "value").assign_attrs(result.attrs)


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of labels, with text that no spreadsheet takes for a formula.

    Variables over other dimensions than the first's follow in rows of their own, and do not
    multiply its rows.
    """
    shapes = [variable.dims for variable in result.data_vars.values()]
    main = dict.fromkeys(next(filter(None, shapes), ()))
    if "time" in main:
        main |= dict.fromkeys(dim for dims in shapes if "time" in dims for dim in dims)
    blocks: dict[tuple[Any, ...], list[Any]] = {}
    for name, dims in zip(result.data_vars, shapes, strict=True):
        blocks.setdefault(tuple(main) if set(dims) <= set(main) else dims, []).append(name)
    rows = sum(math.prod(result.sizes[dim] for dim in dims) for dims in blocks)
    if rows > MAX_CSV_ROWS:
        raise InputError(f"{rows:,} rows are past the limit of {MAX_CSV_ROWS:,} for CSV; use .nc")
    frames = []
    for dims, names in blocks.items():
        if dims:
            frame = result[names].to_dataframe(list(dims))
            frame = frame.drop(columns=[n for n in frame.index.names if n in frame]).reset_index()
        else:
            frame = pd.DataFrame({n: [v.values.item()] for n, v in result[names].variables.items()})
        frames.append(frame.astype(object) if len(blocks) > 1 else frame)
    return _inert(pd.concat(frames or [pd.DataFrame()]))


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    with replacing(path) as draft:
        _inert(frame.copy(deep=False)).to_csv(draft, index=False, lineterminator="\n")


def _inert(frame: pd.DataFrame) -> pd.DataFrame:
    for column in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[column] = frame[column].map(_as_text)
    return frame.rename(columns=_as_text)


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell


def open_result(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """Read a result that `save` or `sweep` wrote as netCDF.

    Parameters
    ----------
    path : str or path
        The ``.nc`` file.
    lazy : bool, default False
        Whether to read values only as they are used. The file then stays open until the result is
        closed.

    Returns
    -------
    xarray.Dataset
        The result. One that was a `DataArray` comes back as a dataset of one variable.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.save(tb.r0(model), "r0.nc")
    >>> round(float(tb.open_result("r0.nc")["r0"]), 3)
    7.254
    """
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


def read_saved_model(path: Path) -> Model:
    """The model of a saved result, with the parameters and initial values that made it."""
    with open_result(path, lazy=True) as result:
        model = stated_model(result, str(path))
        values, varied = held_values(result)
        active = recorded(result, "settings").get("active", ())
    left_out = [*values.pop("controls"), *active, *varied]
    if left_out:
        warn(
            f"{path} was made with values of {listing(left_out)} that a model cannot hold, as they "
            f"are controls or vary over a batch. Pass them again, or run: tbframe simulate {path}"
        )
    return model.with_values(**values)
