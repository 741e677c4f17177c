"""A fit against SciPy's least squares, over odeint and over RK4 compiled by Numba."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import tbframe as tb
from benchmarks.peers import fatmawati as f
from benchmarks.peers.compiled_fit import fit_with_numba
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
    with_numba = partial(fit_with_numba, False, FIRST)
    for steps in range(1, 50):
        if (apart := abs(with_numba(data, steps)[0] / best - 1).max()) < 1e-4:
            break
    times = race(ours, partial(with_numba, data, steps), repeats=20)
    peer = f"MINPACK over Numba's RK4, step 1/{steps}"
    yield Row("A fit of 7 parameters to 4 series", peer, *times, None, f"agree to {apart:.0e}")
    yield from _indonesia()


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


def _indonesia() -> Iterator[Row]:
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
        work, note = "8 parameters to Indonesia's 10 years", f"misfits agree to {apart:.0e}"
        yield Row(work, "`least_squares`, odeint", *times, 20, note)
        with_numba = partial(fit_with_numba, True, first, data)
        for steps in range(1, 50):
            if (apart := abs(with_numba(steps)[1] / best - 1)) < 1e-4:
                break
        times, note = race(ours, partial(with_numba, steps)), f"misfits agree to {apart:.0e}"
        yield Row(work, f"MINPACK over Numba's RK4, step 1/{steps}", *times, None, note)
