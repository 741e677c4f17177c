"""`sweep`: a batch streamed to a netCDF file, which resumes where it was stopped."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.batch import cluster
from tbframe.batch.checkpoints import Checkpoints
from tbframe.errors import InputError
from tbframe.files import check_writable
from tbframe.model.model import Model
from tbframe.results.storage import open_result
from tbframe.solve.dated import dated_times
from tbframe.solve.diagnostics import Diagnostics, merge, warn_of_batch
from tbframe.solve.inputs import Inputs
from tbframe.solve.limits import check_memory, thread_count, whole_number
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings, output_times
from tbframe.solve.specification import SimulationSpec, chosen_summaries, chosen_variables
from tbframe.typing import PathLike, Progress, SolverOptions, Values

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    model: Model,
    *,
    output: PathLike,
    times: ArrayLike | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    variables: Sequence[str] | None = None,
    summaries: Sequence[str] | None = None,
    chunk: int | None = None,
    scheduler: str | Client | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **solver: Unpack[SolverOptions],
) -> xr.Dataset:
    """Simulate a batch that is too large for memory, straight to a netCDF file.

    Finished chunks are kept in a folder beside the file. If the sweep is stopped, the same call
    resumes it.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    output : str or path
        The ``.nc`` file to write.
    times : array_like, optional
        When to report, in rising order. By default, about a hundred times from the model's start to
        its end.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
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
    chunk : int, optional
        The number of runs in each saved chunk. It does not change the result.
    scheduler : str or distributed.Client, optional
        A Dask scheduler's address, or a client, to run on a cluster. By default, this machine.
    threads : int, optional
        By default, one for each available core. The numbers do not depend on it.
    progress : callable, optional
        Called with the work done so far and the total.
    **solver
        `method`, `dt`, `rtol`, `atol` and `max_steps`, as for `simulate`.

    Returns
    -------
    xarray.Dataset
        What `simulate` would give, read from the file as it is used. Close it when you have
        finished.

    Notes
    -----
    The methods, and the numbers to the last bit, are those of `simulate`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> design = tb.latin_hypercube({"beta": (0.3, 1)}, runs=1000)
    >>> with tb.sweep(model, output="sweep.nc", parameters=design, summaries=["peak"]) as runs:
    ...     print(runs["I_peak"].shape)
    (1000,)
    """
    checkpoints = Checkpoints(check_writable(output, (".nc",)))
    inputs = Problem(model, parameters, initial, controls).inputs
    settings = Settings.read(**solver)
    if not inputs.sizes:
        raise InputError("a sweep needs a batch: give a design, or values as a DataArray")
    for given in inputs.given.values():
        check_memory(16 * given.data.size, "the design")
        given.data = np.asarray(given.data)
    times = (dated_times(model, times, inputs.origin) or [times])[0]
    grid, names = output_times(model, times, settings), chosen_variables(model, variables)
    spec = SimulationSpec(model, settings, grid, names, chosen_summaries(summaries))
    size = spec.part_size() if chunk is None else whole_number(chunk, "chunk")
    if scheduler is not None and chunk is None:
        size = min(size, max(1024, inputs.runs // 64))
    frame, diagnostics, done = _frame(spec, inputs), Diagnostics(), 0
    cores = thread_count(threads if scheduler is None else threads or 1)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        stack.enter_context(checkpoints.opened(spec, _identity(spec, inputs, frame), size))
        checkpoints.check_room(2 * inputs.runs * spec.bytes_kept() + frame.nbytes)
        spans = []
        for first in range(0, inputs.runs, checkpoints.size):
            last = min(first + checkpoints.size, inputs.runs)
            if part := checkpoints.get(first):
                merge(diagnostics, part[1], first)
                done += last - first
            else:
                spans.append((first, last))
        parts: Iterator[Any] = ((a, spec.run(inputs.part(a, b), cores)) for a, b in spans)
        if client is not None:
            parts = cluster.run_parts(client, spec, inputs, spans, cores)
        if progress:
            progress(done, inputs.runs)
        for first, (arrays, found) in parts:
            checkpoints.put(first, arrays, found)
            merge(diagnostics, found, first)
            done += len(arrays[-1])
            if progress:
                progress(done, inputs.runs)
        checkpoints.assemble(frame, list(spec.variables()), inputs.sizes)
        checkpoints.remove()
    warn_of_batch(diagnostics, model.name, inputs.sizes)
    return open_result(checkpoints.output, lazy=True)


def _frame(spec: SimulationSpec, inputs: Inputs) -> xr.Dataset:
    """The result without its variables."""
    result = spec.builder(inputs)
    for v in spec.variables():
        result.add(v.name, v.dims, np.broadcast_to(0.0, inputs.shape + v.shape), {})
    whole = result.build()
    return xr.Dataset(coords=whole.coords, attrs=whole.attrs)


def _identity(spec: SimulationSpec, inputs: Inputs, frame: xr.Dataset) -> dict[str, str]:
    """A digest of each thing that decides the numbers."""

    def digest(*parts: Any) -> str:
        total = hashlib.sha256()
        for part in parts:
            array = isinstance(part, np.ndarray)
            total.update(np.ascontiguousarray(part).data if array else json.dumps(part).encode())
        return total.hexdigest()

    varied = sorted(inputs.given.items())
    return {
        "model": digest(spec.model.to_toml()),
        "design": digest(
            list(inputs.sizes.items()),
            *(
                part
                for name, g in varied
                for part in (name, g.dims, g.data, g.times, g.interpolation)
            ),
        ),
        "choice of times, variables or solver": digest(
            frame.attrs["settings"], spec.times, spec.names
        ),
    }
