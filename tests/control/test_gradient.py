import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings

import tbframe as tb
from common import closed_models, scalar


def cost(model, **values):
    """By an ordinary run, which shares nothing with the adjoint."""
    aim = model.objective
    counted = model.replace(outputs={"J": {"cumulative": aim.running}, "K": aim.terminal or 0})
    run = tb.simulate(counted, times=[model.time.end], rtol=1e-12, **values)
    return float(run["J"][0] + run["K"][0])


def assert_matches_differences(model):
    times = np.linspace(model.time.start, model.time.end, 4, endpoint=False)
    plan = {n: {"times": times, "values": np.array([0.3, 0.6, 0.2, 0.5])} for n in model.controls}
    found = tb.gradient(model, controls=plan)
    size = float(found["objective"])
    assert size == pytest.approx(cost(model, controls=plan), rel=1e-6)
    names = [n for n, p in model.parameters.items() if not p.times]
    shown = model.replace(outputs={name: name for name in names})
    start = tb.simulate(shown, times=[model.time.start])
    for argument, table in (("parameters", names), ("initial", model.compartments)):
        for name in table:
            value = start[name].item()
            step = 1e-5 * value or 1e-4
            shifts = (step, -step) if value else (step, 0)
            up, down = (cost(model, controls=plan, **{argument: {name: value + s}}) for s in shifts)
            slope = (up - down) / (shifts[0] - shifts[1])
            assert float(found[name]) == pytest.approx(slope, rel=1e-4, abs=1e-11 * size / step)
    for name in model.controls:
        up, down = (
            cost(model, controls=plan | {name: {"times": times, "values": [0.3, u, 0.2, 0.5]}})
            for u in (0.6001, 0.5999)
        )
        assert float(found[name][1]) == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-7 * size)


@pytest.mark.parametrize("name", ["fatmawati2020", "qomariyah2022"])
def test_papers_with_a_cost(name):
    assert_matches_differences(tb.load_model(name))


@pytest.mark.parametrize("name", ["keraman2014", "rohaeti2015", "rangkuti2014"])
def test_other_papers(name):
    assert_matches_differences(
        tb.load_model(name).replace(time={"end": 12}, objective={"running": "I", "terminal": "R"})
    )


@settings(max_examples=10)
@given(closed_models())
def test_random_models(model):
    assert_matches_differences(model)


def test_exact_for_a_coarse_step(fatmawati):
    def at(beta):
        return tb.gradient(fatmawati, parameters={"beta": beta}, intervals=5, dt=2)

    slope = float(at(0.65 + 1e-6)["objective"] - at(0.65 - 1e-6)["objective"]) / 2e-6
    assert float(at(0.65)["beta"]) == pytest.approx(slope, rel=1e-8)


def test_a_parameter_that_moves_a_switch():
    model = scalar("where(t < c, 3, 1)", parameters={"c": 0.4})
    assert float(tb.gradient(model, terminal="x")["c"]) == pytest.approx(2)


def test_a_jump_on_the_state_moves_and_one_that_keeps_switching_is_told():
    found = tb.gradient(scalar("where(x < 1, 3, 1)"), terminal="x")  # 2 - (1 - x)/3
    assert found["x"] == pytest.approx(1 / 3)
    with pytest.warns(tb.TbframeWarning, match="keeps switching"):
        tb.gradient(scalar("where(x < 1, 3, -1e-3)", end=0.3334), terminal="x", dt=1e-5)


