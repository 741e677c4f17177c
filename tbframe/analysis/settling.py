"""Follows some compartments until they rest, while the others are held.

Implicit Euler steps lengthen into Newton's method where the rates are nearly linear. Such steps
keep whatever total the rates conserve.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tbframe.analysis.autonomous import AutonomousSystem, solve_each
from tbframe.analysis.layout import Mask
from tbframe.analysis.trouble import EMPTY, NOT_FINITE, UNSETTLED
from tbframe.typing import Array


def attractor(ode: AutonomousSystem, start: Array, moving: Mask) -> tuple[Array, NDArray[np.int8]]:
    """The stable state that each run reaches, and its index in TROUBLE."""
    x, well = start.copy(), np.flatnonzero(moving)
    trouble, size = np.zeros(len(x), np.int8), abs(x[:, well]).sum(axis=1)
    runs, pace = np.arange(len(x)), np.full(len(x), np.inf)
    for _ in range(3 if well.size else 0):
        x[runs], slopes, settled = settle(ode.take(runs), x[runs], moving, pace)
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
    trouble[(trouble == 0) & (abs(x[:, well]).sum(axis=1) < 1e-12 * size)] = EMPTY
    x[np.ix_(trouble == EMPTY, moving)] = 0
    return x, trouble


def settle(
    ode: AutonomousSystem, x: Array, moving: Mask, longest: Array
) -> tuple[Array, Array, Mask]:
    """The states reached, their Jacobians, and which are at rest. Early steps are `longest`."""
    well = np.flatnonzero(moving)
    count, unsigned = len(well), ~ode.signed[well]
    final, settled = np.zeros((len(x), count, count)), np.zeros(len(x), bool)
    runs, part, here, first = np.arange(len(x)), ode, x, abs(x[:, well]).sum(axis=1)
    rates, reach = part.rates(here)[:, well], np.full(len(x), 1e5)
    for turn in range(400):
        slopes, total = part.jacobian(here, well)[:, well], abs(here[:, well]).sum(axis=1)
        speeds = abs(np.einsum("pii->pi", slopes))
        rest = (
            abs(rates) <= 1e-14 * (part.gross_rates(here)[:, well] + speeds * total[:, None])
        ).all(axis=1)
        rest |= total < 1e-13 * first[runs]
        over = rest | ~(total < 1e15 * (first[runs] + 1)) | ~np.isfinite(slopes.sum(axis=(1, 2)))
        if over.any():
            done = runs[over]
            # What is left of an emptied compartment is rounding, on either side of zero.
            x[done] = np.where(
                moving & (abs(here[over]) < 1e-13 * total[over, None]), 0, here[over]
            )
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
        if turn >= 40:  # A compartment on its way to nothing would keep others from ever resting.
            here = np.where(moving & (abs(here) < 1e-20 * total[:, None]), 0, here)
            rates = part.rates(here)[:, well]
        # A longer step would magnify rounding in a conserved total, so is a last resort.
        most = 1e5 if turn < 20 else 1e12
        reach = np.where(good, np.minimum(reach * 10, most), reach / 8 if turn else 1.0)
    return x, final, settled
