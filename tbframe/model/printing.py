"""A model's equations as text and as LaTeX, in the modeller's own terms."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tbframe.model.entries import Compartment, Flow, Parameter, Source, Value
from tbframe.model.expressions import COMPARISONS, Call, Chain, Expr, Name, Number, names_in, parse
from tbframe.model.tables import ModelTables

# How tightly each kind of expression binds.
COMPARISON, SUM, PRODUCT, POWER, ATOM = range(5)
_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|(var)?(epsilon|theta|phi|rho|sigma)|zeta|eta|Theta|iota|kappa"
    "|[lL]ambda|mu|nu|[xX]i|[pP]i|Sigma|tau|[uU]psilon|Phi|chi|[pP]si|[oO]mega"
)
_LETTERS = {"ϕ": "phi", "φ": "varphi", "ε": "varepsilon", "ϵ": "epsilon", "µ": "mu"}
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def binding(tree: Expr) -> int:
    if isinstance(tree, Chain):
        return SUM if tree.is_sum else PRODUCT
    if isinstance(tree, Call):
        if tree.function in COMPARISONS:
            return COMPARISON
        return {"neg": SUM, "^": POWER}.get(tree.function, ATOM)
    return SUM if isinstance(tree, Number) and tree.value < 0 else ATOM


def text(tree: Expr, least: int = COMPARISON) -> str:
    """Text that parses back to the same value. `least` is the loosest binding left bare."""
    match tree:
        case Number(value):
            body = number_text(value)
        case Name(name):
            body = name
        case Chain(terms):
            gap, rank = (" ", PRODUCT) if tree.is_sum else ("", POWER)
            body = text(terms[0][1], SUM if _negated(terms[0][1]) else binding(tree))
            body += "".join(f"{gap}{op}{gap}{text(term, rank)}" for op, term in terms[1:])
        case Call("neg", (operand,)):
            body = "-" + text(operand, PRODUCT)
        case Call("^", (base, exponent)):
            body = f"{text(base, ATOM)}^{text(exponent, ATOM)}"
        case Call(function, (left, right)) if function in COMPARISONS:
            body = f"{text(left, SUM)} {function} {text(right, SUM)}"
        case Call(function, args):
            body = f"{function}({', '.join(text(arg) for arg in args)})"
    return f"({body})" if binding(tree) < least else body


def _negated(tree: Expr) -> bool:
    return isinstance(tree, Call) and tree.function == "neg"


def _word(word: str) -> str:
    if len(word) == 1 and not word.isascii():
        *kind, letter = unicodedata.name(word, "?").replace("LAMDA", "LAMBDA").split()
        spelt = _LETTERS.get(word, letter.title() if "CAPITAL" in kind else letter.lower())
        word = spelt if _GREEK.fullmatch(spelt) else word
    if _GREEK.fullmatch(word):
        return "\\" + word
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def subscripted(name: str) -> tuple[str, str] | None:
    """The letter, perhaps a Greek one spelt out, and the subscript of such as beta1 or mu_t."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:(\d+)|_([^\W_]+))?", name)
    if not parts or not (len(parts[1]) == 1 or _GREEK.fullmatch(parts[1])):
        return None
    return parts[1], parts[2] or parts[3] or ""


def latex_name(name: str) -> str:
    """A word that is no letter with a subscript stays upright and whole."""
    if not (parts := subscripted(name)):
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    return _word(parts[0]) + (f"_{{{_word(parts[1])}}}" if parts[1] else "")


def latex(tree: Expr, least: int = COMPARISON) -> str:
    match tree:
        case Number(value):
            body, _, exponent = number_text(value).partition("e")
            if exponent:
                body += rf" \cdot 10^{{{int(exponent)}}}"
                body = f"({body})" if least == ATOM else body
        case Name(name):
            body = latex_name(name)
        case Chain(terms) if tree.is_sum:
            body = latex(terms[0][1], SUM)
            body += "".join(f" {op} {latex(term, PRODUCT)}" for op, term in terms[1:])
        case Chain(terms):
            above, below = (_factors([t for op, t in terms if op == side]) for side in "*/")
            divides = any(op == "/" for op, _ in terms)
            body = rf"\frac{{{above}}}{{{below}}}" if divides else above
        case Call("neg", (operand,)):
            body = "-" + latex(operand, PRODUCT)
        case Call("^", (base, power)):
            body = f"{{{latex(base, ATOM)}}}^{{{latex(power)}}}"
        case Call("sqrt", (operand,)):
            body = rf"\sqrt{{{latex(operand)}}}"
        case Call(function, (left, right)) if function in COMPARISONS:
            body = f"{latex(left, SUM)} {_RELATIONS.get(function, function)} {latex(right, SUM)}"
        case Call(function, args):
            body = rf"\operatorname{{{function}}}\left({', '.join(map(latex, args))}\right)"
    return rf"\left({body}\right)" if binding(tree) < least else body


def latex_number(value: float) -> str:
    return latex(Number(float(f"{value:.7g}")))


def _factors(factors: list[Expr]) -> str:
    if len(factors) == 1:
        return latex(factors[0])
    body = ""
    for factor in factors:
        word = latex(factor, SUM if not body and _negated(factor) else PRODUCT)
        body += (r" \cdot " if word.lstrip("{")[0].isdigit() else r"\,") + word if body else word
    return body


def _term(flow: Flow, arriving: bool) -> Expr:
    tree = parse(flow.rate)
    if flow.along:
        return Call("arriving" if arriving else "leaving", (tree, Name(flow.along)))
    return tree


