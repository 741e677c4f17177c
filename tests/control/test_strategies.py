import numpy as np
import pytest

import tbframe as tb
from common import EXAMPLES, epidemic, scalar, sir
from tbframe.control.strategies import frontier


def test_frontier_by_hand():
    cost, effect = np.array([[0, 0], [10, 1], [12, 4], [20, 3], [30, 6], [1, 9], [30, 6]], float).T
    icer, against, marks = frontier(cost, effect, np.arange(7) != 5)
    assert marks == ["", "extendedly dominated", "", "dominated", "", "not converged", "dominated"]
    np.testing.assert_array_equal(icer, [np.nan, np.nan, 3, np.nan, 9, np.nan, np.nan])
    assert (against[2], against[4]) == (0, 2)


def test_discounted_closed_form():
    model = scalar(
        "4 - u - 2*v",
        end=10,
        controls={"u": {}, "v": {}},
        outputs={"cases": {"cumulative": "4 - u - 2*v"}},
        objective={"running": "3*u + 2*v", "terminal": "100*x"},
    )
    found = tb.compare_strategies(model, outcome="cases", discount=0.03, intervals=5)
    years = (1 - 1.03**-10) / np.log(1.03)
    assert found["strategy"].values.tolist() == ["none", "u", "v", "u+v"]
    np.testing.assert_allclose(found["averted"], years * np.array([0, 1, 2, 3]))
    np.testing.assert_allclose(found["cost"], years * np.array([0, 3, 2, 5]))
    np.testing.assert_allclose(found["icer"], [np.nan, np.nan, 1, 3])
    assert found["dominance"].values.tolist() == ["", "dominated", "", ""]


def test_infections_and_a_budget_by_default():
    model = tb.load_model(EXAMPLES / "sir-stockpile.toml")
    found = tb.compare_strategies(model, intervals=20).sel(strategy="u")
    assert float(found["cost"]) == pytest.approx(0.75, rel=1e-4)
    assert float(found["outcome"]) == pytest.approx(float(found["objective"]))
    again = tb.simulate(model.replace(outputs={"n": {"cumulative": "infection"}}), controls=found)
    assert float(again["n"][-1]) == pytest.approx(float(found["outcome"]), rel=1e-6)


def test_what_is_unclear_is_asked_for():
    with pytest.raises(tb.InputError, match="give cost"):
        tb.compare_strategies(sir(controls={"u": {}}, objective={"running": "exp(u)*I"}))
    with pytest.raises(tb.InputError, match="which outcome"):
        tb.compare_strategies(scalar("u", controls={"u": {}}, objective={"running": "u"}))


def test_spending_in_the_terminal_cost_is_not_left_out_in_silence():
    aim, outputs = {"running": "x + u^2", "terminal": "spent"}, {"spent": {"cumulative": "3*u^2"}}
    model = scalar("-u*x", 1, controls={"u": {}}, objective=aim, outputs=outputs)
    with pytest.warns(tb.TbframeWarning, match="spent reads a control but is not counted"):
        tb.compare_strategies(model, outcome="x")


def test_spending_inside_a_discount():
    objective = {"running": "exp(-t)*(9*x + u)/2"}
    model = scalar("1 - u", controls={"u": {}}, objective=objective)
    found = tb.compare_strategies(model, outcome="x", intervals=1)
    assert float(found["cost"][1]) == pytest.approx((1 - np.exp(-1)) / 2)


def steady(running="3*u", **tables):
    """Cases come at 4 - u and deaths at 2 - u/2, for ten years. The best u is 1."""
    outputs = {
        "cases": {"cumulative": "4 - u"},
        "died": {"cumulative": "2 - u/2"},
        "both": "cases + died",
    }
    tables = {"controls": {"u": {}}, "outputs": outputs} | tables
    return scalar("4 - u", end=10, objective={"running": running, "terminal": "100*x"}, **tables)


YEARS = (1 - 1.03**-10) / np.log(1.03)


@pytest.mark.parametrize("discount, years", [(0, 10), (0.03, YEARS)])
@pytest.mark.parametrize(
    ("outcome", "averted"),
    [
        ("cases + 10*died", 6),
        ("2*(both - u)", 5),
        ("100 - cases/2", -0.5),
        ("sum(died + 3*u)", -2.5),
    ],
)
def test_an_outcome_of_rates_and_cumulative_outputs(outcome, averted, discount, years):
    found = tb.compare_strategies(steady(), outcome=outcome, discount=discount, intervals=2)
    assert float(found["averted"][1]) == pytest.approx(averted * years)


def test_a_ratio_of_cumulative_outputs_is_taken_at_the_end():
    found = tb.compare_strategies(steady(), outcome="died/(cases + 10)", intervals=2)
    np.testing.assert_allclose(found["outcome"], [20 / 50, 15 / 40])
    with pytest.raises(tb.InputError, match="varies in time"):
        tb.compare_strategies(steady(), outcome="1.03^-t*cases", intervals=2)


