"""A model of 320 states against NumPy and Numba, and against itself at ten times the size."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import tbframe as tb
from benchmarks.peers import provinces
from benchmarks.peers.measure import Row, error, loosest
from benchmarks.suite import dimensions as d
from benchmarks.suite.measure import allocated, race

DISTRICTS = 4
START = np.repeat([9000.0, 0, 950, 50, 0], DISTRICTS * d.AGES)
# Every linear flow as one matrix over the compartments, and one over the ages.
MOVES = np.array(
    [
        [0, 0, 0, 0, 0],
        [0, -2.2, 0, 0, 0],
        [0, 2, -0.002, 0, 0.5],
        [0, 0.2, 0.002, -1, 0],
        [0, 0, 0, 1, -0.5],
    ]
) - 0.014 * np.eye(5)
OLDER = np.diag(d.AGEING[:-1], 1) - np.diag(d.AGEING)
BETA = d.risks(DISTRICTS)[:, None]


def _rhs(time: float, flat: np.ndarray) -> np.ndarray:
    y = flat.reshape(5, DISTRICTS, d.AGES)
    n = y.sum(axis=0)
    new = BETA * y[0] * ((y[3] / n) @ d.CONTACTS.T)
    rates = (flat.reshape(-1, d.AGES) @ OLDER).reshape(y.shape)
    rates += (MOVES @ flat.reshape(5, -1)).reshape(y.shape)
    rates[0] -= new
    rates[1] += new
    rates[0, :, 0] += 0.014 * n.sum(axis=1)
    return rates.ravel()


def with_numpy(method: str, tolerance: float) -> np.ndarray:
    return solve_ivp(_rhs, (0, 50), START, method, d.TIMES, rtol=tolerance, atol=tolerance).y.T


def with_numba(ages_inside: bool, steps: float) -> np.ndarray:
    return provinces.with_numba(ages_inside, DISTRICTS, d.TIMES, steps).reshape(len(d.TIMES), -1)


def rows() -> Iterator[Row]:
    run = partial(tb.simulate, d.large(DISTRICTS), times=d.TIMES)

    def ours(tolerance: float) -> np.ndarray:
        result = run(rtol=tolerance)
        return np.hstack([result[name].values.reshape(len(d.TIMES), -1) for name in "SELIR"])

    exact = with_numpy("DOP853", 1e-13)
    tolerance, mine = loosest(ours, exact, 1e-7)
    peers = [partial(with_numpy, method) for method in ("RK45", "DOP853")]
    tuned = [partial(peer, loosest(peer, exact, 1e-7)[0]) for peer in peers]
    time, *times = race(partial(run, rtol=tolerance), *tuned, repeats=30)
    note = f"{mine:.0e} and {error(tuned[np.argmin(times)](), exact):.0e}"
    yield Row("320 states", "NumPy, `solve_ivp`", time, min(times), 10, note)
    steps, found = loosest(partial(with_numba, True), exact, 1e-7, range(5, 2000, 5))
    layouts = (partial(with_numba, inside, steps) for inside in (False, True))
    time, *times = race(partial(run, rtol=tolerance), *layouts, repeats=30)
    peer = f"Numba loops, RK4 with its step tuned to 5/{steps:g}"
    yield Row("320 states", peer, time, min(times), None, f"{mine:.0e} and {found:.0e}")
    times = race(partial(tb.simulate, d.large(10 * DISTRICTS), times=d.TIMES), run)
    yield Row("3,200 states", "itself on 320", *times, None, "linear is 0.10x")
    colds = [partial(d.cold, count) for count in (10 * DISTRICTS, DISTRICTS)]
    note = "{:.0f} and {:.0f} MB".format(*map(allocated, colds))
    yield Row("Compiling 3,200 states", "itself on 320", *race(*colds, repeats=2), None, note)
