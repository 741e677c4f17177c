"""Events in `structure` and `stratify`."""

import numpy as np
import pytest

import tbframe as tb
from common import EXAMPLES, deaths, epidemic, sir
from tbframe.model.structure import structure

TWO = {"dimension": "g", "labels": ["a", "b"], "shares": [0.25, 0.75]}
VALUES = {"beta": 0.5, "gamma": 0.25, "cover": 0.2, "doses": 100, "day": 5, "top": 50}
MOVE = {"name": "moved", "at": "day", "from": "S", "to": "R"}


def with_event(event, **tables):
    return sir(parameters=VALUES, events=[event], **tables)


def jump(model, name, **values):
    """What a compartment holds just before day 5, and just after."""
    return tb.simulate(model, times=[5 - 1e-9, 5], **values)[name].values


@pytest.mark.parametrize(
    "event",
    [
        *(MOVE | {"amount": x} for x in ("cover*S", "doses", "min(doses, S)", "S*I/N", "new", "I")),
        MOVE | {"amount": "max(S - 500, 0)", "every": 10},
        MOVE | {"from": None, "to": "I", "amount": 30},
        MOVE | {"from": None, "to": "S", "amount": "N/10"},
        MOVE | {"to": None, "amount": "doses"},
        *({"when": x, "set": {"I": "I/2"}} for x in ("I > top", "I/N > 0.05", "new > 20")),
        *({"at": 5, "set": {"I": x}} for x in (0, 40, "min(I, 20)", "I + 10", "I + S/9", "N - S")),
        {"at": 5, "set": {"S": "S - min(doses, S)", "R": "R + min(doses, S)"}},
        {"when": "I > top", "set": {"beta": "beta*S/N", "top": "2*I"}},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "more",
    [{}, {"mixing": [[0.9, 0.1], [0.3, 0.7]], "parameters": {"beta": [0.5] * 2, "top": [50] * 2}}],
    ids=["plain", "mixing"],
)
def test_identical_strata_keep_every_total(event, more):
    cost = "I + 3*moved + cover*moved*I/N" if "name" in event else "I"
    model = with_event(event, outputs={"cost": {"cumulative": cost}})
    whole, parts = (
        tb.simulate(each, times=[5, 20, 60], rtol=1e-10)
        for each in (model, tb.stratify(model, **TWO, **more))
    )
    np.testing.assert_allclose(parts["cost"], whole["cost"], rtol=1e-7)
    for name in "SIR":
        np.testing.assert_allclose(parts[name], np.outer(whole[name], TWO["shares"]), 1e-6, 1e-9)


def test_a_share_applies_in_each_stratum_and_so_does_its_cost():
    model = with_event(MOVE | {"amount": "cover*S"}, outputs={"c": {"cumulative": "top*moved"}})
    split = tb.stratify(model, **TWO, parameters={"cover": [0.1, 0.5], "top": [1, 7]})
    before, after = jump(split, "S")
    np.testing.assert_allclose(after, before * [0.9, 0.5])
    assert jump(split, "c")[1] == pytest.approx(before @ [0.1, 3.5])


@pytest.mark.parametrize("amount", ["doses", "min(doses, S)"])
def test_doses_are_shared_by_who_is_there(amount):
    split = tb.stratify(with_event(MOVE | {"amount": amount}), **TWO)
    before, after = jump(split, "S", initial={"S": [800, 100]})
    np.testing.assert_allclose(before - after, 100 * before / before.sum(), rtol=1e-6)


def test_arrivals_are_shared_as_newcomers_are():
    model = with_event({"at": 5, "to": "S", "amount": "doses"})
    before, after = jump(tb.stratify(model, **TWO, births=[0.9, 0.1]), "S")
    np.testing.assert_allclose(after - before, [90, 10], rtol=1e-6)


def test_a_condition_reads_the_total():
    model = with_event({"when": "I > top", "set": {"I": "I/2"}})
    split = tb.stratify(model, **TWO, parameters={"gamma": [0.1, 0.3]})
    assert 49.5 < tb.simulate(split, times=np.arange(0, 20, 0.01))["I"].sum("g").max() <= 50


def test_a_parameter_differs_if_what_sets_it_does():
    model = with_event({"at": "day", "set": {"beta": "beta*(1 - cover)"}}, outputs={"beta": "beta"})
    for varied, expected in (({"cover": [0.2, 0.6]}, [0.4, 0.2]), ({"day": [5, 9]}, [0.4, 0.5])):
        split = tb.stratify(model, **TWO, parameters=varied)
        np.testing.assert_allclose(jump(split, "beta")[1], expected)
    assert tb.stratify(model, **TWO).dims("beta") == ()


@pytest.mark.parametrize(
    ("event", "varied", "message"),
    [
        ({"at": 5, "set": {"beta": 0.1}}, {"beta": [0.4, 0.6]}, "in every stratum"),
        ({"at": 5, "set": {"I": "I + 10"}}, {"beta": [0.4, 0.6]}, "in proportion to their I"),
        (MOVE | {"amount": "doses"}, {"doses": [10, 20]}, "each value of doses"),
    ],
)
def test_a_reading_that_is_open_draws_a_warning(event, varied, message):
    with pytest.warns(tb.TbframeWarning, match=message):
        tb.stratify(with_event(event), **TWO, parameters=varied)


@pytest.mark.parametrize(
    "event", [{"when": "I > top", "set": {"I": 0}}, {"at": 5, "set": {"R": "min(S, I)"}}]
)
def test_what_structure_cannot_decide_is_refused(event):
    with pytest.raises(tb.ModelError, match=r"events\[1\].*not proportional"):
        tb.stratify(with_event(event), **TWO, parameters={"top": [10, 20]})


def test_stratifying_twice():
    model = tb.load_model(EXAMPLES / "pulse-vaccination.toml")
    aged = tb.stratify(model, **TWO, ageing=[0.1, 0])
    both = tb.stratify(aged, dimension="place", labels=["x", "y"])
    np.testing.assert_allclose(tb.simulate(both)["cost"], tb.simulate(model)["cost"], rtol=1e-6)


def test_a_compartment_that_only_an_event_fills_holds_people():
    flows = ["-> S : 10", "S -> I ! S*I/1000", *deaths("S I V", "0.1")]
    event = {"at": 1, "from": "S", "to": "V", "amount": "S/2"}
    derived = structure(epidemic(flows, {"S": 99, "I": 1, "V": 0}, "I", events=[event]))
    assert derived.populations == [{"S", "I", "V"}] and not derived.undecided
