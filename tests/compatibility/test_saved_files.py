"""Files that release 1 wrote open whole, and go on being useful. They stay as they are."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tbframe as tb
from common import ROOT
from samples import FIXED_STEP, MODEL, SIGNED, SIGNED_SWEEP, SWEEP, contents, stop_halfway

FOLDER = ROOT / "tests" / "formats" / "1"
SAVED = sorted(path.stem for path in FOLDER.glob("*.nc"))
PLOTS = {
    **dict.fromkeys(("simulation", "strata", "summaries", "effective-r"), "trajectories"),
    **dict.fromkeys(("analysis", "equilibria", "r0-sensitivity"), "analysis"),
    **dict.fromkeys(("fit", "poisson-fit", "posterior"), "fit"),
    **{name: name for name in ("bifurcation", "strategies", "sensitivity")},
    "control": "controls",
}


def opened(name):
    return tb.open_result(FOLDER / f"{name}.nc")


@pytest.mark.parametrize("name", SAVED)
def test_a_result_opens_whole_and_saves_again(name, tmp_path):
    written = (FOLDER / "contents" / f"{name}.json").read_text().strip()
    tb.save(opened(name), tmp_path / "again.nc")
    for result in (opened(name), tb.open_result(tmp_path / "again.nc")):
        assert json.dumps(contents(result), sort_keys=True) == written


@pytest.mark.parametrize("name", PLOTS)
def test_a_result_plots(name):
    figure = getattr(tb.plot, PLOTS[name])(opened(name))
    assert all(axes.has_data() for axes in figure.axes) and figure.axes


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_a_result_reports(name, cli):
    cli("report", FOLDER / f"{name}.nc", "-o", "page.html")
    page = Path("page.html").read_text()
    words = {"design": "gamma", "comparison": "negative binomial"}
    assert (words.get(name) or opened(name).attrs["model_name"]) in page
    assert "Not available" not in page


def test_a_simulation_runs_again(cli):
    saved, model = opened("simulation"), tb.load_model(FOLDER / "model.toml")
    again = tb.simulate(model, times=[2001, 2030])
    np.testing.assert_allclose(again["I"], saved["I"][1], rtol=1e-6)
    cli("simulate", FOLDER / "simulation.nc", "-o", "again.nc")
    np.testing.assert_allclose(tb.open_result("again.nc")["I"], saved["I"], rtol=1e-6)


@pytest.mark.slow
def test_a_fit_is_run_and_sampled():
    assert tb.simulate(tb.load_model(FOLDER / "fit.nc"), times=[5])["x"].item() == pytest.approx(13)
    assert tb.sample(opened("fit"))["a"].median() == pytest.approx(2, abs=0.05)


def test_saved_values_are_taken_as_arguments():
    assert tb.load_model(FOLDER / "sample.toml") == MODEL
    draws, design, plan = opened("posterior"), opened("design"), opened("control")
    np.testing.assert_allclose(tb.r0(MODEL, parameters=draws), draws["r0"], rtol=1e-9)
    runs = tb.simulate(MODEL, parameters=design, summaries=["final"])
    np.testing.assert_allclose(runs["I_final"], opened("summaries")["I_final"], rtol=1e-6)
    run = tb.simulate(MODEL, controls=plan, times=plan["time"])
    np.testing.assert_allclose(run["I"], plan["I"], rtol=1e-6)


def test_a_pickled_stepper_goes_on():
    stepper = pickle.loads((FOLDER / "stepper.pickle").read_bytes())
    stepper.advance(3)
    whole = tb.simulate(MODEL, times=[5], method="rk4", dt=0.25, controls={"u": 0.5})
    assert stepper.state["I"] == pytest.approx(whole["I"].item(), rel=1e-12)


def test_a_half_finished_sweep_resumes(tmp_path):
    shutil.copytree(FOLDER / "fixed.nc.parts", tmp_path / "fixed.nc.parts")
    seen = []
    arguments = SWEEP | {"output": tmp_path / "fixed.nc", "progress": lambda n, _: seen.append(n)}
    with tb.sweep(MODEL, **arguments, **FIXED_STEP) as resumed:
        fresh = tb.simulate(
            MODEL, parameters=SWEEP["parameters"], times=SWEEP["times"], **FIXED_STEP
        )
        xr.testing.assert_identical(resumed.load(), fresh)
    assert seen == [12, 18, 24]


def test_parts_from_other_numerics_are_computed_again(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep.nc.parts", tmp_path / "sweep.nc.parts")
    for path in folder.glob("*.npz"):  # As another solver might have left them.
        with np.load(path) as part:
            arrays = dict(part)
        np.savez(path, **arrays | {"arr_0": arrays["arr_0"] * 1.001})
    arguments = SWEEP | {"output": tmp_path / "sweep.nc"}
    with pytest.warns(tb.TbframeWarning, match="2 saved parts"), pytest.raises(KeyboardInterrupt):
        tb.sweep(MODEL, **arguments, progress=stop_halfway)
    with tb.sweep(MODEL, **arguments) as resumed:  # With no second warning.
        fresh = tb.simulate(MODEL, parameters=SWEEP["parameters"], times=SWEEP["times"])
        xr.testing.assert_identical(resumed.load(), fresh)


def test_parts_that_release_1_got_wrong_are_computed_again(tmp_path):
    shutil.copytree(FOLDER / "signed.nc.parts", tmp_path / "signed.nc.parts")
    with pytest.warns(tb.TbframeWarning, match="computed again"):
        resumed = tb.sweep(SIGNED, output=tmp_path / "signed.nc", **SIGNED_SWEEP)
    with resumed:
        np.testing.assert_allclose(resumed["x"], -1, rtol=1e-6)
