"""`stratify` gives the model that a modeller would write by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tbframe as tb
from common import deaths, epidemic, sir
from tbframe.model.printing import right_hand_side, text

TWO = {"dimension": "place", "labels": ["x", "y"], "shares": [0.3, 0.7]}
CONTACTS = np.array([[1.5, 0.5], [0.2, 0.8]])
START = {"S": np.array([200.0, 700]), "L": np.array([60.0, 30]), "I": np.array([9.0, 1])}
G, D = np.array([0.5, 3]), np.array([0.1, 0.3])


def tuberculosis(**tables):
    flows = [
        "-> S : mu*N + d*I",
        "S -> L ! b*S*I/N",
        "L -> I : (0.02 + 0.4*b*I/N)*L",
        "I -> S : g*I",
    ]
    values = {"b": 10, "g": 1, "mu": 0.02, "d": 0.2}
    start = {"S": 900, "L": 90, "I": 10}
    flows += ["I -> : d*I", *deaths("S L I")]
    return epidemic(flows, start, "L I", values, definitions={"N": "S + L + I"}, **tables)


def at_the_start(output, **how):
    split = tb.stratify(
        tuberculosis(outputs={"y": output}), parameters={"g": G, "d": D}, **TWO | how
    )
    return tb.simulate(split, times=[0], initial=START)["y"].squeeze().values


S, L, ILL = START.values()
FORCE = 10 * CONTACTS @ (ILL / (S + L + ILL))


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("5 + g*I", 5 + G @ ILL),
        ("d*I/(g*I + d*I)", D @ ILL / ((G + D) @ ILL)),
        ("d*I/(g*I)", D @ ILL / (G @ ILL)),
        ("1e5*d*I/N", 100 * D @ ILL),
        ("log(d*I)^2", np.log(D @ ILL) ** 2),
        ("where(N > 0, I/g/N, 0)", ILL @ (1 / G) / 1000),
        ("(I/N)^2", 1e-4),
        ("b*S*I/N", S @ FORCE),
        ("b*I/N*(S + 0.4*L)/N", (S + 0.4 * L) @ FORCE / 1000),
        ("b*I/N", (S + L + ILL) @ FORCE / 1000),
        ("I/N", 0.01),
        ("b*S*I/N^2", S @ FORCE / 1000),
        ("b*L*I/N/(b*S*I/N)", L @ FORCE / (S @ FORCE)),
        ("I/N*S/N", 0.009),
        ("g*(1 - I/N)", G @ (S + L) / 1000),
        ("g", G @ (S + L + ILL) / 1000),
        ("b*I/N*(N - L)", (S + ILL) @ FORCE),
        ("b/(g + d)", 10 / (G + D)),
    ],
)
def test_totals(output, expected):
    np.testing.assert_allclose(at_the_start(output, mixing=CONTACTS), expected)


@pytest.mark.parametrize("output", ["d*I^2", "max(0, I - g)", "d*I*L"])
def test_a_total_with_no_one_meaning_is_refused(output):
    with pytest.raises(tb.ModelError, match=r"outputs.y.*differs between strata"):
        at_the_start(output)


def test_births_ageing_and_reinfection_by_hand():
    def rates(_, y):
        s, latent, i = y = y.reshape(3, 2)
        force = 10 * CONTACTS @ (i / y.sum(axis=0))
        onset = (0.02 + 0.4 * force) * latent
        change = np.array([i - force * s, force * s - onset, onset - (1 + D) * i]) - 0.02 * y
        change[0, 0] += 0.02 * y.sum() + D @ i
        return (change + np.outer(y[:, 0] / 15, [-1, 1])).ravel()

    split = tb.stratify(
        tuberculosis(), mixing=CONTACTS, ageing=[1 / 15, 0], parameters={"d": D}, **TWO
    )
    end = solve_ivp(rates, (0, 20), np.ravel([*START.values()]), rtol=1e-11).y[:, -1]
    run = tb.simulate(split, times=[20], initial=START)
    np.testing.assert_allclose(np.ravel([run[name] for name in "SLI"]), end, rtol=1e-6)


def test_isolated_strata_stay_isolated():
    flows = [
        "S -> I ! 1e-4*S*W",
        "-> W : 9*I",
        "W -> : W",
        "-> C : 2 + I",
        "-> I : 0.01*I",
        "-> S : 0.01*S",
    ]
    model = epidemic([*flows, "I -> S : 0.2*I"], {"S": 990, "I": 10, "W": 0, "C": 0}, "I W")
    run = tb.simulate(
        tb.stratify(model, mixing=np.eye(2), **TWO), initial={"I": [10, 0]}, times=[9]
    )
    assert [run[name].sel(place="y").item() for name in "IWC"] == pytest.approx([0, 0, 0.7 * 18])


@pytest.mark.parametrize(
    ("incidence", "role", "dead_mix"),
    [("/(S + I)", None, 0), ("/1000", "counter", 0), ("/1000", "people", 1)],
)
def test_who_mixes(incidence, role, dead_mix):
    start = {"S": 990, "I": 10, "D": {"value": 0, "role": role}}
    model = epidemic([f"S -> I ! S*I{incidence}", "I -> D : d*I"], start, "I", {"d": 0.1})
    split = tb.stratify(model, mixing=CONTACTS, parameters={"d": D}, **TWO)
    state = {"S": S, "I": ILL, "D": np.array([500.0, 0])}
    people = S + ILL + dead_mix * state["D"]
    force = CONTACTS @ (ILL / people) * (people.sum() / 1000 if role else 1)
    np.testing.assert_allclose(
        tb.Stepper(split).rhs(0, np.ravel([*state.values()]))[:2], -force * S
    )


def test_a_sink_counts_as_people_with_a_warning_where_that_matters():
    model = sir(definitions={"N": "1000"})
    tb.stratify(model, mixing=[[0.5, 0.5], [0.1, 0.9]], **TWO)
    tb.stratify(model, parameters={"gamma": G}, **TWO)
    for how in ({"mixing": CONTACTS}, {"ageing": [0.1, 0]}):
        with pytest.warns(tb.TbframeWarning, match="R as people.*role"):
            tb.stratify(model, **how, **TWO)


def test_only_people_age():
    flows = [
        "S -> I ! S*Z/(S + I)",
        "X -> Z ! X*I/(S + I)",
        "I -> D : I",
        "-> X : 10",
        *deaths("X Z", "0.1"),
    ]
    model = epidemic(flows, {"S": 90, "I": 10, "D": 0, "X": 100, "Z": 0}, "I Z")
    split = tb.stratify(model, ageing=[0.1, 0], **TWO)
    assert {flow.to for flow in split.flows if flow.along} == {"S", "I"}
    run = tb.simulate(split, times=[30])
    np.testing.assert_allclose((run["X"] + run["Z"])[0], [30, 70])


def test_implicit_susceptibles_are_shared_out():
    implicit = epidemic(
        ["-> I ! b*(N - I - R)*I/N", "I -> R : g*I"],
        {"I": 10, "R": 0},
        "I",
        {"N": 1000, "b": 0.5, "g": 0.25},
    )
    found = tb.stratify(implicit, mixing=CONTACTS, parameters={"g": D}, **TWO)
    expected = tb.stratify(sir(), mixing=CONTACTS, parameters={"gamma": D}, **TWO)
    np.testing.assert_allclose(
        *(tb.simulate(m, times=[20])["R"] for m in (found, expected)), rtol=1e-6
    )
    with pytest.raises(tb.ModelError, match="all people in compartments"):
        tb.stratify(implicit, ageing=[0.1, 0], **TWO)


def test_two_mixing_matrices_multiply():
    other = np.array([[0.9, 0.3], [0.1, 1.0]])
    both = tb.stratify(
        tb.stratify(sir(), mixing=CONTACTS, **TWO), dimension="age", labels=["a", "b"], mixing=other
    )
    s, i, r = x = np.random.default_rng(0).uniform(1, 9, (3, 4))
    expected = -0.5 * s * (np.kron(CONTACTS, other) @ (i / (s + i + r)))
    np.testing.assert_allclose(tb.Stepper(both).rhs(0, x.ravel())[:4], expected)


@pytest.mark.parametrize(
    "rate", ["beta*S*I/N", "(beta/N)*S*I", "beta*S*I*N^-1", "S*(I*(0.5*(2*beta/N)))", "each*I*S"]
)
def test_an_empty_stratum_written_with_dims(rate):
    start = {
        name: {"dims": ["place"], "value": [x, 0]}
        for name, x in {"S": 990, "I": 10, "R": 0}.items()
    }
    values = {"beta": {"dims": ["place"], "value": [0.5, 90]}, "gamma": 0.25}
    model = epidemic(
        [f"S -> I ! {rate}", "I -> R : gamma*I"],
        start,
        "I",
        values,
        time={"end": 100},
        definitions={"N": "S + I + R", "each": "beta/N"},
        dimensions={"place": ["x", "y"]},
    )
    np.testing.assert_allclose(
        tb.simulate(model)["R"][-1], [tb.simulate(sir())["R"][-1], 0], rtol=1e-6
    )
    assert float(tb.r0(model)) == pytest.approx(2)
    found, expected = (
        tb.gradient(m, terminal="sum(R)", intervals=1)["beta"] for m in (model, sir())
    )
    np.testing.assert_allclose(found, [expected, 0], rtol=1e-5)


def test_caps_hold_in_each_stratum_and_budgets_for_all():
    limits = [{"path": "u + v", "max": 0.3}, {"integral": "u*I", "max": 1e6}]
    objective = {"running": "I + 500*u^2 + 500*v^2", "constraints": limits}
    flows = ["S -> I ! b*S*I/(S + I)", "I -> S : (0.1 + u + v)*I"]
    model = epidemic(
        flows,
        {"S": 990, "I": 10},
        "I",
        {"b": 0.5},
        controls={"u": {}, "v": {}},
        objective=objective,
    )
    split = tb.stratify(model, parameters={"b": [1, 0.2]}, controls=["u", "v"], **TWO)
    best = tb.optimize_control(split, intervals=5)
    assert float((best["u"] + best["v"]).max()) == pytest.approx(0.3, rel=1e-3)
    compared = tb.compare_strategies(split, strategies=[["u", "v"]], intervals=5)
    spent = 10 * 500 * ((best["u"] ** 2 + best["v"] ** 2).values[:-1] @ [0.3, 0.7]).sum()
    assert float(compared["cost"][1]) == pytest.approx(spent, rel=1e-4)


def test_a_prevalence_is_no_force_of_infection():
    flows = ["S -> I ! (1 - u)*b*f*S*I/(S + I)", "I -> S : I"]
    outputs = {"positive": "f*I/(S + I)", "found": "(0.2 + u)*I/(S + I)"}
    model = epidemic(
        flows, {"S": 9, "I": 1}, "I", {"b": 2, "f": 0.5}, controls={"u": {}}, outputs=outputs
    )
    with pytest.warns(tb.TbframeWarning, match="count of those who infect"):
        split = tb.stratify(model, mixing=CONTACTS, parameters={"f": D}, controls=["u"], **TWO)
    run = tb.simulate(split, times=[0], initial={"S": S, "I": ILL}, controls={"u": [0, 1]})
    assert [run[name].item() * 910 for name in outputs] == pytest.approx([D @ ILL, 3])


def test_fertility_is_the_parents_and_a_vaccine_the_newborns():
    flows = ["-> S : (1 - p)*f*(S + V)", "-> V : p*f*(S + V)"]
    model = epidemic(flows, {"S": 1, "V": 1}, "", {"p": 0.5, "f": 1})
    split = tb.stratify(model, parameters={"p": D, "f": G}, **TWO)
    born = G @ (S + L) * np.array(TWO["shares"])
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [*S, *L]), [*(1 - D) * born, *D * born])


@pytest.mark.parametrize("typed", [False, True])
def test_births_and_deaths_in_one_bracket(typed):
    model = epidemic(["-> S : 0.02*(1000 - S)"], {"S": 1000}, "")
    model = model.replace(flows=[], equations={"S": "0.02*(1000 - S)"}) if typed else model
    run = tb.simulate(tb.stratify(model, ageing=[0.08, 0], **TWO), times=[2000])
    np.testing.assert_allclose(run["S"][0], [200, 800], rtol=1e-6)


def test_a_denominator_may_subtract():
    def run(mixing):
        model = epidemic(
            [f"S -> I ! S*I/({mixing})", "I -> T : d*I"],
            {"S": 99, "I": 1, "T": 0},
            "I",
            {"d": 1},
            definitions={"N": "S + I + T"},
        )
        return tb.simulate(
            tb.stratify(model, mixing=CONTACTS, parameters={"d": D}, **TWO), times=[5]
        )["I"]

    np.testing.assert_allclose(run("N - T"), run("S + I"), rtol=1e-6)


def test_isolated_strata_do_not_share_what_is_not_linear():
    flows = ["S -> I ! 2*I*(S/(S + I))^2", "I -> S : I/(1 + I/500)"]
    model = epidemic(flows, {"S": 990, "I": 10}, "I")
    run = tb.simulate(
        tb.stratify(model, mixing=np.eye(2), **TWO),
        times=[5],
        initial={"I": [3, 300], "S": [297, 400]},
    )
    assert run["I"][0, 0].item() == pytest.approx(0.3 * tb.simulate(model, times=[5])["I"].item())


@pytest.mark.parametrize(
    ("name", "message"),
    [("born", "stratum's share"), ("size", "stratum's share"), ("q", "columns of mixing")],
)
def test_a_value_that_can_be_read_in_two_ways_draws_a_warning(name, message):
    flows = ["-> S : born", "S -> I ! S*(I + q*T)/(S + I + T)", "I -> T : I"]
    model = epidemic(flows, {"S": "size", "I": 1, "T": 0}, "I T", {"born": 2, "q": 0.1, "size": 99})
    with pytest.warns(tb.TbframeWarning, match=message):
        tb.stratify(model, parameters={name: G}, **TWO)


def test_a_definition_of_values_alone_is_each_stratums_own():
    model = epidemic(
        ["I -> : out*I"], {"I": 1}, "", {"g": 1}, controls={"u": {}}, definitions={"out": "2*g + u"}
    )
    split = tb.stratify(model, parameters={"g": G}, controls=["u"], **TWO)
    np.testing.assert_allclose(
        tb.Stepper(split, controls={"u": [0, 1]}).rhs(0, [1, 1]), -2 * G - [0, 1]
    )


@pytest.mark.parametrize(
    "births",
    [
        ["-> S : (1 - v)*mu*N", "-> V : v*mu*N"],
        ["-> S : q*mu*N", "-> V : p*mu*N"],
        ["-> S : mu*N - p*mu*N", "-> V : p*mu*N"],
        ["-> S : mu*N", "S -> V : p*mu*N"],
    ],
)
@pytest.mark.parametrize("typed", [False, True])
def test_coverage_at_birth_however_it_is_typed(births, typed):
    flows = [*births, "S -> I ! S*I/N", "I -> S : I", *deaths("S V I")]
    tables = {"definitions": {"N": "S + V + I", "v": "p"}, "outputs": {"doses": "p*mu*N"}}
    model = epidemic(
        flows, {"S": 1000, "V": 0, "I": 0}, "I", {"p": 0.5, "q": "1 - p", "mu": 0.02}, **tables
    )
    if typed:
        equations = {name: text(right_hand_side(model, name)) for name in model.compartments}
        model = model.replace(flows=[], equations=equations)
    run = tb.simulate(
        tb.stratify(model, ageing=[0.1, 0], parameters={"p": [0.9, 0]}, **TWO), times=[2000]
    )
    assert run["V"].sum().item() == pytest.approx(900)
    if "S -> V" not in births[1] or typed:
        assert run["doses"].item() == pytest.approx(18)


def test_a_force_of_infection_that_the_flow_scales():
    flows = ["S -> I ! (1 - p)*force*S", "I -> S : I"]
    model = epidemic(
        flows,
        {"S": 9, "I": 1},
        "I",
        {"p": 0.3},
        definitions={"force": "10*I/(S + I)"},
        outputs={"force": "force"},
    )
    run = tb.simulate(
        tb.stratify(model, mixing=CONTACTS, **TWO), times=[0], initial={"S": S + L, "I": ILL}
    )
    assert run["force"].item() == pytest.approx((S + L + ILL) @ FORCE / 1000)


def test_an_empty_isolated_stratum_beside_a_shared_capacity():
    model = epidemic(["S -> I ! S*I/(S + I)", "I -> S : 5*I/(S + I)"], {"S": 99, "I": 1}, "I")
    split = tb.stratify(model, mixing=np.eye(2), **TWO | {"shares": [1, 0]})
    np.testing.assert_allclose(
        tb.simulate(split)["I"].sum("place"), tb.simulate(model)["I"], rtol=1e-6
    )


@pytest.mark.parametrize(
    "rate", ["S*(1 - exp(-I/N))", "S*(1 - exp(-(I + 0*e)/N))", "S - S*exp(-I/N)"]
)
def test_a_probability_of_infection_is_one_contact(rate):
    outputs = {"share": f"({rate})/(({rate}) + I)"} if "(1" in rate else {}
    model = epidemic(
        [f"S -> I ! {rate}"],
        {"S": 9, "I": 1},
        "I",
        {"e": 1},
        definitions={"N": "S + I"},
        outputs=outputs,
    )
    split, contacts = tb.stratify(model, mixing=CONTACTS, **TWO), CONTACTS.sum(axis=1)
    new = S * contacts * -np.expm1(-CONTACTS @ (ILL / (S + ILL)) / contacts)
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [*S, *ILL])[2:], new)
    for name in outputs:
        found = tb.simulate(split, times=[0], initial={"S": S, "I": ILL})[name]
        assert found.item() == pytest.approx(new.sum() / (new.sum() + 10))


def test_a_campaign_is_not_for_the_newborn():
    model = epidemic(
        ["-> S : (S + V)/70", "S -> V : 0.001*(S + V)", "S -> I ! S*I"],
        {"S": 9, "V": 1, "I": 0},
        "I",
        {"x": 1},
    )
    split = tb.stratify(model, births=[1, 0], **TWO)
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [*S, 0, 0, 0, 0])[2:4], S / 1000)


def test_a_weight_inside_a_shared_capacity_draws_a_warning():
    model = epidemic(
        ["S -> I ! S*I/(S + I)", "I -> S : min(g*I, 5)"], {"S": 9, "I": 1}, "I", {"g": 1}
    )
    with pytest.warns(tb.TbframeWarning, match="g takes the value for the people who move"):
        tb.stratify(model, parameters={"g": G}, **TWO)


def test_an_outside_risk_is_no_contact_and_a_difference_is_two_terms():
    flows = ["S -> I ! 10*S*I/N + 0.6*S - 5*S*I/N", "-> C : 2*(10*S*I/N - I)"]
    tables = {
        "definitions": {"N": "S + I", "annual": "1 - exp(-I/N)"},
        "outputs": {"annual": "annual"},
    }
    split = tb.stratify(
        epidemic(flows, {"S": 9, "I": 1, "C": 0}, "I", **tables), mixing=CONTACTS, **TWO
    )
    new, rates = (S + L) * FORCE, tb.Stepper(split).rhs(0, [*S + L, *ILL, 0, 0])
    np.testing.assert_allclose(rates[2:], [*new / 2 + 0.6 * (S + L), *2 * (new - ILL)])


def test_a_bracket_matches_its_negative_in_equations():
    equations = {"S": "S*(exp(-I/(S + I)) - 1)", "I": "S*(1 - exp(-I/(S + I)))"}
    model = tb.Model(compartments={"S": 9, "I": 1}, infected=["I"], equations=equations)
    assert [(f.from_, f.to) for f in tb.stratify(model, **TWO).flows] == [("S", "I")]


def test_an_infection_that_does_not_show_who_is_exposed():
    model = epidemic(["S -> I ! I*(1 - I/(S + I))"], {"S": 9, "I": 1}, "I")
    with pytest.warns(tb.TbframeWarning, match="who is exposed"):
        tb.stratify(model, mixing=CONTACTS, **TWO)


@pytest.mark.parametrize("typed", [False, True])
def test_care_that_falls_with_the_caseload_is_no_contact(typed):
    cure = "g*I*(1 - 0.4*I/(10 + I))"
    model = epidemic(["S -> I ! S*I/(S + I)", f"I -> S : {cure}"], {"S": 9, "I": 1}, "I", {"g": 1})
    if typed:
        model = model.replace(flows=[], equations={"S": cure, "I": f"-{cure}"})
    split = tb.stratify(model, mixing=CONTACTS, parameters={"g": G}, **TWO)
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [0, 0, *ILL])[:2], 0.8 * G * ILL)


@pytest.mark.parametrize(
    "births", ["0.5*(2000 - N)", "0.1*(N - 0.5*I)*(1 - N/2000)", "0.02*N + d*I"]
)
def test_births_of_any_form_enter_the_first_age(births):
    flows = ["-> S : born", "S -> V : 0.5*born", "-> I : b*I*(1 - N/2000)", "S -> I ! b*S*I/N"]
    tables = {"definitions": {"N": "S + V + I", "born": births}, "outputs": {"born": "born"}}
    model = epidemic(flows, {"S": 900, "V": 0, "I": 100}, "I", {"b": 0, "d": 0.2}, **tables)
    split = tb.stratify(model, births=[1, 0], ageing=[0, 0], **TWO)
    rates = tb.Stepper(split).rhs(0, [270, 630, 0, 0, 30, 70])
    np.testing.assert_allclose(
        rates[:2] + rates[2:4], [tb.simulate(model, times=[0])["born"].item(), 0], atol=1e-12
    )


@pytest.mark.parametrize("share", ["0.5*I/(20 + I)", "I/(S + I + T)"])
def test_flows_that_split_a_rate_still_add_up_to_it(share):
    flows = ["S -> I ! S*I/(S + I + T)", f"I -> S : I*(1 - {share})", f"I -> T : I*{share}"]
    split = tb.stratify(epidemic(flows, {"S": 9, "I": 1, "T": 0}, "I T"), mixing=CONTACTS, **TWO)
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [0, 0, *ILL, *L])[2:4], -ILL)


def test_a_prevalence_that_is_no_contact_draws_a_warning():
    flows = ["S -> I ! S*I/N", "R -> I : R - R*exp(-I/N)", "I -> R : I"]
    model = epidemic(flows, {"S": 9, "I": 1, "R": 0}, "I", definitions={"N": "S + I + R"})
    with pytest.warns(tb.TbframeWarning, match="prevalence in the whole population"):
        tb.stratify(model, mixing=CONTACTS, **TWO)


def test_a_force_of_infection_is_a_contact_whether_marked_or_not():
    def rates(mark):
        flows = ["S -> I ! force*S", f"T -> I {mark} force*T", "I -> T : I"]
        model = epidemic(
            flows, {"S": 9, "I": 1, "T": 0}, "I T", definitions={"force": "(I + T/2)/(1 + I)"}
        )
        return tb.Stepper(tb.stratify(model, mixing=CONTACTS, **TWO)).rhs(0, [*S, *ILL, *L])

    np.testing.assert_allclose(rates(":"), rates("!"))


def test_crowding_of_births_into_a_protected_class():
    flows = ["-> M : (M + S)*(1 - N/2000)", "-> I : I*(1 - N/2000)", "M -> S : M", "S -> I ! b*S*I"]
    model = epidemic(flows, {"M": 0, "S": 9, "I": 1}, "I", {"b": 0}, definitions={"N": "M + S + I"})
    split = tb.stratify(model, births=[1, 0], **TWO)
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [*L, *S, *ILL])[4:], [5, 0])


def vaccinated_beside_a_remainder(arrival):
    flows = ["-> I ! 2*S*I/1000", f"-> V : {arrival}", "V -> I ! V*I/1000", "I -> : I"]
    return epidemic(flows, {"V": 100, "I": 10}, "I", definitions={"S": "1000 - V - I"})


def test_a_remainder_that_prevalence_drives_to_vaccination_is_still_who_is_exposed():
    split = tb.stratify(
        vaccinated_beside_a_remainder("S*I/1000"),
        dimension="z",
        labels=["a", "b"],
        shares=[0.3, 0.7],
    )
    v, i = np.array([30, 100]), np.array([20, 5])
    expected = (2 * ([300, 700] - v - i) + v) * i.sum() / 1000 - i
    np.testing.assert_allclose(tb.Stepper(split).rhs(0, [*v, *i])[2:], expected)


def test_a_remainder_that_may_be_crowding_or_the_susceptibles_draws_a_warning():
    with pytest.warns(tb.TbframeWarning, match="taken as crowding"):
        tb.stratify(vaccinated_beside_a_remainder("S*V/1000"), **TWO)


@pytest.mark.parametrize(
    "lines",
    [
        ["-> S : 20", "S -> I ! 0.004*S*I"],
        ["-> S : 0.03*N", "S -> I ! 4*S*I/N"],
        ["-> S : 0.1*N*(1 - N/2000)", "S -> I ! 4*S*I/1000", "I -> R : I/(1 + I/50)"],
        ["-> S : 20", "S -> I ! 0.04*S*I/(1 + 0.01*S + 0.02*I)"],
    ],
)
def test_an_isolated_stratum_is_the_model_on_its_own(lines):
    flows = [*lines, "I -> R : 0.5*I", *deaths("S I R")]
    start, tables = {"S": 990, "I": 10, "R": 0}, {"definitions": {"N": "S + I + R"}}
    model = epidemic(flows, start, "I", {"mu": 0.02}, **tables)
    split = tb.stratify(model, mixing=np.eye(2), parameters={"mu": [0.02, 0.06]}, **TWO)
    run = tb.simulate(split, times=[40])
    for place, share, mu in (("x", 0.3, 0.02), ("y", 0.7, 0.06)):
        alone = tb.simulate(model, times=[40], parameters={"mu": mu})
        for name in start:
            assert run[name].sel(place=place).item() == pytest.approx(share * alone[name].item())


def test_two_isolated_pairs_are_two_models():
    model, pair = tuberculosis(), {"dimension": "place", "shares": [0.25, 0.75]}
    four = tb.stratify(
        model,
        dimension="place",
        labels=list("abcd"),
        shares=[0.1, 0.3, 0.3, 0.3],
        mixing=np.kron(np.eye(2), CONTACTS),
        parameters={"mu": [0.02, 0.05, 0.1, 0.01]},
    )
    two = tb.stratify(
        model, labels=list("ab"), mixing=CONTACTS, parameters={"mu": [0.02, 0.05]}, **pair
    )
    np.testing.assert_allclose(tb.simulate(four)["I"][:, :2], 0.4 * tb.simulate(two)["I"], 1e-6)


def test_saturation_does_not_say_who_mixes():
    flows = ["-> S : 20", "S -> I ! 0.04*S*I/(1 + 0.01*S + 0.02*I)", "I -> R : g*I"]
    model = epidemic([*flows, *deaths("S I R", 0.02)], {"S": 990, "I": 10, "R": 0}, "I", {"g": 1})
    even, plain = (
        tb.simulate(tb.stratify(model, parameters={"g": G}, mixing=mixing, **TWO))["S"]
        for mixing in ([TWO["shares"]] * 2, None)
    )
    np.testing.assert_allclose(even, plain, rtol=1e-6)


def test_the_recovered_whom_a_model_omits_draw_a_warning():
    flows = ["-> S : mu*N", "S -> I ! 8*S*I/N", "S -> : mu*S", "I -> : (g + mu)*I"]
    model = epidemic(flows, {"S": 990, "I": 10}, "I", {"mu": 0.02, "g": 1, "N": 1000})
    tb.stratify(model, parameters={"g": G}, **TWO)
    with pytest.warns(tb.TbframeWarning, match="leave I for no compartment.*role"):
        tb.stratify(model, parameters={"g": G}, mixing=CONTACTS, **TWO)


def test_identical_isolated_places_do_not_change_ageing():
    ages = {"dimension": "age", "labels": ["young", "old"], "ageing": [0.1, 0]}
    places = tb.stratify(tuberculosis(), mixing=np.eye(2), **TWO)
    both, one = (
        tb.simulate(tb.stratify(each, parameters={"g": G}, **ages))["S"]
        for each in (places, tuberculosis())
    )
    np.testing.assert_allclose(both.sum("place"), one, rtol=1e-6)


def test_contacts_in_one_direction_are_no_isolation():
    exact, nearly = (
        tb.stratify(tuberculosis(), mixing=[[1, leak], [0.4, 0.6]], parameters={"g": G}, **TWO)
        for leak in (0, 1e-12)
    )
    np.testing.assert_allclose(tb.simulate(exact)["I"], tb.simulate(nearly)["I"], rtol=1e-6)


def test_crowding_in_isolated_places_is_no_contact():
    flows = ["-> S : 0.05*N", "S -> I ! 2*S*I/N", "I -> S : I", *deaths("S I", "0.04*N/1500")]
    model = epidemic(flows, {"S": 990, "I": 10}, "I", definitions={"N": "S + I"})
    groups = {"dimension": "group", "labels": ["a", "b"], "mixing": CONTACTS}
    places = tb.stratify(model, mixing=np.eye(2), **TWO)
    both, one = (tb.simulate(tb.stratify(each, **groups))["I"] for each in (places, model))
    np.testing.assert_allclose(both.sum("place"), one, rtol=1e-6)


def test_a_guard_on_a_weighted_sum_changes_nothing():
    def run(guard):
        flows = [f"S -> I ! 2*S*I/(S + I + 0.5*R{guard})", "I -> R : g*I", "R -> S : 0.1*R"]
        model = epidemic(flows, {"S": 990, "I": 10, "R": 0}, "I", {"g": 1})
        return tb.simulate(tb.stratify(model, mixing=CONTACTS, parameters={"g": G}, **TWO))["S"]

    np.testing.assert_allclose(run(" + 1e-9"), run(""), rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [{"births": [0.5, 0.5]}, {"mixing": CONTACTS}, {"shares": [0.5, 0.5]}, {"shares": [1, 0]}],
)
def test_isolated_strata_can_be_joined_afterwards(change):
    flows = ["-> S : 0.03*(S + I)", "S -> I ! 0.004*S*I", "I -> S : g*I", *deaths("S I", 0.02)]
    model = epidemic(flows, {"S": 990, "I": 10}, "I", {"g": 1})
    how = TWO | {"mixing": np.eye(2), "parameters": {"g": G}}
    later = {f"place_{name.replace('shares', 'share')}": value for name, value in change.items()}
    start = {"initial": {"S": [500, 400]}}
    found = tb.simulate(tb.stratify(model, **how), parameters=later, **start)
    expected = tb.simulate(tb.stratify(model, **how | change), **start)
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-6)


def test_a_weighted_sum_that_leaves_people_out_draws_a_warning():
    flows = ["S -> I ! 0.04*S*I/(1 + 0.01*(S + 10*I))", "I -> R : I", "R -> S : R"]
    with pytest.warns(tb.TbframeWarning, match="leaves out R"):
        tb.stratify(epidemic(flows, {"S": 990, "I": 10, "R": 0}, "I"), mixing=CONTACTS, **TWO)
