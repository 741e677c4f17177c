"""RK4 in Numba with the runs in the innermost loop, which LLVM turns into SIMD code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

jit = partial(numba.njit, fastmath=True, error_model="numpy")
inlined = jit(inline="always")
BLOCK = 32
State = tuple[float, float, float, float, float]


@inlined
def moved(y: State, h: float, k: State) -> State:
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], y[4] + h * k[4]


def blocked_rk4(rates: Any, forcing: Any) -> Callable[[np.ndarray, State, int], np.ndarray]:
    """A solver for five states with `rates(y, forcing(t), beta)`, over (states, runs, 11 years).

    The forcing is computed once for a whole block of runs, whose number must divide by BLOCK.
    """

    @jit
    def solve(betas: np.ndarray, start: State, steps_a_year: int) -> np.ndarray:
        out, h = np.empty((5, len(betas), 11)), 1 / steps_a_year
        # An array for each state lets LLVM see that they do not overlap.
        x0, x1, x2 = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
        x3, x4, beta = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
        for first in range(0, len(betas), BLOCK):
            for m in range(BLOCK):
                x0[m], x1[m], x2[m], x3[m], x4[m] = start
                beta[m] = betas[first + m]
            for year in range(11):
                for step in range(steps_a_year if year else 0):
                    t = year - 1 + step * h
                    early, middle, late = forcing(t), forcing(t + h / 2), forcing(t + h)
                    for m in range(BLOCK):
                        y = x0[m], x1[m], x2[m], x3[m], x4[m]
                        a = rates(y, early, beta[m])
                        b = rates(moved(y, h / 2, a), middle, beta[m])
                        c = rates(moved(y, h / 2, b), middle, beta[m])
                        d = rates(moved(y, h, c), late, beta[m])
                        y = moved(moved(y, h / 6, moved(a, 1.0, d)), h / 3, moved(b, 1.0, c))
                        x0[m], x1[m], x2[m], x3[m], x4[m] = y
                for m in range(BLOCK):
                    run = first + m
                    out[0, run, year], out[1, run, year], out[2, run, year] = x0[m], x1[m], x2[m]
                    out[3, run, year], out[4, run, year] = x3[m], x4[m]
        return out

    return solve
