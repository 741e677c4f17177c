"""`global_sensitivity`: Sobol indices through SALib, and partial rank correlations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.analysis.reproduction import r0
from tbframe.batch import designs
from tbframe.errors import InputError, SolverError, optional, suggest, warn
from tbframe.model.elements import overlaid
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import route_values
from tbframe.solve.inputs import Inputs
from tbframe.solve.limits import check_memory, whole_number
from tbframe.solve.simulation import simulate
from tbframe.typing import Array, Range, Values

METHODS = ("sobol", "prcc")


def global_sensitivity(
    model: Model,
    *,
    ranges: Mapping[str, Range],
    outcome: str | Callable[..., ArrayLike] = "r0",
    method: str = "sobol",
    runs: int = 4096,
    seed: int = 0,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    **options: object,
) -> xr.Dataset:
    """Global sensitivity analysis: how much each value drives an outcome over its whole range.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    ranges : mapping
        For each parameter, compartment or control: ``(low, high)``, ``(low, high, "log")`` or a
        frozen distribution of `scipy.stats`.
    outcome : str or callable, default "r0"
        ``"r0"``; or a summary such as ``"I_final"``, ``"I_peak"`` or ``"I_peak_time"``, summed over
        any dimensions; or a function that takes the arguments of `simulate` and gives one number
        for each run.
    method : {"sobol", "prcc"}, default "sobol"
        Sobol indices need the ``sensitivity`` extra. Partial rank correlation coefficients (PRCC)
        suit only an outcome that steadily rises or falls with each value.
    runs : int, default 4096
        The size of the sample. For Sobol indices it is a power of 2, and the model is run
        ``runs*(len(ranges) + 2)`` times.
    seed : int, default 0
        Of the random numbers. The same seed gives the same result.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    **options
        Passed on to `r0`, `simulate` or the function.

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``first_order`` and ``total``, or ``prcc``. Each has a 95% confidence
        interval, as in ``prcc_lower`` and ``prcc_upper``.

    Notes
    -----
    Sobol indices and their bootstrap intervals come from SALib. PRCC uses a Latin hypercube, and
    Fisher's transformation for its intervals.

    References
    ----------
    * Herman and Usher (2017), Journal of Open Source Software 2(9), 97.
    * Marino, Hogue, Ray and Kirschner (2008), Journal of Theoretical Biology 254, 178-196.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> ranges = {"beta": (0.3, 1), "gamma": (0.03, 0.3)}
    >>> tb.global_sensitivity(model, ranges=ranges, method="prcc")["prcc"].values.round(1)
    array([ 0.9, -1. ])
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
    fixed = route_values(model, parameters, initial, controls)
    stated = Inputs(model, **fixed)
    if stated.sizes:
        raise InputError("global_sensitivity makes its own batch; give single values beside ranges")
    design = designs.latin_hypercube(ranges, runs=whole_number(runs, "runs", 16), seed=seed)
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": [[0, 1]] * len(ranges)}
    if method == "sobol":
        if runs & (runs - 1):
            raise InputError(f"Sobol indices need runs to be a power of 2, not {runs}")
        check_memory(24 * runs * len(ranges) * (len(ranges) + 2), "the design")
        sampler = optional("SALib.sample.sobol", "sensitivity", "Sobol indices")
        shares = sampler.sample(problem, runs, calc_second_order=False, seed=seed + 1)
        design = designs.spread(ranges, shares)
    varied = route_values(model, design, None, None)
    found = _outcome(
        model, outcome, {key: overlaid(fixed[key], varied[key]) for key in fixed} | options
    )
    if found.shape != (design.sizes["run"],):
        raise InputError(f"the outcome must be one number for each run, not of shape {found.shape}")
    good = np.isfinite(found)
    if not good.all() and (method == "sobol" or good.sum() < len(ranges) + 8):
        raise SolverError(
            f"{(~good).sum():,} runs have no outcome, which is too many; narrow the ranges"
        )
    if not good.all():
        warn(f"{(~good).sum():,} runs have no outcome, and are left out of the correlations")
    if np.ptp(found[good]) <= 1e-12 * abs(found[good]).max():
        raise InputError("the outcome is the same in every run, so nothing drives it")

    name = outcome if isinstance(outcome, str) else getattr(outcome, "__name__", "outcome")
    settings = {"outcome": name, "method": method, "runs": runs, "seed": seed}
    result = ResultBuilder(
        stated,
        Kind.GLOBAL_SENSITIVITY,
        settings | {"ranges": {n: str(r) for n, r in ranges.items()}},
    )
    result.label("parameter", list(ranges))
    columns = _sobol(problem, found, seed) if method == "sobol" else _prcc(design, found, good)
    for key, rows in columns.items():
        for suffix, row in zip(("", "_lower", "_upper"), rows, strict=True):
            result.add(key + suffix, ("parameter",), row, {})
    return result.build()


def _outcome(model: Model, outcome: Any, arguments: dict[str, Any]) -> Array:
    if callable(outcome):
        return np.asarray(outcome(model, **arguments), float)
    if outcome == "r0":
        return r0(model, **arguments).values
    known = {
        name + suffix: name
        for suffix in ("_peak_time", "_peak", "_final", "")
        for name in (*model.compartments, *model.outputs)
    }
    if outcome not in known:
        raise InputError(f"unknown outcome {outcome!r}. {suggest(outcome, ['r0', *known])}")
    name = known[outcome]
    suffix = outcome.removeprefix(name) or "_final"
    if model.dims(name):
        model = model.replace(outputs={**model.outputs, "_total": f"sum({name})"})
        name = "_total"
    runs = simulate(model, variables=[name], summaries=["final", "peak"], **arguments)
    return runs[name + suffix].values


def _sobol(problem: dict[str, Any], found: Array, seed: int) -> dict[str, Any]:
    analysis = optional("SALib.analyze.sobol", "sensitivity", "Sobol indices")
    indices = analysis.analyze(problem, found, calc_second_order=False, seed=seed + 1)
    return {
        name: indices[key] + np.outer([0, -1, 1], indices[f"{key}_conf"])
        for name, key in (("first_order", "S1"), ("total", "ST"))
    }


def _prcc(design: xr.Dataset, found: Array, good: Any) -> dict[str, Any]:
    """From the inverse of the ranks' correlations, with intervals by Fisher's transformation."""
    from scipy.stats import rankdata

    ranks = rankdata([*(column.values[good] for column in design.values()), found[good]], axis=1)
    # The ridge keeps an outcome that is exactly monotone in one value from being singular.
    inverse = np.linalg.inv(np.corrcoef(ranks) + 1e-12 * np.eye(len(ranks)))
    prcc = -inverse[-1, :-1] / np.sqrt(np.diagonal(inverse)[:-1] * inverse[-1, -1])
    reach = 1.959964 * np.array([[0], [-1], [1]]) / np.sqrt(good.sum() - len(ranks) - 1)
    return {"prcc": np.tanh(np.arctanh(prcc.clip(-1 + 1e-15, 1 - 1e-15)) + reach)}
