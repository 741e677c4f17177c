import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import tbframe as tb
from common import REFERENCE, ROOT, scalar, sir


def load(name):
    return tb.load_model(ROOT / name if name.endswith(".toml") else name)


def regulator(size=1.0, weight=1.0, reach=10, **objective):
    """x' = u with cost x^2 + u^2, whose optimum is x0^2 tanh(T)."""
    return tb.Model(
        time={"end": 1},
        compartments={"x": {"value": size, "min": -np.inf}},
        controls={"u": {"min": -reach, "max": reach}},
        equations={"x": f"{size}*u"},
        objective={"running": f"{weight}*((x/{size})^2 + u^2)"} | objective,
    )


@pytest.mark.parametrize("entry", REFERENCE["control"], ids=lambda e: e["model"])
def test_reference_optima(entry):
    model = load(entry["model"])
    best = tb.optimize_control(model, intervals=entry["intervals"], active=entry.get("active"))
    assert best["converged"]
    tolerance = 1e-4 if model.objective.constraints else 1e-6
    assert float(best["objective"]) == pytest.approx(entry["objective"], rel=tolerance)
    assert float(best["violation"]) < 1e-3


@pytest.mark.parametrize("name", ["fatmawati2020", "qomariyah2022"])
def test_the_sweep_reaches_the_same_optimum(name):
    both = [tb.optimize_control(load(name), method=m) for m in ("sweep", "quasi-newton")]
    assert float(both[0]["objective"]) == pytest.approx(float(both[1]["objective"]), rel=1e-6)


@pytest.mark.parametrize("reach", [10, 1e6, np.inf])
@pytest.mark.parametrize(("size", "weight"), [(1, 1), (2.8e8, 1e12), (1e-6, 1e-9)])
def test_regulator_at_any_scale(size, weight, reach):
    best = tb.optimize_control(regulator(size, weight, reach), intervals=500)
    assert float(best["objective"]) == pytest.approx(weight * np.tanh(1), rel=2e-6)
    costate = 2 * weight / size * np.sinh(1 - best["time"]) / np.cosh(1)
    np.testing.assert_allclose(best["costate_x"], costate, atol=2e-3 * weight / size)


@pytest.mark.parametrize("name", ["sir-capacity", "sir-stockpile"])
def test_constrained_problems_in_people(name):
    people, model = 2.8e8, load(f"examples/{name}.toml")
    tables = model.to_dict()
    tables["compartments"] = {n: people * c.value for n, c in model.compartments.items()}
    tables["parameters"]["beta"] = 0.5 / people
    tables["objective"]["constraints"][0]["max"] *= people
    small, large = (tb.optimize_control(m, intervals=50) for m in (model, tb.Model(**tables)))
    factor = people if name == "sir-stockpile" else 1
    assert float(large["objective"]) == pytest.approx(factor * float(small["objective"]), rel=2e-4)


def test_bang_bang():
    # Reinvest all until one unit of time remains, then consume all.
    model = scalar("u*x", 1, 3, controls={"u": {}}, objective={"running": "-(1 - u)*x"})
    best = tb.optimize_control(model, intervals=300)
    assert float(best["objective"]) == pytest.approx(-np.exp(2), rel=1e-6)
    np.testing.assert_allclose(best["u"][:-1], best["time"][:-1] < 1.9999, atol=0.02)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ({"running": "u^2", "terminal": "x^2"}, 0.5),
        ({"running": "u^2", "constraints": [{"final": "x", "max": 0.25}]}, 0.75**2),
        ({"running": "u^2", "constraints": [{"final": "x", "min": 3, "max": 3}]}, 4),
        ({"running": "0", "terminal": "x", "constraints": [{"integral": "u^2", "max": 9}]}, -2),
        ({"running": "u", "constraints": [{"path": "x", "min": 0.5}]}, -0.5),
        ({"running": "u", "constraints": [{"path": "u*(1 + t)", "min": -1}]}, -0.68081),
    ],
)
def test_closed_forms(objective, expected):
    best = tb.optimize_control(regulator(**objective), intervals=20)
    assert float(best["objective"]) == pytest.approx(expected, rel=1e-4)


