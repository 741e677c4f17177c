import json
import subprocess
import sys

import pytest
import xarray as xr

import tbframe as tb
from common import EXAMPLES, REFERENCE


def test_models_and_show(cli):
    assert [m["name"] for m in json.loads(cli("models", "--json").stdout)] == tb.list_models()
    shown = cli("show", "keraman2014").stdout
    assert "dI/dt = k*L - r2*I - mu*I" in shown and "assumed" in shown and "Keraman" in shown


@pytest.mark.slow
@pytest.mark.parametrize("source", ["qomariyah2022", *sorted(EXAMPLES.glob("*.toml"))], ids=str)
def test_plots(cli, source, tmp_path):
    cli("show", source, "--plot", "diagram.svg")
    cli("simulate", source, "--plot", "run.svg")
    for name in tb.load_model(source).compartments:
        assert f"<!-- {name} -->" in (tmp_path / "diagram.svg").read_text()
    assert "<!-- time (" in (tmp_path / "run.svg").read_text()


def test_simulate_matches_the_reference(cli):
    case = REFERENCE["models"]["keraman2014"][1]
    done = cli("simulate", "keraman2014", "--set", "A=400/2", "--times", "0,1,3,6,12", "--json")
    assert json.loads(done.stdout)["values"]["S"] == pytest.approx(case["states"]["S"])


def test_a_saved_batch_runs_again(cli, fatmawati):
    plans = xr.DataArray([[0, 1], [0.5, 0.2]], coords={"time": [0, 4]}, dims=("time", "plan"))
    run = tb.simulate(
        fatmawati,
        times=[0, 3, 8],
        parameters={"beta": xr.DataArray([0.3, 0.5, 0.7], dims="run")},
        controls={"u1": plans, "u2": 0.5},
        method="rk4",
        dt=0.5,
    )
    tb.save(run, "run.nc")
    cli("simulate", "run.nc", "-o", "again.nc")
    xr.testing.assert_identical(tb.open_result("again.nc"), run)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "beta"], "NAME=VALUE"),
        (["--set", "beta=0,5"], "with a point"),
        (["--set", "bet=1"], "'beta'"),
        (["--times", "0:5"], "FIRST:LAST:STEP"),
        (["-o", "none/run.nc"], "no folder"),
        (["--plot", "run.doc"], "suffix"),
    ],
)
def test_bad_input_is_a_plain_message(cli, arguments, message):
    done = cli("simulate", "fatmawati2020", *arguments, code=1)
    assert message in done.stderr and not done.stdout


def test_a_simulation_imports_nothing_slow(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "tbframe", "simulate", "keraman2014"]
    done = subprocess.run(
        [*command, "-o", "a.nc"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "xarray" in loaded
    assert not loaded & {"sympy", "scipy.optimize", "scipy.integrate", "matplotlib", "dask.array"}


def test_analyze(cli):
    out = cli("analyze", "keraman2014", "--threshold", "A", "--plot", "a.png", "-o", "a.nc").output
    assert "R0 = 0.0002361878" in out and "A = 0.004723757" in out
    assert tb.open_result("a.nc")["stable"].values.tolist() == [True]
    assert r"\mathcal{R}_0" in cli("analyze", "rohaeti2015", "--latex").output
    found = json.loads(cli("analyze", "fatmawati2020", "--json").stdout)
    assert found["values"]["r0"] == pytest.approx(7.254027)
    folded = cli(
        "analyze", EXAMPLES / "reinfection.toml", "--bifurcation", "beta", "--plot", "b.svg"
    )
    assert "backward" in folded.output
    assert "--time" in cli("analyze", EXAMPLES / "age-structured.toml", code=1).output
    assert "never settles" in cli("analyze", EXAMPLES / "seir-vaccination.toml", code=1).output
    assert "R0 = " in cli("analyze", EXAMPLES / "seir-vaccination.toml", "--state", "S=1000").output
