import math
import signal
import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from scipy.integrate import solve_ivp

import tbframe as tb
from common import CASES, closed_models, scalar, sir

METHODS = [{}, {"method": "rk4", "dt": 0.01}, {"method": "implicit"}]
each_method = pytest.mark.parametrize("method", METHODS, ids=["auto", "rk4", "implicit"])


@pytest.mark.parametrize(("name", "case"), CASES)
def test_reference_trajectories(name, case):
    given_ = {key: case[key] for key in ("times", "parameters", "initial")}
    run = tb.simulate(tb.load_model(name), **given_)
    for state, expected in case["states"].items():
        np.testing.assert_allclose(run[state], expected, rtol=0, atol=1e-6 * max(expected))


def test_rk4_is_the_textbook_method():
    run = tb.simulate(scalar("-x", start=1, end=2), method="rk4", dt=0.5)
    growth = sum((-0.5) ** k / math.factorial(k) for k in range(5))
    np.testing.assert_allclose(run["x"], growth ** np.arange(5), rtol=1e-14)


@each_method
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("(t >= 25)*(t < 25 + d)", 3 / 365),
        ("25.003 < t <= 25.003 + d", 3 / 365),
        ("where(abs(t - 31.7) < d/2, 1, 0)", 3 / 365),
        ("(40 - t)/d > 0", 40),
        ("max(0, 1 - abs(t - 20.1)/d)", 3 / 365),
        ("t - floor(t) < d", 150 / 365),
        ("ceil(-t/7)", -(7 * 21 + 7)),
        ("(t - 12.3)^2 < d^2", 6 / 365),
        ("sin(t) > 0.9999", 8 * 2 * math.acos(0.9999)),
        ("max(0, 1 - ((t - 7.3)/d)^2)", 4 / 365),
        ("pulse", 3 / 365),
        ("ramp > 0.5", 0.01),
        ("ramp", 0.01),
    ],
)
def test_short_campaigns_are_not_stepped_over(rate, total, method):
    parameters = {
        "d": 3 / 365,
        "pulse": {"times": [0, 9, 9 + 3 / 365], "values": [0, 1, 0], "interpolation": "step"},
        "ramp": {"times": [30, 30.01, 30.02], "values": [0, 1, 0]},
    }
    model = scalar(rate, start={"value": 0, "min": -math.inf}, parameters=parameters)
    assert tb.simulate(model, times=[50], **method)["x"][0] == pytest.approx(total, rel=1e-7)


@each_method
def test_series_and_outputs_at_a_switch(method):
    model = scalar(
        "a + u",
        parameters={"b": 2, "a": {"times": [1, 3], "values": [1, "2*b"]}},
        controls={"u": {"max": 9}},
        outputs={"level": "a", "push": "u", "early": "t <= 2"},
    )
    plan = {"u": {"times": [0, 2], "values": [0, 5]}}
    run = tb.simulate(model, times=[0.5, 2, 4], controls=plan, **method)
    np.testing.assert_allclose(run["x"], [0.5, 2.75, 20], rtol=1e-8)
    assert run["level"].values.tolist() == [1, 2.5, 4]
    assert run["push"].values.tolist() == [0, 5, 5]
    assert run["early"].values.tolist() == [1, 1, 0]
    assert tb.simulate(model, times=[4], parameters={"a": 1}, **method)["x"] == pytest.approx(4)


def test_computed_values_follow_their_sources_unless_given():
    model = scalar("b", start="10*b", parameters={"a": 1, "b": {"value": "2*a", "max": 9}})
    for values, expected in [
        ({"parameters": {"a": 2}}, 44),
        ({"parameters": {"a": 2, "b": 1}}, 11),
        ({"initial": {"x": 0}}, 2),
    ]:
        assert tb.simulate(model, times=[1], **values)["x"] == pytest.approx(expected)
    with pytest.raises(tb.InputError, match="b is 10, which is outside"):
        tb.simulate(model, parameters={"a": 5})


