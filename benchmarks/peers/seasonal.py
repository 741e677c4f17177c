"""An RK4 batch whose force of infection has `exp`, `cos` and a power, against Numba."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import tbframe as tb
from benchmarks.peers.blocked import State, blocked_rk4, inlined
from benchmarks.peers.measure import Row, error
from benchmarks.suite.measure import race

BETAS = np.linspace(5, 12, 16_000)
START = {"S": 7e4, "L": 3e4, "I": 300.0, "T": 0.0}
FORCE = "beta*(1 + 0.2*cos(6.283*t))*exp(-20*I/N)*(I/N)^0.9"
FLOWS = {"SL": "0.9*force*S", "SI": "0.1*force*S", "LI": "0.004*L", "IT": "0.8*I", "TS": "2*T"}


@inlined
def _season(t: float) -> float:
    return 1 + 0.2 * np.cos(6.283 * t)


@inlined
def _rates(y: State, season: float, beta: float) -> State:
    s, e, i, t, _ = y
    prevalence = i / (s + e + i + t)
    # One exp and one log cost less than an exp and a power.
    new = beta * season * np.exp(0.9 * np.log(prevalence) - 20 * prevalence) * s
    return 2 * t - new, 0.9 * new - 0.004 * e, 0.1 * new + 0.004 * e - 0.8 * i, 0.8 * i - 2 * t, 0.0


def rows() -> Iterator[Row]:
    model = tb.Model(
        "seasonal",
        compartments=START,
        parameters={"beta": 8},
        definitions={"N": "S + L + I + T", "force": FORCE},
        flows=[{"from": a, "to": b, "rate": rate} for (a, b), rate in FLOWS.items()],
    )
    batch = {"beta": xr.DataArray(BETAS, dims="run")}
    ours = partial(
        tb.simulate, model, times=range(11), parameters=batch, method="rk4", dt=0.05, threads=1
    )
    theirs = partial(blocked_rk4(_rates, _season), BETAS, (*START.values(), 0.0), 20)
    found = np.stack([ours()[name] for name in START], axis=-1)
    agree = f"agree to {error(found, np.moveaxis(theirs()[:4], 0, -1)):.0e}"
    yield Row(
        "16,000 RK4 runs with `exp`, `cos` and a power",
        "Numba, runs in the inner loop",
        *race(ours, theirs),
        1.5,
        agree,
    )
