"""Assembles a labelled result, with the record of what made it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tbframe._version import RESULT_FORMAT
from tbframe.errors import InputError
from tbframe.model.model import Model
from tbframe.results.assembly import dataset
from tbframe.results.kinds import Kind
from tbframe.results.provenance import TABLES, GivenBatch, GivenValue, versions
from tbframe.typing import Array


def variable_attrs(model: Model, name: str) -> dict[str, Any]:
    """A variable's attributes. `unit` is not `units`, which xarray would read as a timedelta."""
    for table in (model.compartments, model.outputs, model.parameters, model.controls):
        if entry := table.get(name):
            pairs = (("long_name", entry.description), ("unit", entry.unit))
            return {key: text for key, text in pairs if text}
    return {}


def time_attrs(model: Model) -> dict[str, Any]:
    return {"unit": model.time.unit} if model.time.unit else {}


class ResultBuilder:
    """Collects the variables of a result over a batch, with its provenance."""

    def __init__(self, inputs: GivenBatch, kind: Kind, settings: Mapping[str, Any]) -> None:
        self.inputs, self.model = inputs, inputs.model
        self.variables: dict[str, xr.Variable] = {}
        self.coords: dict[str, xr.Variable] = {n: c.copy() for n, c in inputs.coords.items()}
        self.attrs: dict[str, Any] = {
            "tbframe_format": RESULT_FORMAT,
            "kind": kind.value,
            "model_name": self.model.name,
            "model": self.model.to_toml(),
            **dict.fromkeys(TABLES, "{}"),
            "settings": json.dumps(settings),
            "versions": versions(),
        }
        self._times: Array | None = None
        for argument in {given.argument for given in inputs.given.values()}:
            some = (given for given in inputs.given.values() if given.argument == argument)
            self.attrs[argument] = json.dumps({given.name: self._record(given) for given in some})

    def _record(self, given: GivenValue) -> Any:
        """A value as JSON. One that varies over the batch becomes a coordinate, named here."""
        model, entry = self.model, {}
        if given.times is not None:
            entry = {"times": given.times.tolist(), "interpolation": given.interpolation}
        if not given.dims:
            return entry | {"values": given.data.tolist()} if entry else given.data.tolist()
        name = given.name if given.argument == "parameters" else f"{given.argument}_{given.name}"
        name = name.replace("/", "|")  # A label may have one, and a name in netCDF may not.
        knots = (f"{given.name}_knot",) if entry else ()
        dims = (*given.dims, *knots, *model.dims(given.name))
        coord = xr.Variable(dims, given.data.copy(), variable_attrs(model, given.name))
        if not (name in self.coords and self.coords[name].equals(coord)):
            while any(
                name in used
                for used in (self.coords, self.inputs.sizes, model.outputs, model.compartments)
            ):
                name += "_value"
            self.coords[name] = coord
        return entry | {"coordinate": name}

    def over_time(self, times: Array) -> None:
        self._times = times

    def label(self, dim: str, labels: Sequence[str]) -> None:
        self.coords[dim] = xr.Variable((dim,), np.array(labels, object), fastpath=True)

    def add(
        self, name: str, dims: tuple[str, ...], data: Any, attrs: dict[str, Any] | None = None
    ) -> None:
        """A variable over the batch's dimensions and then these."""
        attrs = variable_attrs(self.model, name) if attrs is None else attrs
        if name in self.variables or name in self.inputs.sizes:
            raise InputError(f"the result needs the name {name!r} for itself; rename yours")
        self.variables[name] = xr.Variable((*self.inputs.sizes, *dims), data, attrs, fastpath=True)

    def array(self, name: str, dims: tuple[str, ...], data: Any) -> xr.DataArray:
        """A result that is one variable."""
        self.add(name, dims, data, self.attrs)
        return self.build()[name]

    def build(self) -> xr.Dataset:
        if self.model.dimensions:
            for variable in (*self.variables.values(), *self.coords.values()):
                for dim in map(str, variable.dims):
                    if labels := self.model.dimensions.get(dim.rstrip("'")):
                        self.label(dim, labels)
        for name in self.coords.keys() & self.variables.keys():
            if name in self.coords[name].dims:
                raise InputError(f"the result needs the name {name!r} for itself; rename yours")
        coords = {name: coord for name, coord in self.coords.items() if name not in self.variables}
        if self._times is not None:
            coords["time"] = xr.Variable(
                ("time",), self._times.copy(), time_attrs(self.model), fastpath=True
            )
        if self.inputs.coords:
            return xr.Dataset(self.variables, coords, self.attrs)
        return dataset(self.variables, coords, self.attrs)