@each_method
def test_cumulative_outputs_agree_with_the_people_who_moved(method):
    run = tb.simulate(sir(outputs={"cases": {"cumulative": "new"}, "N": "N"}), **method)
    np.testing.assert_allclose(run["cases"], 990 - run["S"], atol=1e-8)
    np.testing.assert_allclose(run["N"], 1000, rtol=1e-12)


@given(closed_models())
def test_random_flows_conserve_people(model):
    run = tb.simulate(model)
    total = sum(run[name] for name in model.compartments)
    np.testing.assert_allclose(total, float(total[0]), rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1, 2.8e8])
def test_a_tiny_seed_is_followed_at_any_scale(scale):
    seed, times = 1e-9 * scale, np.array([20.0, 40.0])
    model = tb.Model(
        compartments={"S": scale, "I": seed},
        flows=[{"from": "S", "to": "I", "rate": "0.6*S*I/(S + I)"}],
    )
    exact = (scale + seed) / (1 + scale / seed * np.exp(-0.6 * times))
    np.testing.assert_allclose(tb.simulate(model, times=times)["I"], exact, rtol=1e-6)


def test_a_stiff_run_is_handed_over():
    model = tb.Model(
        compartments={"A": 1, "B": 0, "C": 0},
        flows=[
            {"from": "A", "to": "B", "rate": "0.04*A"},
            {"from": "B", "to": "A", "rate": "1e4*B*C"},
            {"from": "B", "to": "C", "rate": "3e7*B^2"},
        ],
    )

    def robertson(t, y):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return b - a, a - b - c, c

    times = [1, 1e3, 1e6]
    exact = solve_ivp(robertson, (0, 1e6), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y
    run = tb.simulate(model, times=times, max_steps=20_000)
    np.testing.assert_allclose([run[name] for name in "ABC"], exact, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS[:2], ids=["auto", "rk4"])
def test_a_run_does_not_depend_on_its_neighbours_or_on_threads(method):
    flows = [*sir().flows, {"from": "S", "to": "R", "rate": "(t > c)*S*exp(-I/50)/9"}]
    model = sir(flows=flows, parameters={"beta": 1, "gamma": 0.25, "c": 1}, time={"end": 20})
    values = np.random.default_rng(1).uniform([0.1, 0], [3, 20], (301, 2))

    def run(rows, **more):
        parameters = {"beta": rows[..., 0], "c": rows[..., 1]}
        dims = ["run"] * (rows.ndim - 1)
        parameters = {k: xr.DataArray(v, dims=dims) for k, v in parameters.items()}
        return tb.simulate(model, parameters=parameters, **method, **more)["I"].values

    together = run(values, threads=1)
    assert np.array_equal(run(values, threads=3), together)
    assert np.array_equal(run(values[::-1])[::-1], together)
    for index in (0, 17, 300):
        assert np.array_equal(run(values[index]), together[index])


def test_batches_broadcast_by_dimension_name():
    model = scalar("a*u", parameters={"a": 1}, controls={"u": {}})
    a = xr.DataArray([1.0, 2, 3], coords={"a": [1.0, 2, 3]})
    start = xr.DataArray(
        [[10, 20, 30], [40, 50, 60]], coords={"place": ["p", "q"]}, dims=("place", "a")
    )
    u = xr.DataArray([[0, 1], [1, 0.5]], coords={"time": [0, 1]}, dims=("time", "plan"))
    run = tb.simulate(
        model, times=[2], parameters={"a": a}, initial={"x": start}, controls={"u": u}
    )
    assert run["x"].dims == ("a", "place", "plan", "time")
    xr.testing.assert_allclose(
        run["x"].isel(time=0).reset_coords(drop=True), (a * 0 + start + a * u.sum("time"))
    )


def test_a_failed_run_spoils_no_other():
    model = scalar("a*x^2", start=1, parameters={"a": {"value": 0, "max": 5}})
    a = xr.DataArray([0.1, 1, np.nan, 6, -1], dims="run")
    with pytest.warns(tb.TbframeWarning, match="3 of 5 runs failed") as caught:
        run = tb.simulate(model, times=[0, 0.5, 2], parameters={"a": a})
    assert len(caught) == 1
    assert (run["status"] != 0).values.tolist() == [False, True, True, True, False]
    nan = np.nan
    expected = [[1, 1 / 0.95, 1.25], [1, 2, nan], [nan] * 3, [nan] * 3, [1, 1 / 1.5, 1 / 3]]
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)


