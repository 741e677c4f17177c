"""Events, against closed forms."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

import tbframe as tb
from common import closed_models, scalar

METHODS = [{}, {"method": "implicit"}, {"method": "rk4", "dt": 0.003}]
each_method = pytest.mark.parametrize("settings", METHODS, ids=["auto", "implicit", "rk4"])
ROUNDS = {"name": "doses", "at": "first", "every": 1, "until": 3.5, "from": "S", "to": "V"}
CULL = {"when": "x > top", "set": {"x": "x/2"}}


def vaccination(**changes):
    return tb.Model(
        time={"end": 5},
        compartments={"S": 1000, "V": 0},
        parameters={"cover": 0.2, "first": 1},
        flows=[{"from": "S", "rate": "0.1*S"}],
        events=[ROUNDS | {"amount": "cover*S"} | changes],
        outputs={"cost": {"cumulative": "3*doses + 1"}},
    )


def culled(**changes):
    return scalar("x", 10, 3, parameters={"top": 100}, events=[CULL | changes])


@each_method
def test_an_output_at_an_event_shows_the_state_after_it(settings):
    run = tb.simulate(vaccination(), times=[0.5, 1, 2.9, 3, 5], **settings)
    rounds = np.array([0, 1, 2, 3, 3])
    np.testing.assert_allclose(run["S"], 1000 * np.exp(-0.1 * run["time"]) * 0.8**rounds, rtol=1e-7)
    np.testing.assert_allclose(run["cost"], 3 * run["V"] + run["time"], rtol=1e-9)


@each_method
def test_times_that_differ_only_by_rounding(settings):
    model = scalar("0", events=[{"at": 0, "every": 0.1, "until": 0.7, "to": "x", "amount": 1}])
    times = [0, 0.1, 0.2, 0.3, 0.6, 0.7, 0.9]
    run = tb.simulate(model, times=times, **settings)
    assert run["x"].values.tolist() == [1, 2, 3, 4, 7, 8, 8]
    assert tb.simulate(model, times=[0.3], **settings)["x"] == 4
    stepper, seen = tb.Stepper(model, **settings), []
    for _ in range(9):
        seen.append(stepper.state["x"])
        stepper.advance(0.1)
    assert seen == [1, 2, 3, 4, 5, 6, 7, 8, 8]


@each_method
def test_each_lane_has_its_own_events(settings):
    tops = xr.DataArray(np.linspace(15, 300, 21), dims="run")
    runs = tb.simulate(culled(), parameters={"top": tops}, **settings)
    grown = 10 * np.exp(runs["time"])
    right = grown / 2 ** np.maximum(np.ceil(np.log2(grown / tops)), 0)
    xr.testing.assert_allclose(runs["x"].reset_coords(drop=True), right.T, rtol=1e-7)
    alone = tb.simulate(culled(), parameters={"top": tops[3].item()}, **settings)
    assert np.array_equal(alone["x"], runs["x"][3])


@each_method
def test_an_event_sets_a_parameter_and_what_is_computed_from_it(settings):
    parameters = {"k": 1, "twice": "2*k"}
    events = [{"when": "x > 6", "set": {"k": "-k/2"}}]
    model = scalar("twice", "twice", 4, parameters=parameters, events=events, outputs={"k": "k"})
    run = tb.simulate(model, times=[1, 4], **settings)
    np.testing.assert_allclose([run["x"], run["k"]], [[4, 4], [1, -0.5]], rtol=1e-9)
    assert tb.simulate(model, times=[4], parameters={"k": 1.5})["x"] == pytest.approx(1.5)


def test_simultaneous_events_see_the_same_state_in_any_order():
    events = [
        {"at": 1, "from": "a", "to": "b", "amount": "a/4"},
        {"when": "t >= 1", "from": "a", "to": "c", "amount": "a/2"},
        {"at": 1, "set": {"d": "e", "e": "d + a"}},
        {"when": "b > 0", "set": {"f": "a"}},  # The first sets this one off.
    ]
    start = {"a": 8, "b": 0, "c": 0, "d": 1, "e": 2, "f": 0}
    for order in (events, events[::-1]):
        run = tb.simulate(tb.Model(compartments=start, events=order), times=[1])
        assert [run[name].item() for name in start] == [2, 2, 4, 2, 9, 2]


def test_a_condition_that_holds_at_the_start():
    values = {"times": [0], "parameters": {"top": 5}}
    assert tb.simulate(culled(at_start=True), **values)["x"] == 5
    assert tb.simulate(culled(at_start=False), **values)["x"] == 10
    with pytest.warns(tb.TbframeWarning, match=r"events\[1\] holds at the start"):
        assert tb.simulate(culled(), **values)["x"] == 10


def test_events_over_dimensions():
    aged = {"dims": ["age"]}
    model = tb.Model(
        dimensions={"age": ["child", "adult", "old"]},
        compartments={"P": aged | {"value": [4, 2, 1]}, "I": aged | {"value": [1, 2, 4]}, "Q": 0},
        parameters={"due": aged | {"value": [1, 2, 9]}, "done": aged | {"value": 0}},
        flows=[{"to": "I", "rate": "1"}],
        events=[
            {"at": 1, "every": 1, "from": "P", "to": "P", "along": "age", "amount": "P"},
            {"when": "I > 4.25", "from": "I", "to": "Q", "pool": ["age"], "amount": "I"},
            {"at": "due", "set": {"done": "t"}},
        ],
        outputs={"done": "done"},
    )
    run = tb.simulate(model, times=[1, 2.5])
    assert run["P"].values.tolist() == [[0, 4, 3], [0, 0, 7]]
    np.testing.assert_allclose(run["I"], [[2, 3, 0.75], [3.5, 0.25, 2.25]])
    np.testing.assert_allclose(run["Q"], [4.25, 8.5])
    assert run["done"].values.tolist() == [[1, 0, 0], [1, 2, 0]]


def test_the_stepper_fires_each_event_once_and_heeds_its_host():
    model = culled(set={"x": "x/2", "top": "top + 1"})
    stepper = tb.Stepper(model)
    for _ in range(30):
        stepper.advance(0.1)
    assert stepper.state["x"] == pytest.approx(tb.simulate(model)["x"][-1].item())
    saved = stepper.snapshot()
    for each in (stepper, pickle.loads(pickle.dumps(stepper))):
        assert each.parameters["top"] == 101
        each.state["x"], each.parameters["top"] = 1000, 20
        for _ in range(2):
            each.advance(0)
            assert (each.state["x"], each.parameters["top"]) == (500, 21)
    stepper.restore(saved)
    stepper.state["x"] = 300
    stepper.advance(0)
    assert stepper.state["x"] == 150


def test_a_saved_run_keeps_its_events(tmp_path):
    model = vaccination(set={"cover": "cover/2"})
    tb.save(run := tb.simulate(model), tmp_path / "run.nc")
    assert (again := tb.load_model(tmp_path / "run.nc")) == model
    assert np.array_equal(tb.simulate(again)["V"], run["V"])
    said = "at t = first and every 1 until 3.5: move cover*S from S to V, set cover to cover/2"
    assert said in str(model) and r"\text{ from }S" in model.to_latex()


@pytest.mark.parametrize("day", ["2021-03-01", datetime.date(2021, 3, 1)])
def test_an_event_on_a_date(day):
    model = scalar("0").replace(time={"unit": "day", "origin": "2021-01-01"})
    assert model.replace(events=[{"at": day, "set": {"x": 1}}]).events[0].at == 59
    with pytest.raises(tb.ModelError, match="origin"):
        scalar("0", events=[{"at": day, "set": {"x": 1}}])


@pytest.mark.parametrize(
    "estimate", [{"cover": (0.05, 0.6)}, {"cover": (0.05, 0.6), "first": (1.1, 1.4)}]
)
def test_a_fit_through_events(estimate):
    first, times = 1.3 if "first" in estimate else 1, np.arange(5.0)
    given = 1000 * 0.35 * 0.65 ** np.arange(3) * np.exp(-0.1 * (first + np.arange(3)))
    # A round on the stroke of a year counts toward the year that it begins.
    table = pd.DataFrame({"time": times, "cost": 3 * np.array([0, *given, 0]) + 1})
    fit = tb.fit(vaccination(), table, observe={"cost": "cost"}, estimate=estimate, profiles=False)
    np.testing.assert_allclose(fit["estimate"], [0.35, first][: len(estimate)], rtol=1e-5)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": 2, "from": "x", "amount": 9}, "more people than there are.* t = 2\\b"),
        ({"at": 2, "from": "x", "amount": "-x"}, "negative amount at t = 2"),
        ({"at": 2, "set": {"k": 7}}, "outside its range, at t = 2"),
        ({"at": 2, "set": {"x": "log(-k)"}}, "not finite at t = 2"),
        ({"when": "x > 2", "set": {"x": 2}}, "without end at t = 2"),
        ({"at": 1, "every": 1e-9, "to": "x", "amount": 0}, "without end at t = 1"),
        ({"when": "x > 2", "set": {"x": "2 - k", "k": "k/2"}}, "without end at t = 4"),
    ],
)
def test_an_event_that_goes_wrong_says_which_and_when(event, message):
    parameters = {"k": {"value": 1, "max": 5}}
    model = scalar("1", end=9, parameters=parameters, events=[{"name": "bad"} | event])
    with pytest.raises(tb.SolverError, match=r"events\[1\] \(bad\) .*" + message):
        tb.simulate(model)


def test_events_that_set_each_other_off_or_disagree():
    flips = [{"when": "x > 1", "set": {"x": 0.5}}, {"when": "0.4 < x < 0.6", "set": {"x": 2}}]
    with pytest.raises(tb.SolverError, match=r"without end at t = 0\.4"):
        tb.simulate(scalar("1", events=flips))
    rivals = [{"at": 0.5, "set": {"x": value}} for value in (1, 2)]
    with pytest.raises(tb.SolverError, match="another event changes"):
        tb.simulate(scalar("1", events=rivals))


def test_a_bad_event_spoils_no_other_run():
    with pytest.warns(tb.TbframeWarning, match="1 of 2 runs failed.*doses"):
        runs = tb.simulate(vaccination(), parameters={"cover": xr.DataArray([1.5, 1], dims="run")})
    assert runs["status"].values.tolist() == [9, 0] and runs["S"][1, -1] == 0
    with pytest.raises(tb.InputError, match=r"'every' of events\[1\] \(doses\) is -1"):
        tb.simulate(vaccination(every="first"), parameters={"first": -1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"every": 0}, "'every' must be positive"),
        ({"to": "W"}, r"events\[1\] \(doses\): there is no compartment 'W'"),
        ({"when": "S < 1"}, "either 'at'"),
        ({"at": "S"}, "only parameters"),
        ({"amount": None}, "'amount' goes with"),
        ({"amount": "doses"}, "'doses' is an event"),
        ({"set": {"covr": 1}}, "Did you mean 'cover'"),
        ({"set": {"cost": 0}}, "cumulative output"),
        ({"set": {"S": 0}}, "use 'set' for both"),
        ({"set": {"first": 2}}, "may not read"),
        ({"at": None, "every": None, "until": None, "when": "t == 1"}, "use 'at'"),
        ({"at": None, "every": None, "until": None, "when": "S - 500"}, "must compare"),
    ],
)
def test_events_that_are_wrongly_stated(changes, message):
    with pytest.raises(tb.ModelError, match=message):
        tb.simulate(vaccination(**changes))


def test_only_a_multiple_of_an_amount_can_be_counted():
    with pytest.raises(tb.ModelError, match="only a multiple"):
        tb.simulate(vaccination().replace(outputs={"cost": {"cumulative": "doses^2"}}))
    with pytest.raises(tb.ModelError, match="limit of 2,000"):
        scalar("0", events=[{"at": 0, "set": {"x": 1}}] * 2001)


@each_method
def test_a_condition_with_seasons_in_a_slow_model(settings):
    seasonal = {"when": "x*(1 + 0.3*cos(6.283185307179586*t)) > 110", "to": "n", "amount": 1}
    model = tb.Model(
        compartments={"x": 100, "n": 0},
        flows=[{"from": "x", "rate": "0.002*x"}],
        events=[seasonal | {"at_start": False}],
    )
    assert tb.simulate(model, times=[49.5], **settings)["n"] == 49


@each_method
def test_a_pulse_whose_time_an_event_sets(settings):
    events = [{"at": 5, "set": {"c": "t + 18.3"}}]
    model = scalar("-5*exp(-((t - c)/0.1)^2)*x", 1, 50, parameters={"c": 1000}, events=events)
    found = tb.simulate(model, times=[50], **settings)["x"].item()
    assert found == pytest.approx(np.exp(-0.5 * np.sqrt(np.pi)))


@pytest.mark.parametrize(("rate", "when"), [("-12*x", "x <= 0"), ("5*(100 - x)", "x > 100")])
def test_a_threshold_that_is_only_neared(rate, when):
    model = scalar(rate, 10, 100, parameters={"n": 0}, events=[{"when": when, "set": {"n": 1}}])
    with pytest.warns(tb.TbframeWarning, match="only nears its threshold"):
        tb.simulate(model, method="implicit")


def test_a_burst_of_events_that_ends():
    hourly = {"at": 1, "every": 1 / 8760, "until": 1.01, "to": "x", "amount": 1}
    assert tb.simulate(scalar("0", events=[hourly]), times=[200])["x"] == 88


def test_a_time_that_an_event_moves_on():
    events = [{"when": "t >= due", "to": "x", "amount": 1, "set": {"due": "due + 1"}}]
    run = tb.simulate(scalar("0", parameters={"due": 1}, events=events), times=range(1, 40))
    assert run["x"].values.tolist() == list(range(1, 40))


@pytest.mark.parametrize(("floor", "kept"), [(0, 0.5), (1000, 0.1)])
def test_bounces_that_come_ever_closer(floor, kept):
    signed = {"h": {"value": floor + 1, "min": -np.inf}, "v": {"value": 0, "min": -np.inf}}
    events = [{"when": f"h < {floor}", "set": {"v": f"-{kept}*v"}}]
    model = tb.Model(compartments=signed, equations={"h": "v", "v": -2}, events=events)
    with pytest.warns(tb.TbframeWarning, match=r"events\[1\] came ever closer"):
        tb.simulate(model, times=[5])


@hypothesis_settings(max_examples=12)
@given(closed_models(), st.floats(0.1, 0.9), st.sampled_from(["auto", "implicit"]))
def test_random_flows_and_events_conserve_people(model, share, method):
    events = [
        {"at": share, "every": "a/2", "from": "A", "to": "B", "amount": f"{share}*A"},
        {"when": "B > 2*A", "at_start": True, "from": "B", "to": "A", "amount": "(B - A)/3"},
    ]
    run = tb.simulate(model.replace(events=events), method=method)
    total = sum(run[name] for name in model.compartments)
    np.testing.assert_allclose(total, float(total[0]), rtol=1e-11)
    assert not np.allclose(run["A"], tb.simulate(model)["A"])


def test_a_burst_of_conditional_events_that_ends():
    events = [{"when": "x > 1", "from": "x", "amount": 1}]
    run = tb.simulate(scalar("12000*exp(-(t - 50)^2)", events=events), times=[100])
    assert run["x"].item() == pytest.approx(12000 * np.sqrt(np.pi) % 1, abs=1e-3)


def test_a_computed_parameter_that_an_event_sets():
    events = [{"at": 2, "set": {"k": "k/2"}}]
    model = scalar("-k*x", 1, 4, parameters={"k0": 0.1, "k": "k0"}, events=events)
    stepper = tb.Stepper(model)
    assert set(stepper.native().rows) == {"k0"}
    with pytest.warns(tb.TbframeWarning, match="k, which no longer follows k0"):
        stepper.parameters["k0"] = 0.5
    with pytest.raises(tb.ModelError, match="cannot also follow"):
        tb.simulate(model.replace(events=[*events, {"at": 1, "set": {"k0": 0.5}}]))
