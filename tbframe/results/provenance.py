"""What a result says about the model and the values that made it."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

from tbframe.errors import InputError
from tbframe.model.file import from_toml
from tbframe.model.model import Model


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


def require_kind(result: object, kinds: str | tuple[str, ...], message: str) -> None:
    """Refuse what is not a result of this kind."""
    kind = result.attrs.get("kind") if isinstance(result, xr.Dataset) else None
    if kind not in ([kinds] if isinstance(kinds, str) else kinds):
        raise InputError(message)
