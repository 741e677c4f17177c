"""`gradient`: the derivative of a cost with respect to everything, in one backward sweep."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tbframe.control import costs
from tbframe.errors import InputError, SolverError, warn
from tbframe.model.checks import dims_of
from tbframe.model.elements import whole_name
from tbframe.model.entries import Objective, Source
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.adjoint import MAX_STEPS, Adjoint
from tbframe.solve.arguments import route_values
from tbframe.solve.inputs import Inputs
from tbframe.solve.problem import Problem
from tbframe.solve.settings import positive
from tbframe.typing import Array, Values

HALVINGS = 6


def gradient(
    model: Model,
    *,
    running: Source | None = None,
    terminal: Source | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    intervals: int = 100,
    dt: float | None = None,
) -> xr.Dataset:
    """The derivative of a cost with respect to every parameter, initial value and control.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    running : str or float, optional
        An expression to integrate over the run. If neither this nor `terminal` is given, the cost
        is the model's objective.
    terminal : str or float, optional
        An expression to add at the end of the run.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Constants, or a time series for each on the same times, which then set the intervals.
    intervals : int, default 100
        The number of equal intervals, if no control is a series.
    dt : float, optional
        The longest step. By default, one at which the grid agrees with an error-controlled run,
        and at which halving it no longer changes the derivatives.

    Returns
    -------
    xarray.Dataset
        The cost, as ``objective``, and each derivative under the name of its parameter, compartment
        or control. A control's is over ``time``: the derivative for its value on the interval that
        starts there.

    Notes
    -----
    The method is the discrete adjoint of RK4, or of Rodas5P for a stiff model, so one backward pass
    gives every derivative. It follows events, and the conditions on the state as they move. A value
    that moves a switch in time, as ``c`` does in ``t < c`` or ``at = "c"``, gets a central
    difference.

    References
    ----------
    * Hager (2000), Numerische Mathematik 87, 247-282.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.gradient(model, terminal="I")["beta"]))
    1077
    """
    if running is None and terminal is None:
        objective = replace(costs.objective_of(model), constraints=())
    else:
        objective = Objective(running, terminal)
        for place, source in (("running", running), ("terminal", terminal)):
            if source is not None and dims_of(model, source, place):
                raise InputError(f"{place}: a cost is one number; reduce it with sum()")
    parameters, initial, fixed = route_values(model, parameters, initial, controls).values()
    stated = Inputs(model, parameters, initial, fixed)
    if stated.sizes:
        raise InputError("gradient takes one run, not a batch")
    for key, given in stated.given.items():
        if (name := whole_name(key)) == key or given.argument != "parameters":
            continue
        if given.times is not None or name not in Problem(model, parameters).system.inputs:
            raise InputError(f"gradient: give {name} whole, as its elements are part of a series")
    edges = costs.edges_of(model, intervals)
    times, plans = _as_series(stated, edges)
    problem = costs.with_costs(Problem(model, parameters, initial, plans), objective)
    adjoint = _accurate(problem, edges, dt)
    cost = problem.system.added_integrals[0].start
    _backward(adjoint)
    if adjoint.slid:
        warn(f"{model.name}: {costs.JUMP}")
    elif dt is None:
        adjoint = _settled(problem, adjoint)

    result = ResultBuilder(
        stated, Kind.GRADIENT, {"steps": len(adjoint.grid) - 1, **vars(objective)}
    )
    result.add("objective", (), np.array(adjoint.states[-1, cost] + adjoint.outputs[0, 1, 0]))
    slopes = adjoint.input_gradients()
    for name in (*model.parameters, *model.compartments, *model.controls):
        if name in slopes:
            dims, values = tuple[str, ...](), slopes[name].copy()
            for index in range(len(values)):
                if problem.moves_a_switch(name, index):
                    values[index] = _central_difference(problem, name, index, edges)
        else:
            dims = ("time" if name in model.controls else f"{name}_knot",)
            knots = times if name in model.controls else adjoint.knot_times(name)
            values = adjoint.knot_gradient(name)
            if name in model.parameters:
                result.coords[f"{name}_knot"] = xr.Variable(dims, knots)
            if problem.moves_a_switch(name):
                warn(f"{model.name}: {name} moves a switch in time, so its derivative is left NaN")
                values = values * np.nan
        if not np.isfinite(values).all() and (name in slopes or not problem.moves_a_switch(name)):
            warn(f"{model.name}: the derivative for {name} is infinite, or does not exist")
        shape = (*values.shape[: len(dims)], *model.shape(name))
        result.add(name, (*dims, *model.dims(name)), values.reshape(shape), {})
    if model.controls:
        result.over_time(times)
    return result.build()


def _as_series(inputs: Inputs, edges: Array) -> tuple[Array, dict[str, Any]]:
    """The controls' common times, and each control as a series on them."""
    given = {name: g for name, g in inputs.given.items() if g.argument == "controls"}
    series = [g.times for g in given.values() if g.times is not None]
    times = series[0] if series else edges[:-1]
    if not all(np.array_equal(times, other) for other in series):
        raise InputError("controls: give every series on the same times")
    plans = {}
    for name, control in inputs.model.controls.items():
        own = [g for key, g in given.items() if whole_name(key) == name]
        kinds = {g.interpolation for g in own if g.times is not None} or {"step"}
        if len(kinds) > 1:
            raise InputError(f"controls: give every element of {name} the same interpolation")
        values = inputs.stepwise(name, times, control.default)
        plans[name] = {"times": times, "values": values, "interpolation": kinds.pop()}
    return times, plans


