import tempfile
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import tbframe as tb

from .measure import race

TIMES = np.arange(11.0)
METHODS = {"rk4": {"method": "rk4", "dt": 0.05}, "auto": {}}


class Batch:
    """100,000 runs of fatmawati2020, whole call."""

    params = (list(METHODS), [1, 2])
    param_names = ("method", "threads")

    def setup(self, method: str, threads: int) -> None:
        self.model = tb.load_model("fatmawati2020")
        self.beta = xr.DataArray(np.linspace(0.3, 1.0, 100_000), dims="run")
        self.run(self.beta[:100], threads=threads, **METHODS[method])

    def run(self, beta: xr.DataArray, **settings: object) -> xr.Dataset:
        return tb.simulate(self.model, times=TIMES, parameters={"beta": beta}, **settings)

    def time_batch(self, method: str, threads: int) -> None:
        self.run(self.beta, threads=threads, **METHODS[method])

    def peakmem_batch(self, method: str, threads: int) -> None:
        self.time_batch(method, threads)

    def track_error(self, method: str, threads: int) -> float:
        exact = self.run(self.beta[::1000], method="implicit", rtol=1e-12)["I"]
        found = self.run(self.beta[::1000], threads=threads, **METHODS[method])["I"]
        return float((abs(found - exact) / exact.max("time")).max())

    track_error.unit = "of the peak"


class HardBatches:
    """Runs that are stiff, and runs that each find their own events."""

    def setup(self) -> None:
        model = tb.load_model("fatmawati2020")
        screening = {"when": "I > 300", "from": "I", "to": "T", "amount": "I/2"}
        self.models = model, model.replace(events=[screening])
        self.beta = xr.DataArray(np.linspace(0.3, 1.0, 2000), dims="run")
        self.time_stiff()
        self.time_events()

    def time_stiff(self) -> None:
        values = {"beta": self.beta, "gamma": 1e5}
        tb.simulate(self.models[0], times=TIMES, parameters=values, threads=1)

    def time_events(self) -> None:
        tb.simulate(self.models[1], times=TIMES, parameters={"beta": self.beta}, threads=1)


class Single:
    def setup(self) -> None:
        self.model = tb.load_model("fatmawati2020")
        self.time_warm_run()

    def time_warm_run(self) -> None:
        tb.simulate(self.model, times=TIMES, parameters={"beta": 0.6})

    def timeraw_cold_run(self) -> str:
        return "import tbframe as tb; tb.simulate(tb.load_model('fatmawati2020'))"


class Sweep:
    """A Latin hypercube to disk, keeping the summaries of I."""

    params = (1_000_000, 10_000_000)
    param_names = ("runs",)
    timeout, repeat, rounds, warmup_time = 300, 1, 1, 0

    def setup(self, runs: int) -> None:
        self.time_sweep(100)

    def time_sweep(self, runs: int) -> None:
        design = tb.latin_hypercube({"beta": (0.3, 1), "gamma": (0.03, 0.3)}, runs=runs)
        kept = {"times": TIMES, "variables": ["I"], "summaries": ["final", "peak"]}
        with tempfile.TemporaryDirectory() as folder:
            model = tb.load_model("fatmawati2020")
            tb.sweep(model, output=f"{folder}/sweep.nc", parameters=design, **kept).close()

    def peakmem_sweep(self, runs: int) -> None:
        self.time_sweep(runs)


class Stepping:
    def setup(self) -> None:
        self.stepper = tb.Stepper(tb.load_model("fatmawati2020"))

    def time_advance(self) -> None:
        self.stepper.advance(0.01)

    def track_advances_in_one_solve_ivp(self) -> float:
        ours, theirs = race(*steps(self.stepper), repeats=50)
        return theirs / ours

    track_advances_in_one_solve_ivp.unit = "calls"


def steps(stepper: tb.Stepper) -> tuple[Callable[[], None], Callable[[], None]]:
    """A hundred steps of 0.01, by `advance` and by `solve_ivp` with the compiled rates."""

    def ours() -> None:
        for _ in range(100):
            stepper.advance(0.01)

    def theirs() -> None:
        y = stepper.array.copy()
        for _ in range(100):
            y = solve_ivp(stepper.rhs, (0, 0.01), y, rtol=1e-8, first_step=0.01).y[:, -1]

    return ours, theirs