def test_the_printed_system_holds_at_the_optimum(fatmawati):
    system, best = tb.optimality_system(fatmawati), tb.optimize_control(fatmawati, tolerance=1e-9)
    middle = best.isel(time=[900, 901]).mean("time")
    values = {name: float(v) for name, v in middle.data_vars.items() if not v.dims}
    values |= {name: float(best[name][900]) for name in fatmawati.controls}
    values |= {n: p.value for n, p in fatmawati.parameters.items()} | {"mu": 1 / 71.06}
    values["N"] = sum(values[name] for name in "SLITR")

    def at(formula):
        return float(formula.subs({s: values[s.name] for s in formula.free_symbols}))

    for name in "SLITR":
        change = float(best[f"costate_{name}"].diff("time")[900]) / 0.01
        assert at(system[f"dcostate_{name}/dt"]) == pytest.approx(change, rel=1e-3, abs=1e-8)
    for name in fatmawati.controls:
        assert at(system[f"{name}*"]) == pytest.approx(values[name], rel=1e-3)


def test_printed_conditions_of_other_kinds():
    objective = {"running": "u + exp(v) + total", "terminal": "x^2"}
    model = scalar(
        "u*x - v",
        controls={"u": {}, "v": {}},
        outputs={"total": {"cumulative": "x"}, "unread": {"cumulative": "x"}},
        objective=objective,
    )
    system, (x, costate) = tb.optimality_system(model), sympy.symbols("x costate_x", real=True)
    assert system["costate_x(end)"] == 2 * x
    assert system["dH/du"] == 1 + costate * x
    assert system["dcostate_total/dt"] == -1
    assert "v*" not in system and "dcostate_unread/dt" not in system


@pytest.mark.parametrize("k", [28, 500])
def test_a_state_at_rest_has_a_true_gradient(k):
    found = tb.gradient(scalar("-k*(x - a)", 1, 10, parameters={"k": k, "a": 1}), running="x")
    assert (float(found["a"]), float(found["x"])) == pytest.approx((10 - 1 / k, 1 / k), rel=1e-5)


@pytest.mark.parametrize(
    "falling",
    [
        "1/(1 + exp(5*(t - c)))",
        "1/(1 + k*exp(5*(x - 1 + t - c)))",
        "(1 + exp(5*(t - c)))^-1",
        "exp(-exp(5*(t - c)))",
        "1/(1 + (t/c)^400)",
        "1 - 1/(1 + (c/t)^9)",
        "where(t > c + 9, 0, sqrt(c + 9 - t)*0 + 1/(1 + exp(5*(t - c))))",
    ],
)
def test_overflow_leaves_a_finite_derivative_finite(falling):
    aim = {"running": 0, "terminal": "x"}
    model = scalar(falling, 1, 400, parameters={"c": 30, "k": 1}, objective=aim)
    up, down = (cost(model, parameters={"c": 30 + step}) for step in (1e-3, -1e-3))
    assert float(tb.gradient(model)["c"]) == pytest.approx((up - down) / 2e-3, rel=1e-4)
    table = pd.DataFrame({"time": [400], "x": cost(model, parameters={"c": 25}), "sd": 1})
    observe = {"x": {"column": "x", "sd": "sd"}}
    found = tb.fit(model, table, observe=observe, estimate={"c": (5, 90)}, starts=1)
    assert found["estimate"].item() == pytest.approx(25, rel=1e-4)
    assert found["standard_error"].item() == pytest.approx(2e-3 / (up - down), rel=0.02)


@pytest.mark.parametrize("rate", ["sqrt(a)", "1/(1 + (1/a)^n)"])
def test_a_derivative_at_a_pole_is_reported(rate):
    model = scalar(rate, parameters={"a": 0, "n": 0.5})
    with pytest.warns(tb.TbframeWarning, match="derivative for . is infinite") as told:
        assert not np.isfinite(tb.gradient(model, terminal="x")["a"])
    assert "for a is" in str(told[0].message)


@pytest.mark.parametrize(("rate", "exact"), [("sqrt(c*t)", 1 / 6), ("(t/c)^0.5", -1 / 24)])
def test_a_root_of_time_has_a_finite_derivative(rate, exact):
    found = tb.gradient(scalar(rate, parameters={"c": 4}), terminal="x")
    assert float(found["c"]) == pytest.approx(exact, rel=1e-4)
