"""`simulate`: one run or a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.errors import InputError, suggest
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.solve.engine import Progress, Solution, integrate, warn_of
from tbframe.solve.inputs import Inputs
from tbframe.solve.results import STATUS_ATTRS, Builder
from tbframe.solve.settings import Settings, output_times
from tbframe.solve.values import Values


def simulate(
    model: Model,
    *,
    times: ArrayLike | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    variables: Sequence[str] | None = None,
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
        method: "auto" controls its error and hands a stiff run to an implicit method. "implicit"
            starts there. "rk4" takes the fixed step `dt`.
        dt: The step of "rk4", and the longest step of the other methods.
        rtol, atol: The error allowed in one step. `rtol` is 1e-8, and `atol` is scaled to the run.
        max_steps: A run that needs more fails.
        threads: By default, one for each available core. The numbers do not depend on it.
        progress: Called with the number of runs done and the total.

    A single run that fails raises `SolverError`. In a batch it has a non-zero `status` and is NaN
    from where it failed, and one warning counts such runs.
    """
    inputs = Inputs(model, parameters, initial, controls)
    settings = Settings.read(method, dt, rtol, atol, max_steps)
    grid = output_times(model, times, settings)
    names = chosen_variables(model, variables)
    kept = kept_rows(inputs, names)
    solution = integrate(inputs.pack(), settings, grid, kept, threads=threads, progress=progress)
    if inputs.sizes:
        warn_of(solution.concerns(), model.name, inputs.sizes)
    else:
        solution.check_single()

    result = Builder(inputs, "simulation", settings.arguments())
    result.over_time(grid)
    for name, data in unpack(inputs, solution, names).items():
        result.add(name, ("time", *model.dims(name)), data)
    status = solution.report["status"].astype(np.int8).reshape(inputs.shape)
    result.add("status", (), status, STATUS_ATTRS)
    return result.build()


def chosen_variables(model: Model, variables: Sequence[str] | None) -> list[str]:
    known = dict.fromkeys([*model.compartments, *model.outputs])
    if variables is None:
        return list(known)
    wanted = [variables] if isinstance(variables, str) else variables
    names = list(dict.fromkeys(normal(str(name)) for name in wanted))
    for name in names:
        if name not in known:
            raise InputError(
                f"variables: {model.name} has no compartment or output {name!r}. "
                + suggest(name, known)
            )
    if not names:
        raise InputError("variables is empty; name at least one, or leave it out for all")
    return names


def kept_rows(inputs: Inputs, names: Sequence[str]) -> Any:
    rows = inputs.compiled.lowered.rows
    return np.array([row for name in names for row in rows[name]], np.intc)


def unpack(inputs: Inputs, solution: Solution, names: Sequence[str]) -> dict[str, Any]:
    """Views of each variable, over the batch, time and the model's dimensions."""
    found, first, shape = {}, 0, (*inputs.shape, len(solution.times))
    for name in names:
        last = first + len(inputs.compiled.lowered.rows[name])
        own = inputs.model.shape(name)
        found[name] = solution.values[first:last].transpose(1, 2, 0).reshape(shape + own)
        first = last
    return found
