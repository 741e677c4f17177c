"""The MathML is read back as a person would read it, and must have the value of its text."""

import math
from xml.etree import ElementTree as ET

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tbframe as tb
from common import EXAMPLES
from tbframe.reporting.mathml import Typesetter

VALUES = {"a": 0.7, "β": 1.3, "μt": 2.1, "rate": 0.4}
MARKS = {"−": "-", "⋅": "*", "×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "{": "(", "}": ")"}


def elements(line, names=()):
    return ET.fromstring(f"<p>{Typesetter(names)(line).replace('<wbr>', '')}</p>")


def spoken(node):
    """Python that groups only where the page shows a group, so an `mrow` gets no brackets."""
    parts = [spoken(child) for child in node]
    match node.tag:
        case "mfrac":
            return f"(({parts[0]})/({parts[1]}))"
        case "msup":
            return f"{parts[0]}**({parts[1]})"
        case "msqrt":
            return f"sqrt({''.join(parts)})"
        case "mtable":
            (then, test), (otherwise, _) = ([spoken(cell) for cell in row] for row in node)
            return f"({then}) if ({test}) else ({otherwise})"
        case "mo" if node.text == "|":
            return "abs(" if node.get("form") == "prefix" else ")"
        case "mo":
            return MARKS.get(node.text, node.text)
        case "mi" | "mn":
            return node.text.replace("−", "-")
    return "".join(parts)


def combined(parts):
    forms = ("{} + {}", "{} - {}", "{}*{}", "{}/{}", "-{}*{}", "{}/{}*2", "2/{}/{}", "max({}, {})")
    forms += ("{}^2 - -{}", "abs({})^{}", "sqrt(abs({} - {}))", "{} <= {}", "where({} > 1, {}, 3)")
    return st.builds(lambda f, *two: f"({f.format(*two)})", st.sampled_from(forms), parts, parts)


LEAVES = st.sampled_from(["a", "beta", "mu_t", "rate", "3", "2.5e-07"])


@given(st.lists(st.recursive(LEAVES, combined, max_leaves=8), min_size=12, max_size=12))
def test_what_is_shown_has_the_value_of_the_text(texts):
    functions = {"sqrt": math.sqrt, "where": lambda test, a, b: a if test else b}
    names = functions | VALUES | {"beta": VALUES["β"], "mu_t": VALUES["μt"]}
    for text in texts:
        try:
            expected = eval(text.replace("^", "**"), names)
        except (ZeroDivisionError, OverflowError):
            continue
        shown = spoken(elements(f"y = {text}")).partition("=")[2]
        assert eval(shown, names) == pytest.approx(expected, rel=1e-9), shown


def test_fractions_are_real():
    line = elements("dS/dt = mu*N - beta*S*I/N")
    assert [spoken(each) for each in line.iter("mfrac")] == ["((dS)/(dt))", "((β*S*I)/(N))"]


def test_labels_and_remarks_stay_text():
    line = elements("R0 = k[<b>15]*S[a = b   # c]_0/phi/varphi   # <i>")
    assert [each.text for each in line.iter("mtext")] == ["[<b>15]", "[a = b   # c]"]
    assert line.find("small").text == "(<i>)" and "ϕ*φ" in spoken(line)
    assert Typesetter()("x = <script>") == "x = &lt;script&gt;"


@pytest.mark.parametrize("name", ["qomariyah2022", EXAMPLES / "age-structured.toml"], ids=str)
def test_every_line_that_tbframe_prints_is_typeset(name):
    model = tb.load_model(name)
    model = model.replace(objective=model.objective or {"running": "sum(I)"})
    lines = f"{model.to_text()}\n{tb.optimality_system(model).to_text()}".split("\n")
    assert [line for line in lines if elements(line).find("math") is None] == []


def test_a_label_is_no_exponent():
    line = elements("R0 = beta[2]*S[2]^3")
    assert [each[1].text for each in line.iter("msup")] == ["3"]


def test_different_names_never_look_alike():
    own = ["k1", "k_1", "beta", "β", "nu_2", "multiplier_1", "costate_x", "lambda_S", "S0", "S"]
    derived = ["multiplier_2", "costate_S", "S_0"]
    shown = [ET.tostring(elements(f"y = {name}", own)[1]) for name in own + derived]
    assert len(set(shown)) == len(shown)
    assert spoken(elements("y = multiplier_1*costate_x", own)) == "y=multiplier_1*costate_x"
    assert spoken(elements("y = multiplier_3*costate_k", own)) == "y=ν3*λk"


@pytest.mark.parametrize("text", ["b*(-c*d)", "b-(-c*d)", "-c*d+b", "-(-c*d)"])
def test_a_minus_sign_never_follows_another_sign(text):
    assert spoken(elements(f"y = {text}")) == f"y={text}"
