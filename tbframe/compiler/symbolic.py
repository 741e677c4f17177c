"""The graph as SymPy expressions, and those as text and LaTeX. For printed formulas only."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from tbframe.compiler.lowering import lower_model
from tbframe.errors import InputError
from tbframe.model.model import Model
from tbframe.model.printing import aligned, latex_name
from tbframe.model.tables import element_labels

MAX_STATES = 60
MAX_OPERATIONS = 20_000
"""In a formula written out in full, with nothing shared."""


def _truth(value: Any) -> Any:
    if isinstance(value, sp.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
        return value.args[0].cond
    return sp.Ne(value, 0)


def _test(relation: Any) -> Callable[[Any, Any], Any]:
    return lambda a, b: sp.Piecewise((1, relation(a, b)), (0, True))


_OPS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{"div": operator.truediv, "abs": sp.Abs, "ceil": sp.ceiling},
    **{name: _test(getattr(sp, name.title())) for name in ("lt", "le", "eq", "ne")},
    "min": lambda a, b: sp.Piecewise((a, a <= b), (b, True)),
    "max": lambda a, b: sp.Piecewise((a, a >= b), (b, True)),
    "where": lambda test, a, b: sp.Piecewise((a, _truth(test)), (b, True)),
}


def symbol(name: str) -> Any:
    return sp.Symbol(name, real=True)


def number(value: float) -> Any:
    """A short fraction where that is the same number."""
    if abs(value) < 1e15 and float(near := Fraction(value).limit_denominator(10**4)) == value:
        return sp.Rational(near.numerator, near.denominator)
    return sp.Float(value)


class Symbolic:
    """A model in which every parameter, series and control is a symbol."""

    def __init__(self, model: Model) -> None:
        self.model = model
        count = sum(len(element_labels(model, name)) for name in model.states)
        if count > MAX_STATES:
            raise InputError(
                f"{model.name} has {count:,} states, past the limit of {MAX_STATES} for formulas"
            )
        self.system = lower_model(
            model, frozenset([*model.parameters, *model.compartments]), as_written=True
        )
        g = self.graph = self.system.graph
        self.known: dict[int, Any] = {g.load("t", 0): symbol("t")}
        for name in (*model.parameters, *model.controls, *model.states):
            self.known.update(zip(self.system.nodes(name), self.of(name), strict=True))
        self.states = [self.known[node] for node in self.system.states]
        self.initial = [
            symbol(f"{state}_0") for state in self.states[: len(self.system.infections)]
        ]
        self.known.update(zip(self.system.initial, self.initial, strict=False))

    def of(self, name: str) -> list[Any]:
        return [symbol(label) for label in element_labels(self.model, name)]

    def __call__(self, nodes: Sequence[int]) -> list[Any]:
        g, sizes = self.graph, dict[int, int]()
        needed = g.reachable(nodes)
        for node in needed:
            sizes[node] = 1 + sum(sizes[arg] for arg in g.args[node])
        if sum(sizes[node] for node in nodes) > MAX_OPERATIONS:
            raise InputError(f"the formulas are past the limit of {MAX_OPERATIONS:,} operations")
        for node in needed:
            if node in g.constants:
                self.known[node] = number(g.constants[node])
            elif node not in self.known:
                function = _OPS.get(g.ops[node]) or getattr(sp, g.ops[node])
                self.known[node] = function(*(self.known[arg] for arg in g.args[node]))
        return [self.known[node] for node in nodes]

    def sums(self) -> dict[Any, Any]:
        """The definitions that are sums, such as N, which read better by name."""
        return {
            value: name
            for key in self.model.definitions
            for name, value in zip(self.of(key), self(self.system.nodes(key)), strict=True)
            if value.is_Add
        }


class _Text(StrPrinter):  # type: ignore[misc]
    """In the language of the model file."""

    def _print_Piecewise(self, value: Any) -> str:
        *pieces, last = value.args
        text = self._print(last.expr)
        for piece in reversed(pieces):
            text = f"where({self._print(piece.cond)}, {self._print(piece.expr)}, {text})"
        return text

    def _print_Relational(self, value: Any) -> str:
        return f"{self._print(value.lhs)} {value.rel_op} {self._print(value.rhs)}"

    def _print_Function(self, value: Any) -> str:
        name = type(value).__name__.lower().replace("ceiling", "ceil")
        return f"{name}({', '.join(map(self._print, value.args))})"

    _print_LatticeOp = _print_Function

    def _print_Exp1(self, value: Any) -> str:
        return "exp(1)"


def as_text(value: Any) -> str:
    return _Text().doprint(value).replace("**", "^")


def latex_symbol(name: str) -> str:
    if name.startswith("costate_"):
        return rf"\lambda_{{{latex_symbol(name.removeprefix('costate_'))}}}"
    if numbered := re.fullmatch(r"multiplier_([\d_]+)", name):
        return rf"\nu_{{{numbered[1].replace('_', ',')}}}"
    if parts := re.fullmatch(r"([^\[]+)\[(.*)\](_0)?", name, re.S):
        labels = re.sub(r"[^\w\s,.+-]|_", " ", parts[2])
        return rf"{{{latex_name(parts[1])}}}^{{\text{{{labels}}}}}" + (parts[3] or "")
    return latex_name(name)


def as_latex(value: Any) -> str:
    names = {each: latex_symbol(each.name) for each in value.free_symbols}
    return sp.latex(value, symbol_names=names)


@dataclass(frozen=True)
class Line:
    name: str
    latex: str
    value: Any
    remark: str = ""


class Formulas(Mapping[str, sp.Expr]):
    """SymPy expressions by the name of their left-hand side. They print as text or as LaTeX."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = {line.name: line for line in lines}

    def __getitem__(self, name: str) -> sp.Expr:
        return self._lines[name].value

    def __iter__(self) -> Iterator[str]:
        return iter(self._lines)

    def __len__(self) -> int:
        return len(self._lines)

    def to_text(self) -> str:
        """The formulas as plain text.

        Returns
        -------
        str
            One on each line, in the language of the model file.
        """
        return "\n".join(
            f"{line.name} = {as_text(line.value)}" + f"   # {line.remark}" * bool(line.remark)
            for line in self._lines.values()
        )

    def to_latex(self) -> str:
        """The formulas as LaTeX.

        Returns
        -------
        str
            An ``aligned`` block, for use in maths mode.
        """
        return aligned(
            (
                line.latex,
                as_latex(line.value) + rf" \quad \text{{({line.remark})}}" * bool(line.remark),
            )
            for line in self._lines.values()
        )

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __repr__(self) -> str:
        return self.to_text()
