"""Gradients and plans through events, jumps in the rates and stiffness."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import tbframe as tb
from common import scalar, sir

AGED = {"dims": ["age"], "value": 10}
VALUES = {"beta": 0.5, "gamma": 0.25, "a": 0.3, "c": 61.0, "k": 1e6}
FLOWS = [*sir().flows, {"from": "S", "to": "R", "rate": "0.05*u*S"}]
FAST = [
    {"from": "I", "to": "Q", "rate": "k*I*(1 + I/99)"},
    {"from": "Q", "to": "I", "rate": "5*k*Q"},
]
ROUNDS = {"name": "doses", "at": "c/7", "every": 6, "from": "S", "to": "R", "amount": "a*u*S"}
SCREEN = {"when": "I + t > c*(1 + u)", "from": "I", "to": "R", "amount": "a*I*t/50"}
CASES = {
    "rounds": {"events": [ROUNDS]},
    "at both ends": {"events": [ROUNDS | {"at": 0, "every": 10}]},
    "on the state": {"events": [SCREEN]},
    "a parameter set": {"events": [{"when": "I > c", "set": {"beta": "beta*(1 - a*u)"}}]},
    "a chain": {"events": [SCREEN, {"when": "R > 4*c", "set": {"S": "S*(1 - a/9)"}}]},
    "a jump": {"flows": [*FLOWS, {"from": "I", "to": "R", "rate": "where(R > c, a, 0)*I*u"}]},
    "stiff": {"flows": FLOWS + FAST},
    "stiff with events": {
        "flows": FLOWS + FAST,
        "events": [ROUNDS, {"when": "I > c/2", "set": {"S": "S*(1 - a/9)"}}],
    },
}


def model_of(case):
    tables = {
        "time": {"end": 30},
        "compartments": {"S": 990, "I": 10, "R": 0.5, "Q": 1},
        "parameters": VALUES,
        "controls": {"u": {"default": 0.4}},
        "flows": FLOWS,
    } | CASES[case]
    named = any("name" in event for event in tables.get("events", ()))
    running = "I + 400*u^2" + " + 2*doses" * named
    outputs = {"cost": {"cumulative": running}}
    return sir(**tables, outputs=outputs, objective={"running": running, "terminal": "S/9"})


def cost(model, plan=(0.4, 0.4, 0.4), **values):
    """By an ordinary run, which shares nothing with the adjoint."""
    controls = {"u": {"times": [0, 10, 20], "values": plan}}
    run = tb.simulate(model, times=[30], controls=controls, rtol=1e-11, **values)
    return (run["cost"] + run["S"] / 9).item()


@pytest.mark.parametrize("case", CASES)
def test_gradients_agree_with_differences(case):
    model = model_of(case)
    found = tb.gradient(model, intervals=3)
    assert found["objective"] == pytest.approx(cost(model), rel=1e-6)
    for argument, name in [*(("parameters", n) for n in ("beta", "a", "c")), ("initial", "I")]:
        value = VALUES.get(name, 10)
        up, down = (cost(model, **{argument: {name: value * (1 + e)}}) for e in (1e-5, -1e-5))
        assert found[name] * value == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-2), name
    slopes = [(cost(model, 0.4 + e) - cost(model, 0.4 - e)) / 2e-5 for e in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found["u"], slopes, rtol=1e-4)


@pytest.mark.parametrize("case", ["rounds", "a jump", "a parameter set", "stiff"])
def test_plans_agree_with_scipy(case):
    model = model_of(case)
    best = tb.optimize_control(model, intervals=3)
    peer = minimize(lambda u: cost(model, u), [0.4] * 3, bounds=[(0, 1)] * 3, options={"eps": 1e-6})
    assert best["converged"] and best["objective"] == pytest.approx(peer.fun, rel=1e-6)
    np.testing.assert_allclose(best["u"][:3], peer.x, atol=2e-3)


def test_a_stiff_gradient_needs_few_steps():
    found = tb.gradient(model_of("stiff"))
    assert int(found.attrs["settings"].split('"steps": ')[1].split(",")[0]) < 3000


def test_equal_strata_whose_events_coincide():
    """Each x is halved once, and its integral depends on its own threshold alone."""
    model = tb.Model(
        time={"end": 2},
        dimensions={"age": ["child", "adult"]},
        compartments={"x": AGED},
        parameters={"top": AGED | {"value": 50}},
        equations={"x": "x"},
        events=[{"when": "x > top", "set": {"x": "x/2"}}],
    )
    found = tb.gradient(model, running="sum(x)")  # top - 10 + (10*e^2 - top)/2 for each
    np.testing.assert_allclose(
        [found["top"], found["x"]], [[0.5] * 2, [math.e**2 / 2 - 1] * 2], 1e-5
    )


def test_an_event_at_the_very_start_has_no_derivative_for_its_time():
    model = scalar("0", parameters={"c": 0}, events=[{"at": "c", "to": "x", "amount": 1}])
    with pytest.warns(tb.TbframeWarning, match="derivative for c .* does not exist"):
        assert np.isnan(tb.gradient(model, terminal="x")["c"])


def test_a_state_that_empties_under_a_root():
    found = tb.gradient(scalar("-k*sqrt(x)", 100, 9, parameters={"k": 5}), running="x")
    assert found["k"] == pytest.approx(-2000 / 75, rel=1e-4)  # The cost is 2*x^1.5/(3*k).


def test_a_fast_state_that_does_not_feed_the_cost():
    model = tb.Model(
        time={"end": 10},
        compartments={"x": 1, "Q": 0},
        parameters={"b": 0.3},
        equations={"x": "b*x", "Q": "x - 365*Q"},
        events=[{"when": "x > 2", "from": "x", "amount": "x/2"}],
    )
    assert tb.gradient(model, terminal="x")["b"] == pytest.approx(10 * math.exp(3) / 16, rel=1e-5)


def campaign(running="5*doses + 1000*I + u^2/1000", constraints=(), **changes):
    """Nobody is ever cured, and each of three rounds is best at its limit of a half."""
    rounds = {"name": "doses", "at": 2.5, "every": 2, "until": 6.5, "from": "S", "to": "V"}
    return tb.Model(
        infected=["I"],
        time={"end": 10},
        compartments={"S": 1000, "I": 0, "V": {"value": 0, "role": "counter"}},
        parameters={"price": 5},
        controls={"u": {"max": 0.5}},
        flows=[{"from": "S", "to": "I", "rate": "0.1*S", "infection": True}],
        events=[rounds | {"amount": "u*S"} | changes],
        outputs={"n": {"cumulative": "doses"}} if "doses" in running else {},
        objective={"running": running, "constraints": constraints},
    )


@pytest.mark.parametrize("cost", [None, "5*V", "price*n"])
def test_what_an_event_spends(cost):
    times = np.array([2.5, 4.5, 6.5])
    doses = 1000 * np.exp(-0.1 * times) * 0.5 ** np.arange(1, 4)
    found = tb.compare_strategies(campaign(), cost=cost, discount=0.03, intervals=10)
    assert found["cost"].values == pytest.approx([0, 5 * doses @ 1.03**-times], rel=1e-5)


def test_what_cannot_be_counted_through_events():
    with pytest.raises(tb.InputError, match="Give that event a name"):
        tb.compare_strategies(campaign("I", name=None), cost="V")
    with pytest.raises(tb.InputError, match="a factor that varies"):
        tb.compare_strategies(campaign(set={"price": 1}), cost="price*n")
    with pytest.warns(tb.TbframeWarning, match="does not limit what the event moves"):
        tb.optimize_control(campaign(constraints=[{"path": "u*S", "max": 900}]), intervals=10)


@pytest.mark.parametrize(
    ("running", "terminal"), [("price/9", 0), ("fee", 0), ("0", "fee"), ("0", "fees")]
)
def test_spending_through_a_parameter_that_an_event_sets_is_doubted(running, terminal):
    model = campaign(set={"price": "u"}).replace(
        parameters={"price": 5, "fee": "price/9"},
        outputs={"fees": {"cumulative": "fee"}},
        objective={"running": f"5*doses + 1000*I + {running}", "terminal": terminal},
    )
    with pytest.warns(tb.TbframeWarning, match="(price|fee).* not counted as spending"):
        tb.compare_strategies(model, intervals=10)
