"""A fit of the Fatmawati model as an expert would write it: MINPACK over RK4 in Numba."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import leastsq

from benchmarks.peers import fatmawati as f
from benchmarks.peers.blocked import State, inlined, jit, moved

NUDGE = 1e-7


@inlined
def _rates(y: State, v: np.ndarray, m: int, q: float) -> State:
    s, e, i, t, r = y
    beta, k, delta, rho = v[0, m], v[1, m], v[2, m], v[3, m]
    gamma, alpha, theta = v[4, m], v[5, m], v[6, m]
    new, mu = beta * s * (i + q * t) / (s + e + i + t + r), f.MU
    return (
        f.LAMBDA - new - mu * s,
        k * new - (delta + mu) * e + rho * t,
        (1 - k) * new + delta * e - (gamma + mu + alpha) * i,
        gamma * i - (mu + rho + theta) * t,
        theta * t - mu * r,
    )


@inlined
def _prevalence(y: State) -> float:
    return y[2] / (y[0] + y[1] + y[2] + y[3] + y[4])


@cache
def _predictor(notified: bool) -> Callable[..., np.ndarray]:
    """For each column of values: 10 years' notification rates, or 4 compartments at 41 times."""
    years, series = (10, 1) if notified else (40, 4)

    @jit
    def predict(v: np.ndarray, start: np.ndarray, steps_a_year: int) -> np.ndarray:
        count, h = v.shape[1], 1 / steps_a_year
        out, x = np.zeros((count, years + 1, series)), start.repeat(count).reshape(5, count)
        for year in range(years + 1):
            for _ in range(steps_a_year if year else 0):
                for m in range(count):
                    y, q = (
                        (x[0, m], x[1, m], x[2, m], x[3, m], x[4, m]),
                        v[7, m] if notified else f.Q,
                    )
                    a = _rates(y, v, m, q)
                    second = moved(y, h / 2, a)
                    b = _rates(second, v, m, q)
                    third = moved(y, h / 2, b)
                    c = _rates(third, v, m, q)
                    fourth = moved(y, h, c)
                    d = _rates(fourth, v, m, q)
                    if notified:
                        middle = _prevalence(second) + _prevalence(third)
                        mean = (_prevalence(y) + 2 * middle + _prevalence(fourth)) / 6
                        out[m, year, 0] += 1e5 * v[4, m] * h * mean
                    y = moved(moved(y, h / 6, moved(a, 1.0, d)), h / 3, moved(b, 1.0, c))
                    x[0, m], x[1, m], x[2, m], x[3, m], x[4, m] = y
            for m in range(0 if notified else count):
                for row in range(4):
                    out[m, year, row] = x[row + 1, m]
        return out.reshape(count, -1)[:, 1 if notified else 0 :]

    return predict


def fit_with_numba(
    notified: bool, first: np.ndarray, data: np.ndarray, steps_a_year: int
) -> tuple[np.ndarray, float]:
    """The estimates and the sum of squares. Bounds of 0 and 1 are imposed through sin^2."""
    predict, flat = _predictor(notified), data.ravel()
    nudges = NUDGE * np.eye(len(first), len(first) + 1, 1)

    def misses(z: np.ndarray) -> np.ndarray:
        return predict(np.sin(z[:, None]) ** 2, f.START, steps_a_year)[0] - flat

    def slopes(z: np.ndarray) -> np.ndarray:
        runs = predict(np.sin(z[:, None] + nudges) ** 2, f.START, steps_a_year)
        return (runs[1:] - runs[0]) / NUDGE

    z = np.arcsin(np.sqrt(first))
    options = {"factor": 1.0, "diag": np.ones(len(z)), "ftol": 1e-7, "full_output": True}
    z, _, info, *_ = leastsq(misses, z, Dfun=slopes, col_deriv=True, **options)
    return np.sin(z) ** 2, float(info["fvec"] @ info["fvec"])
