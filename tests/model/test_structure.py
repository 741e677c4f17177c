"""Equations become flows, and flows say what each compartment is."""

import numpy as np
import pytest
from hypothesis import given

import tbframe as tb
from common import closed_models
from tbframe.model.expressions import names_in, parse
from tbframe.model.printing import right_hand_side, text
from tbframe.model.structure import structure


def typed(equations, infected=(), new=None, **definitions):
    read = {
        name
        for source in (*equations.values(), *definitions.values())
        for name in names_in(parse(source))
    }
    values = {
        name: 0.1 + 0.07 * at for at, name in enumerate(sorted(read - {*equations, *definitions}))
    }
    return tb.Model(
        time={"end": 2},
        compartments=dict.fromkeys(equations, 1),
        equations=equations,
        infected=infected,
        new_infections=new,
        definitions=definitions,
        parameters=values,
    )


def ends(model):
    """Of its flows, once they are known to run as its equations do."""
    flows = structure(model).flows
    again = model.replace(equations={}, new_infections={}, flows=flows)
    xs, ys = (
        tb.simulate(each, times=[1], rtol=1e-11, variables=list(model.compartments))
        for each in (model, again)
    )
    for name in model.compartments:
        np.testing.assert_allclose(ys[name], xs[name], rtol=1e-8)
    return {f"{f.from_ or ''}{'!' if f.infection else '>'}{f.to or ''}" for f in flows}


@given(closed_models())
def test_equations_that_only_move_people_become_flows_that_do(model):
    equations = {name: text(right_hand_side(model, name)) for name in model.compartments}
    if any(equation != "0" for equation in equations.values()):
        flows = structure(model.replace(flows=[], equations=equations)).flows
        assert all(flow.from_ and flow.to for flow in flows)


def test_a_split_infection_a_reservoir_and_two_counts():
    equations = {
        "S": "born - (b*I + w*W + mu)*S",
        "E": "(1 - p)*S*(w*W + b*I) - (k + mu)*E",
        "I": "p*force*S + k*E - I*(g + d + mu)",
        "R": "g*I - mu*R",
        "W": "shed*I - decay*W",
        "D": "d*I",
        "C": "k*E",
    }
    new = {"E": "force*S - p*force*S", "I": "p*force*S"}
    model = typed(equations, ["E", "I", "W"], new, force="b*I + w*W")
    moves = {"S!E", "S!I", "E>I", "I>R", "I>D", ">S", ">W", ">C", "S>", "E>", "I>", "R>", "W>"}
    assert ends(model) == moves
    derived = structure(model)
    assert (derived.kinds["W"], derived.kinds["C"], derived.sinks) == (
        "reservoir",
        "counter",
        {"R", "D", "C"},
    )
    assert derived.populations == [set("SEIRD")] and derived.undecided >= {"D"}


def test_births_that_equal_deaths_are_not_cures():
    equations = {"S": "0.02*N - force*S - 0.02*S + I", "I": "force*S - 1.02*I"}
    assert ends(typed(equations, ["I"], {"I": "S*force"}, N="S + I", force="I/N")) == {
        ">S",
        "S!I",
        "I>S",
        "S>",
        "I>",
    }


def test_a_loss_that_is_one_parameter_feeds_those_who_are_counted_with_it():
    equations = {"S": "-b*S*I/(S + I + R)", "I": "b*S*I/(R + I + S) - out*I", "R": "g*I"}
    assert ends(typed(equations, ["I"])) == {"S>I", "I>R", "I>"}


def test_a_sum_over_strains_is_a_pooled_flow():
    model = tb.Model(
        dimensions={"strain": ["a", "b"]},
        compartments={"S": 1, "I": {"dims": ["strain"], "value": [0.1, 0.2]}},
        parameters={"b": {"dims": ["strain"], "value": [1, 2]}},
        equations={"S": "sum(I) - S*sum(b*I)", "I": "b*S*I - I"},
    )
    assert ends(model) == {"S>I", "I>S"}


@pytest.mark.parametrize("step", ["{0} + {0}", "{0}*{0}", "({0} + 1)*({0} + S)"])
def test_definitions_that_double_at_each_step_are_no_trouble(step):
    chain = {f"a{n + 1}": step.format(f"a{n}") for n in range(60)}
    model = typed(
        {"S": "-S*I*min(a60, 1)", "I": "S*I*min(a60, 1) - I + 0*a60"}, ["I"], a0="S + I", **chain
    )
    assert structure(model).flows
