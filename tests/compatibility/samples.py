"""Writes the samples of a release: a small result of every kind, and a half-finished sweep.

Run it once, with that release installed, and never change what it wrote:

    python tests/compatibility/samples.py tests/formats/1
"""

import contextlib
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import tbframe as tb
from tbframe.cli import main

MODEL = tb.Model(
    "sample",
    infected=["I"],
    time={"end": 10, "unit": "year"},
    compartments={"S": 990, "I": 10},
    parameters={"beta": {"value": 1.5, "min": 0}, "gamma": 0.5, "mu": 0.02},
    controls={"u": {}, "v": {}},
    definitions={"N": "S + I"},
    flows=[
        {"to": "S", "rate": "mu*N"},
        {"name": "new", "from": "S", "to": "I", "rate": "(1 - u)*beta*S*I/N", "infection": True},
        {"from": "I", "to": "S", "rate": "(gamma + v)*I"},
        {"from": "S", "rate": "mu*S"},
        {"from": "I", "rate": "mu*I"},
    ],
    outputs={"cases": {"cumulative": "new"}},
    objective={"running": "I + 400*u^2 + 300*v^2"},
)
SWEEP = {
    "parameters": tb.grid({"beta": np.arange(1, 9) / 4, "gamma": [0.25, 0.5, 0.75]}),
    "times": [0, 5, 10],
    "chunk": 6,
}
FIXED_STEP = {"method": "rk4", "dt": 0.25}
# Release 1's implicit method lost this state in its trough, so parts that it saved cannot be kept.
SIGNED = tb.Model(
    compartments={"x": {"value": -1, "min": -np.inf}},
    parameters={"k": 6},
    equations={"x": "where(t < 5, -k, k)*x"},
)
SIGNED_SWEEP = {
    "parameters": tb.grid({"k": [6, 7]}),
    "times": [10],
    "chunk": 1,
    "method": "implicit",
}
COUNTS = pd.DataFrame({"year": range(2015, 2021), "n": [22, 71, 150, 262, 338, 331]})


def results():
    observed = {"observe": {"cases": "n"}, "estimate": {"beta": (0, 5), "gamma": (0, 3)}}
    fit = tb.fit(MODEL, COUNTS, **observed, likelihood="poisson")
    other = tb.fit(MODEL, COUNTS, **observed, likelihood="negative-binomial", profiles=False)
    ranges = {"beta": (1, 2), "gamma": (0.2, 0.8)}
    aged = tb.stratify(MODEL, dimension="age", labels=["<15", "15+"], shares=[0.25, 0.75])
    claims = [tb.Claim("R0", where="eq. 1", printed="beta/(gamma + mu)", computed="r0")]
    design = tb.latin_hypercube(ranges, runs=4)
    return {
        "strata": tb.simulate(aged, times=[0, 5, 10], parameters=design),
        "summaries": tb.simulate(MODEL, parameters=design, summaries=["final", "peak"]),
        "design": design,
        "r0": tb.r0(MODEL),
        "r0-sensitivity": tb.r0_sensitivity(MODEL),
        "threshold": tb.threshold(MODEL, parameter="u"),
        "disease-free-state": tb.disease_free_state(MODEL),
        "effective-r": tb.effective_r(MODEL, times=[0, 2, 4, 10]),
        "equilibria": tb.equilibria(MODEL),
        "bifurcation": tb.bifurcation(MODEL, parameter="beta"),
        "poisson-fit": fit,
        "posterior": tb.sample(fit, draws=10, chains=16),
        "comparison": tb.compare_fits({"poisson": fit, "negative binomial": other}),
        "control": tb.optimize_control(MODEL, intervals=5),
        "strategies": tb.compare_strategies(MODEL, intervals=5),
        "gradient": tb.gradient(MODEL, intervals=5),
        "sensitivity": tb.global_sensitivity(MODEL, ranges=ranges, runs=64),
        "verification": tb.verify(MODEL, claims=claims),
    }


def contents(result):
    """Everything in a result as plain lists, to tell later whether it opened whole."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset().assign_attrs(result.attrs)
    plain = result.to_dict()
    plain["dims"] = dict(sorted(plain["dims"].items()))
    return json.loads(json.dumps(plain, default=lambda value: value.tolist(), sort_keys=True))


def stop_halfway(done, total):
    if 2 * done >= total:
        raise KeyboardInterrupt


def write(folder):
    with contextlib.chdir(folder):
        for name, result in results().items():
            tb.save(result, f"{name}.nc")
        tb.export(MODEL, "sample.toml")
        for command in (
            "analyze sample.toml -o analysis.nc",
            "national --draws 2 -o projection.nc",
        ):
            assert CliRunner().invoke(main, command.split()).exit_code == 0
        Path("contents").mkdir(exist_ok=True)
        for path in Path().glob("*.nc"):
            text = json.dumps(contents(tb.open_result(path)), sort_keys=True)
            Path("contents", f"{path.stem}.json").write_text(text + "\n")
        with contextlib.suppress(KeyboardInterrupt):
            tb.sweep(MODEL, output="sweep.nc", progress=stop_halfway, **SWEEP)
        with contextlib.suppress(KeyboardInterrupt):
            tb.sweep(MODEL, output="fixed.nc", progress=stop_halfway, **SWEEP, **FIXED_STEP)
        with contextlib.suppress(KeyboardInterrupt):
            tb.sweep(SIGNED, output="signed.nc", progress=stop_halfway, **SIGNED_SWEEP)
        stepper = tb.Stepper(MODEL, method="rk4", dt=0.25, controls={"u": 0.5})
        stepper.advance(2)
        Path("stepper.pickle").write_bytes(pickle.dumps(stepper))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.TbframeWarning)
    write(sys.argv[1])
