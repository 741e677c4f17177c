"""The Fatmawati model written out by hand, for the peers."""

from typing import Any

import numpy as np
from scipy.integrate import odeint

MU, LAMBDA = 1 / 71.06, 2640 / 71.06
BETA, Q, K, DELTA, RHO, GAMMA, ALPHA, THETA = (
    0.6506,
    0.0038,
    0.128,
    0.0102,
    0.0831,
    0.0586,
    0.0142,
    0.4405,
)
OUT_L, OUT_I, OUT_T, FAST = DELTA + MU, GAMMA + MU + ALPHA, MU + RHO + THETA, 1 - K
START = np.array([2398.09, 0, 131, 0, 111])
TIMES = np.arange(11.0)


def rates(s: Any, e: Any, i: Any, t: Any, r: Any, beta: Any) -> tuple[Any, ...]:
    new = beta * s * (i + Q * t) / (s + e + i + t + r)
    return (
        LAMBDA - new - MU * s,
        K * new - OUT_L * e + RHO * t,
        FAST * new + DELTA * e - OUT_I * i,
        GAMMA * i - OUT_T * t,
        THETA * t - MU * r,
    )


def _rhs(y: np.ndarray, time: float, beta: float) -> tuple[float, ...]:
    # `rates` again, since a second call would slow the peer. Python floats are faster than NumPy's.
    s, e, i, t, r = y.tolist()
    new = beta * s * (i + Q * t) / (s + e + i + t + r)
    return (
        LAMBDA - new - MU * s,
        K * new - OUT_L * e + RHO * t,
        FAST * new + DELTA * e - OUT_I * i,
        GAMMA * i - OUT_T * t,
        THETA * t - MU * r,
    )


def with_odeint(beta: float, tolerance: float) -> np.ndarray:
    return odeint(_rhs, START, TIMES, args=(beta,), rtol=tolerance, atol=10 * tolerance)


def as_array(result: Any) -> np.ndarray:
    return np.stack([result[name].values for name in "SLITR"], axis=-1)
