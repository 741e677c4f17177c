"""RK4 on a model of 2,720 states against Numba's loops."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import tbframe as tb
from benchmarks.peers.blocked import jit
from benchmarks.peers.measure import Row
from benchmarks.suite import dimensions as d
from benchmarks.suite.dimensions import AGES
from benchmarks.suite.measure import race

PROVINCES, STEPS, STEP = 34, 500, 0.1
START = np.repeat([9000.0, 0, 950, 50, 0], AGES * PROVINCES).reshape(5, AGES, PROVINCES)


@jit
def _rates(y: np.ndarray, out: np.ndarray, values: tuple, spare: np.ndarray) -> None:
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
def with_numba(start: np.ndarray, values: tuple, steps: int, h: float) -> np.ndarray:
    y, rate, trial = start.copy(), np.empty_like(start), np.empty_like(start)
    x, k, z, total = y.ravel(), rate.ravel(), trial.ravel(), np.empty(y.size)
    spare = np.empty((AGES + 2, y.shape[2]))
    for _ in range(steps):
        _rates(y, rate, values, spare)
        for i in range(x.size):
            total[i], z[i] = x[i] + h / 6 * k[i], x[i] + h / 2 * k[i]
        for reach in (h / 2, h):
            _rates(trial, rate, values, spare)
            for i in range(x.size):
                total[i], z[i] = total[i] + h / 3 * k[i], x[i] + reach * k[i]
        _rates(trial, rate, values, spare)
        for i in range(x.size):
            x[i] = total[i] + h / 6 * k[i]
    return y


def rows() -> Iterator[Row]:
    settings = {"times": [STEPS * STEP], "method": "rk4", "dt": STEP, "variables": ["I"]}
    ours = partial(tb.simulate, d.large(PROVINCES), **settings)
    theirs = partial(with_numba, START, (d.CONTACTS, d.AGEING, d.risks(PROVINCES)), STEPS, STEP)
    apart = abs(ours()["I"].values[0].T / theirs()[3] - 1).max()
    times = race(ours, theirs, repeats=15)
    yield Row("RK4 on 2,720 states", "Numba loops", *times, 1, f"agree to {apart:.0e}")
