"""RK4 on a model of 2,720 states against Numba's loops."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import tbframe as tb
from benchmarks.peers.blocked import jit
from benchmarks.peers.measure import Row
from benchmarks.suite import dimensions as d
from benchmarks.suite.dimensions import AGES
from benchmarks.suite.measure import race

PROVINCES, STEPS, STEP = 34, 500, 0.1


@jit
def _provinces_inside(y: np.ndarray, out: np.ndarray, values: tuple, spare: np.ndarray) -> None:
    """Arrays are over (compartments, ages, provinces), so each inner loop is contiguous."""
    contacts, ageing, beta = values
    count, births, force = y.shape[2], spare[AGES], spare[AGES + 1]
    births[:] = 0
    for a in range(AGES):
        for p in range(count):
            people = y[0, a, p] + y[1, a, p] + y[2, a, p] + y[3, a, p] + y[4, a, p]
            spare[a, p] = y[3, a, p] / people
            births[p] += 0.014 * people
    for a in range(AGES):
        force[:] = 0
        for other in range(AGES):
            for p in range(count):
                force[p] += contacts[a, other] * spare[other, p]
        leaving = 0.014 + ageing[a]
        for p in range(count):
            s, e, latent, i, r = y[0, a, p], y[1, a, p], y[2, a, p], y[3, a, p], y[4, a, p]
            new = beta[p] * force[p] * s
            out[0, a, p] = -new - leaving * s
            out[1, a, p] = new - (2.2 + leaving) * e
            out[2, a, p] = 2 * e + 0.5 * r - (0.002 + leaving) * latent
            out[3, a, p] = 0.2 * e + 0.002 * latent - (1 + leaving) * i
            out[4, a, p] = i - (0.5 + leaving) * r
        for x in range(5 if a else 0):
            for p in range(count):
                out[x, a, p] += ageing[a - 1] * y[x, a - 1, p]
    for p in range(count):
        out[0, 0, p] += births[p]


@jit
def _ages_inside(y: np.ndarray, out: np.ndarray, values: tuple, spare: np.ndarray) -> None:
    """Arrays are over (compartments, provinces, ages). The inner loops have a fixed length."""
    contacts, ageing, beta = values
    people, prevalence, force = spare[0], spare[1], spare[2]
    for p in range(y.shape[1]):
        for a in range(AGES):
            people[a] = y[0, p, a] + y[1, p, a] + y[2, p, a] + y[3, p, a] + y[4, p, a]
            prevalence[a] = y[3, p, a] / people[a]
        total = 0.0
        for a in range(AGES):
            met = 0.0
            for other in range(AGES):
                met += contacts[a, other] * prevalence[other]
            force[a], total = beta[p] * met, total + people[a]
        for a in range(AGES):
            s, e, latent, i, r = y[0, p, a], y[1, p, a], y[2, p, a], y[3, p, a], y[4, p, a]
            new, leaving = force[a] * s, 0.014 + ageing[a]
            out[0, p, a] = -new - leaving * s
            out[1, p, a] = new - (2.2 + leaving) * e
            out[2, p, a] = 2 * e + 0.5 * r - (0.002 + leaving) * latent
            out[3, p, a] = 0.2 * e + 0.002 * latent - (1 + leaving) * i
            out[4, p, a] = i - (0.5 + leaving) * r
        for x in range(5):
            for a in range(1, AGES):
                out[x, p, a] += ageing[a - 1] * y[x, p, a - 1]
        out[0, p, 0] += 0.014 * total


def _solver(rates: Callable[..., None]) -> Callable[..., np.ndarray]:
    @jit
    def solve(start: np.ndarray, values: tuple, steps: int, h: float) -> np.ndarray:
        y, rate, trial = start.copy(), np.empty_like(start), np.empty_like(start)
        x, k, z, total = y.ravel(), rate.ravel(), trial.ravel(), np.empty(y.size)
        spare = np.empty((AGES + 2, max(y.shape[2], AGES)))
        for _ in range(steps):
            rates(y, rate, values, spare)
            for i in range(x.size):
                total[i], z[i] = x[i] + h / 6 * k[i], x[i] + h / 2 * k[i]
            for reach in (h / 2, h):
                rates(trial, rate, values, spare)
                for i in range(x.size):
                    total[i], z[i] = total[i] + h / 3 * k[i], x[i] + reach * k[i]
            rates(trial, rate, values, spare)
            for i in range(x.size):
                x[i] = total[i] + h / 6 * k[i]
        return y

    return solve


_SOLVERS = {True: _solver(_ages_inside), False: _solver(_provinces_inside)}


def with_numba(ages_inside: bool, provinces: int, times: np.ndarray, steps: float) -> np.ndarray:
    """Over (times, compartments, provinces, ages), with so many steps between two times."""
    shape = (5, provinces, AGES) if ages_inside else (5, AGES, provinces)
    states = [np.repeat([9000.0, 0, 950, 50, 0], AGES * provinces).reshape(shape)]
    values = d.CONTACTS, d.AGEING, d.risks(provinces)
    for gap in np.diff(times):
        states.append(_SOLVERS[ages_inside](states[-1], values, int(steps), gap / steps))
    return np.array(states) if ages_inside else np.swapaxes(states, 2, 3)


def rows() -> Iterator[Row]:
    settings = {"times": [STEPS * STEP], "method": "rk4", "dt": STEP, "variables": ["I"]}
    ours, times = partial(tb.simulate, d.large(PROVINCES), **settings), np.array([0, STEPS * STEP])
    peers = [partial(with_numba, inside, PROVINCES, times, STEPS) for inside in (False, True)]
    apart = max(abs(ours()["I"].values[0] / peer()[1, 3] - 1).max() for peer in peers)
    mine, *theirs = race(ours, *peers, repeats=15)
    yield Row("RK4 on 2,720 states", "Numba loops", mine, min(theirs), 1, f"agree to {apart:.0e}")
