import _imp
import contextlib
import functools
import json

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from numpy.polynomial import Polynomial

import tbframe as tb
from common import CASES, EXAMPLES, scalar, sir
from tbframe.analysis import formula

IDS = [name for name, _ in CASES]


def with_births(births="mu*N", extra=(), **changes):
    deaths = [{"from": name, "rate": f"mu*{name}"} for name in "SIR"]
    flows = [*sir().flows, {"to": "S", "rate": births}, *deaths, *extra]
    return sir(**{"parameters": {"beta": 0.5, "gamma": 0.25, "mu": 0.01}, "flows": flows} | changes)


def by_density(births):
    return [
        {"from": "S", "to": "I", "rate": "S*I", "infection": True},
        *with_births(births).flows[1:],
    ]


def reinfection(beta=30.0, people=1e6):
    """Exogenous reinfection of the latent, which keeps TB endemic below R0 = 1."""
    model = tb.load_model(EXAMPLES / "reinfection.toml")
    return model.with_values(parameters={"beta": beta, "n": people})


def reinfection_polynomial(beta):
    """In the infectious share i, from l = (r + mu) i/(k + p beta i) and the balance of L."""
    i, out = Polynomial([0, 1]), 2.016
    onset = 0.001 + 0.4 * beta * i
    return beta * ((1 - i) * onset - out * i) - out * (onset + 0.016)


@pytest.mark.parametrize(("name", "case"), CASES, ids=IDS)
def test_reference_r0_and_its_formula(name, case):
    model = tb.load_model(name).with_values(parameters=case["parameters"])
    assert float(tb.r0(model)) == pytest.approx(case["r0"], rel=1e-10)
    typed = tb.r0_formula(model).to_text().removeprefix("R0 = ")
    shown = tb.simulate(model.replace(outputs={"formula": typed}), times=[0])
    assert shown["formula"].item() == pytest.approx(case["r0"], rel=1e-10)


@pytest.mark.parametrize(("name", "case"), CASES, ids=IDS)
def test_reference_equilibria(name, case):
    found = tb.equilibria(tb.load_model(name), parameters=case["parameters"])
    assert found.sizes["equilibrium"] == len(case["equilibria"])
    for index, expected in enumerate(case["equilibria"]):
        one = found.isel(equilibrium=index)
        assert {n: float(one[n]) for n in expected["state"]} == pytest.approx(expected["state"])
        real, imag = np.transpose(expected["eigenvalues"])
        np.testing.assert_allclose(one["eigenvalue_real"], real, rtol=1e-7)
        np.testing.assert_allclose(np.sort(one["eigenvalue_imag"]), np.sort(imag), atol=1e-8)
        assert one["stable"] == expected["stable"] == (one["hurwitz"] > 0).all()


def test_closed_and_balanced_populations():
    assert float(tb.r0(sir())) == pytest.approx(2)
    assert json.loads(tb.r0(sir()).attrs["state"]) == {"S": 1000, "I": 0, "R": 0}
    assert tb.r0_formula(sir()).to_text() == "R0 = beta/gamma"
    balanced = with_births(compartments={"S": 700, "I": 10, "R": 290})
    assert float(tb.r0(balanced)) == pytest.approx(0.5 / 0.26, rel=1e-12)
    assert float(tb.disease_free_state(balanced)["S"]) == pytest.approx(1000, rel=1e-10)
    assert float(tb.r0(sir(), state={"S": 1, "R": 3})) == pytest.approx(0.5)
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in R"):
        assert float(tb.r0(sir(), initial={"R": 1000})) == pytest.approx(1)


def test_the_state_that_attracts_is_chosen():
    model = tb.load_model("rangkuti2014")
    on_the_other = {"V": 1.11, "S": 0, "E": 0, "I": 0, "R": 0}
    assert float(tb.r0(model, initial=on_the_other)) == pytest.approx(2.6673031785813746)
    q = xr.DataArray(np.linspace(0.005, 0.3, 40), dims="run")
    expected = np.maximum(0, (q * 0.675 - 0.0133) / (0.675 * 0.133)) * 0.544 / 0.14
    np.testing.assert_allclose(tb.r0(model, parameters={"q": q}), expected, atol=1e-10)
    logistic = with_births("mu*N + 0.1*N*(1 - N/1e7)")
    assert float(tb.disease_free_state(logistic)["S"]) == pytest.approx(1e7)


def test_relapse_is_no_new_infection():
    model = with_births(extra=[{"from": "R", "to": "I", "rate": "0.02*R"}], infected=["I", "R"])
    expected = 0.5 / (0.26 - 0.25 * 0.02 / 0.03)
    assert float(tb.r0(model)) == pytest.approx(expected)
    with pytest.warns(tb.TbframeWarning, match="people in R fall ill"):
        assert float(tb.r0(model.replace(infected=["I"]))) == pytest.approx(expected)


