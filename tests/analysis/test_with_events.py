"""No analysis leaves events out in silence, and the rest of tbframe carries them."""

import json

import numpy as np
import pytest
import xarray as xr

import tbframe as tb
from common import EXAMPLES, scalar, sir

PATH = EXAMPLES / "pulse-vaccination.toml"
MODEL = tb.load_model(PATH)
R0 = 8 * 0.01 / ((0.01 + 1 / 70) * (0.6 + 1 / 70))
LOCKDOWN = [
    {"at": 10, "set": {"beta": "beta/4"}},
    {"at": 20, "from": "S", "to": "R", "amount": "S/2", "name": "doses"},
]


def left_out():
    return pytest.warns(tb.TbframeWarning, match=r"flows alone.*events\[1\]")


def formula_at_ones(model):
    formula = tb.r0_formula(model)["R0"]
    return formula.subs(dict.fromkeys(formula.free_symbols, 1))


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (tb.r0, R0),
        (lambda m: tb.r0_sensitivity(m).sel(parameter="beta"), 1),
        (formula_at_ones, 0.25),
        (lambda m: tb.threshold(m, parameter="beta"), 8 / R0),
        (lambda m: tb.disease_free_state(m)["S"], 1e5),
        (lambda m: tb.equilibria(m)["S"][-1], 1e5 / R0),
        (lambda m: tb.bifurcation(m, parameter="beta")["threshold"], 8 / R0),
    ],
)
def test_an_answer_is_for_the_flows_and_says_so(answer, expected):
    with left_out():
        assert float(answer(MODEL)) == pytest.approx(expected)


def test_a_set_parameter_has_its_first_value_and_the_result_keeps_the_events(tmp_path):
    model = sir(events=LOCKDOWN)
    with left_out():
        found = tb.r0(model)
    assert found == pytest.approx(2)
    tb.save(found, tmp_path / "r0.nc")
    assert tb.load_model(tmp_path / "r0.nc") == model
    assert json.loads(found.attrs["settings"])["events"] == "left out"


@pytest.mark.parametrize("gamma", [0.25, xr.DataArray([[0.2, 0.3], [0.1, 0.4]], dims=("i", "j"))])
def test_effective_r_follows_the_events(gamma):
    values = {"times": [0, 9, 10, 19, 20, 30], "parameters": {"gamma": gamma, "beta": 0.6}}
    run = tb.simulate(sir(events=LOCKDOWN), **values)
    expected = run["S"] / 1000 * xr.where(run["time"] < 10, 0.6, 0.15) / gamma
    np.testing.assert_allclose(tb.effective_r(sir(events=LOCKDOWN), **values), expected, rtol=1e-6)


def test_refusals():
    controlled = sir(events=LOCKDOWN, controls={"u": {}}, objective={"running": "I + u^2"})
    with pytest.raises(tb.InputError, match=r"events\[2\] \(doses\).*co-states jump"):
        tb.optimality_system(controlled)
    with pytest.raises(tb.InputError, match="only by events"):
        tb.equilibria(scalar("0", events=[{"at": 0, "set": {"x": 1}}]).replace(equations={}))


def test_claims_and_conformance():
    claim = tb.Claim("R0", where="here", printed="beta/gamma", computed="r0")
    with left_out():
        found = tb.verify(sir(events=LOCKDOWN), claims=[claim])
    assert found["verdict"] == "reproduced" and "flows alone" in found["explanation"].item()
    tb.check_conformance(sir(events=LOCKDOWN))
    tb.check_conformance(MODEL)


def test_a_report_and_the_commands(cli, tmp_path):
    tb.report(MODEL, tmp_path / "report.html")
    assert "for the flows alone" in (tmp_path / "report.html").read_text()
    assert "by an event" in cli("show", PATH).output
    assert "for the flows alone" in cli("analyze", PATH).output
    cli("simulate", PATH, "--set", "cover=0", "-o", "run.nc")
    assert not xr.load_dataset("run.nc")["V"].any()
    assert tb.load_model("run.nc").events == MODEL.events


def test_a_sweep_and_dask(tmp_path):
    covers = xr.DataArray([0.1, 0.2, 0.4], dims="run")
    alone = [tb.simulate(MODEL.with_values(parameters={"cover": c}))["cost"] for c in covers.values]
    lazy = tb.simulate(MODEL, parameters={"cover": covers.chunk(2)})
    tb.sweep(MODEL, output=tmp_path / "sweep.nc", parameters={"cover": covers})
    for runs in (lazy, xr.load_dataset(tmp_path / "sweep.nc")):
        np.testing.assert_allclose(runs["cost"], alone, rtol=1e-9)


def test_the_diagram_dashes_what_events_move():
    arrows = tb.plot.diagram(MODEL).axes[0].patches
    assert sum(arrow.get_linestyle() == "--" for arrow in arrows) == 2
