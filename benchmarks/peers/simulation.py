"""A batch against Numba, one run against odeint, and the command from cold."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numba
import numpy as np
import xarray as xr

import tbframe as tb
from benchmarks.peers.fatmawati import BETA, START, TIMES, as_array, rates, with_odeint
from benchmarks.peers.measure import Row, error, loosest
from benchmarks.suite.measure import race
from benchmarks.suite.simulation import steps

BETAS = np.random.default_rng(0).uniform(0.3, 1.0, 100_000)
_jit = partial(numba.njit, fastmath=True, error_model="numpy")
_rates = _jit(inline="always")(rates)


@_jit
def with_numba(betas: np.ndarray, start: np.ndarray, h: float, every: int) -> np.ndarray:
    out = np.empty((len(betas), 11, 5))
    g, w = h / 2, h / 6
    for run, beta in enumerate(betas):
        s, e, i, t, r = start
        out[run, 0] = start
        for row in range(1, 11):
            for _ in range(every):
                a = _rates(s, e, i, t, r, beta)
                b = _rates(
                    s + g * a[0], e + g * a[1], i + g * a[2], t + g * a[3], r + g * a[4], beta
                )
                c = _rates(
                    s + g * b[0], e + g * b[1], i + g * b[2], t + g * b[3], r + g * b[4], beta
                )
                d = _rates(
                    s + h * c[0], e + h * c[1], i + h * c[2], t + h * c[3], r + h * c[4], beta
                )
                s += w * (a[0] + 2 * (b[0] + c[0]) + d[0])
                e += w * (a[1] + 2 * (b[1] + c[1]) + d[1])
                i += w * (a[2] + 2 * (b[2] + c[2]) + d[2])
                t += w * (a[3] + 2 * (b[3] + c[3]) + d[3])
                r += w * (a[4] + 2 * (b[4] + c[4]) + d[4])
            out[run, row] = s, e, i, t, r
    return out


def rows() -> Iterator[Row]:
    model = tb.load_model("fatmawati2020")
    run = partial(tb.simulate, model, times=TIMES)

    batch = {"beta": xr.DataArray(BETAS, dims="run")}
    ours = partial(run, parameters=batch, method="rk4", dt=0.05, threads=1)
    theirs = partial(with_numba, BETAS, START, 0.05, 20)
    agree = f"agree to {error(as_array(ours()), theirs()):.0e}"
    yield Row("100,000 RK4 runs, one thread", "Numba loop", *race(ours, theirs), 2.5, agree)

    exact = with_odeint(BETA, 1e-13)
    ours = partial(run, parameters={"beta": BETA})
    mine = error(as_array(ours()), exact)
    tolerance, found = loosest(partial(with_odeint, BETA), exact, mine)
    times = race(ours, partial(with_odeint, BETA, tolerance), repeats=2000)
    yield Row("One warm run, with its dataset", "odeint", *times, 1, f"{mine:.1e} and {found:.1e}")

    yield Row(
        "100 small `Stepper.advance`",
        "`solve_ivp`",
        *race(*steps(tb.Stepper(model)), repeats=50),
        20,
    )

    compileall.compile_dir(Path(tb.__file__).parent, quiet=1)  # As installing does.
    with tempfile.TemporaryDirectory() as folder:
        call = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
        command = [sys.executable, "-m", "tbframe", "simulate", "fatmawati2020", "-o", "run.nc"]
        imports = [sys.executable, "-c", "import xarray, netCDF4"]
        times = race(partial(call, command), partial(call, imports))
    yield Row("`tbframe simulate -o` from cold", "`import xarray, netCDF4`", *times, 0.5)