def test_few_intervals_agree_with_scipy():
    model = sir(
        controls={"u": {"max": 0.2}},
        flows=[*sir().flows, {"from": "S", "to": "R", "rate": "u*S"}],
        objective={"running": "I + 1e5*u^2"},
    )

    def cost(plan):
        y = [990, 10, 0]
        for u in plan:
            y = solve_ivp(
                lambda _, y, u=u: [
                    -(5e-4 * y[1] + u) * y[0],
                    (5e-4 * y[0] - 0.25) * y[1],
                    y[1] + 1e5 * u**2,
                ],
                (0, 50),
                y,
                "DOP853",
                rtol=1e-11,
            ).y[:, -1]
        return y[2]

    expected = minimize(cost, [0.01] * 2, bounds=[(0, 0.2)] * 2, tol=1e-12).fun
    best = tb.optimize_control(model, intervals=2)
    assert float(best["objective"]) == pytest.approx(expected, rel=1e-6)


def test_the_result_is_whole_and_runs_again(fatmawati, tmp_path):
    tb.save(tb.optimize_control(fatmawati, intervals=50, active=["u1"]), tmp_path / "best.nc")
    best = tb.open_result(tmp_path / "best.nc")
    again, idle = (tb.simulate(fatmawati, times=best["time"], controls=c) for c in (best, None))
    np.testing.assert_allclose(again["I"], best["I"], rtol=1e-7)
    np.testing.assert_allclose(idle["I"], best["baseline_I"], rtol=1e-7)
    assert (best["u2"] == 1).all()
    assert float(best["objective_part"].sel(objective_term="c2/2*u2^2")) == pytest.approx(9)
    assert float(best["objective_part"].sum()) == pytest.approx(float(best["objective"]))
    fresh = tb.optimize_control(fatmawati, intervals=5)
    xr.testing.assert_identical(fresh, xr.Dataset(fresh.data_vars, fresh.coords, fresh.attrs))


def test_a_batch_is_each_problem_alone(fatmawati):
    beta = xr.DataArray([0.4, np.nan, 0.8], dims="case")
    with pytest.warns(tb.TbframeWarning, match="1 of 3 runs failed"):
        batch = tb.optimize_control(fatmawati, intervals=10, parameters={"beta": beta})
    alone = tb.optimize_control(fatmawati, intervals=10, parameters={"beta": 0.8})
    assert batch["converged"].values.tolist() == [True, False, True]
    assert batch["objective"][2] == alone["objective"]


def test_a_trial_that_blows_up_is_backed_away_from():
    # x = 1/(1 - u t) blows up before the end for u >= 1, where the search is drawn.
    objective = {"terminal": "(x - 5)^2"}
    model = scalar("u*x^2", 1, controls={"u": {"max": 30}}, objective=objective)
    best = tb.optimize_control(model, intervals=1)
    assert float(best["u"][0]) == pytest.approx(0.8, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        (regulator(reach=1, constraints=[{"final": "x", "min": 3}]), {}, "infeasible"),
        (regulator(constraints=[{"path": "x", "max": 0.9}]), {}, "infeasible"),
        (regulator(), {"max_iterations": 2}, "iteration limit"),
    ],
)
def test_failure_to_converge_is_told(model, arguments, cause):
    with pytest.warns(tb.TbframeWarning, match=cause):
        assert not tb.optimize_control(model, intervals=20, **arguments)["converged"]


