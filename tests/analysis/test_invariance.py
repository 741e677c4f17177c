"""Changes to how a model is stated that must change no answer, tried on generated epidemics."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tbframe as tb
from common import deaths, epidemic
from tbframe.model.printing import right_hand_side, text
from tbframe.model.variants import renamed, reordered

TIMES = np.array([0, 3, 20.0])
few = settings(max_examples=6)


@st.composite
def epidemics(draw):
    """With any of latency, reinfection, relapse, births, risk groups, a reservoir and a counter.

    Every rate is in `pace` and every number of people in `size`.
    """
    has = {
        key: draw(st.booleans()) for key in ("L", "again", "relapse", "H", "W", "C", "saturates")
    }
    births = draw(st.sampled_from(["", "mu*N", "mu*1000*size", "1.5*mu*N"]))
    saturates = "/(1 + I/(300*size))" * has["saturates"]
    water = " + 1e-5*pace*W/size" * (has["W"] and births != "1.5*mu*N")
    force = f"b*I/N{saturates}{water}"
    first, infected = "L" if has["L"] else "I", ["I"]
    start = {"S": 600, "I": draw(st.sampled_from([10, 150])), "R": draw(st.sampled_from([0, 100]))}
    flows = [f"S -> {first} ! force*S", "I -> R : g*I", "I -> : d*I"]
    if has["L"]:
        start["L"], infected = 80, [*infected, "L"]
        flows += ["L -> I : k*L", *["L -> I : 0.3*force*L"] * has["again"]]
    if has["again"]:
        flows.append(f"R -> {first} ! 0.5*force*R")
    if has["relapse"]:
        infected.append("R")
        flows.append("R -> I : 0.1*k*R")
    if has["H"]:
        start["H"] = 200
        flows.append(f"H -> {first} ! 3*force*H")
    people = list(start)
    if births:
        flows += [f"-> S : {0.8 if has['H'] else 1}*{births}", *deaths(" ".join(people))]
        flows += [f"-> H : 0.2*{births}"] * has["H"]
    if water:
        start["W"], infected = 5000, [*infected, "W"]
        flows += ["-> W : shed*I", "W -> : 2*pace*W"]
    if has["C"]:
        start["C"] = 0
        flows.append("-> C : force*S")
    rates = {
        "b": draw(st.sampled_from([0.8, 6])),
        "g": 0.7,
        "d": 0.1,
        "k": 0.2,
        "mu": 0.03,
        "shed": 40,
    }
    values = {"pace": 1, "size": 1} | {name: f"{rate}*pace" for name, rate in rates.items()}
    sizes = {name: f"{count}*size" for name, count in start.items()}
    definitions = {"N": " + ".join(people), "force": force}
    return epidemic(
        flows, sizes, " ".join(infected), values, definitions=definitions, outputs={"ill": "g*I/N"}
    )


def answers(model, original=None, names=None, pace=1, size=1, rests=True):
    """R0, Rt, the run and the equilibria, as totals and in the original's names and units."""
    names = {name: (names or {}).get(name, name) for name in (original or model).compartments}
    ill = names["I"]
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        run = tb.simulate(model, times=TIMES / pace, rtol=1e-10)
        found = {old: run[new].sum(list(model.dimensions)) / size for old, new in names.items()}
        found |= {"r0": tb.r0(model), "rt": tb.effective_r(model, times=TIMES / pace)}
        if rests:
            rest = tb.equilibria(model, starts=40)
            rest = rest.isel(equilibrium=~rest["disease_free"])
            found |= {
                "endemic": rest[ill].sum(list(model.dimensions)) / size,
                "stable": rest["stable"],
            }
    return {key: np.asarray(value, float) for key, value in found.items()}


def assert_same(found, expected):
    for key in found:
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-5, atol=1e-7, err_msg=key)


def as_equations(model):
    new = {}
    for flow in model.flows:
        if flow.infection:
            new[flow.to] = f"{new.get(flow.to, 0)} + {flow.rate}"
    equations = {name: text(right_hand_side(model, name)) for name in model.compartments}
    return model.replace(flows=[], equations=equations, new_infections=new)


@few
@given(epidemics())
def test_renaming_and_reordering(model):
    names = dict(
        zip(model.compartments, ["Rentan", "S", "Sembuh", "I", "a", "b2", "Z"], strict=False)
    )
    other = reordered(renamed(model, names))
    assert_same(answers(other, model, names), answers(model))


