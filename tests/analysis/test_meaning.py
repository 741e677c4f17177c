"""R0, Rt and equilibria follow from what each compartment is. Right values are closed forms."""

import numpy as np
import pytest
import xarray as xr

import tbframe as tb
from common import deaths, epidemic, sir


def r0(*arguments, **tables):
    return float(tb.r0(epidemic(*arguments, **tables)))


def formula_at(model, **values):
    formula = tb.r0_formula(model)["R0"]
    known = {name: entry.value for name, entry in model.parameters.items()} | values
    return float(formula.subs({symbol: known[symbol.name] for symbol in formula.free_symbols}))


REINFECTED = ["A -> I ! 0.002*A*I", "B -> I ! 0.0005*B*I", "I -> B : I"]


def test_the_infected_return_to_the_susceptible_and_not_the_recovered():
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in B"):
        assert r0(REINFECTED, {"B": 200, "I": 300, "A": 500}, "I") == pytest.approx(1.7)
    declared = {"B": {"value": 200, "role": "susceptible"}, "I": 300, "A": 500}
    assert r0(REINFECTED, declared, "I") == pytest.approx(1.25)


def test_the_infected_return_by_size_to_the_groups_that_they_came_from():
    flows = ["A -> E ! 0.001*A*I", "B -> E ! 0.004*B*I", "E -> I : E", "I -> R : I"]
    assert r0(flows, {"A": 600, "B": 200, "E": 150, "I": 50, "R": 0}, "E I") == pytest.approx(1.75)
    with pytest.warns(tb.TbframeWarning, match=r"came from A, B.*role"):
        r0(flows, {"A": 0, "B": 0, "E": 0, "I": 1000, "R": 0}, "E I")
    towns = ["A -> I ! 0.002*A*I", "B -> J ! 0.001*B*J", "I -> J : m*I", "I -> R : I", "J -> R : J"]
    start = {"A": 100, "I": 900, "B": 900, "J": 100, "R": 0}
    assert r0(towns, start, "I J", {"m": 0}) == pytest.approx(2)


def test_people_and_vectors_are_never_added_even_by_a_count_of_the_dead():
    flows = ["S -> I ! 1e-4*S*Z", "X -> Z ! 2e-4*X*I", "I -> D : I", "Z -> D : 2*Z"]
    start = {"S": 900, "I": 100, "X": 1e4, "Z": 4e4, "D": 0}
    assert r0(flows, start, "I Z") == pytest.approx(np.sqrt(0.1 / 2 * 10))
    with pytest.warns(tb.TbframeWarning, match="passes through Z"):
        assert r0(flows, start, "I") == pytest.approx(np.sqrt(0.1 / 2 * 10))


def test_equations_that_do_not_show_a_reservoir_ask_for_its_role():
    def model(**role):
        return tb.Model(
            infected=["I", "W"],
            compartments={"S": 900, "I": 100, "W": {"value": 5000, **role}},
            equations={"S": "-0.01*S*W", "I": "0.01*S*W - I", "W": "0.5*I - 2*W"},
            new_infections={"I": "0.01*S*W"},
        )

    with pytest.warns(tb.TbframeWarning, match="whether W holds people.*role"):
        tb.r0(model())
    assert float(tb.r0(model(role="reservoir"))) == pytest.approx(2.5)
    assert float(tb.r0(model(role="people"))) == pytest.approx(15)
    with pytest.raises(tb.ModelError, match="Did you mean 'reservoir'"):
        model(role="resevoir")


def test_implicit_susceptibles():
    model = epidemic(
        ["-> I ! 3*(N - I - R)*I/N", "I -> R : I", "R -> : 0.1*R"],
        {"I": 50, "R": 300},
        "I",
        {"N": 1000},
    )
    assert float(tb.r0(model)) == pytest.approx(3)
    run = tb.simulate(model)
    np.testing.assert_allclose(tb.effective_r(model), 3 * (1 - (run["I"] + run["R"]) / 1000))


