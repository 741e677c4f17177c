"""`simulate`: one run or a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.model.calendar import Calendar
from tbframe.model.model import Model
from tbframe.solve.dated import dated_times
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
    """Solve a model's differential equations, for one set of values or a batch.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    times : array_like, optional
        When to report, in rising order, as model times or dates. By default, about a hundred times
        from the model's start to its end. With dates, the result has a ``date`` for each time.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
        A parameter or control may also be a time series: a `DataArray` over ``time``, a pandas
        `Series`, or a mapping with ``times`` and ``values`` or with ``table`` and ``column``.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    variables : list of str, optional
        The compartments and outputs to keep. By default, all.
    summaries : list of str, optional
        ``"final"``, ``"peak"`` or both, to keep in place of the trajectories, as ``I_final``,
        ``I_peak`` and ``I_peak_time``. A peak is the highest value at `times`.
    method : {"auto", "rk4", "implicit"}, default "auto"
        ``"auto"`` controls its error, and takes the implicit method while a run is stiff.
        ``"implicit"`` takes it throughout. ``"rk4"`` takes the fixed step `dt`.
    dt : float, optional
        The step of ``"rk4"``, and the longest step of the other methods.
    rtol : float, default 1e-8
        The relative error allowed in one step.
    atol : float, optional
        The absolute error allowed in one step. By default it is scaled to each run's initial
        values, and shrinks with a compartment that falls below it.
    max_steps : int, optional
        A run that needs more steps fails. By default a million, or 1e9 for ``"rk4"``.
    threads : int, optional
        By default, one for each available core. The numbers do not depend on it.
    progress : callable, optional
        Called with the work done so far and the total.

    Returns
    -------
    xarray.Dataset
        Each compartment and output over the batch's dimensions, ``time`` and its own dimensions,
        and a ``status`` for each run, which is 0 for success. Values backed by Dask give a lazy
        result.

    Raises
    ------
    SolverError
        If a single run fails. In a batch a failed run is NaN from where it failed, and one warning
        counts such runs.

    Notes
    -----
    ``"auto"`` is DOP853, Dormand and Prince's explicit Runge-Kutta pair of order 8. ``"implicit"``
    is Rodas5P, an L-stable Rosenbrock method of order 5, with the exact Jacobian. Both have dense
    output. ``"rk4"`` is the classical Runge-Kutta method of order 4.

    References
    ----------
    * Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, chapter II.
    * Steinebach (2023), BIT Numerical Mathematics 63, 27.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> run = tb.simulate(model, times=[0, 5, 10], parameters={"beta": 0.5})
    >>> run["I"].values.round(1)
    array([ 131. ,  515.2, 1067.7])
    """
    problem = Problem(model, parameters, initial, controls)
    inputs, settings = problem.inputs, Settings.read(method, dt, rtol, atol, max_steps)
    dated = dated_times(model, times, inputs.origin)
    grid = output_times(model, dated[0] if dated else times, settings)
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
    calendar = dated[1] if dated else model.time.origin and Calendar(model.time, 0, inputs.origin)
    if calendar and not spec.summaries and "date" not in result.variables:
        result.coords.setdefault("date", xr.Variable("time", calendar.dates(grid)))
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