def _accurate(problem: Problem, edges: Array, dt: float | None) -> Adjoint:
    """The adjoint after its forward run, on a grid fine enough unless `dt` says otherwise."""
    exact = costs.exact_run(problem, edges)
    steps = costs.Steps(edges[1] - edges[0] if dt is None else positive(dt, "dt"))
    while True:
        adjoint = problem.adjoint(edges[-1], steps.dt, everything=True, stiff=steps.stiff)
        adjoint.forward()
        error = costs.discrepancy(problem, adjoint, exact)
        if error <= costs.ACCURACY or (dt is not None and error < np.inf):
            if error > 0.01:
                warn(f"with dt = {dt:g} the cost is off by {error:.0%}; use a smaller one")
            return adjoint
        if dt is not None or not np.isfinite(exact.values[-1, 0, -1]):
            raise SolverError("the cost is not finite; check its expression, or use a smaller dt")
        if len(adjoint.grid) > 5000 and adjoint.slid:
            return adjoint
        steps = steps.finer(error, edges[-1] - edges[0])


def _backward(adjoint: Adjoint) -> None:
    cost = adjoint.system.added_integrals[0].start
    adjoint.backward(np.eye(1, cost + 1, cost)[0], np.array([[[0.0], [1.0]]]))


def _settled(problem: Problem, adjoint: Adjoint) -> Adjoint:
    """Halve the step until the derivatives settle. A grid may suit the cost and not them."""

    def relative(adjoint: Adjoint) -> Array:
        parts = adjoint.input_gradients().items()
        return np.hstack([x * np.where(v := problem.assigned(name), v, 1) for name, x in parts])

    after, change = relative(adjoint), 0.0
    for _ in range(HALVINGS):
        if 2 * len(adjoint.grid) > MAX_STEPS:
            break
        finer = problem.adjoint(
            adjoint.grid[-1], np.diff(adjoint.grid).max() / 2, everything=True, stiff=adjoint.stiff
        )
        finer.forward()
        _backward(finer)
        before, after = after, relative(finer)
        known = np.isfinite(before) & np.isfinite(after)
        size = abs(after[known]) + 1e-3 * abs(after[known]).max(initial=0) + 1e-300
        if (change := (abs(after[known] - before[known]) / size).max(initial=0)) < 1e-5:
            break
        adjoint = finer
    if change > 0.01:
        warn(f"the derivatives still change by {change:.0%} as the step is halved; give a small dt")
    return adjoint


def _central_difference(problem: Problem, name: str, index: int, edges: Array) -> float:
    """For an element that moves a switch, which the adjoint does not see."""
    # The value may be a date such as 2025, or a share such as 0.01.
    step = 1e-5 * min(abs(problem.assigned(name)[index]) or np.inf, edges[-1] - edges[0])
    ends = []
    for shift in (step, -step, 0.0):
        moved = problem.shifted([(name, index)], np.array([[shift]]))
        try:
            ends.append((shift, costs.exact_run(moved, edges).values[-2:, 0, -1].sum()))
        except InputError:  # Past a bound, so the difference is one-sided.
            continue
    if len(ends) == 3:  # The cost jumps or bends where an event leaves the run, or meets another.
        up, down = ((cost - ends[2][1]) / shift for shift, cost in ends[:2])
        if abs(up - down) > 0.05 * abs(up + down) + 1e-8 * abs(ends[2][1]) / step:
            return np.nan
    return (ends[0][1] - ends[1][1]) / (ends[0][0] - ends[1][0]) if ends[1:] else np.nan