def vaccinated(births, incidence="/N"):
    flows = [f"-> S : {births}", f"S -> I ! b*S*I{incidence}", "S -> V : v*S", "I -> V : g*I"]
    values = {"b": 3, "v": 0.05, "g": 1, "mu": 0.02, "born": 0.04}
    start = {"S": 900, "V": 90, "I": 10}
    return epidemic([*flows, *deaths("S V I")], start, "I", values, definitions={"N": "S + V + I"})


@pytest.mark.parametrize("births", ["born*N", "born*N + 5"])
def test_a_growing_population(births):
    assert float(tb.r0(vaccinated(births))) == pytest.approx(3 * 0.04 / 0.09 / 1.02)
    with pytest.raises(tb.InputError, match="changes with its size"):
        tb.r0(vaccinated(births, incidence=""))


def test_growth_rest_and_decline_are_one_formula():
    model, born = vaccinated("born*N"), np.array([0.001, 0.01, 0.02, 0.0200001, 0.5])
    expected = 3 * born / (born + 0.05) / 1.02
    np.testing.assert_allclose(tb.r0(model, parameters={"born": xr.DataArray(born)}), expected)
    assert formula_at(model.with_values(parameters={"born": 0.02}), born=0.5) == pytest.approx(
        expected[-1]
    )
    with pytest.warns(tb.TbframeWarning, match="keeps growing"):
        assert float(tb.disease_free_state(model)["S"]) == pytest.approx(1000 * 4 / 9)
    with pytest.raises(tb.InputError, match="no equilibria"):
        tb.bifurcation(model, parameter="b")


def test_a_shrinking_district_has_its_r0_beside_a_growing_one():
    values = {
        name: {"dims": ["place"], "value": x}
        for name, x in {"b": [2, 5], "born": [0.03, 0.01]}.items()
    }
    start = {name: {"dims": ["place"], "value": x} for name, x in {"S": 990, "I": 10}.items()}
    flows = ["-> S : born*(S + I)", "S -> I ! b*S*I/(S + I)", "I -> S : I", *deaths("S I", "0.02")]
    assert r0(flows, start, "I", values, dimensions={"place": ["x", "y"]}) == pytest.approx(
        5 / 1.02
    )


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (["S -> I ! 0.001*S*I^0.97"], r"no finite slope.*I\^0.97"),
        (["S -> I ! 0.001*S*sqrt(I)"], "no finite slope"),
        (
            ["S -> I ! S*I", "-> S : 0.9*(S + I)", "-> I : 0.1*(S + I)", *deaths("S I", "1")],
            "arrive infected",
        ),
        (["S -> I ! 0.001*S*I", "S -> I : 1e-6*S"], "even when nobody is"),
    ],
)
def test_the_true_reason_for_no_r0(flows, message):
    with pytest.raises(tb.InputError, match=message):
        r0([*flows, "I -> R : I"], {"S": 990, "I": 10, "R": 0}, "I")


def test_a_power_above_one_adds_nothing_to_r0():
    assert r0(["S -> I ! S*I^1.01", "I -> S : I"], {"S": 990, "I": 10}, "I") == 0
    assert r0(
        ["S -> I ! S*(I^1.01 + I/500)", "I -> S : I"], {"S": 990, "I": 10}, "I"
    ) == pytest.approx(2)


def test_an_invasion_number_is_called_one(cli):
    flows = ["S -> H : 2*S*H/N", "H -> S : H", "S -> I ! S*I/N", "H -> I ! 5*H*I/N", "I -> S : I"]
    model = epidemic(flows, {"S": 980, "H": 10, "I": 10}, "I", definitions={"N": "S + H + I"})
    with pytest.warns(tb.TbframeWarning, match="endemic in H, so this is an invasion number"):
        found = tb.r0(model)
    assert float(found) == pytest.approx(3) and found.attrs["long_name"] == "invasion number"
    assert float(tb.r0(model, state={"S": 1})) == pytest.approx(1)
    with open("m.toml", "w") as file:
        file.write(model.to_toml())
    assert "invasion number = 3" in cli("analyze", "m.toml").output