@each_method
def test_a_blow_up_says_when(method):
    with pytest.raises(tb.SolverError, match=r"at t = (1\b|0\.999)"):
        tb.simulate(scalar("x^2", start=1, end=3), **method)


def test_chattering_ends():
    with pytest.raises(tb.SolverError, match=r"max_steps|implicit"):
        tb.simulate(scalar("where(x > 1, -1, 1)", end=1000))


@each_method
def test_a_negative_compartment_warns_and_is_not_clamped(method):
    with pytest.warns(tb.TbframeWarning, match="x went negative"):
        assert tb.simulate(scalar(-2, start=1), **method)["x"][-1] == pytest.approx(-1)


def test_a_coarse_step_warns():
    model = scalar("-10*x", start=1, end=3)
    tb.simulate(model, method="rk4", dt=0.25)
    with pytest.warns(tb.TbframeWarning, match="too coarse"):
        tb.simulate(model, method="rk4", dt=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"bta": 1}}, "'bta'.*'beta'"),
        ({"parameters": {"S": 1}}, "under initial"),
        ({"parameters": {"beta": -1}}, "beta.*outside"),
        ({"parameters": {"beta": math.inf}}, "finite"),
        ({"parameters": {"beta": "1"}}, "expected a number"),
        ({"parameters": {"beta": [1, 2]}}, "DataArray"),
        ({"initial": {"I": -1}}, "outside"),
        ({"times": [2, 1]}, "1 follows 2"),
        ({"times": [-1, 1]}, "before the start"),
        ({"times": []}, "at least one"),
        ({"variables": ["i"]}, "Did you mean 'I'"),
        ({"method": "rk5"}, "'rk4'"),
        ({"method": "rk4"}, "give dt"),
        ({"method": "rk4", "dt": 1e-12}, "limit"),
        ({"rtol": 0}, "positive"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(tb.InputError, match=message):
        tb.simulate(sir(), **arguments)


def test_mismatched_coordinates_and_huge_results_are_refused():
    a, b = (xr.DataArray([1.0, 2], coords={"run": labels}) for labels in ([0, 1], [1, 2]))
    with pytest.raises(tb.InputError, match="does not match"):
        tb.simulate(sir(), parameters={"beta": a, "gamma": b})
    a, b = (xr.DataArray(np.ones(10**6), dims=dim) for dim in "ab")
    with pytest.raises(tb.InputError, match="GB"):
        tb.simulate(sir(), parameters={"beta": a, "gamma": b})


@pytest.mark.parametrize("runs", [1, 200])
def test_ctrl_c_stops_a_long_run(runs):
    beta = xr.DataArray(np.ones(runs), dims="run")
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    began = time.monotonic()
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            tb.simulate(sir(), parameters={"beta": beta}, method="rk4", dt=1.1e-7, threads=2)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert time.monotonic() - began < 15  # Left alone, one run takes about a minute.


def test_the_result_is_an_ordinary_dataset():
    run = tb.simulate(sir(), times=[1, 2])
    xr.testing.assert_identical(
        run, xr.Dataset(run.data_vars, {"time": ("time", [1.0, 2.0], {"unit": "day"})}, run.attrs)
    )
    run["time"].attrs["unit"] = run["status"].attrs["long_name"] = "changed"
    again = tb.simulate(sir(), times=[1, 2])
    assert "changed" not in (again["time"].attrs["unit"], again["status"].attrs["long_name"])
    assert again.sel(time=2)["S"] == again["S"][1]


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_deep_trough_is_followed(method):
    model = scalar("where(t < c, -1, 1)*x*(t < 2*c)", 1, 200, parameters={"c": 1})
    depths = {"c": xr.DataArray([1, 35, 50, 100], dims="run")}
    run = tb.simulate(model, times=[200], parameters=depths, method=method)
    np.testing.assert_allclose(run["x"], 1, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_trough_is_followed_below_zero_too(method):
    model = scalar("where(t < 5, -6, 6)*x", {"value": -1, "min": -math.inf})
    assert tb.simulate(model, times=[10], method=method)["x"].item() == pytest.approx(-1)


def test_nothing_is_reported_after_a_failure_on_an_output_time():
    model = scalar("a*x^2", 1, parameters={"a": 1}).replace(time={"start": 2000, "end": 2010})
    settings = {"method": "implicit", "rtol": 1e-14, "atol": 1e-300, "max_steps": 5000}
    with pytest.warns(tb.TbframeWarning, match="8 of 8 runs failed.*t = 2001"):
        runs = tb.simulate(
            model, parameters={"a": xr.DataArray(np.ones(8), dims="run")}, **settings
        )
    np.testing.assert_allclose(runs["x"].sel(time=2000.5), 2)
    assert runs["x"].sel(time=slice(2001.05, None)).isnull().all()


def test_running_out_of_steps_beside_the_end_is_a_failure():
    with pytest.raises(tb.SolverError, match="all its steps"):
        tb.simulate(scalar("1/(2 - t)", 1, 2), method="implicit", rtol=1e-3, max_steps=40)


def test_a_stiff_run_keeps_its_values_until_it_blows_up():
    model = tb.Model(
        compartments={"x": 1, "fast": 0},
        parameters={"a": 0.1},
        equations={"x": "a*x^2", "fast": "1e6*(1 - fast)"},
        time={"start": 2000, "end": 2030},
    )
    with pytest.warns(tb.TbframeWarning, match="failed.*t = 2010"):
        runs = tb.simulate(
            model, times=range(2000, 2031, 3), parameters={"a": xr.DataArray([0.1], dims="run")}
        )
    exact = (10 / (2010 - runs["time"])).where(runs["time"] < 2010)
    np.testing.assert_allclose(runs["x"][0], exact, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "implicit"])
@pytest.mark.parametrize(
    "rate, times, pole",
    [
        ("0.097/(1 - 0.097*(t - 2000))^2", range(2000, 2031, 3), "2010.31"),
        ("1/(2001 - t)", [2000.5, 2001], "2001"),
        ("where(t < 2001, 1/(2001 - t), 0)", [2002], "2001"),
    ],
)
def test_a_pole_is_a_failure_at_a_loose_tolerance(rate, times, pole, method):
    model = tb.Model(
        time={"start": 2000},
        compartments={"x": 1, "fast": 0},
        equations={"x": rate, "fast": "1e6*(1 - fast)"},
    )
    with pytest.raises(tb.SolverError, match=f"t = {pole}"):
        tb.simulate(model, times=times, rtol=1e-3, method=method)


def test_a_stage_that_fills_and_empties_between_outputs_is_no_pole():
    equations = {"A": "-365*A", "B": "365*A - 730*B", "T": "730*B - 2*T", "f": "1e7*(1 - f)"}
    equations |= {"I": "0.2*I", "S": "-where(I > 100, 0.01, 0)*S"}
    equations |= {"V": "where(I > 100, 0.01, 0)*S - 50*V"}
    start = {"A": 1e5, "B": 0, "T": 0, "f": 0, "I": 10, "S": 1e6, "V": 0}
    model = tb.Model(time={"start": 2000}, compartments=start, equations=equations)
    run = tb.simulate(model, times=[2030], rtol=1e-6, method="implicit")
    assert run["S"].item() == pytest.approx(1e6 * np.exp(-0.01 * (30 - 5 * np.log(10))), rel=1e-5)
