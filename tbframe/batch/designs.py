"""Designs: values to pass as `parameters` to `simulate`, `r0` or `optimize_control`."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe._version import RESULT_FORMAT
from tbframe.errors import InputError
from tbframe.results.kinds import Kind
from tbframe.solve.limits import MAX_RUNS, check_memory, whole_number
from tbframe.typing import Array, Range

ATTRS = {"tbframe_format": RESULT_FORMAT, "kind": Kind.DESIGN.value}


def _mapping(values: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"a design maps names to their values, as in {example}")
    return values


def grid(values: Mapping[str, ArrayLike]) -> xr.Dataset:
    """A full factorial design: every combination of some values.

    Parameters
    ----------
    values : mapping
        A list of numbers for each parameter, compartment or control.

    Returns
    -------
    xarray.Dataset
        A design, to pass as ``parameters`` to `simulate`, `sweep`, `r0` or `optimize_control`. It
        has a dimension for each name.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> design = tb.grid({"beta": [0.4, 0.6], "gamma": [0.1, 0.2, 0.3]})
    >>> tb.r0(model, parameters=design).dims
    ('beta', 'gamma')
    """
    axes = {}
    for name, levels in _mapping(values, "{'beta': [0.4, 0.6]}").items():
        axis = axes[name] = np.atleast_1d(np.array(levels, object))
        if not (axis.ndim == 1 and axis.size and all(isinstance(x, numbers.Real) for x in axis)):
            raise InputError(f"the grid's {name} must be a list of numbers, not {levels!r:.60}")
    if (runs := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"the grid has {runs:,} runs, too many for any memory or disk")
    return xr.Dataset(coords={n: axis.astype(float) for n, axis in axes.items()}, attrs=ATTRS)


def latin_hypercube(ranges: Mapping[str, Range], *, runs: int, seed: int = 0) -> xr.Dataset:
    """A Latin hypercube sample (LHS) of some ranges.

    Parameters
    ----------
    ranges : mapping
        For each parameter, compartment or control: ``(low, high)``, ``(low, high, "log")`` or a
        frozen distribution of `scipy.stats`.
    runs : int
        The size of the sample.
    seed : int, default 0
        Of the random numbers. The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        A design, to pass as ``parameters`` to `simulate`, `sweep`, `r0` or `optimize_control`. Its
        dimension is ``run``.

    Notes
    -----
    Each range is cut into `runs` parts of equal probability, and each part is sampled once, by
    `scipy.stats.qmc.LatinHypercube`.

    References
    ----------
    * McKay, Beckman and Conover (1979), Technometrics 21, 239-245.

    Examples
    --------
    >>> import tbframe as tb
    >>> design = tb.latin_hypercube({"beta": (0.3, 1), "gamma": (0.01, 1, "log")}, runs=64)
    >>> design["beta"].shape
    (64,)
    """
    return _sample("LatinHypercube", ranges, runs, seed)


def sobol(ranges: Mapping[str, Range], *, runs: int, seed: int = 0) -> xr.Dataset:
    """A quasi-random sample of some ranges, from a Sobol sequence.

    Parameters
    ----------
    ranges : mapping
        For each parameter, compartment or control: ``(low, high)``, ``(low, high, "log")`` or a
        frozen distribution of `scipy.stats`.
    runs : int
        The size of the sample.
    seed : int, default 0
        Of the random numbers. The same seed gives the same result.

    Returns
    -------
    xarray.Dataset
        A design, to pass as ``parameters`` to `simulate`, `sweep`, `r0` or `optimize_control`. Its
        dimension is ``run``.

    Notes
    -----
    The sequence is scrambled, by `scipy.stats.qmc.Sobol`. It is most even when `runs` is a power of
    2.

    References
    ----------
    * Sobol' (1967), Zh. Vychisl. Mat. i Mat. Fiz. 7, 784-802.

    Examples
    --------
    >>> import tbframe as tb
    >>> design = tb.sobol({"beta": (0.3, 1), "gamma": (0.01, 1, "log")}, runs=64)
    >>> design["beta"].shape
    (64,)
    """
    return _sample("Sobol", ranges, runs, seed)


def _sample(engine: str, ranges: Mapping[str, Any], runs: int, seed: int) -> xr.Dataset:
    from scipy.stats import qmc

    spread(ranges, np.empty((0, len(_mapping(ranges, "{'beta': (0.3, 1)}")))))
    check_memory(24 * whole_number(runs, "runs", most=2**30) * len(ranges), "the design")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        shares = getattr(qmc, engine)(len(ranges), rng=whole_number(seed, "seed", 0)).random(runs)
    return spread(ranges, shares)


def spread(ranges: Mapping[str, Any], shares: Array) -> xr.Dataset:
    """Points of the unit cube, over (runs, names), as values."""
    columns = {}
    for (name, span), share in zip(ranges.items(), shares.T, strict=True):
        if hasattr(span, "ppf") and not getattr(span, "numargs", 0):
            columns[name] = "run", span.ppf(share)
            continue
        try:
            low, high, logarithmic = float(span[0]), float(span[1]), tuple(span[2:]) == ("log",)
            valid = len(span) == 2 + logarithmic and math.isfinite(high - low)
        except (TypeError, ValueError, LookupError):
            valid = False
        if not valid:
            raise InputError(
                f"the range of {name} must be (low, high), (low, high, 'log') or a SciPy "
                f"distribution, not {span!r:.60}"
            )
        if not low < high or (logarithmic and low <= 0):
            above = " from above zero" * logarithmic
            raise InputError(f"the range of {name} is ({low:g}, {high:g}), and must rise{above}")
        values = low * (high / low) ** share if logarithmic else low + (high - low) * share
        columns[name] = "run", np.minimum(values, high, out=values)
    return xr.Dataset(columns, attrs=ATTRS)
