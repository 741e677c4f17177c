"""The order of each method and of its dense output, and the stiff method against SciPy's Radau."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import tbframe as tb
from common import scalar
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings

FIXED = {"rtol": 0.1, "atol": 1e6}  # So loose that dt sets every step.
WAVE = scalar("3*x*cos(3*t + 1) - x^2 + exp(2*sin(3*t + 1))", math.exp(math.sin(1)), 4)
"""Its solution is exp(sin(3*t + 1))."""


def errors(times, **settings):
    run = tb.simulate(WAVE, times=times, **settings)
    return abs(run["x"] - np.exp(np.sin(3 * run["time"] + 1))).values


@pytest.mark.parametrize(
    ("settings", "dt", "order"),
    [({"method": "rk4"}, 0.02, 4), (FIXED, 0.1, 8), (FIXED | {"method": "implicit"}, 0.025, 5)],
)
def test_order_of_each_method(settings, dt, order):
    coarse, fine = (errors([4], dt=h * (1 + 1e-9), **settings)[0] for h in (dt, dt / 2))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize(("method", "dt", "order"), [("auto", 0.1, 7), ("implicit", 0.004, 4)])
def test_order_of_dense_output(method, dt, order):
    """Inside the first step, an interpolant of order p is off by a multiple of h^(p + 1)."""
    model = of_equations(("a^2*cos(t)", "0"), (0.9, 1e3))
    runs = (
        tb.simulate(model, times=[0.2 * h, 0.4 * h, 0.6 * h, 1], dt=h, method=method, **FIXED)
        for h in (dt, dt / 2)
    )
    coarse, fine = (
        abs(run["a"] - 1 / (1 / 0.9 - np.sin(run["time"]))).values[:3].max() for run in runs
    )
    assert math.log2(coarse / fine) == pytest.approx(order + 1, abs=0.4)


def steps(model, times, **settings):
    solution = Problem(model).integrate(Settings.read(**settings), np.array(times, float), [0])
    solution.check()
    return solution.report["steps"][0]


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_steps_do_not_land_on_output_times(method):
    many = np.linspace(0, 4, 5001)
    assert steps(WAVE, many, method=method) < 1.5 * steps(WAVE, [4], method=method) < 400
    assert errors(many, method=method).max() < 1e-7


HIRES = (
    "-1.71*a + 0.43*b + 8.32*c + 0.0007",
    "1.71*a - 8.75*b",
    "-10.03*c + 0.43*d + 0.035*e",
    "8.32*b + 1.71*c - 1.12*d",
    "-1.745*e + 0.43*f + 0.43*g",
    "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
    "280*f*h - 1.81*g",
    "-280*f*h + 1.81*g",
)
STIFF = {
    "robertson": (
        ("1e4*b*c - 0.04*a", "0.04*a - 1e4*b*c - 3e7*b*b", "3e7*b*b"),
        (1, 0, 0),
        np.geomspace(1e-4, 1e8, 25),
    ),
    "hires": (HIRES, (1, 0, 0, 0, 0, 0, 0, 0.0057), np.linspace(1, 321.8122, 25)),
    "van der pol": (("b", "1000*(1 - a*a)*b - a"), (2, 0), np.linspace(100, 2000, 20)),
}


def of_equations(rates, start, **tables):
    names = "abcdefgh"[: len(rates)]
    compartments = {n: {"value": x, "min": -math.inf} for n, x in zip(names, start, strict=True)}
    return tb.Model(
        compartments=compartments, equations=dict(zip(names, rates, strict=True)), **tables
    )


@pytest.mark.parametrize("name", STIFF)
def test_stiff_problems_agree_with_radau(name):
    rates, start, times = STIFF[name]
    model = of_equations(rates, start)
    rhs = eval(f"lambda t, y: (lambda {', '.join(model.compartments)}: [{', '.join(rates)}])(*y)")
    right = solve_ivp(rhs, (0, times[-1]), start, "Radau", times, rtol=1e-10, atol=1e-16).y
    for method in ("auto", "implicit"):
        run = tb.simulate(model, times=times, method=method, max_steps=10_000)
        np.testing.assert_allclose([run[n] for n in model.compartments], right, 2e-6, 1e-12)


@pytest.mark.parametrize("method", ["auto", "implicit"])
@pytest.mark.parametrize("speed", [30, 1e3, 1e9])
def test_a_fast_state_is_right_between_steps(method, speed):
    model = scalar(f"{speed}*(2 + cos(t) - x) - sin(t)", 3, 60)
    run = tb.simulate(model, times=np.linspace(0, 60, 997), method=method)
    np.testing.assert_allclose(run["x"], 2 + np.cos(run["time"]), rtol=3e-7)


def test_the_default_changes_method_and_changes_back():
    """The exchange is fast until t = 10. The oscillation then suits the method of order 8."""
    rates = ("where(t < 10, 1e7, 0)*(1 - a)", "c", "-b")
    model = of_equations(rates, (0, 1, 0))
    assert steps(model, [1000]) < steps(model, [1000], method="implicit") / 3
    assert tb.simulate(model, times=[1000])["b"].item() == pytest.approx(math.cos(1000), abs=1e-5)


def exchanging(labels):
    """A total that every rate reads, beside an exchange whose speed varies."""
    return tb.Model(
        time={"end": 20},
        dimensions={"place": range(labels)},
        compartments={
            "S": {"dims": ["place"], "value": np.linspace(50, 90, labels)},
            "I": {"dims": ["place"], "value": 1},
            "Q": {"dims": ["place"], "value": 0},
        },
        parameters={"k": 1},
        flows=[
            {"from": "S", "to": "I", "rate": "0.9*S*sum(I)/sum(S + I + Q)"},
            {"from": "I", "to": "Q", "rate": "k*I"},
            {"from": "Q", "to": "I", "rate": "3*k*Q"},
        ],
    )


@pytest.mark.parametrize("labels", [1, 40])
def test_stiff_runs_in_lanes_and_on_threads(labels):
    model, speeds = exchanging(labels), xr.DataArray(np.geomspace(0.1, 1e7, 37), dims="run")
    together = tb.simulate(model, parameters={"k": speeds}, threads=2)
    for run in (0, 20, 36):
        alone = tb.simulate(model, parameters={"k": speeds[run].item()})
        assert np.array_equal(alone["I"], together["I"][run])
    total = (together["S"] + together["I"] + together["Q"]).sum("place")
    np.testing.assert_allclose(total, float(total[0, 0]), rtol=1e-7)
    # In the limit, three quarters of the infected are in I, and they grow logistically.
    people, infected = float(total[0, 0]), people_infected(together)[-1]
    logistic = people / (1 + (people / labels - 1) * np.exp(-0.675 * together["time"]))
    np.testing.assert_allclose(infected, logistic, rtol=1e-6)


def people_infected(run):
    return (run["I"] + run["Q"]).sum("place")


def test_a_shared_total_keeps_the_jacobian_sparse():
    small, large = (
        len(Problem(exchanging(n))._compiled.program.jacobian.column) for n in (50, 500)
    )
    assert large < 11 * small
