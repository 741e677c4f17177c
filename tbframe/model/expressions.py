"""The expression language: a parser that yields a small tree, and never executes anything."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

from tbframe.errors import ModelError, suggest

MAX_DEPTH = 64
MAX_LENGTH = 200_000

UNARY = (
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "tan", "sinh", "cosh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil", "factorial"),
)
# The least and the greatest number of arguments.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(UNARY, (1, 1)),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "where": (3, 3),
    "sum": (1, math.inf),
    "mix": (2, 2),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<mark>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """A function, a comparison, a power ("^") or a negation ("neg")."""

    function: str
    args: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Chain:
    """A sum or a product, kept flat so that a long one is not a deep one.

    Each term has its operator. That of the first is "+" in a sum and "*" in a product.
    """

    terms: tuple[tuple[str, Expr], ...]

    @property
    def is_sum(self) -> bool:
        return self.terms[0][0] == "+"


Expr = Number | Name | Call | Chain


class _Parser:
    def __init__(self, text: str, any_function: bool = False) -> None:
        self.text, self.any_function = text, any_function
        self.tokens = [(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text.rstrip())))
        self.at = 0
        self.depth = 0

    @property
    def word(self) -> str:
        return self.tokens[self.at][1]

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1][1]

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        column = self.tokens[self.at if at is None else at][2]
        left = max(0, column - 60)
        line = re.sub(r"\s", " ", self.text[left : column + 30])
        raise ModelError(
            f"{problem} at character {column + 1}:\n    {line}\n    {' ' * (column - left)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.word) if self.word else "the end"
        self.fail(f"syntax error: expected {wanted} but found {found}")

    def whole(self) -> Expr:
        tree = self.comparison()
        if self.word:
            self.unexpected("an operator (write products with *)")
        return tree

    def comparison(self) -> Expr:
        left = self.sum()
        tests: list[tuple[str, Expr]] = []
        while self.word in COMPARISONS:
            if tests and _size(left) > 50:
                # The middle of a < b < c is used twice, so nesting would double the work each time.
                self.fail("the middle of a chained comparison is too long (make it a definition)")
            operator, right = self.take(), self.sum()
            tests.append(("*", Call(operator, (left, right))))
            left = right
        return _flat(tests) if tests else left

    def sum(self) -> Expr:
        terms = [("+", self.product())]
        while self.word in ("+", "-"):
            terms.append((self.take(), self.product()))
        return _flat(terms)

    def product(self) -> Expr:
        terms = [("*", self.signed())]
        while self.word in ("*", "/"):
            terms.append((self.take(), self.signed()))
        return _flat(terms)

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nested past the limit of {MAX_DEPTH} levels (split it into definitions)")
        tree: Expr
        if self.word in ("+", "-"):
            tree = Call("neg", (self.signed(),)) if self.take() == "-" else self.signed()
        else:
            tree = self.atom()
            if self.word in ("^", "**"):
                self.take()
                tree = Call("^", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Expr:
        kind, word, _ = self.tokens[self.at]
        if kind == "number":
            if not math.isfinite(float(word)):
                self.fail("this number is too large to be finite")
            return Number(float(self.take()))
        if kind == "name":
            self.take()
            return self.call(word) if self.word == "(" else Name(word)
        if word != "(":
            self.unexpected("a number, a name or '('")
        self.take()
        tree = self.comparison()
        self.close()
        return tree

    def call(self, function: str) -> Expr:
        at = self.at - 1
        if function not in FUNCTIONS and not self.any_function:
            self.fail(
                f"unknown function {function!r} (for a product write {function}*(...)). "
                f"{suggest(function, FUNCTIONS)} It is",
                at,
            )
        self.take()
        args = [self.comparison()]
        while self.word == ",":
            self.take()
            args.append(self.comparison())
        self.close()
        least, most = FUNCTIONS.get(function, (1, math.inf))
        if not least <= len(args) <= most:
            wanted = f"{least}" if least == most else f"at least {least}"
            self.fail(f"{function} takes {wanted} argument(s), not {len(args)},", at)
        if function == "sum" and not all(isinstance(arg, Name) for arg in args[1:]):
            self.fail("sum takes a value and then names of dimensions,", at)
        return Call(function, tuple(args))

    def close(self) -> None:
        if self.word != ")":
            self.unexpected("an operator or ')'")
        self.take()


def _flat(terms: list[tuple[str, Expr]]) -> Expr:
    return terms[0][1] if len(terms) == 1 else Chain(tuple(terms))


def _size(tree: Expr) -> int:
    return 1 + sum(map(_size, children(tree)))


def normal(text: str) -> str:
    """One spelling for each accented letter. NFC keeps the two Greek phis apart; NFKC would not."""
    return unicodedata.normalize("NFC", text)


@lru_cache(maxsize=4096)
def parse(source: str | float) -> Expr:
    """The tree of an expression, or a `ModelError` that points at the fault."""
    if not isinstance(source, str):
        return Number(float(source))
    if len(source) > MAX_LENGTH:
        raise ModelError(f"the expression is longer than the limit of {MAX_LENGTH:,} characters")
    return _Parser(normal(source)).whole()


def parse_formula(text: str) -> Expr:
    """As `parse`, for display only: a printed formula may call functions that a model cannot."""
    return _Parser(normal(text), any_function=True).whole()


def children(tree: Expr) -> tuple[Expr, ...]:
    """The operands that are values, which the dimensions in `sum(x, age)` are not."""
    if isinstance(tree, Chain):
        return tuple(term for _, term in tree.terms)
    if isinstance(tree, Call):
        return tree.args[:1] if tree.function == "sum" else tree.args
    return ()


def names_in(tree: Expr) -> Iterator[str]:
    """Every name that the expression reads."""
    stack = [tree]
    while stack:
        node = stack.pop()
        if isinstance(node, Name):
            yield node.name
        stack.extend(reversed(children(node)))