def right_hand_side(model: ModelTables, name: str) -> Expr:
    """A state's derivative, for display."""
    if name in model.outputs:
        return parse(model.outputs[name].expression)
    if model.equations:
        return parse(model.equations[name])
    terms = []
    for sign, end in (("+", "to"), ("-", "from_")):
        for flow in model.flows:
            if getattr(flow, end) == name:
                term = _term(flow, sign == "+")
                pooled = [Name(dim) for dim in flow.pool if dim not in model.dims(name)]
                terms.append((sign, Call("sum", (term, *pooled)) if pooled else term))
    if not terms:
        return Number(0.0)
    if terms[0][0] == "-":
        terms[0] = ("+", Call("neg", (terms[0][1],)))
    return Chain(tuple(terms))


def _lines(
    model: ModelTables, rate: Callable[[str], str], show: Callable[[Expr], str]
) -> Iterator[tuple[str, str]]:
    sides = {name: right_hand_side(model, name) for name in model.states}
    named: dict[str, Source] = dict(model.definitions)
    named |= {n: o.value for n, o in model.outputs.items() if o.value not in (None, n)}
    used = {
        name for tree in (*sides.values(), *map(parse, named.values())) for name in names_in(tree)
    }
    named |= {flow.name: flow.rate for flow in model.flows if flow.name in used}
    yield from ((rate(name), show(tree)) for name, tree in sides.items())
    yield from ((show(Name(name)), show(parse(source))) for name, source in named.items())


def as_text(model: ModelTables) -> str:
    equations = (f"{a} = {b}" for a, b in _lines(model, lambda name: f"d{name}/dt", text))
    events = (f"{timing}: {change}" for timing, change in _events(model, text, str))
    return "\n".join([*equations, *events])


def _events(
    model: ModelTables, show: Callable[[Expr], str], words: Callable[[str], str]
) -> Iterator[tuple[str, str]]:
    """When each event fires, and what it does."""

    def phrase(parts: dict[str, Source | None]) -> str:
        given = ((word, source) for word, source in parts.items() if source is not None)
        return "".join(words(f" {word} ") + show(parse(source)) for word, source in given)

    for e in model.events:
        timing = phrase({"at t =": e.at, "and every": e.every, "until": e.until, "when": e.when})
        moved = phrase({"move": e.amount, "from": e.from_, "to": e.to, "along": e.along})
        sets = (phrase({"set": name, "to": source}) for name, source in (e.set or {}).items())
        yield timing.strip(), ",".join(filter(None, (moved, *sets))).strip()


def aligned(lines: Iterable[tuple[str, str]], more: Iterable[str] = ()) -> str:
    rows = [*(f"{left} &= {right}" for left, right in lines), *more]
    body = " \\\\\n".join(rows)
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def as_latex(model: ModelTables) -> str:
    equations = _lines(model, lambda name: rf"\frac{{d{latex_name(name)}}}{{dt}}", latex)
    events = _events(model, latex, lambda words: rf"\text{{{words}}}")
    return aligned(equations, (f"{timing} &: {change}" for timing, change in events))


def signed_terms(tree: Expr, gained: bool) -> Iterator[tuple[bool, Expr]]:
    match tree:
        case Call("neg", (operand,)):
            yield from signed_terms(operand, not gained)
        case Chain(terms) if tree.is_sum:
            for op, term in terms:
                yield from signed_terms(term, gained == (op == "+"))
        case Chain(((_, Call("neg", (first,))), *rest)):
            yield not gained, Chain((("*", first), *rest))
        case _:
            yield gained, tree


def _value(value: Value | None) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    return value if isinstance(value, str) else f"{value:.10g}"


def _row(name: str, entry: Compartment | Parameter, note: str = "") -> tuple[str, ...]:
    if isinstance(entry, Parameter) and entry.times:
        knots = (f"{t:g}: {_value(v)}" for t, v in zip(entry.times, entry.values, strict=True))
        value = f"{entry.interpolation} through {', '.join(knots)}"
    else:
        value = _value(entry.value)
    return (
        name + (f"[{', '.join(entry.dims)}]" if entry.dims else ""),
        textwrap.shorten(value, 200, placeholder=" ..."),
        entry.unit,
        " ".join(filter(None, (entry.description, note))),
        "; ".join(filter(None, ("assumed" * entry.assumed, entry.source))),
    )


def tables(model: ModelTables) -> dict[str, tuple[tuple[str, ...], list[tuple[Any, ...]]]]:
    """What a reader needs beside the equations: a header and rows under each title."""
    header = ("name", "value", "unit", "description", "source")
    aim, costs = model.objective, []
    if aim:
        costs = [
            (k, _value(v)) for k in ("running", "terminal") if (v := getattr(aim, k)) is not None
        ]
        costs += [
            (c.kind, f"{_value(c.expression)} in [{c.min:g}, {c.max:g}]") for c in aim.constraints
        ]
    infected = dict.fromkeys(model.infected, "(infected)")
    return {
        "Dimensions": (
            ("name", "labels"),
            [(n, ", ".join(v)) for n, v in model.dimensions.items()],
        ),
        "Compartments": (
            header,
            [_row(n, c, infected.get(n, "")) for n, c in model.compartments.items()],
        ),
        "Parameters": (header, [_row(name, entry) for name, entry in model.parameters.items()]),
        "Controls": (
            ("name", "default", "min", "max", "description"),
            [(n, c.default, c.min, c.max, c.description) for n, c in model.controls.items()],
        ),
        "Objective": (("part", "expression"), list(costs)),
    }
