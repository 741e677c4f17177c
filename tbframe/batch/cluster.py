"""The parts of a sweep on a `dask.distributed` cluster."""

from __future__ import annotations

import asyncio
import itertools
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from tbframe.errors import InputError, SolverError, optional
from tbframe.solve.inputs import Inputs
from tbframe.solve.specification import SimulationSpec

CONNECT_SECONDS, WORKER_SECONDS = 5, 60


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address. One that the caller made is used and left open."""
    distributed = optional("distributed", "dask", "A sweep on a cluster")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return

    async def greet() -> None:
        """A client would wait for ever on a port that accepts it and says nothing."""
        link = await asyncio.wait_for(distributed.comm.connect(str(scheduler)), CONNECT_SECONDS)
        await link.close()

    try:
        with ThreadPoolExecutor(1) as pool:  # A notebook's own event loop is running.
            pool.submit(asyncio.run, greet()).result()
        client = distributed.Client(str(scheduler), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, MemoryError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({str(error) or 'timed out'}). "
            "Start one with: dask scheduler"
        ) from None
    with client:
        yield client


def run_parts(
    client: Any,
    spec: SimulationSpec,
    inputs: Inputs,
    spans: Sequence[tuple[int, int]],
    threads: int,
) -> Iterator[tuple[int, Any]]:
    """Each part as it finishes. Few are in flight, and Dask gives a dead worker's to another."""
    import distributed

    waiting, firsts, finished = iter(spans), dict[Any, int](), queue.SimpleQueue[Any]()
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) - len(firsts)
            for first, last in itertools.islice(waiting, max(room, 0)):
                future = client.submit(spec.run, inputs.part(first, last), threads, pure=False)
                firsts[future.key] = first
                future.add_done_callback(finished.put)
            if not firsts:
                return
            try:
                future = finished.get(timeout=WORKER_SECONDS)
            except queue.Empty:
                if not client.nthreads():
                    raise SolverError(
                        "the cluster has no workers; start one: dask worker"
                    ) from None
                continue
            yield firsts.pop(future.key), future.result()
    except (OSError, CancelledError, distributed.KilledWorker, ImportError) as error:
        raise SolverError(
            f"the cluster failed ({error!r}); run the sweep again to resume"
        ) from error