def test_the_formula_keeps_rates_that_are_now_zero():
    flows = ["-> S : mu*N", "S -> I ! b*S*I/N", "I -> R : g*I", "R -> I : rho*R", "S -> V : v*S"]
    values = {"b": 0.4, "g": 0.1, "rho": 0, "mu": 0.01, "v": 0}
    start = {"S": 990, "I": 10, "R": 0, "V": 0}
    model = epidemic(
        [*flows, *deaths("S I R V")], start, "I", values, definitions={"N": "S + I + R + V"}
    )
    assert formula_at(model, rho=0.01, v=0.03) == pytest.approx(0.4 / 0.06 / 4)
    assert formula_at(tb.load_model("rangkuti2014"), q=0.001) == 0


@pytest.mark.parametrize(
    ("infection", "cure"),
    [
        ("0.002*S*I/(1 + 0.01*I)", "0.2*I"),
        ("S*(1 - exp(-I/500))", "0.2*I + 30*I/(40 + I)"),
        ("S*log(1 + I/300)*exp(-I/900)", "0.3*I + min(0.5*I, 20)"),
        ("S*min(0.002*I, 0.3)", "0.6*I"),
        ("1e-6*S*I^2 + 0.001*S*I", "0.5*I"),
        ("S*(1 - S/(S + I))", "0.5*I"),
    ],
)
def test_effective_r_is_new_infections_over_cures(infection, cure):
    outputs = {"ratio": f"({infection})/({cure})"}
    model = epidemic(
        [f"S -> I ! {infection}", f"I -> S : {cure}"], {"S": 990, "I": 10}, "I", outputs=outputs
    )
    found = tb.effective_r(model, times=[0, 3, 900])
    np.testing.assert_allclose(found, tb.simulate(model, times=[0, 3, 900])["ratio"])
    assert float(found[-1]) == pytest.approx(1)
    assert tb.effective_r(model, initial={"I": 0, "S": 1000}, times=[0]).item() == pytest.approx(
        float(tb.r0(model))
    )


def test_infection_from_outside_is_nobodys():
    spilling = sir(flows=[*sir().flows, {"from": "S", "to": "I", "rate": "S/N"}])
    assert tb.effective_r(spilling, times=[0]).item() == pytest.approx(1.98)
    model = epidemic(["S -> I ! 0.001*S*(I + 20)", "I -> S : 2*I"], {"S": 990, "I": 10}, "I")
    np.testing.assert_allclose(tb.effective_r(model), tb.simulate(model)["S"] / 2000)


def test_equilibria_beside_sinks_that_keep_filling():
    flows = ["-> S : 20", "S -> I ! 0.002*S*I", "I -> S : 0.5*I", "I -> D : 0.1*I", "-> C : S"]
    model = epidemic([*flows, *deaths("S I", "0.02")], {"S": 990, "I": 10, "D": 3, "C": 0}, "I")
    found = tb.equilibria(model)
    np.testing.assert_allclose([found[n] for n in "IDC"], [[0, 115], [3, np.nan], [np.nan] * 2])
    assert found["stable"].values.tolist() == [False, True]
    assert float(tb.r0(model)) == pytest.approx(2 / 0.62)


@pytest.mark.parametrize("people", [1e4, 2.8e8])
@pytest.mark.parametrize(("crowding", "direction"), [(0.01, "backward"), (0.04, "forward")])
def test_the_direction_of_a_bifurcation_at_any_size(people, crowding, direction):
    """The coefficient a has the sign of 0.3*0.05 - 0.4*(crowding + 1/people)."""
    flows = [f"S -> I ! b*S*I/(S + I)/(1 + {crowding}*I)", "I -> S : 0.1*I + 0.3*I/(1 + 0.05*I)"]
    found = tb.bifurcation(epidemic(flows, {"S": people, "I": 10}, "I", {"b": 0.5}), parameter="b")
    assert found["direction"] == direction and found["fold"].sum() == (direction == "backward")
    endemic = found.isel(point=~found["disease_free"])
    assert float(endemic["b"][endemic["I"].argmin("point")]) == pytest.approx(0.4, rel=1e-3)


