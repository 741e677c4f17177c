"""The disease-free state that attracts the initial population once its infected are cured.

The uninfected compartments follow implicit Euler steps, which lengthen into Newton's method where
the rates are nearly linear. Such steps keep whatever total the rates conserve.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tbframe.analysis.autonomous import AutonomousSystem, solve_each
from tbframe.errors import InputError, listing, warn
from tbframe.typing import Array

_STATE = "Give the state at which to take R0, as state={'S': 1000} (--state S=1000)."
TROUBLE = (
    "",
    "an input is out of range",
    f"there is no disease-free state: without infection the population never settles. {_STATE}",
    f"there is no disease-free state: without infection the population dies out. {_STATE}",
    "there is no disease-free state: people become infected even when nobody is. Set the flow that "
    "brings them in to zero.",
    "the transition matrix is singular: some of the infected never recover or die. Add a flow out "
    "of the infected compartments, or take a final one off 'infected'.",
    "the infected multiply without any flow marked as an infection. Add infection = true to each "
    "flow that transmits.",
    "the rates or their derivatives are not finite at the disease-free state. Check for a "
    "division by the number infected.",
)
_, BAD_INPUT, UNSETTLED, EMPTY, IMPORTED, SINGULAR, UNMARKED, NOT_FINITE = range(8)


def require_infection(ode: AutonomousSystem) -> None:
    model = ode.model
    if not model.infected:
        raise InputError(f"{model.name} names no infected compartments. Add infected = [...].")
    if not model.new_infections and not any(flow.infection for flow in model.flows):
        remedy = (
            "[new_infections]" if model.equations else "infection = true to each that transmits"
        )
        raise InputError(f"{model.name} has no infection flow. Add {remedy}.")


def relapsing(ode: AutonomousSystem, start: Array) -> NDArray[np.bool_]:
    """For each run, the infected with any from whom people fall ill with no new infection."""
    infected, level = (
        np.tile(ode.listed, (len(start), 1)),
        abs(start).mean(axis=1, keepdims=True),
    )
    well = np.flatnonzero(~ode.listed)
    while well.size:
        x = np.where(level > 0, level, 1) * ~infected
        slopes = ode.jacobian(x, well) * infected[..., None]
        if (slopes > 0).any():
            slopes -= (
                ode.slopes("transmission", ode.system.infections, x, well) * infected[..., None]
            )
        wider = infected.copy()
        wider[:, well] |= (slopes > 0).any(axis=1)
        # If everyone would count, infection comes from outside, which is told elsewhere.
        wider[wider.all(axis=1)] = infected[wider.all(axis=1)]
        if np.array_equal(wider, infected):
            break
        infected = wider
    return infected


def homes(ode: AutonomousSystem) -> NDArray[np.bool_]:
    """For each infected row, the susceptible rows of its stratum. It is the same for all values.

    Of the compartments that infection draws on, those named S-something are preferred, and then
    those that nobody recovers into.
    """
    infected, system = ode.infected, ode.system
    values = np.random.default_rng(0).uniform(0.05, 0.3, (len(system.defaults), 1))
    generic, x = (
        ode.of(ode.problem.varying(ode.problem.elements(system.inputs), values)),
        np.where(infected, 1e-3, 1.0)[None],
    )
    new = generic.slopes("transmission", ode.system.infections, x)[0]
    other = np.nan_to_num(generic.jacobian(x)[0] - new)
    recovered = (other[:, infected] > 0).any(axis=1)
    merit = ~infected * (1 + ~recovered + 2 * np.array([name[0] in "Ss" for name in ode.labels]))
    scores = merit * (new > 0)
    placed = infected & scores.any(axis=1)
    scores[~placed] = merit
    while (fed := infected & ~placed & (other[:, placed] > 0).any(axis=1)).any():
        scores[fed] = scores[placed][other[fed][:, placed].argmax(axis=1)]
        placed |= fed
    return (scores == scores.max(axis=1, keepdims=True)) & infected[:, None] & ~infected


def cured(ode: AutonomousSystem, start: Array) -> Array:
    """The infected made susceptible, and shared by size where they have several homes."""
    x = start * ~ode.infected
    for row, home in enumerate(homes(ode)):
        if home.any():
            sizes = abs(start[:, home]) + 1e-200
            x[:, home] += start[:, row, None] * (sizes / sizes.sum(axis=1, keepdims=True))
    return x


def disease_free(ode: AutonomousSystem, start: Array) -> tuple[Array, NDArray[np.int8]]:
    """Each run's state, and its index in TROUBLE."""
    x = cured(ode, start)
    trouble, size = np.zeros(len(x), np.int8), abs(x).sum(axis=1)
    runs, pace = np.arange(len(x)), np.full(len(x), np.inf)
    well = np.flatnonzero(~ode.infected)
    for _ in range(3 if well.size else 0):
        x[runs], slopes, settled = settle(ode.take(runs), x[runs], pace)
        finite = np.isfinite(slopes.sum(axis=(1, 2)))
        trouble[runs] = np.where(finite, np.where(settled, 0, UNSETTLED), NOT_FINITE)
        # By Gershgorin's theorem most matrices of flows need no eigenvalues.
        diagonal = np.einsum("pii->pi", slopes)
        growth = abs(slopes).sum(axis=1) + 2 * np.minimum(diagonal, 0)
        doubtful = settled & finite & (growth > 1e-9 * abs(diagonal)).any(axis=1)
        values, vectors = np.linalg.eig(slopes[doubtful])
        fastest = np.arange(len(values)), values.real.argmax(axis=1)
        repels = values.real[fastest] > 1e-8 * abs(values).max(axis=1)
        runs, pace = runs[doubtful][repels], 0.5 / abs(values[fastest][repels])
        if not runs.size:
            break
        # Leave along the direction in which the state repels, to the side where people are.
        away = vectors.swapaxes(1, 2)[fastest][repels].real
        empty = (away * (x[runs][:, well] == 0)).sum(axis=1, keepdims=True)
        x[np.ix_(runs, well)] += np.where(empty < 0, -1e-3, 1e-3) * away * size[runs, None]
        trouble[runs] = UNSETTLED
    trouble[(trouble == 0) & (abs(x).sum(axis=1) < 1e-12 * size) & bool(well.size)] = EMPTY
    return x, trouble