def test_a_batch_marks_what_has_no_r0():
    gamma = xr.DataArray([0.25, 0, np.nan, 0.1], dims="run")
    with pytest.warns(tb.TbframeWarning, match="2 of 4 runs have no answer.*singular"):
        found = tb.r0(sir(), parameters={"gamma": gamma})
    np.testing.assert_allclose(found, [2, np.nan, np.nan, 5])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sir(infected=[], flows=[{"from": "S", "to": "I", "rate": "S"}]), "infected = "),
        (sir(flows=[{"from": "S", "to": "I", "rate": "S*I"}]), "infection = true"),
        (with_births(flows=by_density("2*mu*N")), "keeps growing"),
        (with_births(flows=by_density("0")), "dies out"),
        (with_births(extra=[{"to": "I", "rate": 1}]), "even when nobody is"),
        (with_births(extra=[{"from": "S", "to": "I", "rate": "S*I"}]), "without any flow marked"),
        (sir(flows=sir().flows[:1]), "singular"),
        (with_births("mu*N*(t < 5)"), "Give the time"),
    ],
)
def test_what_to_add(model, message):
    with pytest.raises(tb.InputError, match=message):
        tb.r0(model)


def test_effective_r(fatmawati):
    run = tb.simulate(sir())
    np.testing.assert_allclose(tb.effective_r(sir()), 2 * run["S"] / 1000)
    capacity = tb.load_model(EXAMPLES / "sir-capacity.toml")
    halved = {"u": {"times": [0, 50], "values": [0, 0.5]}}
    run = tb.simulate(capacity, controls=halved)
    expected = 2 * run["S"] * xr.where(run["time"] < 50, 1, 0.5)
    np.testing.assert_allclose(tb.effective_r(capacity, controls=halved), expected)
    for model in (fatmawati, reinfection()):
        endemic = tb.equilibria(model).isel(equilibrium=-1)
        assert tb.effective_r(model, initial=endemic, times=[0]).item() == pytest.approx(1)


@pytest.mark.parametrize("people", [1, 2.8e8])
@pytest.mark.parametrize("beta", [8, 12, 30, 34.27, 40])
def test_backward_bifurcation_has_the_roots_of_its_polynomial(beta, people):
    roots = reinfection_polynomial(beta).roots()
    shares = [0, *sorted(root.real for root in roots if not root.imag and root > 0)]
    found = tb.equilibria(reinfection(beta, people))
    np.testing.assert_allclose(found["I"] / people, shares, rtol=1e-7)
    if beta == 30:
        assert tb.r0(reinfection(beta)) < 1
        assert found["stability"].values.tolist() == ["stable", "saddle", "stable"]


def test_two_strains_on_their_boundaries():
    model = tb.Model(
        infected=["A", "B"],
        compartments={"S": 1, "A": 0.1, "B": 0},
        equations={"S": "1 - S - 2*S*A - 4*S*B", "A": "2*S*A - A", "B": "4*S*B - B"},
        new_infections={"A": "2*S*A", "B": "4*S*B"},
    )
    found = tb.equilibria(model)
    np.testing.assert_allclose(found["S"], [1, 0.5, 0.25])
    assert found["stable"].values.tolist() == [False, False, True]
    assert tb.r0_formula(model)["R0"].doit() == 4


def test_continua_and_zero_eigenvalues():
    with pytest.warns(tb.TbframeWarning, match="continuum"):
        line = tb.equilibria(sir())
    assert line["continuum"].values.tolist() == [True] and line["zero_eigenvalues"] == 2
    balanced = tb.equilibria(with_births())
    assert balanced["stable"].values.tolist() == [False, True] and not balanced["continuum"].any()
    assert float(balanced["S"][1]) == pytest.approx(520)
    critical = tb.equilibria(with_births("10"), parameters={"beta": 0.26})
    assert critical["stability"].values.tolist() == ["undecided"]
    assert critical["zero_eigenvalues"] == 1 and not critical["continuum"]
    with pytest.warns(tb.TbframeWarning, match="no non-negative equilibrium"):
        assert tb.equilibria(scalar("1 + x")).sizes["equilibrium"] == 0


def test_hurwitz_determinants():
    model = tb.Model(
        compartments=dict.fromkeys("xyz", 0), equations={"x": "1 - x", "y": "-2*y", "z": "-3*z"}
    )
    np.testing.assert_allclose(tb.equilibria(model)["hurwitz"], [[6, 6 * 11 - 6, 360]])


def test_thresholds_and_indices(fatmawati):
    area = tb.threshold(tb.load_model("keraman2014"), parameter="A")
    assert float(area) == pytest.approx(20 * 0.00023618782791820132, rel=1e-10)
    assert float(tb.threshold(fatmawati, parameter="u1")) == pytest.approx(1 - 1 / 7.2540274433)
    with pytest.raises(tb.InputError, match="does not pass 1"):
        tb.threshold(fatmawati, parameter="q")
    indices = tb.r0_sensitivity(tb.load_model("rohaeti2015")).to_series().to_dict()
    out = 0.03600001
    expected = {
        "pi": 1,
        "beta": 1,
        "gamma": -0.027 / out,
        "mu": -1 - 0.009 / out,
        "mu_t": -1e-8 / out,
    }
    assert indices == pytest.approx(expected, abs=1e-8)


