"""One element, such as k[child], wherever values are given. And nothing given is dropped."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import tbframe as tb
from common import epidemic, sir
from tbframe.cli import main
from tbframe.results import assembly

AGES = ["<15", ">=15"]


def decay(k=(1, 2), **more):
    """I(1) = I(0)*exp(-k - u), for each age."""
    k = k if isinstance(k, dict) else {"value": k}
    return tb.Model(
        time={"end": 1},
        dimensions={"age": AGES},
        compartments={"I": {"dims": ["age"], "value": 1}},
        parameters={
            "k": {"dims": ["age"], **k},
            "base": 1,
            "by_age": {"dims": ["age"], "value": [1, 2]},
        },
        controls={"u": {"dims": ["age"]}},
        flows=[{"from": "I", "rate": "(k + u)*I"}],
        **more,
    )


def rates(model, **values):
    return -np.log(tb.simulate(model, times=[1], rtol=1e-10, **values)["I"].squeeze("time"))


RAMP = {"times": [0, 1], "values": [0, 8]}


@pytest.mark.parametrize(
    ("k", "values", "expected"),
    [
        ((1, 2), {"parameters": {"k[<15]": 3}}, [3, 2]),
        ((1, 2), {"parameters": {"k[ >=15 ]": 3, "k": 5}}, [5, 3]),
        ((1, 2), {"parameters": {"k[<15]": RAMP}}, [4, 2]),
        ((1, 2), {"parameters": {"k": RAMP, "k[<15]": 1}}, [1, 4]),
        ((1, 2), {"controls": {"u[>=15]": 0.5}}, [1, 2.5]),
        ((1, 2), {"initial": {"I[<15]": np.e}}, [0, 2]),
        ("base*by_age", {"parameters": {"k[<15]": 7, "base": 2}}, [7, 4]),
        (RAMP, {"parameters": {"k[>=15]": 1}}, [4, 1]),
        (RAMP, {"parameters": {"k[>=15]": RAMP | {"values": [1, 3]}}}, [4, 2]),
        ("base*by_age", {"parameters": {"k[<15]": RAMP, "k[>=15]": 5}}, [4, 5]),
    ],
)
def test_an_element_is_used_and_kept_with_the_result(k, values, expected, tmp_path):
    model = decay(k)
    np.testing.assert_allclose(rates(model, **values), expected, atol=1e-7)
    stepper = tb.Stepper(model, **values)
    stepper.advance(1)
    assert -np.log(stepper.state["I[>=15]"]) == pytest.approx(expected[1])
    tb.save(tb.simulate(model, **values), tmp_path / "run.nc")
    again = CliRunner().invoke(
        main, ["simulate", str(tmp_path / "run.nc"), "--times", "1", "--json"]
    )
    assert json.dumps(json.loads(again.stdout)).count(f"{np.exp(-expected[1]):.12f}"[:6])
    if "controls" not in values:
        np.testing.assert_allclose(rates(model.with_values(**values)), expected, atol=1e-7)


def test_elements_in_batches(tmp_path):
    run = xr.DataArray([3.0, 4.0], dims="run")
    np.testing.assert_allclose(rates(decay(), parameters={"k": run, "k[<15]": 1}), [[1, 3], [1, 4]])
    np.testing.assert_allclose(rates(decay(), parameters={"k": 5, "k[<15]": run}), [[3, 5], [4, 5]])
    design = tb.grid({"k[>=15]": [3, 4], "base": [1, 2]})
    with tb.sweep(
        decay("base*by_age"), output=tmp_path / "s.nc", parameters=design, times=[1]
    ) as runs:
        found = -np.log(runs["I"].sel({"k[>=15]": 4, "base": 2})).squeeze()
    np.testing.assert_allclose(found, [2, 4], rtol=1e-6)
    np.testing.assert_allclose(
        rates(decay(), parameters=design.sel(base=2, drop=True).sel({"k[>=15]": 3})), [1, 3]
    )


def test_a_stepper_sets_elements():
    stepper = tb.Stepper(decay())
    stepper.parameters["k[<15]"], stepper.state["I[>=15]"] = 4, 5
    assert stepper.parameters["k"].tolist() == [4, 2] and stepper.state["I"].tolist() == [1, 5]
    stepper.parameters["k"] = 7
    assert stepper.parameters["k[<15]"] == 7


def test_a_gradient_at_an_element():
    values = {"parameters": {"k[<15]": 3}, "controls": {"u[>=15]": 0.5}}
    found = tb.gradient(decay(), terminal="sum(I)", intervals=1, **values)
    for name in ("k", "u"):
        np.testing.assert_allclose(found[name].squeeze(), -np.exp([-3, -2.5]), rtol=1e-5)


def test_the_threshold_of_an_element():
    apart = tb.stratify(sir(), dimension="age", labels=AGES, parameters={"beta": [0.1, 0.1]})
    assert float(tb.threshold(apart, parameter="beta[>=15]")) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("k", "given", "expected"),
    [
        ((1, 2), {"k[<15, town]": 3}, [[3, 1], [2, 2]]),
        ((1, 2), {"k[<15, town]": RAMP}, [[4, 1], [2, 2]]),
        (RAMP, {"k[>=15, farm]": 1}, [[4, 4], [4, 1]]),
        ("base*by_age", {"base[farm]": 3}, [[1, 3], [2, 6]]),
        ("base*by_age", {"base": [1, 2], "base[town]": 3, "k[<15, farm]": 7}, [[3, 7], [6, 4]]),
    ],
)
def test_stratify_takes_elements(k, given, expected):
    model = tb.stratify(decay(k), dimension="place", labels=["town", "farm"], parameters=given)
    np.testing.assert_allclose(rates(model) - np.log(2), expected, atol=1e-7)


def test_a_claim_about_an_element():
    flows = ["S -> I ! b*S*I/(S + I)", "I -> S : g*I"]
    model = epidemic(
        flows,
        {"S": {"dims": ["age"], "value": 90}, "I": {"dims": ["age"], "value": 10}},
        "I",
        {
            "b": {"dims": ["age"], "value": [8, 10]},
            "g": {"dims": ["age"], "value": "h*b"},
            "h": 0.1,
        },
        dimensions={"age": AGES},
    )
    fixed = {"parameters": {"b[>=15]": 20, "g[>=15]": 1}, "where": "1"}
    claims = [
        tb.Claim("I", printed=95, computed="endemic I[>=15]", **fixed),
        tb.Claim("I", printed=90, computed="endemic I[>=15]", **fixed),
        tb.Claim("I", printed="95 + 0*h", computed="endemic I[>=15]", **fixed),
        tb.Claim("I", printed="100*(1 - h)", computed="endemic I[<15]", **fixed),
    ]
    verdicts = tb.verify(model, claims=claims)["verdict"].values.tolist()
    assert verdicts == ["reproduced", "not reproduced", "reproduced", "reproduced"]


def test_the_other_elements_follow_while_one_is_fitted():
    table = pd.DataFrame({"time": 1.0, "age": AGES, "I": np.exp([-0.5, -3])})
    table = pd.concat([table, table.assign(time=2.0, I=table["I"] ** 2)])
    model = decay("base*by_age").replace(time={"end": 2})
    fit = tb.fit(
        model,
        table,
        observe={"I": "I"},
        estimate={"k[<15]": (0, 5), "base": (0, 5)},
        profiles=False,
    )
    np.testing.assert_allclose(fit["estimate"], [0.5, 1.5], rtol=1e-5)
    np.testing.assert_allclose(rates(model, parameters=fit), [0.5, 3], rtol=1e-5)
    changed = fit.assign({"k[>=15]": 2, "I": np.e})
    np.testing.assert_allclose(rates(model, parameters=changed), [-0.5, 1], rtol=1e-5)
    wider = model.replace(
        parameters={**model.parameters, "more": 0}, flows=[{"from": "I", "rate": "(k + more)*I"}]
    )
    np.testing.assert_allclose(rates(wider, parameters=fit.assign(more=1)), [1.5, 4], rtol=1e-5)
    with pytest.warns(
        tb.TbframeWarning, match="'bsae', which model does not use. Did you mean 'base'"
    ):
        rates(model, parameters=fit.assign(bsae=1))
    one = fit.sel(parameter=["base"])
    np.testing.assert_allclose(
        rates(model, parameters=one.assign(base=2 * one["estimate"])), [0.5, 6], rtol=1e-5
    )
    by_label = fit.assign(k=pd.Series([4.0, 2], AGES[::-1]))
    np.testing.assert_allclose(rates(model, parameters=by_label), [2, 4], rtol=1e-5)
    doubled = fit.assign(estimate=2 * fit["estimate"])
    np.testing.assert_allclose(rates(model, parameters=doubled), [1, 6], rtol=1e-5)
    batch = fit.assign(base=xr.DataArray([1.0, 2.0], dims="run"))
    np.testing.assert_allclose(rates(model, parameters=batch), [[0.5, 2], [0.5, 4]], rtol=1e-5)


def test_the_command_line_takes_labels_with_signs(tmp_path):
    (path := tmp_path / "m.toml").write_text(decay().to_toml())
    for command in (["simulate", "--times", "1"], ["show"]):
        found = CliRunner().invoke(main, [*command, str(path), "--set", "k[>=15]=3"])
        assert found.exit_code == 0 and ("0.04978" in found.stdout or "[1, 3]" in found.stdout)


def test_an_unknown_label_is_named():
    with pytest.raises(tb.InputError, match=r"Did you mean 'k\[>=15\]'"):
        tb.simulate(decay(), parameters={"k[>15]": 1})


@pytest.mark.parametrize("shortcut", [True, False])
def test_results_share_nothing(shortcut, monkeypatch):
    assert assembly._shortcut_works()
    monkeypatch.setattr(assembly, "_shortcut_works", lambda: shortcut)
    run = xr.DataArray([1.0, 2.0], {"run": ("run", [5, 6], {"note": "mine"})})
    for values in ({}, {"k": run}):
        first = tb.simulate(decay(), times=[0, 1], parameters=values)
        expected = first.copy(deep=True)
        for name, index in first.indexes.items():
            index.name, first[name].attrs["note"] = "changed", "changed"
        second = tb.simulate(decay(), times=[0, 1], parameters=values)
        assert second.identical(expected) and set(second.to_dataframe().index.names) == set(
            second.dims
        )
