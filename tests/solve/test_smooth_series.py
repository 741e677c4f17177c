"""Smooth interpolation is SciPy's PCHIP, wherever a series goes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import PchipInterpolator

import tbframe as tb
from common import scalar

TIMES, GRID = np.array([1, 2, 2.5, 6, 7, 9]), np.linspace(0, 10, 41)
VALUES = np.array([0.1, 0.2, 0.9, 0.95, 0.3, 0.35])


def exact(values, times=TIMES):
    return PchipInterpolator(times, values)(np.clip(GRID, times[0], times[-1]))


def area(values):
    return PchipInterpolator(TIMES, values).integrate(1, 9) + values[0] + values[-1]


def smooth(values, times=TIMES):
    return {"times": times, "values": values, "interpolation": "smooth"}


def model(k, **others):
    return scalar("k", end=10, parameters={"k": k, **others}, outputs={"seen": "k"})


@pytest.mark.parametrize("seed", range(6))
def test_values_in_a_model_and_in_a_call(seed):
    times = TIMES[: 2 + seed]
    values = np.random.default_rng(seed).integers(0, 4, len(times)) ** 3.0
    stated = tb.simulate(model(smooth(values, times)), times=GRID)
    given = tb.simulate(model(0), parameters={"k": smooth(values, times)}, times=GRID)
    for run in (stated, given):
        np.testing.assert_allclose(run["seen"], exact(values, times), atol=1e-12)


def test_a_batch():
    values = np.array([VALUES, VALUES[::-1] ** 2])
    batch = xr.DataArray(
        values, {"time": TIMES}, ("run", "time"), attrs={"interpolation": "smooth"}
    )
    run = tb.simulate(model(0), parameters={"k": batch}, times=GRID)
    np.testing.assert_allclose(run["seen"], list(map(exact, values)), atol=1e-12)


def test_derivatives_and_fits_see_the_slopes_move():
    steps = 1e-6 * np.eye(len(VALUES))
    expected = [(area(VALUES + step) - area(VALUES - step)) / 2e-6 for step in steps]
    named = model(smooth([*VALUES[:2], "a", *VALUES[3:]]), a=0.9)
    for found in (
        tb.gradient(model(0), parameters={"k": smooth(VALUES)}, terminal="x"),
        stated := tb.gradient(named, terminal="x"),
    ):
        np.testing.assert_allclose(found["k"], expected, rtol=1e-6)
    assert float(stated["a"]) == pytest.approx(expected[2])
    table, start = pd.DataFrame({"time": GRID, "y": exact(VALUES)}), {"a": 0.5}
    fit = tb.fit(named, table, observe={"k": "y"}, estimate={"a": (0, 1)}, parameters=start)
    assert fit["estimate"].item() == pytest.approx(0.9)


def test_through_sbml(tmp_path):
    tb.export(model(smooth(VALUES)), tmp_path / "model.xml")
    run = tb.simulate(tb.load_model(tmp_path / "model.xml"), times=[10])
    assert run["x"].item() == pytest.approx(area(VALUES))
