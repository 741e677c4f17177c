import ctypes
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import fmpy.validation
import libsbml
import numpy as np
import pytest
import roadrunner

import tbframe as tb
from common import EXAMPLES

EVIL = '*/ "\\ ??/ ]]> <b>&amp;\x01\n#error'
AWKWARD = tb.Model(
    EVIL,
    description=EVIL,
    infected=["int"],
    time={"start": -2, "end": 8},
    dimensions={"g": [EVIL, "a b", "a_b"]},
    compartments={
        "ϕ": {"value": [90, 50, "10*pi"], "dims": ["g"], "description": EVIL},
        "int": {"value": 1, "dims": ["g"]},
    },
    parameters={
        "pi": 2,
        "φ": "pi/400",
        "NAN": {"times": [0, 3], "values": [0.1, "pi/4"]},
        "x": {"times": [-2, 1], "values": [1, 2], "interpolation": "step"},
    },
    controls={"lambda": {"default": 0.1}},
    definitions={"pulse": "where(2 <= t < 2.5, 1, 0) + (sin(t) > 0.5)"},
    flows=[
        {"from": "ϕ", "to": "int", "rate": "φ*(1 - lambda)*ϕ*sum(int)", "infection": True},
        {"from": "int", "rate": "(NAN*x + pulse)*min(int, 20)"},
        {"from": "ϕ", "to": "ϕ", "along": "g", "rate": "sqrt(ϕ)^1.5/10"},
    ],
    outputs={"total": "sum(int)", "pi": "pi", "seen": {"cumulative": "abs(sum(int) - 5)"}},
)
SWITCHING = tb.Model(
    "switching",
    infected=["I"],
    time={"end": 10},
    compartments={"S": 99, "I": 1, "E": 0},
    flows=[
        {"from": "S", "to": "I", "rate": "S^0.9*I/70", "infection": True},
        {"from": "E", "rate": "E^1.5"},
        {"from": "I", "rate": "where(I > 20, 2 + (I - 20)/2, I/10) + max(abs(I - 9), 1)*I/900"},
    ],
)
MODELS = [
    *map(tb.load_model, tb.list_models()),
    tb.load_model(EXAMPLES / "age-structured.toml"),
    AWKWARD,
    SWITCHING,
]
every_model = pytest.mark.parametrize(
    "model", MODELS, ids=lambda m: m.name[:25] if m is not AWKWARD else "awkward"
)


def times_of(model):
    return np.linspace(model.time.start, model.time.end, 11)


def assert_same(model, found):
    """`found` is over (times, states)."""
    run = tb.simulate(model, times=times_of(model), rtol=1e-11)
    exact = np.hstack([run[name].values.reshape(11, -1) for name in model.states])
    assert (abs(found - exact) <= 2e-6 * abs(exact).max(axis=0) + 1e-14 * exact.max()).all()


@every_model
def test_the_stepper(model):
    stepper, rows = tb.Stepper(model), []
    for time in times_of(model):
        stepper.advance(time - stepper.time)
        rows.append(stepper.array.copy())
    assert_same(model, np.array(rows))


@every_model
def test_c(model, tmp_path):
    tb.export(model, tmp_path / "2 a.c")
    flags = ["-std=c99", "-pedantic", "-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "2 a.c", "-o", "a.so", "-lm"], cwd=tmp_path, check=True)
    library, stepper = ctypes.CDLL(str(tmp_path / "a.so")), tb.Stepper(model)

    def call(name, *arguments):
        convert = [ctypes.c_double(a) if np.isscalar(a) else a.ctypes for a in arguments]
        getattr(library, f"n2_a_{name}")(*convert)

    count = len(stepper.labels)
    p, x, jacobian, rows = np.empty(99), np.empty(count), np.empty((count, count)), []
    call("defaults", p)
    call("initial", p, x)
    call("jacobian", p, 2.2, x, jacobian)
    np.testing.assert_allclose(jacobian, stepper.jacobian(2.2, x), atol=1e-12)
    steps = 20_000 if model.time.end == 5000 else 1000
    h = (model.time.end - model.time.start) / 10 / steps
    for time in times_of(model):
        rows.append(x.copy())
        for step in range(steps):
            call("rk4_step", p, time + step * h, h, x)
    assert_same(model, np.array(rows))
    assert (
        ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(library, "n2_a_name"))).decode()
        == model.name
    )


@pytest.mark.slow
@every_model
def test_fmu(model, tmp_path):
    tb.export(model, path := str(tmp_path / "model.fmu"))
    assert fmpy.validation.validate_fmu(path) == []
    times = times_of(model)
    for kind in ("ModelExchange", "CoSimulation"):
        run = fmpy.simulate_fmu(
            path,
            fmi_type=kind,
            output_interval=(times[1] - times[0]) / 500,
            relative_tolerance=1e-11,
            record_events=False,
        )
        table = np.array(run.tolist())
        assert_same(
            model,
            table[
                [abs(table[:, 0] - t).argmin() for t in times],
                1 : 1 + len(tb.Stepper(model).labels),
            ],
        )


def test_an_fmu_takes_inputs_and_values(fatmawati, tmp_path):
    tb.export(fatmawati, path := str(tmp_path / "model.fmu"))
    plan = np.array([(0, 0), (4, 0), (4, 1), (10, 1)], [("time", float), ("u1", float)])
    run = fmpy.simulate_fmu(
        path, input=plan, start_values={"beta": 0.4, "I": 20}, output_interval=1
    )
    expected = tb.simulate(
        fatmawati,
        controls={"u1": {"times": [0, 4], "values": [0, 1]}},
        parameters={"beta": 0.4},
        initial={"I": 20},
    )
    assert run["I"][-1] == pytest.approx(expected["I"][-1].item())


@every_model
def test_sbml(model, tmp_path):
    tb.export(model, path := str(tmp_path / "model.xml"))
    document = libsbml.readSBML(path)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    runner, again = roadrunner.RoadRunner(path), tb.load_model(path)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-12
    ids = [
        *(each.getId() for each in document.getModel().getListOfSpecies()),
        *model.states[len(model.compartments) :],
    ]
    assert_same(model, runner.simulate(0, model.time.end - model.time.start, 1001, ids)[::100])
    run = tb.simulate(again, times=times_of(model))
    assert_same(model, np.column_stack([run[name] for name in ids]))
    if model is not AWKWARD:
        assert float(tb.r0(again, time=2000)) == pytest.approx(float(tb.r0(model, time=2000)))


def test_what_is_missing_is_named(cli, monkeypatch):
    assert ".fmu" in cli("export", "rohaeti2015", "model.txt", code=1).output
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "Install gcc" in cli("export", "rohaeti2015", "-o", "sources.fmu").output
    assert "sources/model.c" in zipfile.ZipFile("sources.fmu").namelist()
    cli("export", "fatmawati2020", "a.xml", "--set", "u1=0.5")
    assert float(tb.r0(tb.load_model("a.xml"))) == pytest.approx(7.254027 / 2)
    for module, arguments in (("fmpy", ("rohaeti2015", "b.fmu")), ("libsbml", ("a.xml", "b.toml"))):
        monkeypatch.setitem(sys.modules, module, None)
        assert "pip install" in cli("export", *arguments, code=1).output
    assert sorted(path.name for path in Path().iterdir()) == ["a.xml", "sources.fmu"]