def test_show_prints_what_was_derived(cli):
    with open("m.toml", "w") as file:
        file.write(sir(definitions={}, parameters={"beta": 1, "gamma": 1, "N": 9}).to_toml())
    lines = [" ".join(line.split()) for line in cli("show", "m.toml").output.splitlines()]
    assert {"S people 1 susceptible", "S I S beta*I/N new infection"} <= set(lines)
    assert any(line.startswith("R people 1 a sink") for line in lines)


def test_those_who_have_lost_immunity_are_susceptible_beside_the_vaccinated():
    flows = ["S -> I ! 2*S*I/1000", "V -> I ! 0.4*V*I/1000", "I -> R : I", "R -> S : R"]
    assert r0(flows, {"S": 900, "V": 0, "I": 100, "R": 0}, "I") == pytest.approx(2)
    with pytest.warns(tb.TbframeWarning, match="came from S, V"):
        assert r0(flows, {"S": 400, "V": 500, "I": 100, "R": 0}, "I") == pytest.approx(10 / 9)


def test_implicit_susceptibles_beside_the_reinfected_and_in_a_growing_population():
    flows = ["-> I ! 2*(N - I - R)*I/N", "R -> I ! 0.5*R*I/N", "I -> R : I"]
    assert r0(flows, {"I": 100, "R": 0}, "I", {"N": 1000}) == pytest.approx(2)
    flows = ["-> I ! 2*(N - I)*I/N", "I -> : 1.25*I", "-> N : 0.02*N - 0.1*I"]
    assert r0(flows, {"I": 100, "N": 1000}, "I") == pytest.approx(1.6)


@pytest.mark.parametrize(
    "force",
    ["(1 - exp(-3*I/N))", "3*(1 - I/N)*I/N", "3*(1 - S/N/2)*I/N", "2*(1 - S/N)", "2*(N - S)/N"],
)
def test_a_bracket_with_a_minus_is_one_flow_in_equations(force):
    model = tb.Model(
        infected=["I"],
        compartments={"S": 900, "I": 100},
        definitions={"N": "S + I"},
        equations={"S": f"I - S*{force}", "I": f"S*{force} - I"},
        new_infections={"I": f"S*{force}"},
        outputs={"ratio": f"S*{force}/I"},
    )
    times = [0, 1, 50]
    np.testing.assert_allclose(
        tb.effective_r(model, times=times), tb.simulate(model, times=times)["ratio"]
    )


@pytest.mark.parametrize(
    "spread",
    [
        ["S -> H : 2*S*(H + I)/1000"],
        ["S -> H : 0.002*S*W", "-> W : H", "W -> : W"],
        ["S -> H : 0.002*S*Z", "X -> Z : X*H/500", "Z -> X : Z"],
    ],
)
def test_another_disease_however_it_spreads(spread):
    flows = [*spread, "H -> S : H", "S -> I ! S*I/1000", "I -> S : I"]
    start = {"S": 980, "H": 10, "I": 10, "W": 1, "X": 900, "Z": 100}
    with pytest.warns(tb.TbframeWarning, match="invasion number"):
        r0(flows, {name: x for name, x in start.items() if name in "".join(flows)}, "I")


def test_the_cured_are_susceptible_beside_one_vaccinated_person():
    flows = ["S -> I ! 2*S*I/1000", "V -> I ! 0.4*V*I/1000", "I -> S : I"]
    with pytest.warns(tb.TbframeWarning, match="came from S, V"):
        assert r0(flows, {"S": 699, "V": 1, "I": 300}, "I") == pytest.approx(2 - 1.6 / 700)


