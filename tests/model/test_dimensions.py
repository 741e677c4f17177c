import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy.integrate import solve_ivp

import tbframe as tb
from benchmarks.suite.dimensions import large
from common import EXAMPLES, closed_models, sir

AGED = tb.load_model(EXAMPLES / "age-structured.toml")
PAPERS = [name for name in tb.list_models() if name != "national"]
THREE = {"dimension": "place", "labels": list("abc"), "shares": [0.2, 0.5, 0.3]}
MIXING = [[0.7, 0.2, 0.1], [0, 0.5, 0.5], [0.3, 0.3, 0.4]]
CONTACTS = np.array([[2, 2, 5], [1, 8, 6], [0.6, 1.4, 10]])


def assert_sums_to(parts, whole, dims=("place",), **values):
    split, plain = (
        tb.simulate(parts, rtol=1e-10, **values),
        tb.simulate(whole, rtol=1e-10, **values),
    )
    for name in (*whole.compartments, *whole.outputs):
        total = split[name].sum(dims) if name in whole.compartments else split[name]
        np.testing.assert_allclose(total, plain[name], atol=1e-7 * float(abs(plain[name]).max()))


@pytest.mark.parametrize("mixing", [None, MIXING], ids=["alike", "mixing"])
@pytest.mark.parametrize("name", [*PAPERS, "sir-capacity", "age-structured"])
def test_identical_strata_are_the_whole(name, mixing):
    model = tb.load_model(name if name in PAPERS else EXAMPLES / f"{name}.toml")
    split = tb.stratify(model, mixing=mixing, **THREE)
    assert_sums_to(split, model, controls=dict.fromkeys(model.controls, 0.3))
    assert float(tb.r0(split, time=2000)) == pytest.approx(float(tb.r0(model, time=2000)), rel=1e-8)


@settings(max_examples=8)
@given(closed_models())
def test_random_models_stratify(model):
    counted = model.replace(outputs={"J": {"cumulative": model.objective.running}})
    assert_sums_to(
        tb.stratify(counted, controls=["u"], parameters={"a": [0.7] * 3}, **THREE),
        counted.with_values(parameters={"a": 0.7}),
    )


