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
from tbframe.model.entries import Compartment, Parameter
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
    with schema.at(label):
        new = schema.source(value)
    name = whole_name(label)
    shape = model.shape(name)
    chosen = (np.arange(math.prod(shape)) == position(model, label)).reshape(shape)

    def changed(old: Any) -> Any:
        if isinstance(old, str) and checks.dims_of(model, old, label):
            mask = f"{name}_set_{position(model, label)}"
            while mask in model._axes:
                mask += "_"
            parameters[mask] = Parameter(
                schema.record(Parameter, 1.0 * chosen).value, dims=entry["dims"]
            )
            return f"where({mask}, {new}, {old})"
        return np.where(chosen, np.array(new, object), np.array(old, object)).tolist()

    if entry.get("times"):
        return {"times": entry["times"], "values": list(map(changed, entry["values"]))}
    return {"value": changed(entry["value"])}