def test_a_branch_is_followed_round_its_fold():
    found = tb.bifurcation(reinfection(), parameter="beta")
    assert found["direction"] == "backward"
    assert float(found["threshold"]) == pytest.approx(2.016 * 17)
    endemic = found.isel(point=~found["disease_free"])
    assert len(np.unique(endemic["branch"])) == 1
    for beta, i in zip(endemic["beta"].values, endemic["I"].values / 1e6, strict=True):
        assert abs(reinfection_polynomial(beta)(i)) < 1e-8
    fold = endemic.isel(point=endemic["fold"]).squeeze()
    np.testing.assert_allclose(
        reinfection_polynomial(float(fold["beta"])).roots().real, float(fold["I"]) / 1e6, rtol=1e-4
    )
    assert (endemic["stable"] == (endemic["I"] > fold["I"])).all()


def test_forward_bifurcations():
    assert tb.bifurcation(tb.load_model("keraman2014"), parameter="A")["direction"] == "forward"
    found = tb.bifurcation(with_births(), parameter="beta", bounds=(0, 1))
    assert found["direction"] == "forward" and not found["fold"].any()
    endemic = found.isel(point=~found["disease_free"])
    np.testing.assert_allclose(endemic["S"], 260 / endemic["beta"])


def test_a_large_formula_is_declined():
    with pytest.raises(tb.InputError, match="no formula"):
        tb.r0_formula(tb.load_model(EXAMPLES / "age-structured.toml"), time=2000)


def test_relapse_that_only_some_runs_have():
    values = {"beta": 0.2, "gamma": 0.25, "mu": 0.01, "w": 0}
    model = with_births(extra=[{"from": "R", "to": "I", "rate": "w*R"}], parameters=values)
    w = xr.DataArray([0.0] * 99 + [0.02], dims="run")
    with pytest.warns(tb.TbframeWarning, match="people in R fall ill"):
        found = tb.r0(model, parameters={"w": w})
    np.testing.assert_allclose(found, 0.2 / (0.26 - 0.25 * w / (w + 0.01)))
    assert float(tb.threshold(model, parameter="w")) == pytest.approx(0.0006 / 0.19)


def test_the_infected_return_to_the_susceptible_however_others_are_reinfected():
    again = {"from": "R", "to": "I", "rate": "s*beta*R*I/N", "infection": True}
    model = sir(flows=[*sir().flows, again], parameters={"beta": 0.5, "gamma": 0.25, "s": 1})
    found = tb.r0(model, parameters=tb.grid({"s": [0.5, 1.5]}), initial={"I": 500})
    np.testing.assert_allclose(found, 2)


def test_a_fast_compartment_in_its_own_unit():
    model = tb.Model(
        infected=["I", "W"],
        compartments={"S": 1, "I": 0.1, "W": 0},
        equations={"S": "0.01*(1 - S) - b*S*W", "I": "b*S*W - 0.01*I", "W": "5e12*I - 5e4*W"},
        parameters={"b": 0.98e-10},
        new_infections={"I": "b*S*W"},
    )
    assert float(tb.r0(model)) == pytest.approx(0.98)
    assert tb.equilibria(model)["stability"].values.tolist() == ["stable"]


def test_a_diagram_with_infection_from_outside():
    found = tb.bifurcation(
        with_births("10", extra=[{"to": "I", "rate": 1}]), parameter="beta", bounds=(0.1, 1)
    )
    assert found["direction"] == "none" and found["stable"].all()
    np.testing.assert_allclose(found["S"] + found["I"] + found["R"], 1100)


def test_a_formula_that_runs_out_of_time_is_stopped_only_where_that_is_safe(monkeypatch):
    """Stopped inside an import, it would keep a lock on which every other thread then waits."""
    monkeypatch.setattr(formula, "SECONDS", 0)
    finished = []

    def work(offset):
        for _ in range(offset):
            (lambda: None)()
        for _ in range(100):
            with contextlib.suppress(ImportError):
                __import__("no_such_module")
        finished.append(offset)
        return sp.expand(sum(sp.symbols("x:8")) ** (12 + offset))

    for offset in range(3):
        assert formula._within(functools.partial(work, offset)) is None
    assert finished == [0, 1, 2] and not _imp.lock_held()


def test_loading_a_module_takes_none_of_a_formulas_time(monkeypatch, tmp_path):
    (tmp_path / "slow_to_load.py").write_text(
        "import time\n"
        "end = time.thread_time() + 0.6\n"
        "while (lambda: time.thread_time() < end)(): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(formula, "SECONDS", 0.5)
    x = sp.Symbol("x")
    assert formula._within(lambda: __import__("slow_to_load") and sp.diff(x**2, x)) == 2 * x
