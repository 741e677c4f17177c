"""Deep troughs, narrow pulses, empty states and conditions on the state."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad, solve_ivp

import tbframe as tb
from common import deaths, epidemic, scalar

adaptive = pytest.mark.parametrize("method", ["auto", "implicit"])
MU = 1 / 25550


def measles(imported=0):
    flows = ["-> S : mu", "S -> E ! 3*S*(I + imported)", "E -> I : E/8", "I -> : I/5"]
    start, values = {"S": 1 - 1e-4, "E": 0, "I": 1e-4}, {"mu": MU, "imported": imported}
    return epidemic(flows + deaths("S E I"), start, "E I", values, time={"end": 3650})


def in_logarithms(imported):
    def rates(t, y):
        s, e, i = y[0], *np.exp(y[1:])
        new = 3 * s * (i + imported)
        return MU - new - MU * s, new / e - 1 / 8 - MU, e / i / 8 - 1 / 5 - MU

    start = [1 - 1e-4, math.log(1e-18), math.log(1e-4)]
    return solve_ivp(rates, (0, 3650), start, "LSODA", rtol=1e-11, atol=1e-12).y


@adaptive
@pytest.mark.parametrize("imported", [0, 1e-30])
def test_the_wave_after_a_deep_trough(method, imported):
    right, model = in_logarithms(imported), measles(imported)
    assert right[2].min() < math.log(1e-28) and right[2, -1] > right[2].min() + 30
    run = tb.simulate(model, times=[3650], method=method)
    stepper = tb.Stepper(model, method=method)
    for _ in range(25):
        stepper.advance(146)
    for found in ({name: run[name].item() for name in "SI"}, stepper.state):
        assert found["S"] == pytest.approx(right[0, -1], rel=1e-5)
        assert math.log(found["I"]) == pytest.approx(right[2, -1], abs=1e-3)


@adaptive
def test_a_tiny_import_into_an_empty_state(method):
    model = tb.Model(compartments={"S": 1e6, "I": 0}, equations={"S": 0, "I": "1e-40*(t > 5) + I"})
    run = tb.simulate(model, times=[100], method=method)
    assert run["I"].item() == pytest.approx(1e-40 * math.exp(95), rel=1e-5)


@adaptive
def test_a_state_that_falls_to_the_rounding_of_its_rate(method):
    equations = {"E": "0.3*(1000 - E - I)*I/1000 - E", "I": "E"}
    model = tb.Model(compartments={"E": 0, "I": 1}, equations=equations)
    run = tb.simulate(model, times=[5000], method=method, max_steps=5000)
    assert run["I"].item() == pytest.approx(1000)


def test_a_trough_past_the_range_of_numbers_draws_a_warning():
    with pytest.warns(tb.TbframeWarning, match="too low to follow"):
        tb.simulate(scalar("where(t < 700, -1, 1)*x", 1, 1400))


PULSES = {
    "exp(-((t - 617.3)/w)^2)": math.sqrt(math.pi),
    "exp(-(t - 617.3)*(t - 617.3)/(2*w^2))": math.sqrt(2 * math.pi),
    "1/(1 + exp((617 - t)/w))/(1 + exp((t - 617 - 50*w)/w))": 50,
    "tanh((t - 617)/w) - tanh((t - 617)/w - 30)": 60,
    "1/cosh((t - 617.3)/w)^2": 2,
    "1/(1 + ((t - 617.3)/w)^4)": math.pi / math.sqrt(2),
    "2^(-((t - 617.3)/w)^2)": math.sqrt(math.pi / math.log(2)),
}


@adaptive
@pytest.mark.parametrize("pulse", PULSES)
def test_a_smooth_pulse_is_not_stepped_over(pulse, method):
    widths = xr.DataArray([1, 1e-2, 1e-4], dims="run")
    model = scalar(f"-({pulse})*x/(100*w)", 1, 1000, parameters={"w": 1})
    run = tb.simulate(model, times=[1000], parameters={"w": widths}, method=method)
    np.testing.assert_allclose(run["x"], math.exp(-PULSES[pulse] / 100), rtol=1e-6)


@adaptive
@pytest.mark.parametrize(
    ("pulse", "shape"),
    [
        ("exp(3000*(cos(t) - 1))", lambda t: math.exp(3000 * (math.cos(t) - 1))),
        ("cos(t/2)^2000", lambda t: math.cos(t / 2) ** 2000),
    ],
)
def test_a_train_of_pulses(pulse, shape, method):
    model = scalar(pulse).replace(time={"start": 3})
    run = tb.simulate(model, times=[3 + 40 * math.pi], method=method)
    assert run["x"].item() == pytest.approx(20 * quad(shape, -1, 1, points=[0])[0], rel=1e-6)


each_method = pytest.mark.parametrize(
    "settings", [{}, {"method": "implicit"}, {"method": "rk4", "dt": 0.002}], ids=str
)


@pytest.mark.parametrize("settings", [{}, {"method": "implicit"}, {"rtol": 1e-3, "atol": 1e-3}])
@pytest.mark.parametrize("power", [0.5, 0.9])
def test_a_compartment_that_empties_under_a_power(power, settings):
    model = epidemic(["S -> R : k*S^p"], {"S": 100, "R": 0}, "", {"k": 1, "p": power})
    model = model.replace(outputs={"root": "sqrt(S/(S + R))"})
    run = tb.simulate(model, **settings)
    left = np.maximum(100 ** (1 - power) - (1 - power) * run["time"], 0) ** (1 / (1 - power))
    np.testing.assert_allclose(run["S"], left, atol=1e3 * settings.get("rtol", 1e-8))
    assert run["root"][-1] < 0.01


def test_sensitivities_through_a_power_of_an_empty_state():
    model = epidemic(
        ["S -> R : k*S^0.8", "R -> D : R^1.5/50"], {"S": 32, "R": 0, "D": 0}, "", {"k": 1}
    )
    times = np.arange(1.0, 20)
    seen = tb.simulate(model, times=times, parameters={"k": 1.3})["D"].to_dataframe().reset_index()
    fit = tb.fit(model, seen, observe={"D": "D"}, estimate={"k": (0.5, 3)}, profiles=False)
    assert fit["estimate"].item() == pytest.approx(1.3, rel=1e-6)


@each_method
@pytest.mark.parametrize("function", ["sqrt(x)", "x^0.7", "log(x)"])
def test_a_root_of_a_negative_state_is_an_error(function, settings):
    model = tb.Model(compartments={"x": 1, "y": 9}, equations={"x": -1, "y": function})
    with pytest.raises(tb.SolverError, match=r"at t = (1|0\.99).* root of a negative"):
        tb.simulate(model, times=[1.01], **settings)


@each_method
@pytest.mark.parametrize(
    ("window", "total"),
    [
        ("where(7.1 < c < 7.1 + w, 1, 0)", 1),
        ("(abs(c - 7.1) < w/2)", 1),
        ("((c - 7.1)^2 < w^2/4)", 1),
        ("(c - floor(c) < w)*(c > 0.5)", 9),
        ("where(c > 9.9, sqrt(c - 9.9), 0)*w", 0.1**1.5 / 1.5),
    ],
)
def test_a_window_on_a_state_is_not_stepped_over(window, total, settings):
    equations, widths = {"c": 1, "x": f"{window}/w"}, xr.DataArray([0.3, 1e-2, 1e-4], dims="run")
    model = tb.Model(compartments={"c": 0, "x": 0}, parameters={"w": 1}, equations=equations)
    run = tb.simulate(model, times=[10 - 1e-9], parameters={"w": widths}, **settings)
    np.testing.assert_allclose(run["x"], total, rtol=2e-4 if "sqrt" in window else 1e-7)


@each_method
def test_a_kink_that_keeps_a_root_or_a_quotient_finite(settings):
    equations = {"n": "t > 0.5", "a": "sqrt(max(0.25 - n, 0))", "b": "n/max(n, 1e-12)*(n < 9)"}
    model = tb.Model(compartments=dict.fromkeys(equations, 0), equations=equations)
    run = tb.simulate(model, times=[2], **settings)
    found = [run["a"].item(), run["b"].item()]
    assert found == pytest.approx([0.25 + 0.125 / 1.5, 1.5], rel=1e-3 if "dt" in settings else 1e-6)


@adaptive
def test_a_peak_that_only_just_passes_a_threshold(method):
    equations = {"s": "c", "c": "-s", "above": "s > 0.99999", "excess": "max(s - 0.99999, 0)"}
    signed = {name: {"value": float(name == "c"), "min": -math.inf} for name in equations}
    run = tb.simulate(tb.Model(compartments=signed, equations=equations), times=[20], method=method)
    half = math.acos(0.99999)
    assert run["above"].item() == pytest.approx(6 * half, rel=2e-3)
    assert run["excess"].item() == pytest.approx(6 * (math.sin(half) - 0.99999 * half), rel=1e-2)


def test_rk4_keeps_its_order_through_a_jump():
    model, right = scalar("where(x < 2, x, 3*x)", 1), 2 * math.exp(3 * (1 - math.log(2)))
    coarse, fine = (
        abs(tb.simulate(model, times=[1], method="rk4", dt=dt)["x"].item() - right)
        for dt in (0.02, 0.01)
    )
    assert coarse / fine == pytest.approx(16, rel=0.3)


def test_rk4_slides_along_a_threshold():
    run = tb.simulate(scalar("where(x > 1, -1, 2)", end=10), method="rk4", dt=0.001)
    np.testing.assert_allclose(run["x"], np.minimum(2 * run["time"], 1), atol=3e-3)


@adaptive
def test_a_trough_in_a_state_that_a_smooth_pulse_has_seeded(method):
    equations = {"S": 0, "I": "10*exp(-((t - 3)/0.1)^2) + where(t < 13, -4, 4)*I"}
    model = tb.Model(compartments={"S": 2.7e8, "I": 0}, equations=equations)
    right = math.sqrt(math.pi) * math.exp(0.04)
    assert tb.simulate(model, times=[23], method=method)["I"].item() == pytest.approx(right, 1e-5)


@adaptive
def test_a_strain_that_grows_from_a_trickle(method):
    equations = {"I": "-I/10", "T": "(I - T)/10", "R": "1e-25*T + 2*R"}
    model = tb.Model(compartments={"I": 1000, "T": 0, "R": 0}, equations=equations)
    right = 1e-23 * math.exp(60) / 2.1**2
    assert tb.simulate(model, times=[30], method=method)["R"].item() == pytest.approx(right, 1e-5)


@adaptive
def test_a_pulse_in_a_clock(method):
    equations = {"c": 2, "x": "exp(-((c - 61.7)/0.01)^2)/0.01"}
    model = tb.Model(compartments={"c": 0, "x": 0}, equations=equations)
    found = tb.simulate(model, times=[100], method=method)["x"].item()
    assert found == pytest.approx(math.sqrt(math.pi) / 2)


def test_a_condition_that_changes_a_million_times():
    run = tb.simulate(scalar("-0.1*floor(x)", 1e6, 10), max_steps=20_000)
    assert run["x"][-1].item() == pytest.approx((1e6 - 0.5) / math.e + 0.5, rel=1e-6)


@adaptive
@pytest.mark.parametrize("condition", ["c >= 0.8", "c - 0.8 >= 0", "floor(c/0.8)"])
@pytest.mark.parametrize("rtol", [1e-8, 1e-4])
def test_a_rate_whose_threshold_is_only_neared(condition, rtol, method):
    equations = {"c": "2*(0.8 - c)", "x": condition}
    model = tb.Model(compartments={"c": 0, "x": 0}, equations=equations)
    with pytest.warns(tb.TbframeWarning, match="only nears its threshold"):
        tb.simulate(model, times=[150], method=method, rtol=rtol)


@pytest.mark.parametrize(
    ("rate", "rtol", "dt", "method"),
    [(4, 1e-5, 1, "auto"), (6, 1e-4, 1, "implicit"), (52, 1e-4, 1 / 12, "auto")],
)
def test_a_threshold_neared_in_steps_that_dt_limits(rate, rtol, dt, method):
    equations = {"c": f"{rate}*(0.8 - c)", "x": "c >= 0.8"}
    model = tb.Model(compartments={"c": 0, "x": 0}, equations=equations)
    with pytest.warns(tb.TbframeWarning, match="only nears its threshold"):
        tb.simulate(model, times=[20], method=method, rtol=rtol, dt=dt)


@adaptive
def test_pulses_that_read_other_states(method):
    equations = {"I": "-I/100", "c": "I < 0.9", "x": "exp(-((c - 18.3)/0.1)^2)"}
    equations["y"] = "exp(-((t - 43.3)/0.1)^2 + log(I) + t/100)"
    model = tb.Model(compartments={"I": 1, "c": 0, "x": 0, "y": 0}, equations=equations)
    run = tb.simulate(model, times=[50], method=method)
    np.testing.assert_allclose([run["x"], run["y"]], 0.1 * math.sqrt(math.pi), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*went negative")
def test_troughs_that_take_too_many_steps_are_given_up_with_a_warning():
    model = scalar("-200*sin(6.283185307179586*t)*x*(t < 300)", 1)
    assert tb.simulate(model, times=[3000])["x"].item() == pytest.approx(1, rel=1e-4)
    with pytest.warns(tb.TbframeWarning, match="was given up"):
        tb.simulate(model, times=[3000], max_steps=200_000)


@adaptive
@pytest.mark.filterwarnings("ignore:.*was given up")
def test_a_small_state_that_is_fed_by_rounding(method):
    equations = {"S": 0, "Q": "1e-3*S*(1 - 1/(1 + exp(t - 80))) - 12*Q", "R": "12*Q"}
    model = tb.Model(compartments={"S": 1e6, "Q": 0, "R": 0}, equations=equations)
    run = tb.simulate(model, times=[100], method=method)
    assert run["R"].item() == pytest.approx(20_000 - 1000 / 12)


def test_plain_crossings_draw_no_warning():
    clock = tb.Model(compartments={"a": 0, "x": 0}, equations={"a": 1, "x": "floor(a)"})
    assert tb.simulate(clock, times=[20], dt=1)["x"] == pytest.approx(190)
    slow = tb.Model(compartments={"N": 5e6, "x": 0}, equations={"N": "N/100", "x": "N > 5.5e6"})
    found = tb.simulate(slow, times=[20], rtol=1e-3, dt=1 / 12)["x"]
    assert found == pytest.approx(20 - 100 * math.log(1.1))
