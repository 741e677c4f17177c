import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import tbframe as tb
from common import EXAMPLES, scalar, sir


def test_a_grid_feeds_everything(fatmawati):
    design = tb.grid({"beta": [0.4, 0.8], "I": [10, 100, 200]})
    runs = tb.simulate(fatmawati, parameters=design, times=[3])
    alone = tb.simulate(fatmawati, parameters={"beta": 0.8}, initial={"I": 100}, times=[3])
    assert runs["I"].sel(beta=0.8, initial_I=100).item() == alone["I"].item()
    np.testing.assert_allclose(
        tb.r0(fatmawati, parameters=design)[:, 0], [4.4599, 8.9198], rtol=1e-4
    )
    best = tb.optimize_control(fatmawati, parameters=tb.grid({"u2": [0.5, 1]}), intervals=4)
    assert best["objective"].dims == ("controls_u2",) and (best["u2"][0] == 0.5).all()


@pytest.mark.parametrize("design", [tb.latin_hypercube, tb.sobol])
def test_samples_have_one_point_in_each_stratum(design):
    ranges = {"a": (2, 4), "b": (1, 1e4, "log"), "c": stats.norm(5, 2)}
    found = design(ranges, runs=64)
    for share in ((found["a"] - 2) / 2, np.log10(found["b"]) / 4, ranges["c"].cdf(found["c"])):
        assert sorted(np.floor(64 * np.asarray(share))) == list(range(64))
    assert found.equals(design(ranges, runs=64)) and not found.equals(
        design(ranges, runs=64, seed=1)
    )


def test_scenarios(tmp_path):
    (tmp_path / "s.csv").write_text("Scenario;beta;I\n=low;0,3;5\nhigh;0,9;20\nblank;;1\n")
    with pytest.warns(tb.TbframeWarning, match="1 of 3 runs failed"):
        runs = tb.simulate(sir(), parameters=tb.scenarios(tmp_path / "s.csv"), times=[0])
    assert runs["I"].sel(scenario="high") == 20 and runs["status"].values.tolist() == [0, 0, 1]
    tb.save(runs, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["scenario"][0] == "'=low"


def test_scenarios_with_remarks_and_capitals_or_from_a_mapping():
    table = {"Scenario": ["now", "less"], "BETA": [0.5, 0.1], "Status": ["ok", None], "Notes": None}
    for given in (pd.DataFrame(table), table, {"now": {}, "less": {"beta": 0.1, "I": 1}}):
        found = tb.r0(sir(), parameters=tb.scenarios(given))
        assert found.sel(scenario=["now", "less"]).values == pytest.approx([2, 0.4])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"beta": [1], "Gama": [1]}, "Did you mean 'gamma'"),
        ({"beta": [1], "Gama": ["50%"]}, "named like 'gamma'"),
        ({"beta": [1], "Beta": [2]}, "two columns for beta"),
        ({"BETA": [1], "R": [2]}, "could be r, R"),
        ({"a": {}, "b": {"r": 1}}, "give r in every scenario"),
    ],
)
def test_a_column_that_is_not_quite_a_name(table, message):
    model = sir(parameters={"beta": 0.5, "gamma": 0.25, "r": "2*beta"})
    with pytest.raises(tb.InputError, match=message):
        tb.simulate(model, parameters=tb.scenarios(table))


def test_bad_designs():
    for call, message in [
        (lambda: tb.simulate(sir(), parameters=tb.scenarios(pd.DataFrame({"bta": [1]}))), "'beta'"),
        (lambda: tb.scenarios(pd.DataFrame({"beta": [1, "x"]})), "row 2"),
        (lambda: tb.sobol({"beta": (2, 1)}, runs=8), "must rise"),
        (lambda: tb.grid({name: np.arange(1e4) for name in "abcd"}), "too many"),
        (
            lambda: tb.simulate(
                sir(), parameters=tb.grid({n: np.arange(1e4) for n in "SIR"}), summaries="final"
            ),
            "GB",
        ),
    ]:
        with pytest.raises(tb.InputError, match=message):
            call()