def test_a_second_episode_returns_to_the_susceptible_of_the_first():
    flows = [
        "S -> I ! S*(I + J)/500",
        "I -> T : I",
        "T -> R : T",
        "R -> J ! R*(I + J)/1000",
        "J -> T : J",
    ]
    start = {"S": 600, "I": 200, "J": 200, "T": 0, "R": 0}
    assert r0(flows, start, "I J") == pytest.approx(2)
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in R"):
        assert r0(flows, start | {"S": 200, "T": 400}, "I J") == pytest.approx(1.6)


def test_an_empty_stratum_does_not_turn_a_bifurcation():
    apart = {
        "dimension": "place",
        "labels": ["x", "y"],
        "shares": [1, 0],
        "mixing": [[3, 1], [0.5, 2]],
    }
    sis = epidemic(["S -> I ! b*S*I/(S + I)", "I -> S : I"], {"S": 950, "I": 50}, "I", {"b": 1})
    found = tb.bifurcation(tb.stratify(sis, **apart), parameter="b")
    assert found["direction"] == "forward" and float(found["threshold"]) == pytest.approx(1 / 3)


def test_the_remotely_treated_are_recovered_too():
    flows = [
        "S -> I ! S*I/500",
        "I -> T : I",
        "T -> R : T",
        "T -> I ! T*I/1000",
        "R -> I ! R*I/1000",
    ]
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in R"):
        assert r0(flows, {"S": 400, "I": 300, "T": 0, "R": 300}, "I") == pytest.approx(1.7)


@pytest.mark.filterwarnings("ignore::tbframe.TbframeWarning")
def test_each_returns_to_the_only_group_that_it_can_come_from():
    flows = [
        "S -> I ! b*S*(I + J)/1000",
        "V -> J ! 0.2*b*V*(I + J)/1000",
        "I -> S : I",
        "J -> S : J",
    ]
    model = epidemic(flows, {"S": 200, "V": 490, "I": 300, "J": 10}, "I J", {"b": 2})
    with pytest.warns(tb.TbframeWarning, match="depends on a reading"):
        assert float(tb.threshold(model, parameter="b")) == pytest.approx(1 / 0.6)
    assert float(tb.r0(model, initial={"S": 0, "V": 0, "J": 0})) == pytest.approx(0.6)


def test_a_sensitivity_where_the_recovered_have_no_protection():
    flows = ["S -> I ! S*I/500", "R -> I ! s*R*I/500", "I -> R : I"]
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in R"):
        found = tb.r0_sensitivity(epidemic(flows, {"S": 300, "I": 300, "R": 400}, "I", {"s": 1}))
    assert found.item() == pytest.approx(0.4)


def test_effective_r_with_implicit_susceptibles_multiplied_out():
    flows = ["-> x ! 3*y - 3*y*x", "-> y ! 2*x - 2*x*y", "x -> : x", "y -> : y"]
    found = tb.effective_r(epidemic(flows, {"x": 0.5, "y": 0.2}, "x y"), times=[0, 90])
    np.testing.assert_allclose(found, [np.sqrt(6 * 0.5 * 0.8), 1], rtol=1e-6)


def test_two_strains_that_exclude_each_other_have_no_direction():
    flows = [
        "-> S : 20",
        "S -> I ! b*S*I/1000",
        "S -> J : 1.5*S*J/1000",
        "I -> S : I",
        "J -> S : J",
    ]
    model = epidemic(
        [*flows, *deaths("S I J", "0.02")], {"S": 980, "I": 10, "J": 10}, "I", {"b": 2}
    )
    with pytest.warns(tb.TbframeWarning, match="invasion number"):
        assert tb.bifurcation(model, parameter="b")["direction"] == "degenerate"