def test_two_dimensions_with_ageing_have_the_same_optimum(fatmawati):
    aged = tb.stratify(fatmawati, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
    both = tb.stratify(aged, mixing=MIXING, **THREE)
    assert_sums_to(both, fatmawati, ("age", "place"))
    found, expected = (tb.optimize_control(m, intervals=10)["objective"] for m in (both, fatmawati))
    assert float(found) == pytest.approx(float(expected), rel=1e-6)


def test_strata_that_differ():
    model = sir(outputs={"named": {"cumulative": "new"}, "typed": {"cumulative": "beta*S*I/N"}})
    gamma, share = np.array([0.2, 0.3, 0.5]), np.array(THREE["shares"])
    split = tb.stratify(model, mixing=CONTACTS, parameters={"gamma": gamma}, **THREE)
    generation = 0.5 * share[:, None] * CONTACTS / share / gamma
    assert float(tb.r0(split)) == pytest.approx(abs(np.linalg.eigvals(generation)).max())

    def rates(_, y):
        new = 0.5 * y[:3] * (CONTACTS @ (y[3:] / (1000 * share)))
        return [*-new, *(new - gamma * y[3:])]

    end = solve_ivp(rates, (0, 1), [*990 * share, *10 * share], rtol=1e-11).y[:, -1]
    run = tb.simulate(split, times=[1]).squeeze()
    np.testing.assert_allclose(run["I"], end[3:], rtol=1e-6)
    assert float(run["named"]) == pytest.approx(990 - end[:3].sum()) == float(run["typed"])


def aged_by_hand(t, y):
    s, e, i = y = y.reshape(3, 3)
    n, detection = y.sum(axis=0), np.interp(t, [2000, 2020], [0.4, 1.2])
    new, onset = 1.2 * CONTACTS @ (i / n) * s, np.array([0.05, 0.01, 0.005]) * e
    rates = np.array([detection * i - new, new - onset, onset - detection * i]) - y / 70
    rates[0, 0] += n.sum() / 70
    older = y * [0.2, 0.1, 0]
    return (rates - older + np.roll(older, 1, axis=1)).ravel()


def test_the_age_structured_example_by_hand():
    run, start = tb.simulate(AGED), [9000, 16000, 55000, 100, 900, 18700, 5, 5, 290]
    exact = solve_ivp(aged_by_hand, (2000, 2030), start, "DOP853", run["time"].values, rtol=1e-12).y
    np.testing.assert_allclose(np.hstack([run[name] for name in "SLI"]).T, exact, rtol=1e-6)
    assert run["I"].sel(age="15+").dims == ("time",)
    endemic = tb.equilibria(AGED, time=2030).isel(equilibrium=-1)
    assert abs(aged_by_hand(2030, np.hstack([endemic[name] for name in "SLI"]))).max() < 1e-8


def test_a_fit_by_stratum():
    truth = tb.simulate(
        AGED, parameters={"beta": 1, "k": [0.08, 0.01, 0.005]}, times=range(2000, 2010)
    )
    table = truth["I"].to_dataframe().reset_index()
    found = tb.fit(AGED, table, observe={"I": "I"}, estimate={"beta": (0, 5), "k[0-4]": (0, 1)})
    np.testing.assert_allclose(found["estimate"], [1, 0.08], rtol=1e-5)
    with pytest.raises(tb.InputError, match=r"observe sum\(I\)"):
        tb.fit(
            AGED,
            pd.DataFrame({"time": [2001], "I": [1]}),
            observe={"I": "I"},
            estimate={"beta": (0, 5)},
        )


def test_controls_by_stratum_go_where_they_help(fatmawati):
    split = tb.stratify(fatmawati, parameters={"beta": [0, 0.6, 0.6]}, controls=["u1"], **THREE)
    plan = tb.optimize_control(split, intervals=5, active=["u1"])["u1"][0]
    np.testing.assert_allclose(plan, [0, 1, 1], atol=1e-3)


def test_wrong_shapes_and_labels():
    for call, message in [
        (
            lambda: tb.stratify(sir(), parameters={"beta": [1, 2]}, **THREE),
            r"beta.*\(2,\).*place: 3",
        ),
        (lambda: tb.stratify(sir(), dimension="d", labels=["a"], shares=[2]), "sum to 1"),
        (lambda: tb.stratify(AGED, dimension="age", labels=["a"]), "already"),
        (lambda: tb.simulate(AGED, initial={"I": xr.DataArray([1], {"age": ["0-5"]})}), "'0-4'"),
        (
            lambda: AGED.replace(
                compartments={**AGED.compartments, "D": 0},
                flows=[*AGED.flows, {"from": "I", "to": "D", "rate": "I"}],
            ),
            r"I \(age: 3\) and D \(no dim",
        ),
    ]:
        with pytest.raises(tb.TbframeError, match=message):
            call()


def test_separate_districts_are_endemic_in_every_combination():
    found = tb.equilibria(large(2), parameters={"beta": [4, 5]}, starts=2)
    endemic = (found["I"].sum("age") > 0).values.tolist()
    assert sorted(endemic) == [[False, False], [False, True], [True, False], [True, True]]
    assert found["stable"].values.tolist() == [False, False, False, True]


@pytest.mark.parametrize("how", [{"mixing": CONTACTS}, {"parameters": {"beta": [3, 1, 0]}}])
def test_factored_equations_keep_their_people(how):
    equations = {
        "S": "0.02*N - (force + 0.02)*S - min(S, 5)",
        "I": "I*(beta*(S + R/2)/N - gamma - 0.02)",
        "R": "min(S, 5) + gamma*I - R*(force/2 + 0.02)",
    }
    definitions = {"N": "S + I + R", "force": "beta*I/N"}
    model = sir(
        flows=[],
        equations=equations,
        definitions=definitions,
        new_infections={"I": "force*(S + R/2)"},
    )
    run = tb.simulate(tb.stratify(model, **how, **THREE), times=[10])
    np.testing.assert_allclose((run["S"] + run["I"] + run["R"])[0], [200, 500, 300])


def test_a_total_with_a_value_for_each_stratum():
    split = tb.stratify(
        sir(outputs={"y": "gamma*(I + R)"}), parameters={"gamma": [1, 2, 3]}, **THREE
    )
    start = {"I": pd.Series({"c": 0, "b": 0, "a": 100}), "R": [0, 10, 0]}
    assert tb.simulate(split, initial=start, times=[0])["y"].item() == 120
