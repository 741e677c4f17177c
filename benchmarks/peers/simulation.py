"""One run against odeint, the stepper against solve_ivp, and the command from cold."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import tbframe as tb
from benchmarks.peers.fatmawati import BETA, TIMES, as_array, with_odeint
from benchmarks.peers.measure import Row, error, loosest
from benchmarks.suite.measure import race
from benchmarks.suite.simulation import steps


def rows() -> Iterator[Row]:
    model = tb.load_model("fatmawati2020")
    run = partial(tb.simulate, model, times=TIMES)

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