def test_the_disease_free_state_says_whom_it_keeps_as_recovered():
    with pytest.warns(tb.TbframeWarning, match="keeps the people who start in B"):
        found = tb.disease_free_state(epidemic(REINFECTED, {"B": 200, "I": 300, "A": 500}, "I"))
    assert float(found["A"]) == 800


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("new", ["9*I - 9*I*L - 9*I*I", "9*I - 9*I*(L + I)", "9*I*(1 - L - I)"])
def test_effective_r_however_implicit_susceptibles_are_typed(new, typed):
    flows = [f"-> L ! 0.9*({new})", f"-> I ! 0.1*({new})", "L -> I : L", "I -> : I"]
    model = epidemic(flows, {"L": 0.1, "I": 0.1}, "L I")
    if typed:
        infections = {"L": f"0.9*({new})", "I": f"0.1*({new})"}
        equations = {"L": infections["L"] + " - L", "I": infections["I"] + " + L - I"}
        model = model.replace(flows=[], equations=equations, new_infections=infections)
    np.testing.assert_allclose(tb.effective_r(model, times=[0, 90]), [7.2, 1], rtol=1e-6)


@pytest.mark.parametrize("again", [[], ["-> I : 1e-5*I*(1000 - S - I)"]])
@pytest.mark.parametrize("call", [tb.r0, tb.effective_r])
def test_infected_who_are_only_a_remainder_are_asked_for(call, again):
    flows = [
        "-> S : 20",
        "S -> I ! 1e-4*S*I",
        "I -> : 0.12*I",
        "S -> : 0.02*S",
        "-> I : 0.03*(1000 - S - I)",
    ]
    with pytest.raises(tb.InputError, match="in no compartment"):
        call(epidemic(flows + again, {"S": 990, "I": 10}, "I"))


@pytest.mark.parametrize("call", [tb.r0, tb.effective_r])
def test_infected_who_are_only_a_remainder_are_asked_for_without_births(call):
    flows = [
        "S -> I ! 0.8*S*I",
        "S -> : 7.2*S*I",
        "I -> S : I/2",
        "-> I : (0.005 + I/4)*(1 - S - I)",
    ]
    with pytest.raises(tb.InputError, match="in no compartment"):
        call(epidemic(flows, {"S": 0.99, "I": 0.01}, "I"))


def test_effective_r_of_two_groups_multiplied_out():
    flows = [
        "-> x ! 1.2*x + 3*y - x*(1.2*x + 3*y)",
        "-> y ! 2*x + 1.2*y - y*(2*x + 1.2*y)",
        "x -> : x",
        "y -> : y",
    ]
    expected = np.linalg.eigvals(np.array([[1.2, 3], [2, 1.2]]) * [[0.55], [0.95]]).max()
    found = tb.effective_r(epidemic(flows, {"x": 0.45, "y": 0.05}, "x y"), times=[0])
    assert found.item() == pytest.approx(expected)


def test_an_invasion_number_among_implicit_susceptibles():
    flows = ["-> I ! 0.6*(1 - I - J)*I", "-> J : 0.3*(1 - I - J)*J", *deaths("I J", "0.12")]
    with pytest.warns(tb.TbframeWarning, match="invasion number"):
        assert r0(flows, {"I": 0.01, "J": 0.01}, "I") == pytest.approx(2)


@pytest.mark.parametrize("failed", ["(all - cured)*I", "all*I - cured*I", "-(cured - all)*I"])
def test_a_difference_of_rates_is_one_flow(failed):
    model = tb.Model(
        infected=["L", "I"],
        compartments={"S": 990, "L": 0, "I": 10, "R": 0},
        parameters={"all": 0.8, "cured": 0.5, "mu": 0.02},
        definitions={"N": "S + L + I + R", "new": "8*S*I/N"},
        new_infections={"L": "new"},
        equations={
            "S": "20 - new - mu*S",
            "L": f"{failed} + new - (0.05 + mu)*L",
            "I": "0.05*L - (all + mu)*I",
            "R": "cured*I - mu*R",
        },
    )
    times, r0 = [0, 5, 20], 8 * 0.05 / (0.07 * 0.82 - 0.05 * 0.3)
    expected = r0 * tb.simulate(model, times=times)["S"] / 1000
    np.testing.assert_allclose(tb.effective_r(model, times=times), expected, rtol=1e-6)


