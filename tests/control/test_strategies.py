import numpy as np
import pytest

import tbframe as tb
from common import EXAMPLES, scalar, sir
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


def test_spending_inside_a_discount():
    objective = {"running": "exp(-t)*(9*x + u)/2"}
    model = scalar("1 - u", controls={"u": {}}, objective=objective)
    found = tb.compare_strategies(model, outcome="x", intervals=1)
    assert float(found["cost"][1]) == pytest.approx((1 - np.exp(-1)) / 2)
