"""A caller's parameters, initial values and controls, checked and laid out as flat arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tbframe import _core
from tbframe.errors import InputError, listing, suggest
from tbframe.model.entries import sources
from tbframe.model.expressions import names_in, parse
from tbframe.model.model import Model
from tbframe.model.tables import state_labels
from tbframe.results.provenance import TABLES, GivenValue
from tbframe.solve.arguments import route_values
from tbframe.solve.kernel import CompiledSystem, Kernel, compiled
from tbframe.solve.limits import MAX_RUNS, check_memory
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
        for argument, values in route_values(model, parameters, initial, controls).items():
            for name, value in values.items():
                self.given[name] = self._read(argument, name, value)
        self.runs = math.prod(self.sizes.values())
        if self.runs > MAX_RUNS:
            raise InputError(f"the batch has {self.runs:,} runs, too many for any memory or disk")
        self.compiled = compiled(
            model,
            frozenset(n for n, g in self.given.items() if g.times is None and _computed(model, n)),
            frozenset((n, g.interpolation) for n, g in self.given.items() if g.times is not None),
        )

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
        if given.interpolation not in ("linear", "step"):
            raise InputError(f"{place}: interpolation is 'linear' or 'step'")
        if not given.dims:
            given.data = np.asarray(given.data)
            if not self.in_range(given).all():
                self._refuse(given, place)
        return given

    def bounds(self, given: GivenValue) -> tuple[float, float]:
        entry = getattr(self.model, TABLES[given.argument])[given.name]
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

    @property
    def lazy(self) -> bool:
        return any(hasattr(given.data, "dask") for given in self.given.values())

    def pack(self, target: CompiledSystem | None = None) -> Packed:
        """The arrays for the model's own system, or for one derived from it."""
        target = target or self.compiled
        constants, first = [target.template.copy()], target.program.rows
        rows: dict[str, Any] = {}
        for name, given in self.given.items():
            if given.times is None:
                rows[name] = target.system.inputs[name]
            else:
                size = len(given.times) * math.prod(self.model.shape(name))
                rows[name] = range(first, first + size)
                constants.append(np.zeros(size))
                first += size
        packed = Packed(target, self.runs, np.concatenate(constants), rows)
        varied = [given for given in self.given.values() if given.dims]
        for name, given in self.given.items():
            if not given.dims:
                packed.constants[rows[name].start : rows[name].stop] = given.data.ravel()
        if varied:
            packed.varied_row = np.array([row for g in varied for row in rows[g.name]], np.intc)
            check_memory(8 * len(packed.varied_row) * self.runs, "the batch's input")
            packed.varied = np.concatenate([self.columns(g) for g in varied]).reshape(-1, self.runs)
        if target.system.tables:
            self._pack_tables(packed)
        return packed

    def _pack_tables(self, packed: Packed) -> None:
        knots = list(packed.compiled.knots)
        for index, table in enumerate(packed.compiled.system.tables):
            if not table.knots:
                times = self.given[table.name].times
                assert times is not None
                rows = packed.rows[table.name]
                stride = len(rows) // len(times)
                knots[index] = (
                    times,
                    np.arange(rows[table.element], rows.stop, stride, dtype=np.intc),
                )
        packed.tables = (
            np.cumsum([0, *(len(times) for times, _ in knots)], dtype=np.intc),
            np.concatenate([times for times, _ in knots]),
            np.concatenate([rows for _, rows in knots]),
            np.array([table.bounds for table in packed.compiled.system.tables]).ravel(),
        )


@dataclass
class Packed:
    """The inputs of a `tb_job`. `rows` says where each given value is among the constants."""

    compiled: CompiledSystem
    runs: int
    constants: Array
    rows: dict[str, range]
    varied_row: NDArray[np.intc] | None = None
    varied: Array | None = None
    tables: tuple[Any, ...] = (None,) * 4

    def vary(self, rows: Sequence[int], values: Array) -> None:
        """Give more rows a value for each run."""
        if self.varied is not None and self.varied_row is not None:
            rows, values = [*self.varied_row, *rows], np.concatenate([self.varied, values])
        self.varied_row, self.varied = np.array(rows, np.intc), np.ascontiguousarray(values)
        self.runs = values.shape[1]

    def job(self, kernel: Kernel) -> _core.Job:
        varied = None if self.varied is None else self.varied.reshape(-1)
        return _core.Job(
            kernel.core, kernel, self.runs, self.constants, self.varied_row, varied, *self.tables
        )

    def single(self, run: int) -> Packed:
        """One run of the batch, with constants of its own."""
        return Packed(self.compiled, 1, self.constants_of(run), self.rows, tables=self.tables)

    def take(self, runs: Any) -> Packed:
        """Some runs of the batch. Where all runs are alike, any number of points may share one."""
        if self.varied is None:
            return self
        varied = np.ascontiguousarray(self.varied[:, runs])
        return replace(self, runs=varied.shape[1], varied=varied)

    def constants_of(self, run: int) -> Array:
        constants = self.constants.copy()
        if self.varied is not None:
            constants[self.varied_row] = self.varied[:, run]
        return constants

    def explain(self, run: int, check: int) -> str:
        """Why the core refused a run, from the `detail` of its report."""
        system = self.compiled.system
        if check >= len(system.checks):
            table = system.tables[check - len(system.checks)]
            return "a value of the series {} is not within [{:g}, {:g}]".format(
                table.name, *table.bounds
            )
        if check < 0:
            model = self.compiled.model
            labels = state_labels(model)
            return f"the initial value of {labels[(-1 - check) % len(labels)]} is out of range"
        failed = system.checks[check]
        (value,) = system.graph.evaluate([failed.node], {"p": self.constants_of(run)})
        return out_of_range(failed.label, value, failed.low, failed.high)


def out_of_range(label: str, value: float, low: float, high: float) -> str:
    if not math.isfinite(value):
        return f"{label} is {value}, but must be a finite number"
    return f"{label} is {value:g}, which is outside its range [{low:g}, {high:g}]"


def _computed(model: Model, name: str) -> bool:
    """Whether the model computes this value from others, so that giving it changes the program."""
    entry = model.parameters.get(name) or model.compartments.get(name)
    if entry is None:
        return False
    texts = (source for source in sources(entry.value) if isinstance(source, str))
    return entry.value is None or any(any(names_in(parse(text))) for text in texts)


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