def test_summaries_are_those_of_the_trajectories():
    design = tb.grid(
        {"beta": np.linspace(0.1, 2, 150), "gamma": [-np.inf, *np.linspace(0.1, 1, 99)]}
    )
    with pytest.warns(tb.TbframeWarning, match="150 of 15,000 runs failed"):
        brief, whole = (
            tb.simulate(sir(), parameters=design, summaries=s) for s in (["final", "peak"], None)
        )
    np.testing.assert_array_equal(brief["S_final"], whole["S"][..., -1])
    np.testing.assert_array_equal(brief["I_peak"], whole["I"].max("time", skipna=False))
    np.testing.assert_array_equal(brief["I_peak_time"], whole["I"].idxmax("time"))
    np.testing.assert_array_equal(brief["status"], whole["status"])


@pytest.mark.parametrize("summaries", [None, ["peak"]])
def test_dask_input_is_lazy_and_identical(summaries):
    model = tb.load_model(EXAMPLES / "age-structured.toml")
    values = {
        "beta": xr.DataArray(np.linspace(1, 2, 7), dims="a"),
        "k": xr.DataArray(np.linspace(0.01, 0.05, 15).reshape(5, 3), dims=("b", "age")),
        "detection": {"times": [2000, 2010], "values": [0.5, 1]},
    }
    lazy = values | {"beta": values["beta"].chunk(3), "k": values["k"].chunk(2)}
    late, now = (tb.simulate(model, parameters=v, summaries=summaries) for v in (lazy, values))
    assert late["status"].chunks == ((3, 3, 1), (2, 2, 1))
    xr.testing.assert_identical(late.compute(), now)


def test_sobol_indices_of_ishigami():
    model = scalar("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a) + 20", parameters=dict.fromkeys("abc", 0))
    ranges = dict.fromkeys("abc", (-np.pi, np.pi))
    found = tb.global_sensitivity(model, ranges=ranges, outcome="x_final", times=[1])
    for name, exact in (("first_order", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        np.testing.assert_allclose(found[name], exact, atol=0.01)
        assert ((found[f"{name}_lower"] < exact) & (found[f"{name}_upper"] > exact)).all()
        # Of the order of 1/sqrt(runs), which is 0.016.
        widths = found[f"{name}_upper"] - found[f"{name}_lower"]
        assert ((widths > 0.01) & (widths < 0.12)).all()


def test_partial_rank_correlation_by_residuals():
    ranges = {"beta": (0.1, 1), "gamma": (0.1, 1), "I": (1, 9)}
    found = tb.global_sensitivity(sir(), ranges=ranges, method="prcc", runs=200)
    design = tb.latin_hypercube(ranges, runs=200)
    beta, gamma, seed, r0 = stats.rankdata(
        [*design.values(), design["beta"] / design["gamma"]], axis=1
    )
    others = np.column_stack([gamma, seed, np.ones(200)])
    left = [y - others @ np.linalg.lstsq(others, y)[0] for y in (beta, r0)]
    assert found["prcc"][0] == pytest.approx(stats.pearsonr(*left).statistic)
    assert found["prcc_lower"][2] < 0 < found["prcc_upper"][2] and found["prcc_upper"][1] < -0.9
    for end, level in (("lower", 0.025), ("upper", 0.975)):  # Fisher's, with two values held.
        reach = np.arctanh(found[f"prcc_{end}"]) - np.arctanh(found["prcc"])
        np.testing.assert_allclose(reach, stats.norm.ppf(level) / np.sqrt(200 - 2 - 3), rtol=1e-6)


def test_sensitivity_command(cli):
    ranges = ("--vary", "beta=0.3:1", "--vary", "q=0.001:0.1:log", "--runs", 256)
    found = cli(
        "sweep", "fatmawati2020", *ranges, "--sensitivity", "sobol", "--json", "--plot", "s.png"
    )
    assert json.loads(found.stdout)["values"]["total"][0] == pytest.approx(1, abs=0.03)
    assert (
        "I_peak"
        in cli(
            "sweep", "fatmawati2020", *ranges, "--sensitivity", "prcc", "--outcome", "I_peak"
        ).output
    )
