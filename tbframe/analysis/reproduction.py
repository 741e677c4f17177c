"""The basic reproduction number, and the disease-free state at which it is taken."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tbframe.analysis import generation
from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.disease_free import cured, disease_free
from tbframe.analysis.layout import Layout, Mask, layouts, movements
from tbframe.analysis.trouble import (
    BAD_INPUT,
    EMPTY,
    GROWING,
    IMPORTED,
    SINGULAR,
    STEEP,
    UNMARKED,
    Codes,
    report_trouble,
)
from tbframe.errors import InputError, listing, warn
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import named, require_model
from tbframe.typing import Array, Values

INVASION = "invasion number"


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
    R0 is the spectral radius of the next-generation matrix at the disease-free state. If another
    disease, not listed under ``infected``, stays endemic there, the number is an invasion number.
    A warning and the attribute ``long_name`` then say so.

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
    found = checked_reproduction(ode, given=state is not None)
    result = ResultBuilder(ode.inputs, Kind.R0, ode.settings)
    if _other_diseases(ode, found.state):
        result.attrs["long_name"] = INVASION
    if not ode.inputs.sizes:
        sizes = zip(ode.labels, found.state[0].tolist(), found.filling[0], strict=True)
        result.attrs["state"] = json.dumps({name: x for name, x, filling in sizes if not filling})
        if found.growth[0]:
            result.attrs["growth_rate"] = float(found.growth[0])
    return result.array("r0", (), found.values.reshape(ode.inputs.shape))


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
    The people who start infected are made susceptible, and reservoirs are emptied. The population
    is then followed until it settles, by implicit Euler steps that lengthen into Newton's method.
    So a closed population keeps its total. One that keeps growing or shrinking is given at its
    initial size, in the shares to which it settles, with a warning. A compartment that keeps
    filling, such as a count of deaths, is NaN.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.disease_free_state(model)["S"]))
    2640
    """
    ode = infection_system(model, parameters, initial, controls, None, time)
    found = reproduction(ode)
    found.trouble[np.isin(found.trouble, (SINGULAR, UNMARKED, STEEP))] = 0
    report_trouble(ode, found.trouble)
    _warn_if_undecided(ode, found, "state")
    _warn_if_immune(ode, found)
    if found.growth[found.trouble == 0].any():
        warn(
            f"{model.name}: without infection the population keeps growing or shrinking. This "
            "state has the shares to which it settles, and its initial size."
        )
    x = np.where(found.filling | (found.trouble != 0)[:, None], np.nan, found.state)
    result = ResultBuilder(ode.inputs, Kind.DISEASE_FREE_STATE, ode.settings)
    ode.add_compartments(result, (), x.reshape(*ode.inputs.shape, -1))
    return result.build()


def infection_system(
    model: Model, parameters: Values, initial: Values, controls: Values, state: Values, time: Any
) -> AutonomousSystem:
    """A system whose `infected` has all that R0 counts as such in any run."""
    if state is not None:
        if initial:
            raise InputError("give either initial, from which the state is found, or state")
        require_model(model)
        initial = dict.fromkeys(model.compartments, 0.0) | named(model, "initial", state)
    ode = AutonomousSystem(model, parameters, initial, controls, time)
    if not model.infected:
        raise InputError(f"{model.name} names no infected compartments. Add infected = [...].")
    if not model.new_infections and not any(flow.infection for flow in model.flows):
        remedy = (
            "[new_infections]" if model.equations else "infection = true to each that transmits"
        )
        raise InputError(f"{model.name} has no infection flow. Add {remedy}.")
    start = ode.start()
    for _, part, _ in layouts(ode, start, np.arange(len(start))):
        ode.infected = ode.infected | part.infected
    moves, added = movements(ode), ode.infected & ~ode.listed
    relapsing = moves.mask(moves.structure.relapsing)
    for rows, words in (
        (added & relapsing, "people in {} fall ill with no new infection, so R0 counts them"),
        (added & ~relapsing, "infection passes through {}, so R0 counts that"),
    ):
        if rows.any():
            names = listing(np.array(ode.labels)[rows])
            warn(f"{model.name}: {words.format(names)} as infected. List them under 'infected'.")
    if state is not None and np.nansum(start[:, ode.infected]):
        raise InputError("state must be free of disease, but it has people who are infected")
    return ode


class Reproduction(NamedTuple):
    """Each run's R0 and index in TROUBLE. The other arrays are as in `DiseaseFree`, or by row."""

    values: Array
    state: Array
    trouble: Codes
    growth: Array
    filling: Mask
    immune: Mask
    """Those who have had the disease, and are still there."""
    undecided: Mask
    """The rows whose start depends on something that the model leaves open."""


