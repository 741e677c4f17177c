"""A stiff batch against libroadrunner, which compiles SBML and solves it with CVODE."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import roadrunner
import xarray as xr

import tbframe as tb
from benchmarks.peers.measure import Row, loosest
from benchmarks.suite.measure import race

BETAS = np.linspace(8, 16, 128)
TIMES = np.linspace(0, 100, 21)
PEOPLE = {"S": 9e4, "L": 1e4, "I": 100, "Q": 0, "D": 0, "T": 0, "R": 0}
MOVES = {"SL": "beta*S*air/N", "LI": "0.02*L", "IQ": "2*I", "QI": "50*Q", "QD": "100*Q"}
MOVES |= {"DT": "180*D", "TR": "2*T"}


def care_pathway() -> tb.Model:
    """A century of TB, in which care takes days and bacteria stay in the air for an hour."""
    flows = [{"from": a, "to": b, "rate": rate} for (a, b), rate in MOVES.items()]
    flows += [{"from": name, "rate": f"0.014*{name}"} for name in PEOPLE]
    flows += [{"to": "S", "rate": "0.014*N"}]
    flows += [{"to": "air", "rate": "8760*I"}, {"from": "air", "rate": "8760*air"}]
    return tb.Model(
        "stiff",
        compartments=PEOPLE | {"air": 0},
        parameters={"beta": 12},
        definitions={"N": " + ".join(PEOPLE)},
        flows=flows,
    )


def rows() -> Iterator[Row]:
    model = care_pathway()
    with tempfile.TemporaryDirectory() as folder:
        tb.export(model, path := Path(folder, "stiff.xml"))
        runner = roadrunner.RoadRunner(str(path))
    runner.timeCourseSelections = ["I"]

    def ours(tolerance: float) -> np.ndarray:
        batch = {"beta": xr.DataArray(BETAS, dims="run")}
        runs = tb.simulate(model, times=TIMES, parameters=batch, rtol=tolerance, threads=1)
        return runs["I"].values[..., None]

    def theirs(tolerance: float) -> np.ndarray:
        runner.integrator.relative_tolerance = tolerance
        runner.integrator.absolute_tolerance = tolerance / 100
        out = np.empty((len(BETAS), len(TIMES), 1))
        for run, beta in enumerate(BETAS):
            runner.reset()
            runner["beta"] = beta
            out[run] = runner.simulate(TIMES[0], TIMES[-1], len(TIMES))
        return out

    exact, tolerances = theirs(1e-11), 10 ** -np.arange(4, 11, 0.5)
    tuned = {run: loosest(run, exact, 1e-6, tolerances) for run in (ours, theirs)}
    times = race(*(partial(run, tolerance) for run, (tolerance, _) in tuned.items()), repeats=3)
    note = " and ".join(f"{found:.0e}" for _, found in tuned.values())
    yield Row("128 stiff runs to 1e-6", "libroadrunner", *times, 15, note)

    many = {"beta": xr.DataArray(np.linspace(8, 16, 4096), dims="run")}
    batch = partial(tb.simulate, model, times=TIMES, parameters=many, rtol=tuned[ours][0])
    times = race(partial(batch, threads=2), partial(batch, threads=1), repeats=10)
    yield Row("4,096 stiff runs on two threads", "itself on one", *times, 1.7)
