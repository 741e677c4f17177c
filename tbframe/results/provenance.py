"""The record that a result keeps of the model and the values that made it."""

from __future__ import annotations

import json
import platform
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import xarray as xr

from tbframe._version import __version__
from tbframe.errors import InputError
from tbframe.model.file import from_toml
from tbframe.model.model import Model
from tbframe.typing import Array

TABLES = {"parameters": "parameters", "initial": "compartments", "controls": "controls"}
"""For each argument that takes values, the table of the model that has their names."""


@dataclass
class GivenValue:
    """One value from the caller.

    Its axes are `dims` (those of the batch that it varies over), then the knots of a series if it
    has `times`, then the model's dimensions.
    """

    argument: str
    name: str
    data: Any
    dims: tuple[str, ...] = ()
    times: Array | None = None
    interpolation: str = "linear"


class GivenBatch(Protocol):
    """The values that a call was given, and the dimensions and coordinates of their batch."""

    model: Model
    given: dict[str, GivenValue]
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]


@cache
def versions() -> str:
    """Of the software that decides the numbers, as JSON."""
    found = {name: import_module(name).__version__ for name in ("numpy", "xarray", "llvmlite")}
    return json.dumps({"tbframe": __version__, "python": platform.python_version(), **found})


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
