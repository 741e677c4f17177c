import json
from dataclasses import replace

import numpy as np
import pytest

import tbframe as tb
from common import epidemic, scalar, sir
from tbframe.plugin.registry import Registry, registry

RIGHT = tb.Claim("R0", where="1", printed="beta/gamma", computed="r0")
# Right at the model's own values, and nowhere else.
LUCKY = replace(RIGHT, printed="8*beta*gamma*2")


@pytest.mark.parametrize(
    ("claim", "verdict", "as_declared"),
    [
        (RIGHT, "reproduced", True),
        (LUCKY, "not reproduced", False),
        (replace(LUCKY, discrepancy="a slip"), "not reproduced", True),
        (replace(RIGHT, discrepancy="a slip"), "reproduced", False),
        (replace(RIGHT, printed=2.01, tolerance=0.01), "reproduced", True),
        (replace(RIGHT, printed=2.2, parameters={"beta": 0.5505}), "reproduced", True),
        (replace(RIGHT, printed=2.2, parameters={"beta": 0.565}), "not reproduced", False),
        (replace(RIGHT, printed="2.20", parameters={"beta": 0.5505}), "reproduced", True),
        (replace(RIGHT, printed="2.200", parameters={"beta": 0.5505}), "not reproduced", False),
        (replace(RIGHT, printed=0, parameters={"beta": 0.1}), "not reproduced", False),
        (replace(RIGHT, printed=float("nan")), "not reproduced", False),
        (replace(RIGHT, computed=None), "not checkable", True),
        (replace(RIGHT, printed="beta/gama"), "not checkable", False),
        (replace(RIGHT, computed=lambda model: 1 / 0), "not checkable", False),
        (replace(RIGHT, computed="endemic I"), "not checkable", False),
    ],
)
def test_verdicts(claim, verdict, as_declared):
    found = tb.verify(sir(), claims=[claim])
    assert (found["verdict"].item(), found["as_declared"].item()) == (verdict, as_declared)


def test_an_undeclared_discrepancy_fails_the_command(cli, monkeypatch):
    out = json.loads(cli("verify", "rohaeti2015", "--json", "-o", "claims.nc").stdout)
    assert out["values"]["verdict"].count("not reproduced") == 3
    wrong = tb.Claim("R0", where="1", printed=75, computed="r0")
    monkeypatch.setattr(Registry, "claims", lambda self, model: [wrong])
    assert "UNEXPECTED" in cli("verify", "rohaeti2015", code=1).output


@pytest.mark.parametrize(
    ("name", "statement", "printed", "computed"),
    [
        ("fatmawati2020", "The value of R0", 10.9635, 7.254),
        ("fatmawati2020", "Endemic I*, the positive root of the quadratic", 902.41, 442.36),
        ("keraman2014", "Endemic I*", -0.00069, 0.238155),
        ("qomariyah2022", "The formula for R0, over one denominator", 27.239, 4.5162),
        ("rangkuti2014", "The formula for R0", 6.5849, 2.6673),
    ],
)
def test_known_discrepancies_show_both_values(name, statement, printed, computed):
    model = tb.load_model(name)
    claims = [c for c in registry().claims(model) if c.statement == statement]
    found = tb.verify(model, claims=claims)
    assert found["verdict"].item() == "not reproduced"
    both = float(found["printed"].item()), float(found["computed"].item())
    assert both == pytest.approx((printed, computed), rel=1e-3)


def test_a_control_formula_with_no_bounds():
    control = {"min": -float("inf"), "max": float("inf")}
    model = scalar("u", 1, controls={"u": control}, objective={"running": "x^2 + u^2"})
    claim = tb.Claim("u*", where="1", printed="-costate_x/2", computed="u*")
    assert tb.verify(model, claims=[claim])["verdict"].item() == "reproduced"


def test_a_claim_may_be_of_any_endemic_state():
    flows = [
        {"from": "S", "to": "I", "rate": "1.5*S*I", "infection": True},
        {"from": "I", "to": "S", "rate": "0.2*I + 2*I/(1 + 20*I)"},
    ]
    model = sir(compartments={"S": 0.9, "I": 0.1}, flows=flows, definitions={})
    printed = [*np.roots([-30, 24.5, -0.7]).tolist(), 0.41]
    claims = [tb.Claim("I*", where="1", printed=x, computed="endemic I") for x in printed]
    verdicts = tb.verify(model, claims=claims)["verdict"].values.tolist()
    assert verdicts == ["reproduced", "reproduced", "not reproduced"]


def test_a_claim_of_the_whole_state_leaves_out_a_rising_count():
    flows = ["-> S : 1", "S -> I ! 0.5*S*I", "I -> D : I", "S -> : 0.1*S"]
    model = epidemic(flows, {"S": 9, "I": 1, "D": {"value": 0, "role": "counter"}}, "I")
    claims = [tb.Claim("E*", where="1", printed=[2.0, x], computed="endemic") for x in (0.8, 0.9)]
    verdicts = tb.verify(model, claims=claims)["verdict"].values.tolist()
    assert verdicts == ["reproduced", "not reproduced"]
