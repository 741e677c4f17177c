"""One run and the stepper against Numba and SciPy, and the command from cold."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import tbframe as tb
from benchmarks.peers.blocked import inlined, jit, moved
from benchmarks.peers.fatmawati import BETA, START, TIMES, as_array, rates, with_odeint
from benchmarks.peers.measure import Row, error, loosest
from benchmarks.suite.measure import race
from benchmarks.suite.simulation import steps

_rates = inlined(rates)


@jit
def advance(x: np.ndarray, beta: float, h: float, steps: int) -> None:
    """RK4 on one run, in place."""
    y = x[0], x[1], x[2], x[3], x[4]
    for _ in range(steps):
        a = _rates(y[0], y[1], y[2], y[3], y[4], beta)
        z = moved(y, h / 2, a)
        b = _rates(z[0], z[1], z[2], z[3], z[4], beta)
        z = moved(y, h / 2, b)
        c = _rates(z[0], z[1], z[2], z[3], z[4], beta)
        z = moved(y, h, c)
        d = _rates(z[0], z[1], z[2], z[3], z[4], beta)
        y = moved(moved(y, h / 6, moved(a, 1.0, d)), h / 3, moved(b, 1.0, c))
    x[0], x[1], x[2], x[3], x[4] = y


@jit
def with_numba(start: np.ndarray, beta: float, steps_a_year: float) -> np.ndarray:
    out, x = np.empty((11, 5)), start.copy()
    for year in range(11):
        advance(x, beta, 1 / steps_a_year, int(steps_a_year) if year else 0)
        out[year] = x
    return out


def rows() -> Iterator[Row]:
    model = tb.load_model("fatmawati2020")
    run = partial(tb.simulate, model, times=TIMES)

    exact = with_odeint(BETA, 1e-13)
    ours = partial(run, parameters={"beta": BETA})
    mine = error(as_array(ours()), exact)
    tolerance, found = loosest(partial(with_odeint, BETA), exact, mine)
    times = race(ours, partial(with_odeint, BETA, tolerance), repeats=2000)
    yield Row("One warm run, with its dataset", "odeint", *times, 1, f"{mine:.1e} and {found:.1e}")
    peer = partial(with_numba, START, BETA)
    count, found = loosest(peer, exact, mine, range(1, 500))
    times, note = race(ours, partial(peer, count), repeats=2000), f"{mine:.1e} and {found:.1e}"
    name = f"Numba, RK4 with its step tuned to 1/{count:g}, and no dataset"
    yield Row("One warm run, with its dataset", name, *times, None, note)

    def compiled_steps() -> None:
        x = START.copy()
        for _ in range(100):
            advance(x, BETA, 0.01, 1)

    mine, scipy, compiled = race(*steps(tb.Stepper(model)), compiled_steps, repeats=50)
    yield Row("100 small `Stepper.advance`", "`solve_ivp`", mine, scipy, 20)
    yield Row("100 small `Stepper.advance`", "Numba, one step of RK4 each", mine, compiled, None)

    compileall.compile_dir(Path(tb.__file__).parent, quiet=1)  # As installing does.
    with tempfile.TemporaryDirectory() as folder:
        call = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
        command = [sys.executable, "-m", "tbframe", "simulate", "fatmawati2020", "-o", "run.nc"]
        imports = [sys.executable, "-c", "import xarray, netCDF4"]
        times = race(partial(call, command), partial(call, imports))
    yield Row("`tbframe simulate -o` from cold", "`import xarray, netCDF4`", *times, 0.5)
