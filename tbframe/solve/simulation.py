"""`simulate`: one run or a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.model.model import Model
from tbframe.solve.diagnostics import Diagnostics, merge, warn_of_batch
from tbframe.solve.inputs import Inputs
from tbframe.solve.limits import check_memory
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings, output_times
from tbframe.solve.specification import SimulationSpec, chosen_summaries, chosen_variables
from tbframe.typing import Progress, Values


def simulate(
    model: Model,
    *,
    times: ArrayLike | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    variables: Sequence[str] | None = None,
    summaries: Sequence[str] | None = None,
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run a model from its start, and return its compartments and outputs over `time`.

    Args:
        times: When to report. By default, about a hundred times from the model's start to its end.
        parameters, initial, controls: Values by name. A `DataArray` makes a batch over its
            dimensions. A parameter or control may be a series: a `DataArray` over `time`, or a
            mapping with `times` and `values`.
        variables: The compartments and outputs to keep. By default, all.
        summaries: "final", "peak" or both, to keep in place of the trajectories. A peak is the
            highest value at `times`.
        method: "auto" controls its error and hands a stiff run to an implicit method. "implicit"
            starts there. "rk4" takes the fixed step `dt`.
        dt: The step of "rk4", and the longest step of the other methods.
        rtol, atol: The error allowed in one step. `rtol` is 1e-8, and `atol` is scaled to the run.
        max_steps: A run that needs more fails.
        threads: By default, one for each available core. The numbers do not depend on it.
        progress: Called with the number of runs done and the total.

    A single run that fails raises `SolverError`. In a batch it has a non-zero `status` and is NaN
    from where it failed, and one warning counts such runs. Dask-backed values give a lazy result.
    """
    problem = Problem(model, parameters, initial, controls)
    inputs, settings = problem.inputs, Settings.read(method, dt, rtol, atol, max_steps)
    grid = output_times(model, times, settings)
    spec = SimulationSpec(
        model, settings, grid, chosen_variables(model, variables), chosen_summaries(summaries)
    )
    if inputs.lazy:
        from tbframe.solve.dask_arrays import lazy_arrays

        arrays = lazy_arrays(spec, inputs, threads or 1)
    elif spec.summaries and inputs.runs > spec.part_size():
        arrays = _in_parts(spec, inputs, threads, progress)
    else:
        solution = spec.solve(problem, threads, progress)
        if inputs.sizes:
            warn_of_batch(solution.diagnostics(), model.name, inputs.sizes)
        else:
            solution.check()
        arrays = spec.arrays(solution)
    result, shape = spec.builder(inputs), inputs.shape
    for variable, data in zip(spec.variables(), arrays, strict=True):
        result.add(
            variable.name, variable.dims, data.reshape(shape + variable.shape), variable.attrs
        )
    return result.build()


def _in_parts(
    spec: SimulationSpec, inputs: Inputs, threads: int | None, progress: Progress | None
) -> list[Any]:
    runs, size, diagnostics = inputs.runs, spec.part_size(), Diagnostics()
    check_memory(runs * spec.bytes_kept(), "the result")
    arrays = [np.empty((runs, *variable.shape), variable.dtype) for variable in spec.variables()]
    for first in range(0, runs, size):
        last = min(first + size, runs)
        parts, found = spec.run(inputs.part(first, last), threads)
        for array, part in zip(arrays, parts, strict=True):
            array[first:last] = part
        merge(diagnostics, found, first)
        if progress:
            progress(last, runs)
    warn_of_batch(diagnostics, spec.model.name, inputs.sizes)
    return arrays