def settle(
    ode: AutonomousSystem, x: Array, longest: Array
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The states reached, their Jacobians, and which are at rest. Early steps are `longest`."""
    well = np.flatnonzero(~ode.infected)
    count, unsigned = len(well), ~ode.signed[well]
    final, settled = np.zeros((len(x), count, count)), np.zeros(len(x), bool)
    runs, part, here, first = np.arange(len(x)), ode, x, abs(x).sum(axis=1)
    rates, reach = part.rates(here)[:, well], np.full(len(x), 1e5)
    for turn in range(400):
        slopes, total = part.jacobian(here, well)[:, well], abs(here).sum(axis=1)
        speeds = abs(np.einsum("pii->pi", slopes))
        rest = (
            abs(rates) <= 1e-14 * (part.gross_rates(here)[:, well] + speeds * total[:, None])
        ).all(axis=1)
        rest |= total < 1e-13 * first[runs]
        over = rest | ~(total < 1e15 * (first[runs] + 1)) | ~np.isfinite(slopes.sum(axis=(1, 2)))
        if over.any():
            done = runs[over]
            # What is left of an emptied compartment is rounding, on either side of zero.
            x[done] = np.where(abs(here[over]) < 1e-13 * total[over, None], 0, here[over])
            final[done], settled[done] = slopes[over], rest[over]
            runs, here, rates, reach, slopes, total = (
                a[~over] for a in (runs, here, rates, reach, slopes, total)
            )
            if not runs.size:
                break
            part = ode.take(runs)
        speed = abs(slopes).max(axis=(1, 2))
        dt = np.minimum(
            reach / np.where(speed > 0, speed, 1), longest[runs] if turn < 30 else np.inf
        )
        step = solve_each(np.eye(count) / dt[:, None, None] - slopes, rates[..., None])[..., 0]
        trial = here.copy()
        trial[:, well] += step
        after = part.rates(trial)[:, well]
        surprise = abs(after - step / dt[:, None]).sum(axis=1)
        noise = 1e-13 * speed * (total + abs(step).sum(axis=1))
        good = surprise <= 0.3 * abs(rates).sum(axis=1) + noise
        good &= (trial[:, well] >= -1e-14 * total[:, None])[:, unsigned].all(axis=1)
        here, rates = np.where(good[:, None], trial, here), np.where(good[:, None], after, rates)
        # A longer step would magnify rounding in a conserved total, so is a last resort.
        most = 1e5 if turn < 20 else 1e12
        reach = np.where(good, np.minimum(reach * 10, most), reach / 8 if turn else 1.0)
    return x, final, settled


def warn_if_immune(ode: AutonomousSystem, x: Array) -> None:
    """Say so if people who can only have had the disease remain in a closed population."""
    sources: dict[int, list[int | None]] = {}
    for _, source, target, _ in ode.system.movements():
        if target is not None and not ode.infected[target]:
            sources.setdefault(target, []).append(source)
    susceptible = np.flatnonzero(homes(ode).any(axis=0))
    immune = [
        ode.labels[row]
        for row, rows in sources.items()
        if row not in susceptible
        and all(source is not None and ode.infected[source] for source in rows)
        and (x[:, row] > 0).any()
    ]
    if immune:
        warn(
            f"{ode.model.name}: the disease-free state keeps the people who start in "
            f"{listing(immune)}. For R0 in a wholly susceptible population, give that as the state."
        )