@few
@given(epidemics())
def test_splitting_inlining_and_equations(model):
    force, expected = model.definitions["force"], answers(model)
    halves = [
        replace(flow, rate=f"{share}*({flow.rate.replace('force', f'({force})')})")
        for flow in model.flows
        for share in (0.25, 0.75)
    ]
    assert_same(answers(model.replace(flows=halves)), expected)
    assert_same(answers(as_equations(model)), expected)


@few
@given(epidemics(), st.sampled_from([1e-3, 3e5]), st.sampled_from([1, 1 / 365]))
def test_units_of_people_and_time(model, size, pace):
    other = model.with_values(parameters={"size": size, "pace": pace})
    assert_same(answers(other, pace=pace, size=size), answers(model))


@few
@given(epidemics())
def test_counts_and_an_empty_stratum(model):
    expected = answers(model)
    counted = model.replace(
        compartments={**model.compartments, "D": 7},
        flows=[replace(f, to="D") if not f.to and f.from_ != "W" else f for f in model.flows],
        outputs={"cured": {"cumulative": "g*I"}},
    )
    assert_same(answers(counted, model), expected)
    split = tb.stratify(
        model,
        dimension="place",
        labels=["x", "y"],
        shares=[1, 0],
        mixing=np.eye(2),
        parameters={"b": [model.parameters["b"].value, 50]},
    )
    assert_same(answers(split, rests=False), expected)


@few
@given(epidemics(), st.booleans(), st.booleans())
def test_identical_strata(model, mixed, typed):
    mixing = [[0.7, 0.3], [0.4, 0.6]] if mixed else None
    stated = as_equations(model) if typed else model
    split = tb.stratify(
        stated, dimension="place", labels=["x", "y"], shares=[0.3, 0.7], mixing=mixing
    )
    assert_same(answers(split, rests=False), answers(model, rests=False))


def by_hand(model, shares, mixing, cure):
    """The same text with `dims`, but for the force of infection, births and ageing."""
    people = model.definitions["N"].split(" + ")
    flows = [
        replace(flow, rate=f"newborn*({flow.rate.replace('*N', '*sum(N)')})")
        if flow.to in people and not flow.from_
        else flow
        for flow in model.flows
    ]
    flows += [{"from": n, "to": n, "along": "age", "rate": f"older*{n}"} for n in people]
    lists = {"share": shares, "g": cure, "newborn": [1, 0], "older": [0.1, 0]}
    values = {name: {"dims": ["age"], "value": value} for name, value in lists.items()}
    force = (
        model.definitions["force"]
        .replace("b*I/N", "b*mix(C2, I/N)")
        .replace("W/", "sum(N)*mix(C2, W/N)/")
    )
    return model.replace(
        dimensions={"age": ["x", "y"]},
        compartments={
            n: {"dims": ["age"], "value": f"share*{c.value}"} for n, c in model.compartments.items()
        },
        parameters={**model.parameters, **values, "C2": {"dims": ["age", "age"], "value": mixing}},
        definitions={"N": model.definitions["N"], "force": force},
        flows=flows,
        outputs={"ill": "sum(g*I)/sum(N)"},
    )


@few
@given(epidemics().filter(lambda model: "300" not in model.definitions["force"]), st.booleans())
def test_a_stratified_model_is_the_one_written_with_dims(model, typed):
    shares, mixing, cure = [0.3, 0.7], [[1.5, 0.3], [0.4, 0.9]], [0.4, 1.1]
    split = tb.stratify(
        as_equations(model) if typed else model,
        dimension="age",
        labels=["x", "y"],
        shares=shares,
        mixing=mixing,
        ageing=[0.1, 0],
        parameters={"g": cure},
    )
    found, expected = (
        tb.simulate(m, times=TIMES, rtol=1e-10)
        for m in (split, by_hand(model, shares, mixing, cure))
    )
    for name in (*model.compartments, "ill"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-7, err_msg=name)


@few
@given(epidemics(), st.booleans())
def test_effective_r_is_one_at_every_endemic_state(model, typed):
    model = (as_equations(model) if typed else model).with_values(parameters={"b": 9})
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        rest = tb.equilibria(model, starts=40)
    endemic = rest.isel(equilibrium=~rest["disease_free"])
    if endemic.sizes["equilibrium"]:
        assert tb.effective_r(model, initial=endemic, times=[0]).values == pytest.approx(1)
