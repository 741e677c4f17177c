"""Writes datasets of numbers, flags and text as netCDF4, in xarray's conventions.

xarray's own writer imports Dask where that is installed, which takes longer than all the rest of a
command. It is used only for what needs its encoders, such as dates and lazy arrays.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr


def write(dataset: xr.Dataset, path: Path) -> None:
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    if stacked:
        dataset = dataset.reset_index(stacked)
    names = "".join(map(str, dataset.variables))
    if " " in names or "/" in names or not all(map(_is_plain, dataset.variables.values())):
        dataset.to_netcdf(path, engine="netcdf4")
        return
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dataset.attrs)
        if extra := [str(name) for name in dataset.coords if name not in dataset.dims]:
            file.setncattr("coordinates", " ".join(extra))
        for dim, size in dataset.sizes.items():
            file.createDimension(str(dim), size)
        for name, variable in dataset.variables.items():
            values = variable.values
            if values.dtype.kind in "OU":
                values = values.astype(object)
            create(file, str(name), variable.dims, values.dtype, variable.attrs)[...] = values


def create(file: Any, name: str, dims: tuple[Any, ...], dtype: Any, attrs: dict[Any, Any]) -> Any:
    kind = np.dtype(dtype).kind
    stored = {"b": "i1", "O": str}.get(kind, dtype)
    variable = file.createVariable(name, stored, dims, fill_value=np.nan if kind == "f" else None)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs | ({"dtype": "bool"} if kind == "b" else {}))
    return variable


def _is_plain(variable: xr.Variable) -> bool:
    if variable.chunks or variable.encoding.get("zlib") or not variable.size:
        return False
    if variable.dtype.kind == "O":
        return all(isinstance(item, str) for item in variable.values.flat)
    return variable.dtype.kind in "biufU"
