"""The forms in which a caller may give values, reduced to names and values for each argument."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tbframe.errors import InputError, listing, warn
from tbframe.model.elements import known_key, overlaid, suggest_key, whole_name
from tbframe.model.entries import sources
from tbframe.model.model import Model
from tbframe.model.structure import structure
from tbframe.model.tables import element_labels
from tbframe.results.kinds import AT_REST, ESTIMATES, Kind, kind_of
from tbframe.results.provenance import TABLES, added_names, given_values, recorded, stated_model
from tbframe.solve.dated import in_model_time
from tbframe.solve.scenario_names import as_in_the_model
from tbframe.typing import Values


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {model!r:.60}; get one from load_model()")


def route_values(
    model: Model, parameters: Values, initial: Values, controls: Values, origin: float | None = None
) -> dict[str, dict[str, Any]]:
    """Values by argument. A fit, a posterior or a design as `parameters` may fill all three."""
    return values_and_origin(model, parameters, initial, controls, origin)[0]


def values_and_origin(
    model: Model, parameters: Values, initial: Values, controls: Values, origin: float | None = None
) -> tuple[dict[str, dict[str, Any]], float | None]:
    """With the year at the model's start, if a fit or a dated series has settled it."""
    require_model(model)
    brought: dict[str, dict[str, Any]] = {argument: {} for argument in TABLES}
    if isinstance(parameters, xr.Dataset):
        if kind_of(parameters) in ESTIMATES:
            if not parameters["converged"].all():
                warn(f"these values come from a {parameters.attrs['kind']} that did not converge")
            brought = {
                key: named(model, key, given_values(parameters, key, model)) for key in TABLES
            }
            _warn_if_unused(model, parameters)
            settings, time = recorded(parameters, "settings"), stated_model(parameters).time
            same_axis = time == replace(model.time, end=time.end)
            if origin is None and settings.get("calendar") and same_axis:
                origin = settings["origin"]
        else:
            brought = _from_design(model, parameters)
        parameters = None
    given = zip(TABLES, (parameters, initial, controls), strict=True)
    found = {key: overlaid(brought[key], named(model, key, values)) for key, values in given}
    return found, in_model_time(model, found, origin)


def _warn_if_unused(model: Model, result: xr.Dataset) -> None:
    known = [name for table in TABLES.values() for name in getattr(model, table)]
    stated = stated_model(result)
    labels = Counter(map(whole_name, np.ravel(result.get("parameter", [])).tolist()))
    for table in ("parameters", "compartments"):
        for name, entry in getattr(model, table).items():
            was = getattr(stated, table).get(name, entry)
            pairs = zip(
                element_labels(model, name), sources(was.value), sources(entry.value), strict=False
            )
            changed = {label for label, old, new in pairs if old != new}
            listed = isinstance(was.value, tuple) and isinstance(entry.value, tuple)
            assigned = name in added_names(result) or (
                listed and changed <= set(added_names(result))
            )
            if (
                not assigned
                and 0 < labels[name] < math.prod(model.shape(name))
                and was.value != entry.value
            ):
                warn(
                    f"the {result.attrs['kind']} brings every element of {name}, and so replaces "
                    f"those that {model.name} has changed. Assign each onto it, as {name}[label]."
                )
    for name in added_names(result):
        words = name.rstrip("'") in model.dimensions or result[name].dtype.kind not in "iuf"
        used = any(name in variable.dims for variable in result.data_vars.values())
        if not (words or used or known_key(model, name, known)):
            hint = suggest_key(model, name, known)
            kind = result.attrs["kind"]
            warn(f"the {kind} holds {name!r}, which {model.name} does not use. {hint}")


def _from_design(model: Model, design: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Coordinates are values too. An axis that would clash with a result's variable is renamed."""
    known = [name for table in TABLES.values() for name in getattr(model, table)]
    gridded = kind_of(design) is Kind.DESIGN
    if gridded and "names" in design.attrs:
        design = as_in_the_model(model, design, known)
    coords = [
        str(name)
        for name, coord in design.coords.items()
        if (gridded and name in design.dims and coord.dtype.kind == "f")
        or (coord.dtype.kind in "iuf" and known_key(model, name, known))
    ]
    found = by_argument(
        model, {name: design[name] for name in (*design.data_vars, *coords)}, "parameters"
    )
    axes = (name for name in coords if name in design.dims)
    clashing = (a for a in axes if whole_name(a) not in model.parameters or a in model.outputs)
    names = {a: f"{key}_{a}" for a in clashing for key in found if a in found[key]}
    return {
        key: {
            n: v.rename({a: b for a, b in names.items() if a in v.dims}) for n, v in table.items()
        }
        for key, table in found.items()
    }


def by_argument(model: Model, values: Mapping[Any, Any], place: str) -> dict[str, dict[str, Any]]:
    """Sorts values by name into `parameters`, `initial` and `controls`."""
    tables = {argument: getattr(model, table) for argument, table in TABLES.items()}
    known = [name for table in tables.values() for name in table]
    found: dict[str, dict[str, Any]] = {argument: {} for argument in tables}
    for given, value in values.items():
        if (key := known_key(model, given, known)) is None:
            hint = suggest_key(model, given, known)
            raise InputError(f"{place}: {model.name} has no {str(given)!r}. {hint}")
        found[next(a for a, table in tables.items() if whole_name(key) in table)][key] = value
    return found


def named(model: Model, argument: str, values: Values) -> dict[str, Any]:
    """The entries of one argument, whose names are known to be right."""
    if values is None:
        return {}
    table = getattr(model, TABLES[argument])
    if isinstance(values, xr.Dataset) and "tbframe_format" in values.attrs:
        values = _from_result(model, values, argument)
    if not isinstance(values, Mapping):
        raise InputError(f"{argument} must map names to values, not be a {type(values).__name__}")
    found = {}
    for given, value in values.items():
        if (key := known_key(model, given, table)) is None:
            others = (a for a, t in TABLES.items() if known_key(model, given, getattr(model, t)))
            other = next(others, None)
            hint = f"Pass it under {other}." if other else suggest_key(model, given, table)
            raise InputError(f"{argument}: unknown name {str(given)!r} in {model.name}. {hint}")
        if key in found:
            raise InputError(f"{argument}: {key} is given twice")
        found[key] = value
    return found


def _from_result(model: Model, result: xr.Dataset, argument: str) -> dict[str, Any]:
    if kind_of(result) in ESTIMATES:
        return given_values(result, argument, model)
    table = getattr(model, TABLES[argument])
    found = {str(n): result[n] for n in result.data_vars if whole_name(str(n)) in table}
    if not found:
        raise InputError(f"{argument}: the result given holds none of {listing(table)}")
    if argument == "initial" and kind_of(result) in AT_REST:
        # A sink that keeps filling has no size at rest, and none matters to the others.
        found |= {name: found[name].fillna(0) for name in structure(model).sinks & found.keys()}
    return found
