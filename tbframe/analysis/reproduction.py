"""Reproduction numbers, by the next-generation matrix of van den Driessche and Watmough (2002)."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from tbframe.analysis import disease_free as free
from tbframe.analysis.autonomous import AutonomousSystem, solve_each
from tbframe.compiler.derivatives import forward
from tbframe.compiler.graph import STATE
from tbframe.errors import InputError, listing, warn
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import named, require_model
from tbframe.solve.diagnostics import Diagnostic, warn_of_batch
from tbframe.solve.simulation import simulate
from tbframe.typing import Array, Values

Codes = NDArray[np.int8]


def r0(
    model: Model,
    *,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    state: Values = None,
    time: float | None = None,
) -> xr.DataArray:
    """The basic reproduction number, R0, for one set of values or a batch.

    Parameters
    ----------
    model : Model
        It must list its ``infected`` compartments, and mark the flows that are new infections.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    state : mapping or Dataset, optional
        The sizes of the uninfected compartments at which to take R0. Those left out are empty. By
        default, `disease_free_state`.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.

    Returns
    -------
    xarray.DataArray
        R0, over the batch's dimensions. For a single set, the attribute ``state`` has the state at
        which it was taken. In a batch, a set that has no R0 gives NaN, and one warning says why.

    Notes
    -----
    R0 is the spectral radius of the next-generation matrix at the disease-free state.

    References
    ----------
    * van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.r0(model)), 3)
    7.254
    """
    ode = infection_system(model, parameters, initial, controls, state, time)
    values, x, trouble = reproduction(ode, given=state is not None)
    report_trouble(ode, trouble)
    if state is None:
        free.warn_if_immune(ode, x)
    result = ResultBuilder(ode.inputs, Kind.R0, ode.settings)
    if not ode.inputs.sizes:
        result.attrs["state"] = json.dumps(dict(zip(ode.labels, x[0].tolist(), strict=True)))
    return result.array("r0", (), values.reshape(ode.inputs.shape))


def disease_free_state(
    model: Model,
    *,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    time: float | None = None,
) -> xr.Dataset:
    """The disease-free equilibrium at which `r0` is taken.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.

    Returns
    -------
    xarray.Dataset
        The size of each compartment, over the batch's dimensions.

    Notes
    -----
    The people who start infected are made susceptible. The population is then followed until it
    settles, by implicit Euler steps that lengthen into Newton's method. So a closed population
    keeps its total.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.disease_free_state(model)["S"]))
    2640
    """
    ode = infection_system(model, parameters, initial, controls, None, time)
    _, x, trouble = reproduction(ode)
    trouble[np.isin(trouble, (free.SINGULAR, free.UNMARKED))] = 0
    report_trouble(ode, trouble)
    x[trouble != 0] = np.nan
    result = ResultBuilder(ode.inputs, Kind.DISEASE_FREE_STATE, ode.settings)
    ode.add_compartments(result, (), x.reshape(*ode.inputs.shape, -1))
    return result.build()


def infection_system(
    model: Model, parameters: Values, initial: Values, controls: Values, state: Values, time: Any
) -> AutonomousSystem:
    if state is not None:
        if initial:
            raise InputError("give either initial, from which the state is found, or state")
        require_model(model)
        initial = dict.fromkeys(model.compartments, 0.0) | named(model, "initial", state)
    ode = AutonomousSystem(model, parameters, initial, controls, time)
    free.require_infection(ode)
    start = ode.start()
    for _, part in _alike(ode, start, np.arange(len(start))):
        ode.infected = ode.infected | part.infected
    if (added := ode.infected & ~ode.listed).any():
        warn(
            f"{model.name}: people in {listing(np.array(ode.labels)[added])} fall ill with no "
            "new infection, so R0 counts them as infected. List them under 'infected'."
        )
    if state is not None and np.nansum(start[:, ode.infected]):
        raise InputError("state must be free of disease, but it has people who are infected")
    return ode


def _alike(
    ode: AutonomousSystem, start: Array, runs: Any
) -> Iterator[tuple[Any, AutonomousSystem]]:
    """The runs in groups that are small enough for memory, and have the same rows infected."""
    size = max(1, 200_000 // ode.size**2)
    for first in range(0, len(runs), size):
        left = runs[first : first + size]
        with np.errstate(all="ignore"):
            masks = free.relapsing(ode.take(left), start[left])
        while len(left):
            same = (masks == masks[0]).all(axis=1)
            part = ode.take(left[same])
            part.infected = masks[0]
            yield left[same], part
            left, masks = left[~same], masks[~same]


def reproduction(
    ode: AutonomousSystem, given: bool = False, checked: bool = True, held: Array | None = None
) -> tuple[Array, Array, Codes]:
    """Each run's R0, its disease-free state and its index in TROUBLE.

    The state is searched for unless it is `given` as the initial values, or `held` at this one.
    """
    runs = ode.problem.runs
    values, x, trouble = np.full(runs, np.nan), ode.start(), np.zeros(runs, np.int8)
    trouble[((ode.failed >= 0) & checked) | ~np.isfinite(x).all(axis=1)] = free.BAD_INPUT
    if held is not None:
        x[:], given = held, True
    for some, part in _alike(ode, x, np.flatnonzero(trouble == 0)):
        sick = np.flatnonzero(part.infected)
        with np.errstate(all="ignore"):
            here, codes = (x[some], trouble[some]) if given else free.disease_free(part, x[some])
            new = part.slopes("transmission", ode.system.infections, here, sick)[:, sick]
            found, faults = _radius(new, new - part.jacobian(here, sick)[:, sick])
            faults[(abs(part.rates(here)[:, sick]) > 0).any(axis=1)] = free.IMPORTED
        trouble[some] = codes = np.where(codes != 0, codes, faults)
        x[some], values[some] = here, np.where(codes == 0, found, np.nan)
    return values, x, trouble


def _radius(new: Array, moves: Array) -> tuple[Array, Codes]:
    """The spectral radius of F V^-1, and what prevents it."""
    finite = np.isfinite(new + moves).all(axis=(1, 2))
    stay = solve_each(moves, np.broadcast_to(np.eye(moves.shape[1]), moves.shape))
    visits = np.einsum("pii,pii->pi", stay, moves)  # To each compartment, which has no unit.
    trouble = np.select(
        [
            ~finite,
            ~(abs(visits) < 1e13).all(axis=1),
            (stay.min(axis=(1, 2)) < -1e-9 * abs(stay).max(axis=(1, 2))) | (visits < 0).any(axis=1),
        ],
        [free.NOT_FINITE, free.SINGULAR, free.UNMARKED],
    ).astype(np.int8)
    entered = np.flatnonzero((abs(new) > 0).any(axis=(0, 2)))
    matrix = new[:, entered] @ stay[:, :, entered]
    matrix[trouble != 0] = 0
    if len(entered) == 2:  # As in most papers, and quicker in closed form.
        (a, b), (c, d) = matrix.transpose(1, 2, 0)
        root = np.sqrt((a - d) ** 2 + 4 * b * c + 0j)
        radius = np.maximum(abs(a + d + root), abs(a + d - root)) / 2
    else:
        radius = abs(np.linalg.eigvals(matrix)).max(axis=1, initial=0)
    return radius, trouble


def report_trouble(ode: AutonomousSystem, trouble: Codes) -> None:
    if not trouble.any():
        return
    first = int(np.argmax(trouble != 0))
    cause, part = free.TROUBLE[trouble[first]], ode.take([first])
    if trouble[first] == free.BAD_INPUT:
        part.start()
        cause = part.problem.explain(0, part.failed[0]) if part.failed[0] >= 0 else cause
    if not ode.inputs.sizes:
        raise InputError(f"{ode.model.name}: {cause}")
    diagnostic = Diagnostic(int(np.count_nonzero(trouble)), first, cause)
    warn_of_batch({"undefined": diagnostic}, ode.model.name, ode.inputs.sizes)


def effective_r(
    model: Model,
    *,
    times: ArrayLike | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
) -> xr.DataArray:
    """The effective reproduction number, Rt, along a run or along each run of a batch.

    It counts the infections that one case would cause if the population, and each person's rates
    of progression, cure and death, stayed as they are at that time.
    In an SIR model it is ``R0*S/N``.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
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

    Returns
    -------
    xarray.DataArray
        Over the batch's dimensions and ``time``.

    Notes
    -----
    It is the spectral radius of the next-generation matrix, taken at each state of the run.

    References
    ----------
    * van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.effective_r(model, times=[0, 5, 10]).values.round(2)
    array([6.59, 4.19, 1.21])
    """
    ode = infection_system(model, parameters, initial, controls, None, model.time.start)
    values: dict[str, Any] = {"parameters": parameters, "initial": initial, "controls": controls}
    run = simulate(model, times=times, variables=list(model.compartments), **values)
    runs, count, sick = ode.problem.runs, run.sizes["time"], np.flatnonzero(ode.infected)
    x = np.concatenate([run[n].values.reshape(runs * count, -1) for n in model.compartments], 1)
    found, size = np.empty(len(x)), max(1, 200_000 // ode.size**2)
    for first in range(0, len(x), size):
        points = np.arange(first, min(first + size, len(x)))
        part = ode.take(points // count)
        part.time = run["time"].values[points % count]
        name = "generation_" + np.packbits(ode.infected).tobytes().hex()
        with np.errstate(all="ignore"):
            both = part.values(name, lambda: _per_head(ode), x[points], sick)
            radius, trouble = _radius(both[:, : len(sick)], both[:, len(sick) :])
        found[points] = np.where(trouble == 0, radius, np.nan)
        if (faults := trouble[np.isfinite(x[points]).all(axis=1)]).any():
            raise InputError(f"{model.name}: during the run {free.TROUBLE[faults.max()]}")
    result = ResultBuilder(ode.inputs, Kind.EFFECTIVE_R, {})
    result.over_time(run["time"].values)
    return result.array("effective_r", ("time",), found.reshape(*ode.inputs.shape, count))


def _per_head(ode: AutonomousSystem) -> list[int]:
    """F v and V v away from the disease-free state, with totals and risks per head held still."""
    system, g, states = ode.system, ode.system.graph, ode.system.states
    sick = np.flatnonzero(ode.infected).tolist()
    moves: list[Any] = [(flow.infection, *rest) for flow, *rest in system.movements()]
    for row in sick if ode.model.equations else ():
        new = system.infections[row]
        moves += [(True, None, row, new), (False, None, row, g("sub", ode.rhs[row], new))]
    rates: list[Any] = [move[3] for move in moves]
    # A total is a weighted sum of compartments in which the uninfected take part.
    well = {x: not infected for x, infected in zip(states, ode.infected, strict=False)}
    for node in g.reachable(rates):
        parts = [arg for arg in g.args[node] if g.levels[arg] == STATE]
        linear = g.ops[node] in ("add", "sub", "neg") or (g.ops[node] == "mul" and len(parts) == 1)
        if parts and linear and all(part in well for part in parts):
            well[node] = any(well[part] for part in parts)
    seeds = {node: g.zero for node, total in well.items() if total}
    seeds |= {states[row]: g.load("v", row) for row in sick}
    gained, lost = dict.fromkeys(sick, g.zero), dict.fromkeys(sick, g.zero)
    for (infects, source, target, rate), change in zip(
        moves, forward(g, rates, seeds), strict=True
    ):
        if source in lost:
            own = g("mul", g("div", rate, states[source]), g.load("v", source))
            lost[source] = g("add", lost[source], own)
            change = g("sub", change, own) if infects else own
        if target in gained and infects:
            gained[target] = g("add", gained[target], change)
        elif target in gained:
            lost[target] = g("sub", lost[target], change)
    return [*gained.values(), *lost.values()]
