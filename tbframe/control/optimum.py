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
from tbframe.model.elements import whole_name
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
    """Optimal control: the plan of interventions that minimises the model's objective.

    Each control is constant on each interval. The optimum is a local one. If it was not reached,
    ``converged`` is false and a warning says why.

    Parameters
    ----------
    model : Model
        It must have controls and an objective.
    intervals : int, default 1000
        The number of equal intervals from the model's start to its end.
    active : list of str, optional
        The controls to optimise. By default, all that `controls` does not fix.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values for controls that are not active, in place of their defaults.
    guess : mapping or Dataset, optional
        The plan from which the search starts. By default, the middle of each control's range.
    method : {"quasi-newton", "sweep"}, default "quasi-newton"
        Projected limited-memory BFGS, or the forward-backward sweep.
    tolerance : float, optional
        The optimality residual to reach. By default 1e-6, or 1e-4 with constraints.
    max_iterations : int, default 100000
        The most gradients to compute.
    progress : callable, optional
        Called with the work done so far and the total.

    Returns
    -------
    xarray.Dataset
        Over ``time``: the controls, compartments and outputs, their ``baseline_`` values with no
        intervention, and the ``costate_`` of each compartment. Also ``objective``,
        ``baseline_objective``, ``optimality`` and ``converged``. Pass it to `simulate` as
        ``controls``.

    Notes
    -----
    The gradient is the exact discrete adjoint of RK4, or of Rodas5P for a stiff model, which is the
    discrete form of Pontryagin's maximum principle. Constraints are met by an augmented Lagrangian.
    An error-controlled run checks the plan.

    References
    ----------
    * Hager (2000), Numerische Mathematik 87, 247-282.
    * Lenhart and Workman (2007), Optimal Control Applied to Biological Models.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> best = tb.optimize_control(model, intervals=10)
    >>> round(float(best["objective"])), round(float(best["baseline_objective"]))
    (1015, 9588)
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
    held = set(map(whole_name, fixed))
    if active is None:
        active = [name for name in model.controls if name not in held]
        if partly := sorted(held - fixed.keys()):
            warn(
                f"a control is optimised whole or not at all, so the elements of {listing(partly)} "
                "that were not given stay at their defaults"
            )
    several = isinstance(active, Iterable) and not isinstance(active, str)
    wanted = [normal(str(name)) for name in (active if several else [active])]
    for name in wanted:
        if name not in model.controls:
            raise InputError(f"active: unknown control {name!r}. {suggest(name, model.controls)}")
        if name in held:
            raise InputError(f"{name} is both active and fixed by a given value; choose one")
    if not wanted:
        raise InputError(f"no control is active; choose from {listing(model.controls)}")
    return [name for name in model.controls if name in wanted]


def _start(model: Model, names: list[str], edges: Array, guess: Values) -> Array:
    """The guess on each interval, or NaN where there is none."""
    inputs, middles = Inputs(model, controls=guess), (edges[1:] + edges[:-1]) / 2
    for name, given in inputs.given.items():
        if given.dims and whole_name(name) in names:
            raise InputError(f"guess: {name} may not vary over a batch")
    return np.concatenate([inputs.stepwise(name, middles, np.nan).ravel() for name in names])
