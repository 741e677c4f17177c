"""A caller's parameters, initial values and controls, checked and broadcast into a batch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tbframe.errors import InputError, listing, suggest
from tbframe.model.elements import position, whole_name
from tbframe.model.entries import INTERPOLATIONS
from tbframe.model.model import Model
from tbframe.results.provenance import TABLES, GivenValue
from tbframe.solve.arguments import values_and_origin
from tbframe.solve.limits import MAX_RUNS
from tbframe.typing import Array, Values


def _floats(value: Any, place: str) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place}: expected a number or numbers, not {value!r:.60}") from None


def labelled(value: Any, dims: Sequence[str]) -> Any:
    """A pandas object whose labels mean something, as a `DataArray` over these dimensions."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim != len(dims):
        return value
    axes = zip(dims, value.axes, strict=True)
    return xr.DataArray(
        value.to_numpy(), {d: list(a) for d, a in axes if not isinstance(a, pd.RangeIndex)}, dims
    )


def check_times(values: Any, place: str) -> Array:
    times = np.array(_floats(values, place), ndmin=1)
    if times.ndim != 1 or not times.size:
        raise InputError(f"{place} must be a list of at least one number")
    rising = times[1:] > times[:-1]
    if not (
        np.count_nonzero(rising) == rising.size
        and math.isfinite(times[0])
        and math.isfinite(times[-1])
    ):
        if not np.isfinite(times).all():
            raise InputError(f"{place} must be finite")
        at = int(rising.argmin())
        raise InputError(
            f"{place} must be sorted and distinct, but {times[at + 1]:g} follows {times[at]:g}"
        )
    return times