@pytest.mark.parametrize(
    ("running", "spent"),
    [
        ("sum(w*x/99 + w*u)", 3),
        ("sum(w*x/99 + u)", 2),
        ("total", 3),
        ("x/99 - log(1 - u/2)", np.log(2)),
        ("x/99 + 2*(exp(u) - 1)", 2 * np.e - 2),
        ("sum(w*(x/99 + u))/2", 1.5),
    ],
)
def test_spending_inside_a_sum_or_a_definition(running, spent):
    tables = {
        "dimensions": {"age": ["a", "b"]},
        "parameters": {"w": {"dims": ["age"], "value": [1, 2]}},
    }
    model = steady(running, definitions={"total": "x/99 + sum(w*u)"}, **tables)
    found = tb.compare_strategies(model, outcome="cases", intervals=2)
    np.testing.assert_allclose(found["cost"], [0, 10 * spent])


@pytest.mark.parametrize(
    "running",
    [
        "1.03^-t*(x/99 + 3*u)",
        "3*u/1.03^t",
        "3*worth*u",
        "where(t < 99, 1.03^-t, 0)*3*u",
    ],
)
def test_nothing_is_discounted_twice(running):
    outputs = {"cases": {"cumulative": "worth*(4 - u)"}}
    model = steady(running, definitions={"worth": "exp(-log(1.03)*t)"}, outputs=outputs)
    found = tb.compare_strategies(model, outcome="cases", discount=0.03, intervals=2).isel(
        strategy=1
    )
    assert [float(found["cost"]), float(found["averted"])] == pytest.approx([3 * YEARS, YEARS])
    with pytest.warns(tb.TbframeWarning, match="discounts a term already|discounted as well"):
        tb.compare_strategies(model, outcome="cases", discount=0.05, intervals=2)


def test_a_rate_that_falls_with_time_is_no_discount():
    model = steady().replace(equations={"x": "exp(-t/5)*(4 - u)"})
    found = tb.compare_strategies(
        model, outcome="exp(-t/5)*(4 - u)", cost="u", discount=0.03, intervals=1
    )
    rate = 0.2 + np.log(1.03)
    assert float(found["averted"][1]) == pytest.approx((1 - np.exp(-10 * rate)) / rate)


def test_a_term_with_no_dimensions_counts_once():
    tables = {
        "dimensions": {"age": ["a", "b"]},
        "parameters": {"w": {"dims": ["age"], "value": [1, 2]}},
    }
    found = tb.compare_strategies(
        steady(**tables), outcome="cases - w*u", cost="w*u + 5*u", intervals=2
    )
    assert [float(found[name][1]) for name in ("averted", "cost")] == pytest.approx([40, 80])
    with pytest.raises(tb.InputError, match="varies in time"):
        tb.compare_strategies(steady(), outcome="cases", cost="u*cases", intervals=2)


def test_a_falling_price_is_discounted_with_a_warning():
    with pytest.warns(tb.TbframeWarning, match="discounted as well"):
        found = tb.compare_strategies(
            steady("x/99 + exp(-t/9)*u"), outcome="cases", discount=0.03, intervals=2
        )
    rate = 1 / 9 + np.log(1.03)
    assert float(found["cost"][1]) == pytest.approx((1 - np.exp(-10 * rate)) / rate)


def test_the_dead_are_counted_once_and_mosquitoes_not_at_all():
    flows = [
        "S -> I ! (1 - u)*0.01*S*Z/(S + I)",
        "X -> Z ! X*I/(S + I)",
        "I -> D : 0.1*I",
        "-> Y : 1.03^-t*I",
    ]
    outputs = {"died": {"cumulative": "0.1*I"}, "new": {"cumulative": "(1 - u)*0.01*S*Z/(S + I)"}}
    start = {"S": 99, "I": 1, "D": 5, "X": 900, "Z": 100, "Y": 0}
    tables = {
        "controls": {"u": {}},
        "objective": {"running": "1.03^-t*(1e4*I + u)"},
        "time": {"end": 10},
    }
    model = epidemic(flows, start, "I Z", outputs=outputs, **tables)
    default, new, dead, died = (
        tb.compare_strategies(model, outcome=outcome, discount=0.03, intervals=1)
        for outcome in (None, "new", "D", "died")
    )
    np.testing.assert_allclose(
        [default["outcome"], dead["outcome"]], [new["outcome"], died["outcome"]], atol=1e-9
    )
    assert float(default["cost"][1]) == pytest.approx(YEARS)


def test_a_discount_inside_a_function_draws_a_warning():
    with pytest.warns(tb.TbframeWarning, match="looks like a discount"):
        tb.compare_strategies(
            steady("max(0, u/1.03^t)"), outcome="cases", discount=0.03, intervals=2
        )


@pytest.mark.parametrize(
    "typed",
    [
        {"outcome": "2*S*I/1000"},
        {"cost": "u*I + u^2"},
        {"cost": "u*min(cure, 10)"},
        {"outcome": "cure*I"},
    ],
)
def test_a_term_that_does_not_add_up_over_strata_draws_a_warning(typed):
    flows = [
        {"from": "S", "to": "I", "rate": "2*S*I/1000", "infection": True},
        {"from": "I", "to": "S", "rate": "(1 + u)*I", "name": "cure"},
    ]
    aim = {"controls": {"u": {}}, "objective": {"running": "I + u^2"}}
    model = tb.Model(
        compartments={"S": 990, "I": 10}, infected=["I"], flows=flows, time={"end": 5}, **aim
    )
    split = tb.stratify(model, dimension="a", labels=["x", "y"], shares=[0.3, 0.7], controls=["u"])
    with pytest.warns(tb.TbframeWarning, match="each stratum alone"):
        tb.compare_strategies(split, intervals=2, **typed)