def reproduction(
    ode: AutonomousSystem,
    given: bool = False,
    checked: bool = True,
    held: Array | None = None,
    otherwise: bool = False,
) -> Reproduction:
    """The state is searched for, unless it is `given` as the initial values or `held` here."""
    x, runs = ode.start(), ode.problem.runs
    masks = np.zeros((3, *x.shape), bool)
    found = Reproduction(np.full(runs, np.nan), x, np.zeros(runs, np.int8), np.zeros(runs), *masks)
    found.trouble[((ode.failed >= 0) & checked) | ~np.isfinite(x).all(axis=1)] = BAD_INPUT
    if held is not None:
        x[:], given = held, True
    for some, part, layout in layouts(ode, x, np.flatnonzero(found.trouble == 0)):
        with np.errstate(all="ignore"):
            if given:
                values, codes = generation.at_state(part, layout, x[some])
            else:
                start = cured(part, layout, x[some], otherwise)
                found.undecided[some] = start != cured(part, layout, x[some], not otherwise)
                passed_over = layout.immune & (start == x[some])
                values, x[some], codes, found.growth[some] = _searched(part, layout, start)
                found.immune[some] = passed_over & (x[some] > 0)
            if layout.idle.any():
                found.filling[some] = part.filling(x[some])
        found.trouble[some], found.values[some] = codes, np.where(codes == 0, values, np.nan)
    return found


def _searched(
    ode: AutonomousSystem, layout: Layout, start: Array
) -> tuple[Array, Array, Codes, Array]:
    x, trouble, growth, far, rest = disease_free(ode, layout, start)
    values, faults = generation.at_state(ode, layout, x)
    if (runs := np.flatnonzero(growth)).size:
        part = ode.take(runs)
        (nearer, _), (values[runs], later) = (
            generation.at_state(part, layout, state[runs]) for state in far
        )
        steady = (abs(values[runs] - nearer) <= 1e-9 * nearer) & (later == 0)
        changing = runs[~steady & (faults[runs] == 0)]
        trouble[changing] = np.where(growth[changing] > 0, GROWING, EMPTY)
        # If some people remain where others die out, as vectors may, R0 is that of the remainder.
        if (runs := changing[np.isfinite(rest[changing]).all(axis=1)]).size:
            x[runs], growth[runs], trouble[runs] = rest[runs], 0, 0
            values[runs], faults[runs] = generation.at_state(ode.take(runs), layout, x[runs])
    nobody = layout.susceptible.any() & ~x[:, ~layout.idle].any(axis=1)
    trouble[nobody & (trouble == 0)] = EMPTY
    if trouble.any():
        trouble[(trouble != 0) & generation.imported(ode, start)] = IMPORTED
    return values, x, np.where(trouble != 0, trouble, faults), growth


def checked_reproduction(ode: AutonomousSystem, given: bool) -> Reproduction:
    """With an error or a warning for all that a user should know of."""
    found = reproduction(ode, given)
    report_trouble(ode, found.trouble)
    warn_of_doubts(ode, found)
    return found


def warn_of_doubts(ode: AutonomousSystem, found: Reproduction) -> None:
    if others := _other_diseases(ode, found.state):
        warn(
            f"{ode.model.name}: another disease stays endemic in {listing(others)}, so this is an "
            f"{INVASION} and not R0. For R0, give a state without it, or list it under 'infected'."
        )
    _warn_if_undecided(ode, found, "values")
    _warn_if_immune(ode, found)


def _warn_if_immune(ode: AutonomousSystem, found: Reproduction) -> None:
    if (immune := found.immune.any(axis=0)).any():
        warn(
            f"{ode.model.name}: the disease-free state keeps the people who start in "
            f"{listing(np.array(ode.labels)[immune])}, as recovered. For R0 in a wholly "
            "susceptible population, give that as the state. If the infected belong among them, "
            "give them role = 'susceptible'."
        )


def _warn_if_undecided(ode: AutonomousSystem, found: Reproduction, field: str) -> None:
    if not found.undecided.any():
        return
    ours, other = getattr(found, field), getattr(reproduction(ode, otherwise=True), field)
    if not np.allclose(ours, other, 1e-7, 1e-12 * np.nanmax(abs(ours), initial=0), equal_nan=True):
        derived = movements(ode).structure
        cause = (
            f"the equations do not show whether {listing(sorted(names))} holds people or is shed "
            "by them. Give it role = 'people' or role = 'reservoir'."
            if (names := derived.shed_or_moved - derived.sinks)
            else "the structure does not show whether the infected came from "
            f"{listing(np.array(ode.labels)[found.undecided.any(axis=0)])}. Give "
            "role = 'susceptible' to those that they did, or role = 'recovered' to the others."
        )
        warn(f"{ode.model.name}: the answer depends on a reading: {cause}")


def _other_diseases(ode: AutonomousSystem, x: Array) -> list[str]:
    """The compartments that a disease which is not listed keeps infecting."""
    moves = movements(ode)
    flows = set(moves.structure.other_infections())
    spreading = [i for i, move in enumerate(moves.all) if move.flow in flows]
    spreading = [i for i in spreading if not ode.infected[moves.all[i].target]]
    if not spreading:
        return []
    rates = ode.values("movements", lambda: [move.rate for move in moves.all], x)
    return sorted({str(moves.all[i].flow.to) for i in spreading if (rates[:, i] > 0).any()})