class Inputs:
    """The values for a batch of runs. A single run is a batch with no dimensions."""

    def __init__(
        self,
        model: Model,
        parameters: Values = None,
        initial: Values = None,
        controls: Values = None,
    ) -> None:
        self.model = model
        self.given: dict[str, GivenValue] = {}
        self.sizes: dict[str, int] = {}
        self.coords: dict[str, xr.Variable] = {}
        routed, self.origin = values_and_origin(model, parameters, initial, controls)
        for argument, values in routed.items():
            for name, value in sorted(values.items(), key=lambda item: "[" in item[0]):
                self.given[name] = self._read(argument, name, value)
        self.runs = math.prod(self.sizes.values())
        if self.runs > MAX_RUNS:
            raise InputError(f"the batch has {self.runs:,} runs, too many for any memory or disk")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def _read(self, argument: str, name: str, value: Any) -> GivenValue:
        place, shape = f"{argument}[{name!r}]", self.model.shape(name)
        given = GivenValue(
            argument, name, None, interpolation="step" if argument == "controls" else "linear"
        )
        if isinstance(value, float) and not shape:  # The usual case, without NumPy's overheads.
            low, high = self.bounds(given)
            if not (low <= value <= high and math.isfinite(value)):
                raise InputError(out_of_range(place, value, low, high))
            given.data = np.array(value)
            return given
        if isinstance(value := labelled(value, self.model.dims(name)), xr.DataArray):
            self._read_labelled(given, value, place)
        else:
            lead: tuple[int, ...] = ()
            if isinstance(value, Mapping):
                if not {"times", "values"} <= set(value) <= {"times", "values", "interpolation"}:
                    raise InputError(
                        f"{place}: a series has the keys times, values and perhaps interpolation, "
                        f"not {listing(value)}"
                    )
                given.times = check_times(value["times"], f"{place}: times")
                given.interpolation = value.get("interpolation", given.interpolation)
                value, lead = value["values"], given.times.shape
            data = _floats(value, place)
            if data.shape not in (lead, lead + shape):
                raise InputError(
                    f"{place} has shape {data.shape} but should have {lead + shape}. "
                    "For a batch of runs give an xarray.DataArray, which names its dimensions."
                )
            if data.shape != lead + shape:
                data = np.broadcast_to(data.reshape(lead + (1,) * len(shape)), lead + shape)
            given.data = data
        if given.times is not None and argument == "initial":
            raise InputError(f"{place} cannot vary in time; select one, as in .sel(time=0)")
        if given.interpolation not in INTERPOLATIONS:
            raise InputError(f"{place}: interpolation is one of {listing(INTERPOLATIONS)}")
        if not given.dims:
            given.data = np.asarray(given.data)
            if not self.in_range(given).all():
                self._refuse(given, place)
        return given

    def bounds(self, given: GivenValue) -> tuple[float, float]:
        entry = getattr(self.model, TABLES[given.argument])[whole_name(given.name)]
        return entry.min, getattr(entry, "max", math.inf)

    def in_range(self, given: GivenValue) -> NDArray[np.bool_]:
        low, high = self.bounds(given)
        return np.isfinite(given.data) & (given.data >= low) & (given.data <= high)

    def _refuse(self, given: GivenValue, place: str) -> None:
        raise InputError(
            out_of_range(place, given.data[~self.in_range(given)][0], *self.bounds(given))
        )

    def _read_labelled(self, given: GivenValue, value: xr.DataArray, place: str) -> None:
        model, own = self.model, self.model.dims(given.name)
        if value.dtype.kind not in "biuf":
            raise InputError(f"{place}: expected numbers, not values of type {value.dtype}")
        if len(set(value.dims)) < value.ndim:
            raise InputError(f"{place}: name a matrix's columns with a prime, as in (age, age')")
        for dim in map(str, value.dims):
            if labels := model.dimensions.get(dim.rstrip("'")):
                value = _in_model_order(value, dim, labels, own, place)
        given.dims = tuple(str(dim) for dim in value.dims if dim not in own and dim != "time")
        order = list(given.dims)
        if "time" in value.dims:
            if "time" not in value.coords:
                raise InputError(f"{place}: a series needs a 'time' coordinate")
            given.times = check_times(value["time"].values, f"{place}: times")
            given.interpolation = value.attrs.get("interpolation", given.interpolation)
            order.append("time")
        sizes = {dim: value.sizes[dim] for dim in order}
        sizes |= dict(zip(own, model.shape(given.name), strict=True))
        given.data = value.variable.set_dims(sizes).data.astype(float, copy=False)
        self._join(given, value, place)

    def _join(self, given: GivenValue, value: xr.DataArray, place: str) -> None:
        """Add a value's dimensions to the batch. Labels must agree: nothing is dropped to align."""
        model = self.model
        for dim in given.dims:
            if dim in model.compartments or dim in model.outputs or dim == "status":
                raise InputError(
                    f"{place}: the result needs the name {dim!r}; rename the dimension"
                )
            if not value.sizes[dim]:
                raise InputError(f"{place}: the dimension {dim!r} is empty")
            if self.sizes.setdefault(dim, value.sizes[dim]) != value.sizes[dim]:
                raise InputError(
                    f"{place}: the dimension {dim!r} has {value.sizes[dim]} entries here "
                    f"but {self.sizes[dim]} in another value"
                )
        for key, coord in value.coords.items():
            if coord.dims and set(coord.dims) <= set(given.dims):
                known = self.coords.setdefault(str(key), coord.variable)
                if not known.equals(coord.variable):
                    raise InputError(
                        f"{place}: its coordinate {key!r} does not match that of another value; "
                        "align them first, for instance with xarray.align"
                    )

    def columns(self, given: GivenValue) -> Array:
        """A value as (its own entries, runs)."""
        data, count = np.asarray(given.data), len(given.dims)
        batch = [given.dims.index(dim) for dim in self.sizes if dim in given.dims]
        data = data.transpose(*range(count, data.ndim), *batch)
        own = data.shape[: data.ndim - count]
        spread = [size if dim in given.dims else 1 for dim, size in self.sizes.items()]
        return np.broadcast_to(data.reshape(math.prod(own), *spread), (math.prod(own), *self.shape))

    def part(self, first: int, last: int) -> dict[str, dict[str, Any]]:
        """The values of some runs in row-major order, as arguments over the dimension `_run`."""
        index = dict(
            zip(self.sizes, np.unravel_index(np.arange(first, last), self.shape), strict=True)
        )
        return self.arguments(
            {n: g.data[tuple(index[d] for d in g.dims)] for n, g in self.given.items() if g.dims}
        )

    def arguments(self, varied: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The values again, with these arrays over `_run` for those that vary."""
        found: dict[str, dict[str, Any]] = {argument: {} for argument in TABLES}
        for name, given in self.given.items():
            series = {} if given.times is None else {"time": given.times}
            dims = (*(["_run"] if given.dims else []), *series, *self.model.dims(name))
            attrs = {"interpolation": given.interpolation}
            data = varied[name] if given.dims else given.data
            found[given.argument][name] = xr.DataArray(data, series, dims, attrs=attrs)
        return found

    def stepwise(self, name: str, times: Array, default: float) -> Array:
        """A control of the only run over (times, its shape), with any elements that were given."""
        parts = [given for key, given in self.given.items() if whole_name(key) == name]
        found = np.full((len(times), math.prod(self.model.shape(name))), default)
        for given in parts:
            data = np.reshape(given.data, (1 if given.times is None else len(given.times), -1))
            if given.times is not None:
                data = data[np.maximum(np.searchsorted(given.times, times, "right") - 1, 0)]
            found[:, slice(None) if given.name == name else [position(self.model, given.name)]] = (
                data
            )
        return found.reshape(len(times), *self.model.shape(name))

    @property
    def lazy(self) -> bool:
        return any(hasattr(given.data, "dask") for given in self.given.values())


def out_of_range(label: str, value: float, low: float, high: float) -> str:
    if not math.isfinite(value):
        return f"{label} is {value}, but must be a finite number"
    if 0 < low < 1e-299 and value < low:
        return f"{label} is {value:g}, but must be positive"
    return f"{label} is {value:g}, which is outside its range [{low:g}, {high:g}]"


def _in_model_order(
    value: xr.DataArray, dim: str, labels: tuple[str, ...], own: tuple[str, ...], place: str
) -> xr.DataArray:
    if dim not in own:
        raise InputError(f"{place} is over ({', '.join(own)}) in the model, so not over {dim!r}")
    found = [str(label) for label in value[dim].values] if dim in value.coords else None
    for label in found or ():
        if label not in labels:
            raise InputError(f"{place}: {dim} has no label {label!r}. {suggest(label, labels)}")
    if value.sizes[dim] != len(labels) or (found and len(set(found)) < len(labels)):
        raise InputError(
            f"{place} has {len(set(found or range(value.sizes[dim])))} entries along {dim}, "
            f"but the model has {len(labels)}: {listing(labels)}"
        )
    return value.isel({dim: [found.index(label) for label in labels]}) if found else value
