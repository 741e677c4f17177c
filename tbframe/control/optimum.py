"""`optimize_control`: the best plan, checked by an error-controlled run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tbframe.control import costs
from tbframe.control.optimization import ControlOptimization, Options
from tbframe.control.result import control_result
from tbframe.errors import InputError, listing, suggest, warn
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.solve.arguments import route_values
from tbframe.solve.inputs import Inputs
from tbframe.solve.limits import whole_number
from tbframe.solve.problem import Problem
from tbframe.solve.settings import positive
from tbframe.typing import Array, Progress, Values

METHODS = ("quasi-newton", "sweep")


def optimize_control(
    model: Model,
    *,
    intervals: int = 1000,
    active: Sequence[str] | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    guess: Values = None,
    method: str = "quasi-newton",
    tolerance: float | None = None,
    max_iterations: int = 100_000,
    progress: Progress | None = None,
) -> xr.Dataset:
    """The plan that minimises the model's objective, with each control constant on each interval.

    The optimum is a local one. If it was not reached, `converged` is false and a warning says why.
    The result can be passed to `simulate` as `controls`.

    Args:
        intervals: The number of equal intervals from the model's start to its end.
        active: The controls to optimise. By default, all that `controls` does not fix.
        parameters, initial: As for `simulate`, batches included.
        controls: Values for controls that are not active, in place of their defaults.
        guess: Where the search starts. By default, the middle of each control's range.
        method: "quasi-newton", or "sweep" for the forward-backward sweep.
        tolerance: The optimality residual to reach: 1e-6, or 1e-4 with constraints.
        max_iterations: The most gradients to spend.
        progress: Called with the work done and its total, or its limit.
    """
    objective = costs.objective_of(model)
    parameters, initial, fixed = route_values(model, parameters, initial, controls).values()
    names = active_controls(model, active, fixed)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
    if tolerance is None:
        tolerance = 1e-4 if objective.constraints else 1e-6
    edges = costs.edges_of(model, intervals)
    options = Options(
        names,
        method,
        positive(tolerance, "tolerance"),
        whole_number(max_iterations, "max_iterations"),
        edges,
    )
    stated = Problem(model, parameters, initial, fixed)
    idle = {
        name: {"times": edges[:-1], "values": np.full(intervals, model.controls[name].default)}
        for name in names
    }
    planned = Problem(model, parameters, initial, fixed | idle)
    optimization = ControlOptimization(stated, planned, options, _start(model, names, edges, guess))
    if stated.inputs.sizes:
        outcomes = optimization.solve_each(progress)
    else:
        outcomes = [optimization.solve(0, progress)]
        if outcomes[0].trouble:
            warn(f"{model.name}: the optimum was not reached: {outcomes[0].trouble}")
    return control_result(optimization, outcomes)


def active_controls(model: Model, active: Sequence[str] | None, fixed: dict[str, Any]) -> list[str]:
    if not model.controls:
        raise InputError(
            f"{model.name} has no controls. Add [controls], and use them in its rates."
        )
    if active is None:
        active = [name for name in model.controls if name not in fixed]
    several = isinstance(active, Iterable) and not isinstance(active, str)
    wanted = [normal(str(name)) for name in (active if several else [active])]
    for name in wanted:
        if name not in model.controls:
            raise InputError(f"active: unknown control {name!r}. {suggest(name, model.controls)}")
        if name in fixed:
            raise InputError(f"{name} is both active and fixed by a given value; choose one")
    if not wanted:
        raise InputError(f"no control is active; choose from {listing(model.controls)}")
    return [name for name in model.controls if name in wanted]


def _start(model: Model, names: list[str], edges: Array, guess: Values) -> Array:
    """The guess on each interval, or NaN where there is none."""
    given = Inputs(model, controls=guess).given if guess is not None else {}
    parts = []
    for name in names:
        shape = (len(edges) - 1, *model.shape(name))
        value: Any = np.nan
        if name in given:
            if given[name].dims:
                raise InputError(f"guess: {name} may not vary over a batch")
            value = given[name].data
            if (times := given[name].times) is not None:
                middles = (edges[1:] + edges[:-1]) / 2
                value = value[np.maximum(np.searchsorted(times, middles, "right") - 1, 0)]
        parts.append(np.broadcast_to(value, shape).ravel())
    return np.concatenate(parts)
