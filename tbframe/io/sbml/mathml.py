"""libSBML's trees of MathML as text in the model file's language."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from tbframe.errors import ModelError
from tbframe.model.expressions import MAX_LENGTH

NOT_FINITE = ("(0/0)", "(1/0)", "(-1/0)")
MAX_NODES = 2_000_000
_SAME = "exp abs floor factorial sin cos tan sinh cosh tanh"
_FORMS = {
    **{name: name + "({0})" for name in _SAME.split()},
    **{f"arc{name}": f"a{name}({{0}})" for name in _SAME.split()[4:]},
    **{a: f"(1/{b}({{0}}))" for a, b in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{a: f"(1/{b}({{0}}))" for a, b in (("sech", "cosh"), ("csch", "sinh"), ("coth", "tanh"))},
    **{f"arc{a}": f"a{b}(1/{{0}})" for a, b in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{f"arc{a}h": f"a{b}h(1/{{0}})" for a, b in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    "ln": "log({0})",
    "ceiling": "ceil({0})",
    "not": "({0} == 0)",
    "power": "({0}^{1})",
    "divide": "({0}/{1})",
    "implies": "max({0} == 0, {1} != 0)",
    "quotient": "where({0}/{1} < 0, ceil({0}/{1}), floor({0}/{1}))",
    "rem": "({0} - {1}*where({0}/{1} < 0, ceil({0}/{1}), floor({0}/{1})))",
}
_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CONSTANTS = {"pi": math.pi, "e": math.e, "true": 1.0, "false": 0.0}


def number(value: float) -> str:
    if not math.isfinite(value):
        return NOT_FINITE[0 if math.isnan(value) else 1 if value > 0 else 2]
    return f"({value!r})" if value < 0 else repr(float(value) + 0.0)


class Translator:
    """Every text that it makes is an atom, so none needs brackets again.

    `resolve` gives the text for ("symbol", id), ("rate", id) or ("time", ""). `hoist` names a text
    that is nested too deeply to stay in place.
    """

    def __init__(self, sbml: Any, functions: Mapping[str, Any]) -> None:
        self.sbml, self.functions, self.nodes = sbml, functions, 0
        # By type, since a node keeps Level 1's spelling, in which log is the natural one.
        types = (
            re.fullmatch("AST_(?:FUNCTION_|LOGICAL_|RELATIONAL_|CONSTANT_)?(\\w+)", x)
            for x in dir(sbml)
        )
        self.names = {getattr(sbml, each[0]): each[1].lower() for each in types if each}

    def __call__(
        self,
        node: Any,
        resolve: Callable[[str, str], str],
        hoist: Callable[[str], str],
        bound: Mapping[str, str],
    ) -> str:
        sbml, kind = self.sbml, node.getType()
        self.nodes += 1
        if self.nodes > MAX_NODES:
            raise ModelError(f"its formulas expand past the limit of {MAX_NODES:,} terms")
        if kind == sbml.AST_NAME:
            return bound.get(node.getName()) or resolve("symbol", node.getName())
        if kind == sbml.AST_NAME_TIME:
            return resolve("time", "")
        if node.isNumber() or kind == sbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        if kind == sbml.AST_FUNCTION_DELAY:
            raise ModelError("delays are not supported")
        args = [self(child, resolve, hoist, bound) for child in _operands(node, sbml)]
        if kind == sbml.AST_FUNCTION_RATE_OF:
            return resolve("rate", args[0])
        if kind == sbml.AST_FUNCTION:
            function = self.functions.get(node.getName())
            if (
                function is None
                or function.getBody() is None
                or function.getNumArguments() != len(args)
            ):
                raise ModelError(f"no function {node.getName()!r} takes {len(args)} argument(s)")
            names = (function.getArgument(index).getName() for index in range(len(args)))
            return self(function.getBody(), resolve, hoist, dict(zip(names, args, strict=True)))
        name = self.names.get(kind, node.getName())
        args = [
            hoist(arg) if len(arg) > MAX_LENGTH / 20 or _depth(arg) > 20 else arg for arg in args
        ]
        try:
            return _operation(name, args, hoist)
        except LookupError:
            raise ModelError(
                f"MathML's {name} with {len(args)} argument(s) is not supported"
            ) from None


def _operands(node: Any, sbml: Any) -> list[Any]:
    """libSBML may nest a long sum or product in pairs, which are flattened again."""
    found, stack, kind = [], [node], node.getType()
    while stack:
        each = stack.pop()
        if each is node or (each.getType() == kind and kind in (sbml.AST_PLUS, sbml.AST_TIMES)):
            stack += [each.getChild(index) for index in reversed(range(each.getNumChildren()))]
        else:
            found.append(each)
    return found


def _depth(text: str) -> int:
    depth = most = 0
    for mark in text if text.count("(") > 20 else ():
        depth += (mark == "(") - (mark == ")")
        most = max(most, depth)
    return most


def _operation(name: str, args: list[str], hoist: Callable[[str], str]) -> str:
    truths = [f"({arg} != 0)" for arg in args]
    match name, args:
        case "plus" | "times", _:
            return f"({(' + ' if name == 'plus' else '*').join(args) or int(name == 'times')})"
        case "minus", [a]:
            return f"(-{a})"
        case "minus", [a, b]:
            return f"({a} - {b})"
        case "root", [a] | ["2.0", a]:
            return f"sqrt({a})"
        case "root", [degree, a]:
            return f"({a}^(1/{degree}))"
        case "log", [*base, a]:
            return f"(log({a})/log({(*base, 10)[0]}))"
        case "min" | "max", [a, *rest]:
            return f"{name}({', '.join(args)})" if rest else a
        case "and", _:
            return f"({'*'.join(truths) or 1})"
        case "or", _:
            return f"({' + '.join(truths) or 0} > 0)"
        case "xor", _:
            return f"({'*'.join(f'(1 - 2*{truth})' for truth in truths) or 1} < 0)"
        case "piecewise", _:
            text = args[-1] if len(args) % 2 else NOT_FINITE[0]
            for count, at in enumerate(reversed(range(0, len(args) - 1, 2)), 1):
                text = f"where({args[at + 1]}, {args[at]}, {text if count % 10 else hoist(text)})"
            return text
    if name in _RELATIONS:
        tests = (f"({a} {_RELATIONS[name]} {b})" for a, b in itertools.pairwise(args))
        return f"({'*'.join(tests) or 1})"
    if name in _CONSTANTS:
        return number(_CONSTANTS[name])
    if len(args) != 1 + ("{1}" in _FORMS[name]):
        raise LookupError
    return _FORMS[name].format(*args)
