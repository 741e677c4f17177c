"""A large batch, cut down to what a summary or a figure needs."""

from __future__ import annotations

import xarray as xr

from tbframe.results.kinds import Kind, kind_of


def thinned(result: xr.Dataset, most_bytes: float = 2e7) -> xr.Dataset:
    """A result in memory or, of a large batch, every so many runs along each of its dimensions."""
    if kind_of(result) is Kind.SIMULATION and result.nbytes > most_bytes:
        status = result["status"]
        each = max(2, int((most_bytes * status.size / result.nbytes) ** (1 / max(status.ndim, 1))))
        result = result.isel({d: slice(None, None, -(-n // each)) for d, n in status.sizes.items()})
        if result["status"].size < status.size:
            result = result.assign_attrs(sampled_from=status.size)
    return result.load()