def test_deaths_taken_off_a_gain_are_not_births():
    equations = {"S": "20 - S*I/500 - mu*S", "I": "S*I/500 - all*I", "R": "(all - mu)*I - mu*R"}
    flows = ["-> S : 20", "S -> I ! S*I/500", "I -> R : (all - mu)*I", *deaths("S I R")]
    start = {"S": 990, "I": 10, "R": {"value": 0, "role": "people"}}
    model = epidemic(flows, start, "I", {"all": 0.8, "mu": 0.02})
    same = model.replace(flows=[], equations=equations, new_infections={"I": "S*I/500"})
    ages = {"dimension": "age", "labels": ["young", "old"], "ageing": [0.1, 0]}
    found, expected = (tb.simulate(tb.stratify(each, **ages))["R"] for each in (same, model))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_crowding_with_a_difference_of_rates_is_deaths():
    def run(rate):
        lost = f"(mu + {rate}*N/1500)"
        model = tb.Model(
            infected=["I"],
            compartments={"S": 990, "I": 10},
            parameters={"B": 0.05, "mu": 0.02},
            definitions={"N": "S + I"},
            new_infections={"I": "2*S*I/N"},
            equations={"S": f"B*N - 2*S*I/N + I - {lost}*S", "I": f"2*S*I/N - I - {lost}*I"},
        )
        aged = tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
        return tb.simulate(aged, times=[50])["I"]

    np.testing.assert_allclose(run("(B - mu)"), run("0.03"), rtol=1e-6)


@pytest.mark.parametrize("lost", ["-(g - u + mu)*I", "u*I - g*I - mu*I", "(u - g)*I - mu*I"])
@pytest.mark.parametrize("gained", ["(g - u)*I", "g*I - u*I"])
def test_a_rate_taken_off_a_loss_is_no_birth(lost, gained):
    def run(lost, gained):
        new = "2*S*I/(S + I + R)"
        model = tb.Model(
            infected=["I"],
            compartments={"S": 990, "I": 10, "R": 0},
            parameters={"g": 0.8, "u": 0.3, "mu": 0.02},
            new_infections={"I": new},
            equations={"S": f"20 - {new} - mu*S", "I": f"{lost} + {new}", "R": f"{gained} - mu*R"},
        )
        aged = tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
        return tb.simulate(aged, times=[50])["I"]

    np.testing.assert_allclose(run(lost, gained), run("-(0.5 + mu)*I", "0.5*I"), rtol=1e-6)
    with pytest.warns(tb.TbframeWarning, match="births or a smaller loss"):
        run(lost, "0")


@pytest.mark.parametrize(
    ("equations", "flows"),
    [
        (
            {
                "S": "r*(S + I + R - 0.4*I) - new - mu*S",
                "I": "new + 0.4*r*I - (g + mu)*I",
                "R": "g*I - mu*R",
            },
            ["S -> I ! new", "-> S : r*(S + 0.6*I + R)", "-> I : 0.4*r*I"],
        ),
        (
            {
                "S": "mu*(S + I + R - r*I) - new - mu*S",
                "I": "new + r*mu*I - (g + mu)*I",
                "R": "g*I - mu*R",
            },
            ["S -> I ! new", "-> S : mu*(S + (1 - r)*I + R)", "-> I : r*mu*I"],
        ),
        (
            {"S": "mu*(S + I + R - I) - new - mu*S", "I": "new - (g + mu)*I", "R": "g*I - mu*R"},
            ["S -> I ! new", "-> S : mu*(S + R)"],
        ),
        (
            {
                "S": "r*(S + I + R) - g*r*(S + R) - new - mu*S",
                "I": "new - (g + mu)*I",
                "R": "g*r*(S + R) + g*I - mu*R",
            },
            ["S -> I ! new", "-> S : r*(S + I + R) - g*r*(S + R)", "-> R : g*r*(S + R)"],
        ),
        (
            {"S": "(r - mu)*S - new", "I": "new + (r - mu - g)*I", "R": "g*I + (r - mu)*R"},
            ["S -> I ! new", *(f"-> {name} : r*{name}" for name in "SIR")],
        ),
        (
            {
                "S": "20 - new - mu*S",
                "I": "(2 - r)*new/2 - (g + mu)*I",
                "R": "r*new/2 + g*I - mu*R",
            },
            ["-> S : 20", "S -> I ! (2 - r)*new/2", "S -> R : r*new/2"],
        ),
    ],
)
def test_differences_in_births_and_in_infection(equations, flows):
    model = epidemic(
        [*flows, "I -> R : g*I", *deaths("S I R")],
        {"S": 990, "I": 10, "R": 0},
        "I",
        {"r": 0.05, "mu": 0.02, "g": 0.5},
        definitions={"new": "2*S*I/(S + I + R)"},
    )
    new = next(flow.rate for flow in model.flows if flow.infection)
    same = model.replace(flows=[], equations=equations, new_infections={"I": new})
    ages = {"dimension": "age", "labels": ["young", "old"], "ageing": [0.1, 0]}
    found, expected = (tb.simulate(tb.stratify(each, **ages))["R"] for each in (same, model))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("share", ["", "(1 - v)*"])
