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
    """As `simulate`, but to the `.nc` file `output`, which is returned open and unread.

    Finished chunks are kept in a folder beside it. If the sweep is stopped, the same call resumes.

    Args:
        chunk: The runs in each. It does not change the result.
        scheduler: The address of a Dask scheduler, or a `Client`. By default, local threads.
        solver: `method`, `dt`, `rtol`, `atol` and `max_steps`.
    """
    checkpoints = Checkpoints(check_writable(output, (".nc",)))
    inputs = Problem(model, parameters, initial, controls).inputs
    settings = Settings.read(**solver)
    if not inputs.sizes:
        raise InputError("a sweep needs a batch: give a design, or values as a DataArray")
    for given in inputs.given.values():
        check_memory(16 * given.data.size, "the design")
        given.data = np.asarray(given.data)
    grid, names = output_times(model, times, settings), chosen_variables(model, variables)
    spec = SimulationSpec(model, settings, grid, names, chosen_summaries(summaries))
    size = spec.part_size() if chunk is None else whole_number(chunk, "chunk")
    if scheduler is not None and chunk is None:
        size = min(size, max(1024, inputs.runs // 64))
    frame, diagnostics, done = _frame(spec, inputs), Diagnostics(), 0
    cores = thread_count(threads if scheduler is None else threads or 1)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        stack.enter_context(checkpoints.opened(_identity(spec, inputs, frame), size))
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
