"""A program's functions as C99, for one run."""

from __future__ import annotations

import math

from tbframe.compiler.program import Function

_FORMS = {
    **{
        op: f"{{}} {mark} {{}}"
        for op, mark in (("add", "+"), ("sub", "-"), ("mul", "*"), ("div", "/"))
    },
    **{
        op: f"{{}} {mark} {{}}"
        for op, mark in (("lt", "<"), ("le", "<="), ("eq", "=="), ("ne", "!="))
    },
    "neg": "-{}",
    "abs": "fabs({})",
    "min": "isnan({0}) || {0} < {1} ? {0} : {1}",
    "max": "isnan({0}) || {0} > {1} ? {0} : {1}",
    "pow": "pow({}, {})",
    "where": "{} != 0 ? {} : {}",
    "factorial": "tgamma({} + 1)",
}


def literal(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    word = repr(float(value)).replace("inf", "INFINITY")
    return f"({word})" if value < 0 else word


def definition(name: str, function: Function | None) -> str:
    """A static function of (c, t, x, v, out). No name of the modeller's appears in it."""
    lines = [
        f"static void {name}(double *c, const double *t, const double *x, const double *v, "
        "double *out)",
        "{",
        "    (void)c, (void)t, (void)x, (void)v, (void)out;",
    ]
    if function is not None:
        g = function.graph

        def value(node: int) -> str:
            if node in g.constants:
                return literal(g.constants[node])
            return "{}[{}]".format(*function.loads[node]) if node in function.loads else f"n{node}"

        for node in function.steps:
            form = _FORMS.get(g.ops[node], g.ops[node] + "({})")
            lines.append(f"    const double n{node} = {form.format(*map(value, g.args[node]))};")
        lines += [f"    {array}[{row}] = {value(node)};" for (array, row), node in function.stores]
    return "\n".join([*lines, "}\n"])
