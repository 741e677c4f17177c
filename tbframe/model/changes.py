"""A model's parameters and compartments with other values, whole or one element at a time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tbframe.errors import ModelError
from tbframe.model import checks, schema
from tbframe.model.elements import known_key, position, suggest_key, whole_name
from tbframe.model.entries import Compartment, Parameter, Source
from tbframe.model.expressions import names_in, parse
from tbframe.model.series import as_series
from tbframe.model.tables import ModelTables


def changed_tables(
    model: ModelTables, parameters: Mapping[str, object], initial: Mapping[str, object]
) -> dict[str, dict[str, Any]]:
    tables = {key: dict(getattr(model, key)) for key in ("parameters", "compartments")}
    for key, values in (("parameters", parameters), ("compartments", initial)):
        table = tables[key]
        for given, value in sorted(values.items(), key=lambda item: "[" in str(item[0])):
            if (label := known_key(model, given, getattr(model, key))) is None:
                hint = suggest_key(model, given, getattr(model, key))
                raise ModelError(f"{key}: unknown name {given!r}. {hint}")
            name, kind = whole_name(label), Parameter if key == "parameters" else Compartment
            keys = dataclasses.asdict(table[name])
            if kind is Parameter:
                with schema.at(f"{key}.{label}"):
                    value = as_series(value, model.time, bool(model.dims(label)))
            if label != name:
                value = _with_element(model, keys, label, value, tables["parameters"])
            for stale in ("value", "times", "values", "source", "assumed"):
                keys.pop(stale, None)
            with schema.at(f"{key}.{name}"):
                keys |= dict(value if isinstance(value, Mapping) else {"value": value})
                table[name] = schema.record(kind, keys)
    return tables


def _with_element(
    model: ModelTables, entry: dict[str, Any], label: str, value: object, parameters: dict[str, Any]
) -> Mapping[str, object]:
    """An entry's value or series with one element changed. The others follow what they did."""
    name = whole_name(label)
    shape, place = model.shape(name), position(model, label)
    chosen = (np.arange(math.prod(shape)) == place).reshape(shape)

    def declared(role: str, keys: Mapping[str, object]) -> str:
        made = f"{name}_{role}_{place}"
        while made in model._axes:
            made += "_"
        parameters[made] = schema.record(Parameter, keys)
        return made

    def changed(old: Any) -> Any:
        if isinstance(old, str) and _has_dims(model, old, parameters):
            mask = declared("set", {"value": 1.0 * chosen, "dims": entry["dims"]})
            return f"where({mask}, {new}, {old})"
        return np.where(chosen, np.array(new, object), np.array(old, object)).tolist()

    is_series = isinstance(value, Mapping) and name in model.parameters
    with schema.at(label):
        if isinstance(value, Mapping) and is_series:
            new: Source = declared("series", {"min": entry["min"], "max": entry["max"], **value})
        else:
            new = schema.source(value)
    if not entry.get("times"):
        return {"value": changed(entry["value"])}
    if is_series:  # The values of one series cannot read another.
        return {"value": changed(declared("rest", entry))}
    return {"times": entry["times"], "values": list(map(changed, entry["values"]))}


def _has_dims(model: ModelTables, source: str, parameters: Mapping[str, Parameter]) -> bool:
    """Whether an expression differs between labels. It may read parameters that were just added."""
    added = [name for name in names_in(parse(source)) if name in parameters.keys() - model._axes]
    if added:
        return any(parameters[name].dims for name in added)
    return bool(checks.dims_of(model, source, source))
