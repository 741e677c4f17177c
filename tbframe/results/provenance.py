"""The record that a result keeps of the model and the values that made it."""

from __future__ import annotations

import json
import platform
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import xarray as xr

from tbframe._version import __version__
from tbframe.errors import InputError
from tbframe.model.elements import known_key, overlaid, position, whole_name
from tbframe.model.file import from_toml
from tbframe.model.model import Model
from tbframe.results.kinds import ESTIMATES, Kind, kind_of
from tbframe.typing import Array

TABLES = {"parameters": "parameters", "initial": "compartments", "controls": "controls"}
"""For each argument that takes values, the table of the model that has their names."""
# What a fit and a posterior hold for themselves, though a model may have a value of the same name.
_OWN_DIMS = frozenset({"parameter", "other_parameter", "observation", "noise_term", "optimum"})
_OWN_COLUMNS = _OWN_DIMS | {
    *("estimate", "standard_error", "lower", "upper", "bound_low", "bound_high", "on_bound"),
    *("undetermined", "correlation", "profile_value", "profile_deviance", "r_hat"),
    *("effective_draws", "chain", "draw", "optima", "optimum_deviance"),
    *("nuts_diverging", "nuts_energy"),
}
_OWN_VARIABLES = {
    Kind.FIT: {"converged", "sum_of_squares", "log_likelihood", "aic", "starts_agreeing"},
    Kind.POSTERIOR: {
        "converged",
        "log_posterior",
        "acceptance",
        "failed_runs",
        "divergences",
        "r0",
    },
}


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
    return _parsed(result.attrs["model"], origin)


_parsed = lru_cache(maxsize=8)(from_toml)


def recorded(result: xr.Dataset | xr.DataArray, key: str) -> dict[str, Any]:
    """One of the attributes that hold JSON."""
    try:
        return dict(json.loads(result.attrs.get(key, "{}")))
    except (TypeError, ValueError):
        raise InputError(f"the result's attribute {key!r} is damaged") from None


def given_values(
    result: xr.Dataset | xr.DataArray, argument: str, model: Model | None = None
) -> dict[str, Any]:
    """The `parameters`, `initial` or `controls` that made a result, ready to pass to a model."""
    values = recorded(result, argument)
    for name, entry in values.items():
        if isinstance(entry, dict) and "coordinate" in entry:
            value = result[entry["coordinate"]].reset_coords(drop=True)
            if "times" in entry:
                value = value.rename({f"{name}_knot": "time"})
                value = value.assign_coords(time=entry["times"])
                value = value.assign_attrs(interpolation=entry["interpolation"])
            values[name] = value
    if kind_of(result) in ESTIMATES and isinstance(result, xr.Dataset):
        values = overlaid(values, _assigned(result, argument, values, model))
        return {name: _as_given(value) for name, value in values.items()}
    return values


def _as_given(value: Any) -> Any:
    """A pandas Series again, where xarray has made up a dimension for its index."""
    if not isinstance(value, xr.DataArray) or value.dims != ("dim_0",) or not value.indexes:
        return value
    series = value.to_series()
    return series.to_numpy() if series.index.tolist() == list(range(len(series))) else series


def held_values(result: xr.Dataset) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """By argument, the given values that a model can hold, and then the names of the others."""
    values, others = dict[str, dict[str, Any]](), []
    for argument in TABLES:
        table = values[argument] = {}
        for name, value in given_values(result, argument).items():
            if isinstance(value, xr.DataArray):
                own = stated_model(result).dims(name)
                if not set(value.dims) <= set(own):
                    others.append(name)
                    continue
                labels = {d: list(stated_model(result).dimensions[d.rstrip("'")]) for d in own}
                value = (
                    value.broadcast_like(xr.Dataset(coords=labels))
                    .sel(labels)
                    .transpose(*own)
                    .values.tolist()
                )
            if isinstance(value, dict) and "[" in name and argument != "controls":
                others.append(name)
            else:
                table[name] = value
    return values, others


def _assigned(
    result: xr.Dataset, argument: str, made_with: dict[str, Any], target: Model | None
) -> dict[str, Any]:
    """What a caller has put onto a fit or a posterior since: new values, or other estimates."""
    model, found = stated_model(result), dict[str, Any]()
    table = getattr(model, TABLES[argument])
    # A posterior has its draws under their own names, which is where they are changed.
    estimated = kind_of(result) is Kind.FIT and "estimate" in result
    for label in np.ravel(result["parameter"]) if estimated else ():
        if (name := whole_name(label)) in table:
            at = 0 if label in made_with else position(model, label)
            estimate = result["estimate"]
            estimate = estimate.sel(parameter=label) if "parameter" in estimate.dims else estimate
            if (estimate != np.ravel(made_with.get(label, made_with.get(name, np.nan)))[at]).any():
                found[str(label)] = estimate.reset_coords(drop=True)
    target = target or model
    for name in added_names(result):
        if key := known_key(target, name, getattr(target, TABLES[argument])):
            value = result[name].reset_coords(drop=True)
            if value.dims == (name,) and value.shape == target.shape(key):  # A plain list.
                found[key] = value.values
                continue
            own = [dim for dim in value.dims if dim in _OWN_DIMS]
            if any(value.sizes[dim] > 1 for dim in own):
                raise InputError(f"{name} has a value for each {own[0]} of the fit; select one")
            found[key] = value.squeeze(own, drop=True)
    return found


def added_names(result: xr.Dataset) -> list[str]:
    """The variables of a fit or a posterior that tbframe did not put there."""
    entries = (entry for key in TABLES for entry in recorded(result, key).values())
    own = {entry.get("coordinate") for entry in entries if isinstance(entry, dict)}
    own |= _OWN_VARIABLES[Kind(result.attrs["kind"])]
    if "r0" in result and result["r0"].dims != result.get("log_posterior", result["r0"]).dims:
        own.discard("r0")
    return [
        str(name)
        for name, variable in result.variables.items()
        if name not in own | _OWN_COLUMNS
        and {"observation", "noise_term"}.isdisjoint(variable.dims)
    ]