def test_births_inside_a_loss_draw_a_warning(share):
    new = "2*S*I/(S + I + R)"
    model = tb.Model(
        infected=["I"],
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"r": 0.03, "q": 0.2, "v": 0.5},
        new_infections={"I": new},
        equations={
            "S": f"{share}r*(S + R) + (1 - q)*r*I - {new}",
            "I": f"{new} - (1 - q*r)*I",
            "R": "I",
        },
    )
    with pytest.warns(tb.TbframeWarning) as told:
        tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
    said = " ".join(str(each.message) for each in told)
    assert "I gains in proportion to itself" in said and "who move from I to S" in said


def test_a_birth_rate_that_is_a_difference_draws_a_warning():
    new, rate = "2*S*I/(S + I + R)", "(nu - m)"
    model = tb.Model(
        infected=["I"],
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"nu": 0.03, "m": 0.004},
        new_infections={"I": new},
        equations={
            "S": f"{rate}*(S + I + R) - {new} - {rate}*S",
            "I": f"{new} - (1 + {rate})*I",
            "R": f"I - {rate}*R",
        },
    )
    with pytest.warns(tb.TbframeWarning) as told:
        tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
    assert any("birth rate nu - m is a difference" in str(each.message) for each in told)


@pytest.mark.parametrize("births", [0, 25])
def test_a_net_rate_of_exit_beside_reinfection_is_no_birth(births):
    def run(rate):
        model = tb.Model(
            infected=["I"],
            compartments={"S": 970, "I": 10, "R": 20},
            parameters={"mu": 0.02, "m": 0.004},
            definitions={"force": "2*I/(S + I + R)"},
            new_infections={"I": "force*(S + 0.3*R)"},
            equations={
                "S": f"{births} - force*S - ({rate})*S",
                "I": f"force*(S + 0.3*R) - (1 + {rate})*I",
                "R": f"I - 0.3*force*R - ({rate})*R",
            },
        )
        aged = tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
        return tb.simulate(aged, times=[40])["I"]

    with pytest.warns(tb.TbframeWarning, match="is taken as a smaller loss"):
        np.testing.assert_allclose(run("mu - m"), run("0.016"), rtol=1e-6)


def test_births_beside_a_rate_of_one():
    def run(cure):
        new = "6*S*I/(S + I)"
        model = tb.Model(
            infected=["I"],
            compartments={"S": 990, "I": 10},
            parameters={"nu": 0.03, "g": 1},
            new_infections={"I": new},
            equations={"S": f"nu*S - {new} + {cure}", "I": f"nu*I + {new} - {cure}"},
        )
        aged = tb.stratify(model, dimension="age", labels=["young", "old"], ageing=[0.1, 0])
        return tb.simulate(aged, times=[40])["I"]

    np.testing.assert_allclose(run("I"), run("g*I"), rtol=1e-6)
