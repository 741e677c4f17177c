"""The forms in which a caller may give values, reduced to names and values for each argument."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from tbframe.errors import InputError, listing, suggest, warn
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.results.kinds import ESTIMATES, Kind, kind_of
from tbframe.results.provenance import TABLES, given_values
from tbframe.typing import Values


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {model!r:.60}; get one from load_model()")


def route_values(
    model: Model, parameters: Values, initial: Values, controls: Values
) -> dict[str, dict[str, Any]]:
    """Values by argument. A fit, a posterior or a design as `parameters` may fill all three."""
    require_model(model)
    brought: dict[str, dict[str, Any]] = {argument: {} for argument in TABLES}
    if isinstance(parameters, xr.Dataset):
        if kind_of(parameters) in ESTIMATES:
            if not parameters["converged"].all():
                warn(f"these values come from a {parameters.attrs['kind']} that did not converge")
            brought = {key: named(model, key, given_values(parameters, key)) for key in TABLES}
        else:
            brought = _from_design(model, parameters)
        parameters = None
    given = zip(TABLES, (parameters, initial, controls), strict=True)
    return {key: brought[key] | named(model, key, values) for key, values in given}


def _from_design(model: Model, design: xr.Dataset) -> dict[str, dict[str, Any]]:
    """A grid's axes are values too. One that would clash with a result's variable is renamed."""
    gridded = kind_of(design) is Kind.DESIGN
    axes = [
        str(d)
        for d in design.dims
        if gridded and d in design.coords and design[d].dtype.kind == "f"
    ]
    found = by_argument(
        model, {name: design[name] for name in (*design.data_vars, *axes)}, "parameters"
    )
    clashing = (a for a in axes if a not in model.parameters or a in model.outputs)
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
    values = {normal(str(name)): value for name, value in values.items()}
    for name in values:
        if name not in known:
            raise InputError(f"{place}: {model.name} has no {name!r}. {suggest(name, known)}")
    return {key: {n: v for n, v in values.items() if n in table} for key, table in tables.items()}


def named(model: Model, argument: str, values: Values) -> dict[str, Any]:
    """The entries of one argument, whose names are known to be right."""
    if values is None:
        return {}
    table = getattr(model, TABLES[argument])
    if isinstance(values, xr.Dataset) and "tbframe_format" in values.attrs:
        values = _from_result(values, argument, table)
    if not isinstance(values, Mapping):
        raise InputError(f"{argument} must map names to values, not be a {type(values).__name__}")
    found = {}
    for key, value in values.items():
        name = normal(str(key))
        if name not in table:
            other = next((a for a, t in TABLES.items() if name in getattr(model, t)), None)
            hint = f"Pass it under {other}." if other else suggest(name, table)
            raise InputError(f"{argument}: unknown name {name!r} in {model.name}. {hint}")
        found[name] = value
    return found


def _from_result(result: xr.Dataset, argument: str, table: Mapping[str, Any]) -> dict[str, Any]:
    if kind_of(result) in ESTIMATES:
        return given_values(result, argument)
    found = {name: result[name] for name in table if name in result.data_vars}
    if not found:
        raise InputError(f"{argument}: the result given holds none of {listing(table)}")
    return found
