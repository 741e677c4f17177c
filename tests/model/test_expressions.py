import math

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import tbframe as tb
from common import scalar
from tbframe.model.expressions import UNARY, parse
from tbframe.model.printing import text


def value_of(expression, **parameters):
    model = scalar(0, parameters=parameters, outputs={"y": expression})
    return float(tb.simulate(model, times=[0])["y"][0])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-a^2", -9),
        ("a**-1", 1 / 3),
        ("2^a^2", 512),
        ("a - 1 - 1", 1),
        ("12/a/2", 2),
        ("12/a*2", 8),
        ("1 < a < 2", 0),
        ("1 < a <= 3", 1),
        ("(a >= 3) + (a > 3) + (a == 3) + (a != 3)", 2),
        ("where(a - 3, 1, 2)", 2),
        ("min(5, a, 4) + max(1, a)", 6),
        (".5e1 + 1.", 6),
    ],
)
def test_precedence(expression, expected):
    assert value_of(expression, a=3) == pytest.approx(expected)


@pytest.mark.parametrize("name", UNARY)
def test_functions_match_the_standard_library(name):
    x = {"acosh": 1.4, "factorial": 4}.get(name, 0.4)
    assert value_of(f"{name}(a)", a=x) == pytest.approx(getattr(math, name, abs)(x))


def test_any_other_name_is_the_modellers():
    names = {"ϕ": 1, "φ": 20, "lambda": 300, "pi": 4000, "E": 50000, "if": 0}
    assert value_of(" + ".join(names), **names) == 54321


def combined(inner):
    def binary(operator, function):
        return st.builds(
            lambda a, b: (f"({a[0]}) {operator} ({b[0]})", function(a[1], b[1])), inner, inner
        )

    return st.one_of(
        binary("+", lambda a, b: a + b),
        binary("-", lambda a, b: a - b),
        binary("*", lambda a, b: a * b),
        binary("/", lambda a, b: a / b if abs(b) > 1e-3 else math.nan),
        inner.map(lambda a: (f"-({a[0]})", -a[1])),
        inner.map(lambda a: (f"({a[0]})^2", a[1] * a[1])),
        inner.map(lambda a: (f"tanh({a[0]})", math.tanh(a[1]))),
    )


@given(
    st.recursive(st.sampled_from([("a", 1.7), ("b", -0.6), ("2.5", 2.5)]), combined, max_leaves=12)
)
def test_random_expressions_keep_their_value_through_parsing_and_printing(case):
    expression, expected = case
    assume(abs(expected) < 1e9)
    for form in (expression, text(parse(expression))):
        assert value_of(form, a=1.7, b=-0.6) == pytest.approx(expected, abs=1e-7)


@given(st.text("ab1.e+-*/^(),<=_'[ϕ \n", max_size=12))
def test_any_text_parses_or_is_pointed_at(source):
    try:
        tree = parse(source)
    except tb.ModelError as error:
        assert str(error).endswith("^")
    else:
        assert text(parse(text(tree))) == text(tree)


def test_a_syntax_error_points_at_its_place():
    with pytest.raises(tb.ModelError, match=r"equations\.x") as caught:
        scalar("2*x + * 3")
    line, pointer = str(caught.value).splitlines()[-2:]
    assert line[pointer.index("^") :] == "* 3"


@pytest.mark.parametrize(
    "source", ["(" * 500 + "1" + ")" * 500, "-" * 5000 + "1", "1+" * 200_000 + "1"], ids=len
)
def test_limits(source):
    with pytest.raises(tb.ModelError, match="limit"):
        parse(source)


def test_long_sums_and_long_chains_of_definitions_are_not_deep():
    assert value_of("+".join(["a"] * 3000), a=1) == 3000
    chain = {f"d{i}": f"d{i + 1} + 1" for i in range(2000)} | {"d2000": "x"}
    model = scalar(0, definitions=chain, outputs={"y": "d0"})
    assert tb.simulate(model)["y"][0] == 2000
