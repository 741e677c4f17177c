"""A fit against SciPy's least squares, over odeint and over RK4 compiled by Numba."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares, leastsq

import tbframe as tb
from benchmarks.peers import fatmawati as f
from benchmarks.peers.blocked import State, inlined, jit, moved
from benchmarks.peers.measure import Row
from benchmarks.suite.measure import race

# The paper's fitted parameters, less q, which no series here determines.
TRUTH = {
    "beta": f.BETA,
    "k": f.K,
    "delta": f.DELTA,
    "rho": f.RHO,
    "gamma": f.GAMMA,
    "alpha": f.ALPHA,
    "theta": f.THETA,
}
FIRST = np.full(len(TRUTH), 0.3)
TIMES = np.arange(41.0)


def _rhs(y: np.ndarray, time: float, *values: float) -> tuple[float, ...]:
    s, e, i, t, r = y.tolist()
    beta, k, delta, rho, gamma, alpha, theta = values
    new, mu = beta * s * (i + f.Q * t) / (s + e + i + t + r), f.MU
    return (
        f.LAMBDA - new - mu * s,
        k * new - (delta + mu) * e + rho * t,
        (1 - k) * new + delta * e - (gamma + mu + alpha) * i,
        gamma * i - (mu + rho + theta) * t,
        theta * t - mu * r,
    )


def _run(values: np.ndarray, tolerance: float) -> np.ndarray:
    return odeint(_rhs, f.START, TIMES, tuple(values.tolist()), rtol=tolerance, atol=tolerance)[
        :, 1:
    ]


def with_scipy(data: np.ndarray, tolerance: float) -> np.ndarray:
    return least_squares(
        lambda values: (_run(values, tolerance) - data).ravel(), FIRST, bounds=(0, 1), x_scale="jac"
    ).x


@inlined
def _compiled_rhs(y: State, v: np.ndarray, m: int) -> State:
    s, e, i, t, r = y
    beta, k, delta, rho = v[0, m], v[1, m], v[2, m], v[3, m]
    gamma, alpha, theta = v[4, m], v[5, m], v[6, m]
    new, mu = beta * s * (i + f.Q * t) / (s + e + i + t + r), f.MU
    return (
        f.LAMBDA - new - mu * s,
        k * new - (delta + mu) * e + rho * t,
        (1 - k) * new + delta * e - (gamma + mu + alpha) * i,
        gamma * i - (mu + rho + theta) * t,
        theta * t - mu * r,
    )


@jit
def _compiled_runs(v: np.ndarray, start: np.ndarray, steps_a_year: int) -> np.ndarray:
    """The four series for each column of values, over (columns, times*series)."""
    count, h = v.shape[1], 1 / steps_a_year
    out, x = np.empty((count, len(TIMES), 4)), start.repeat(count).reshape(5, count)
    for year in range(len(TIMES)):
        for _ in range(steps_a_year if year else 0):
            for m in range(count):
                y = x[0, m], x[1, m], x[2, m], x[3, m], x[4, m]
                a = _compiled_rhs(y, v, m)
                b = _compiled_rhs(moved(y, h / 2, a), v, m)
                c = _compiled_rhs(moved(y, h / 2, b), v, m)
                d = _compiled_rhs(moved(y, h, c), v, m)
                y = moved(moved(y, h / 6, moved(a, 1.0, d)), h / 3, moved(b, 1.0, c))
                x[0, m], x[1, m], x[2, m], x[3, m], x[4, m] = y
        for m in range(count):
            for series in range(4):
                out[m, year, series] = x[series + 1, m]
    return out.reshape(count, -1)


def with_numba(data: np.ndarray, steps_a_year: int) -> np.ndarray:
    """MINPACK with a Jacobian by differences in one call. The bounds go through sin^2."""
    flat, nudges = data.ravel(), 1e-7 * np.eye(len(FIRST), len(FIRST) + 1, 1)

    def misses(z: np.ndarray) -> np.ndarray:
        return _compiled_runs(np.sin(z[:, None]) ** 2, f.START, steps_a_year)[0] - flat

    def slopes(z: np.ndarray) -> np.ndarray:
        runs = _compiled_runs(np.sin(z[:, None] + nudges) ** 2, f.START, steps_a_year)
        return (runs[1:] - runs[0]) / 1e-7

    start = np.arcsin(np.sqrt(FIRST))
    return np.sin(leastsq(misses, start, Dfun=slopes, col_deriv=True, factor=1.0)[0]) ** 2


def rows() -> Iterator[Row]:
    exact = _run(np.array(list(TRUTH.values())), 1e-12)
    data = exact + np.random.default_rng(0).normal(0, 3, exact.shape)
    ours = partial(
        tb.fit,
        tb.load_model("fatmawati2020").replace(time={"end": 40}),
        pd.DataFrame(data, columns=list("LITR")).assign(time=TIMES),
        observe={name: name for name in "LITR"},
        estimate=dict.fromkeys(TRUTH, (0, 1)),
        parameters=dict(zip(TRUTH, FIRST, strict=True)),
        starts=1,
        profiles=False,
    )
    best = ours()["estimate"].values
    # The peer gets the loosest tolerance at which it finds the same estimates.
    for tolerance in 10.0 ** -np.arange(4, 13):
        if (apart := abs(with_scipy(data, tolerance) / best - 1).max()) < 1e-4:
            break
    times = race(ours, partial(with_scipy, data, tolerance), repeats=20)
    yield Row(
        "A fit of 7 parameters to 4 series",
        "`least_squares`, odeint",
        *times,
        20,
        f"agree to {apart:.0e}",
    )
    for steps in range(1, 50):
        if (apart := abs(with_numba(data, steps) / best - 1).max()) < 1e-4:
            break
    times = race(ours, partial(with_numba, data, steps), repeats=20)
    peer = f"MINPACK over Numba's RK4, step 1/{steps}"
    yield Row("A fit of 7 parameters to 4 series", peer, *times, None, f"agree to {apart:.0e}")
    yield _indonesia()


def _notified(y: np.ndarray, time: float, *values: float) -> tuple[float, ...]:
    s, e, i, t, r, _ = y.tolist()
    beta, k, delta, rho, gamma, alpha, theta, q = values
    n, mu = s + e + i + t + r, f.MU
    new = beta * s * (i + q * t) / n
    return (
        f.LAMBDA - new - mu * s,
        k * new - (delta + mu) * e + rho * t,
        (1 - k) * new + delta * e - (gamma + mu + alpha) * i,
        gamma * i - (mu + rho + theta) * t,
        theta * t - mu * r,
        1e5 * gamma * i / n,
    )


def _indonesia() -> Row:
    """The paper's eight parameters, from its values. They are not unique, but the misfit is."""
    path = Path(__file__).parents[2] / "examples" / "indonesia.csv"
    table = tb.read_table(path, where={"year": range(2008, 2018)})
    values, data = TRUTH | {"q": f.Q}, table["c_newinc_100k"].to_numpy()
    start, first = np.append(f.START, 0), np.array(list(values.values()))

    def theirs(tolerance: float) -> float:
        def misses(x: np.ndarray) -> np.ndarray:
            run = odeint(
                _notified, start, f.TIMES, tuple(x.tolist()), rtol=tolerance, atol=tolerance
            )
            return np.diff(run[:, 5]) - data

        return 2 * least_squares(misses, first, bounds=(0, 1), x_scale="jac", max_nfev=5000).cost

    ours = partial(
        tb.fit,
        tb.load_model("fatmawati2020"),
        table,
        observe={"1e5*treatment/N": {"column": "c_newinc_100k", "period": "year"}},
        estimate=dict.fromkeys(values, (0, 1)),
        starts=1,
        profiles=False,
    )
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        best = float(ours()["sum_of_squares"])
        for tolerance in 10.0 ** -np.arange(4, 13):
            if (apart := abs(theirs(tolerance) / best - 1)) < 1e-4:
                break
        times = race(ours, partial(theirs, tolerance))
    return Row(
        "8 parameters to Indonesia's 10 years",
        "`least_squares`, odeint",
        *times,
        20,
        f"misfits agree to {apart:.0e}",
    )
