"""A dataset from variables that are known to agree.

xarray's constructor takes longer than a run of a small model, and has nothing to align here. So
private shortcuts are used, but only once they have given the same dataset as the constructor.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

Variables = dict[str, xr.Variable]


def dataset(variables: Variables, coords: Variables, attrs: dict[str, Any]) -> xr.Dataset:
    return (_directly if _shortcut_works() else xr.Dataset)(variables, coords, attrs)


def _directly(variables: Variables, coords: Any, attrs: dict[str, Any]) -> xr.Dataset:
    indexes, coords = dict[Any, Any](), dict(coords)
    for name, coord in coords.items():
        if coord.dims == (name,):
            values = coord._data
            index = pd.Index._simple_new(values, name)
            indexes[name] = PandasIndex(index, name, values.dtype, fastpath=True)
            data = xr.core.indexing.PandasIndexingAdapter(index, values.dtype)
            coords[name] = xr.IndexVariable(coord.dims, data, coord._attrs, fastpath=True)
    return xr.Dataset._construct_direct(variables | coords, set(coords), None, attrs, indexes)


@cache
def _shortcut_works() -> bool:
    variables = {"I": xr.Variable(("time", "age"), np.eye(2))}
    coords = {
        "time": xr.Variable("time", np.arange(2.0), {"unit": "year"}),
        "age": xr.Variable("age", np.array(["child", "adult"], object)),
    }
    try:
        ours, theirs = (make(variables, coords, {"kind": ""}) for make in (_directly, xr.Dataset))
        return ours.identical(theirs) and bool(ours["I"].sel(time=1, age="adult") == 1)
    except Exception:  # A private function may change in any way.
        return False