def test_bad_problems(fatmawati):
    for model, arguments, message in [
        (sir(), {}, "no objective"),
        (sir(objective={"running": "I"}), {}, "no controls"),
        (fatmawati, {"active": ["u4"]}, "unknown control 'u4'"),
        (fatmawati, {"intervals": 0}, "intervals"),
        (fatmawati, {"active": ["u1"], "controls": {"u1": 1}}, "both active and fixed"),
    ]:
        with pytest.raises(tb.InputError, match=message):
            tb.optimize_control(model, **arguments)
    with pytest.raises(tb.ModelError, match=r"controls\.u"):
        sir(controls={"u": {"min": 1, "max": 0}})


@pytest.mark.slow
def test_command(cli):
    out = cli("control", "fatmawati2020", "--plot", "best.png", "-o", "best.nc").output
    assert "1014.441" in out and "0.4 to 9.05" in out
    failed = cli("control", "fatmawati2020", "--max-iterations", 2, "--json", code=1)
    assert json.loads(failed.stdout)["values"]["converged"] is False
    assert "iteration limit" in failed.stderr
    assert "dominated" in cli("control", "fatmawati2020", "--strategies", "--plot", "s.png").output
    assert r"\lambda_{S}" in cli("control", "fatmawati2020", "--latex").output
    cli("control", "fatmawati2020", "--intervals", 5, "--plot", "few.png")


def problem(rate, start, end, control, **objective):
    tables = {"compartments": {"x": {"value": start, "min": -np.inf}}, "controls": {"u": control}}
    return scalar(rate, end=end, controls={"u": control}).replace(objective=objective, **tables)


@pytest.mark.parametrize("most", [1e3, 1e9, np.inf])
@pytest.mark.parametrize("size", [1, 1e6])
def test_generous_bounds_in_any_unit(size, most):
    control, half = {"max": most * size}, size / 2
    budget = problem(
        "-u", size, 1, control, running="x", constraints=[{"integral": "u", "max": half}]
    )
    target = problem(
        "-u", size, 1, control, running="u^2", constraints=[{"final": "x", "max": half}]
    )
    for model, expected in ((budget, 0.525 * size), (target, half**2)):
        found = tb.optimize_control(model, intervals=10)
        assert float(found["objective"]) == pytest.approx(expected, rel=1e-4)


def test_a_huge_baseline_does_not_excuse_the_search():
    models = (
        problem("x - u*x", 1, 40, {"max": 5, "default": u}, running="x + u^2") for u in (0, 1)
    )
    found, expected = (tb.optimize_control(m, intervals=60)["objective"] for m in models)
    assert float(found) == pytest.approx(float(expected), rel=1e-6)


def test_a_start_on_a_maximum_is_left():
    model = problem("u", 0, 1, {"min": -1}, running="-x^2")
    assert float(tb.optimize_control(model, intervals=10)["objective"]) == pytest.approx(-1 / 3)


def test_an_unbounded_cost_is_told():
    with pytest.warns(tb.TbframeWarning, match="without limit"):
        tb.optimize_control(problem("u", 0, 1, {"max": np.inf}, running="-x"), intervals=3)


def test_the_sweep_with_a_linear_cost():
    model = load("examples/sir-capacity.toml").replace(objective={"running": "I + 0.02*u"})
    both = [tb.optimize_control(model, intervals=10, method=m) for m in ("sweep", "quasi-newton")]
    assert float(both[0]["objective"]) == pytest.approx(float(both[1]["objective"]), rel=1e-6)


def test_a_saved_plan_is_run_and_tabulated(cli):
    cli("control", "fatmawati2020", "--intervals", 10, "-o", "plan.nc")
    best, again = tb.open_result("plan.nc"), json.loads(cli("simulate", "plan.nc", "--json").stdout)
    assert again["values"]["I"][-1] == pytest.approx(float(best["I"][-1]))
    tb.save(best, "plan.csv")
    table = pd.read_csv("plan.csv")
    assert table["I"].sum() == pytest.approx(float(best["I"].sum()))
    assert table["objective_part"].sum() == pytest.approx(float(best["objective"]))
