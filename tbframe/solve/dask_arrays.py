"""A batch with Dask-backed values as a graph of tasks, one for each block of runs."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from tbframe.errors import warn
from tbframe.solve.inputs import Inputs
from tbframe.solve.specification import SimulationSpec


def lazy_arrays(spec: SimulationSpec, inputs: Inputs, threads: int) -> list[Any]:
    """One for each variable of the specification. A block is solved once for them all."""
    varied = {name: given for name, given in inputs.given.items() if given.dims}
    constant = inputs.arguments(
        {name: np.empty((0, *g.data.shape[len(g.dims) :])) for name, g in varied.items()}
    )
    pairs: list[Any] = []
    for name, given in varied.items():
        own = [f"{name} {axis}" for axis in range(len(given.dims), given.data.ndim)]
        whole = dict.fromkeys(range(len(given.dims), given.data.ndim), -1)
        pairs += [da.asarray(given.data).rechunk(whole), (*given.dims, *own)]
    widths = [math.prod(variable.shape) for variable in spec.variables()]
    places = [(given.argument, name, given.dims) for name, given in varied.items()]
    table = da.blockwise(
        partial(_block, spec, constant, places, tuple(inputs.sizes), threads),
        (*inputs.sizes, "kept columns"),
        *pairs,
        new_axes={"kept columns": sum(widths)},
        concatenate=True,
        token="tbframe",
        meta=np.empty((0,) * (len(inputs.sizes) + 1)),
    )
    ends = np.cumsum(widths)
    return [
        table[..., end - width : end].astype(variable.dtype)
        for variable, width, end in zip(spec.variables(), widths, ends, strict=True)
    ]


def _block(
    spec: SimulationSpec,
    constant: Any,
    places: list[Any],
    order: tuple[str, ...],
    threads: int,
    *blocks: Any,
) -> Any:
    values = {argument: dict(table) for argument, table in constant.items()}
    sizes = {
        d: n
        for (*_, dims), b in zip(places, blocks, strict=True)
        for d, n in zip(dims, b.shape, strict=False)
    }
    shape = tuple(sizes[dim] for dim in order)
    if not (runs := math.prod(shape)):
        return np.empty((*shape, sum(math.prod(v.shape) for v in spec.variables())))
    index = dict(zip(order, np.unravel_index(np.arange(runs), shape), strict=True))
    for (argument, name, dims), block in zip(places, blocks, strict=True):
        like = constant[argument][name]
        data = block[tuple(index[dim] for dim in dims)]
        values[argument][name] = type(like)(data, like.coords, like.dims, attrs=like.attrs)
    arrays, diagnostics = spec.run(values, threads)
    for count, _, message in diagnostics.values():
        warn(
            f"{spec.model.name}: {count:,} of a block's {runs:,} runs need care. In one, {message}"
        )
    return np.concatenate([array.reshape(runs, -1) for array in arrays], axis=1).reshape(*shape, -1)
