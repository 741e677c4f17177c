"""What `make demo` runs. It leaves netCDF files, plots and reports in the folder given."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import tbframe as tb


def papers(folder: Path) -> None:
    for name in tb.list_models():
        model = tb.load_model(name)
        run = tb.simulate(model, times=np.linspace(model.time.start, model.time.end, 2001))
        tb.save(run, folder / f"{name}.nc")
        tb.plot.save(tb.plot.trajectories(run), folder / f"{name}.png")
        tb.plot.save(tb.plot.diagram(model), folder / f"{name}-diagram.png")
        print(f"Simulated {name}")


def batch(folder: Path) -> None:
    random = np.random.default_rng(0)
    parameters = {
        "beta": xr.DataArray(random.uniform(0.3, 1.0, 100_000), dims="run"),
        "gamma": xr.DataArray(random.uniform(0.03, 0.3, 100_000), dims="run"),
    }
    began = time.perf_counter()
    runs = tb.simulate(tb.load_model("fatmawati2020"), times=range(11), parameters=parameters)
    print(f"Simulated {runs.sizes['run']:,} runs in {time.perf_counter() - began:.2f} s")
    tb.save(runs, folder / "batch.nc")
    tb.plot.save(tb.plot.trajectories(runs), folder / "batch.png")


def control(folder: Path) -> None:
    model = tb.load_model("fatmawati2020")
    best, compared = tb.optimize_control(model), tb.compare_strategies(model)
    print(f"Found Fatmawati's optimal controls: J = {float(best['objective']):.3f}")
    tb.save(best, folder / "control.nc")
    tb.plot.save(tb.plot.controls(best), folder / "control.png")
    tb.save(compared, folder / "strategies.nc")
    tb.plot.save(tb.plot.strategies(compared), folder / "strategies.png")


def reports(folder: Path) -> list[Path]:
    paper, country = folder / "fatmawati2020.html", folder / "indonesia.html"
    tb.report("fatmawati2020", paper)
    print("Fitting the national model to Indonesia, which takes half a minute", flush=True)
    files = ["-o", folder / "indonesia.nc", "--plot", folder / "indonesia.png", "--report", country]
    subprocess.run([sys.executable, "-m", "tbframe", "national", *files], check=True)
    return [paper, country]


if __name__ == "__main__":
    out = Path(sys.argv[1] if sys.argv[1:] else "demo")
    out.mkdir(exist_ok=True)
    papers(out)
    batch(out)
    control(out)
    pages = reports(out)
    print(
        f"\nResults and plots are in {out}/. Open these reports in a browser:", *pages, sep="\n  "
    )
