"""Expressions multiplied out into terms, and facts about them that do not depend on any value.

Definitions are looked through, and factors are compared by what they compute. So neither a
definition's name nor the order in which a product was typed changes an answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

from tbframe.errors import ModelError
from tbframe.model.checks import flow_dims, named_formulas
from tbframe.model.dimensions import Dims, Shapes
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, children, parse
from tbframe.model.printing import signed_terms
from tbframe.model.tables import ModelTables

MAX_TERMS = 5000
Opens = Callable[[Expr], bool]
"""Says whether to look inside a definition, a bracket or a `where`."""
Key = tuple[tuple[int, int], ...]
# The branches of where(test, a, b) are the terms when(test)*a and unless(test)*b.
_BRANCHES = ("when", "unless")
_AT_ZERO = {"exp": 1.0, "cos": 1.0, "cosh": 1.0, "factorial": 1.0} | dict.fromkeys(
    ("sqrt", "sin", "tan", "tanh", "sinh", "asin", "atan", "asinh", "atanh", "abs", "floor"), 0.0
)


class TooManyTerms(ModelError):
    pass


@dataclass(frozen=True)
class Factor:
    """Equal factors have the same `key`. The power is 1 above the line and -1 below it."""

    key: int
    power: int
    tree: Expr = field(compare=False)


@dataclass(frozen=True)
class Term:
    number: float
    factors: tuple[Factor, ...] = ()

    def __mul__(self, other: Term) -> Term:
        return Term(self.number * other.number, self.factors + other.factors)

    def __neg__(self) -> Term:
        return Term(-self.number, self.factors)

    @property
    def key(self) -> Key:
        return tuple(sorted((factor.key, factor.power) for factor in self.factors))

    def without(self, factors: Iterable[Factor]) -> Term:
        """Raises a ValueError if it lacks one of them."""
        left = list(self.factors)
        for factor in factors:
            left.remove(factor)
        return Term(self.number, tuple(left))

    def has(self, factors: Sequence[Factor]) -> bool:
        return all(self.factors.count(each) >= factors.count(each) for each in factors)


@dataclass(frozen=True)
class Linear:
    """A weighted sum: the compartments that it adds and subtracts, and if it has a constant."""

    added: frozenset[str] = frozenset()
    subtracted: frozenset[str] = frozenset()
    constant: bool = False

    def __neg__(self) -> Linear:
        return Linear(self.subtracted, self.added, self.constant)


def product(number: float, parts: Iterable[tuple[Expr, int]]) -> Expr:
    """The tree of a term, from its number and its factors with their powers."""
    ordered = sorted(parts, key=lambda part: -part[1])
    tests = [t for t, _ in ordered if isinstance(t, Call) and t.function in _BRANCHES]
    chain = [("*" if power > 0 else "/", tree) for tree, power in ordered if tree not in tests]
    if abs(number) != 1 or not chain or chain[0][0] == "/":
        chain.insert(0, ("*", Number(abs(number))))
    tree = Chain(tuple(chain)) if chain[1:] else chain[0][1]
    for test in tests:
        branches = (tree, Number(0.0)) if test.function == "when" else (Number(0.0), tree)
        tree = Call("where", (*test.args, *branches))
    return Call("neg", (tree,)) if number < 0 else tree


def added(trees: Iterable[Expr]) -> Expr:
    parts: list[tuple[str, Expr]] = []
    for tree in trees:
        negated = parts and isinstance(tree, Call) and tree.function == "neg"
        parts.append(("-", children(tree)[0]) if negated else ("+", tree))
    return Chain(tuple(parts)) if parts[1:] else parts[0][1] if parts else Number(0.0)


def tree_of(terms: Iterable[Term]) -> Expr:
    return added(product(t.number, ((f.tree, f.power) for f in t.factors)) for t in terms)


def summed(tree: Expr, dims: Iterable[str]) -> Expr:
    over = tuple(map(Name, dims))
    return Call("sum", (tree, *over)) if over else tree


def merged(terms: Iterable[Term]) -> list[Term]:
    """With like terms added up, and without those that cancel."""
    alike: dict[Key, list[Term]] = {}
    for term in terms:
        alike.setdefault(term.key, []).append(term)
    found = []
    for first, *others in alike.values():
        numbers = [term.number for term in (first, *others)]
        if not abs(total := sum(numbers)) <= 1e-14 * max(map(abs, numbers)):
            found.append(Term(float(f"{total:.14g}"), first.factors) if others else first)
    return found


def mapped(tree: Expr, change: Callable[[Expr], Expr]) -> Expr:
    match tree:
        case Chain(terms):
            return Chain(tuple((op, change(term)) for op, term in terms))
        case Call("sum", (operand, *over)):
            return Call("sum", (change(operand), *over))
        case Call(function, args):
            return Call(function, tuple(map(change, args)))
    return tree


def is_sum(tree: Expr) -> bool:
    return isinstance(tree, Chain) and tree.is_sum


class Algebra:
    """The expressions of one model."""

    def __init__(self, model: ModelTables) -> None:
        self.model, self.compartments = model, frozenset(model.compartments)
        self._keys, self._numbers = dict[Hashable, int](), itertools.count()
        self.reads, self.key = cache(self._reads), cache(self._key)
        self.linear, self._at_zero = cache(self._linear), cache(self._value_at_zero)
        self._expand = cache(self._expanded)
        sources = named_formulas(model)
        self.formulas = {
            name: self.parse(sources[name][0])
            for name in model._order
            if name not in model.parameters
        }
        """What each definition, named flow and output that is not cumulative stands for."""
        self._unlike_their_rates = {
            flow.name
            for flow in model.flows
            if flow.name
            and (flow.along or {*flow_dims(model, flow)} != {*self.dims(self.formulas[flow.name])})
        }
        for name in self.formulas:  # In order of dependency, so that no recursion is deep.
            self.reads(Name(name)), self.key(Name(name)), self.linear(Name(name))

    def dims(self, tree: Expr) -> Dims:
        shapes = Shapes(self.model.dimensions)
        shapes.of |= self.model._axes
        return shapes.infer(tree)

    def parse(self, source: str | float) -> Expr:
        """With each sum naming its dimensions, so that it keeps its meaning beside new ones."""

        def explicit(tree: Expr) -> Expr:
            if isinstance(tree, Call) and tree.function == "sum" and not tree.args[1:]:
                over = self.dims(tree.args[0])
                if not any(dim.endswith("'") for dim in over):
                    return summed(explicit(tree.args[0]), over)
            return mapped(tree, explicit)

        return explicit(parse(source))

    def resolved(self, tree: Expr) -> Expr:
        """What a name stands for, if it stands for an expression."""
        while (
            isinstance(tree, Name)
            and tree.name in self.formulas
            and tree.name not in self._unlike_their_rates
        ):
            tree = self.formulas[tree.name]
        return tree

    def _reads(self, tree: Expr) -> frozenset[str]:
        """Every name that it depends on, directly or through definitions."""
        if isinstance(tree, Name):
            formula = self.formulas.get(tree.name)
            return frozenset([tree.name, *(self.reads(formula) if formula else ())])
        return frozenset().union(*map(self.reads, children(tree)))

    def state(self, tree: Expr) -> frozenset[str]:
        """The compartments that it depends on."""
        return self.reads(tree) & self.compartments

    def compartment(self, factor: Factor) -> str | None:
        """The compartment that a factor above the line is, if it is one."""
        tree = self.resolved(factor.tree)
        named = factor.power > 0 and isinstance(tree, Name) and tree.name
        return named if named in self.compartments else None

    def split(self, term: Term) -> tuple[Term, Term]:
        """A term's coefficient, and its shape: the factors that depend on compartments."""
        shape = tuple(factor for factor in term.factors if self.state(factor.tree))
        return term.without(shape), Term(1.0, shape)

    # Multiplying out.

    def terms(self, tree: Expr, opens: Opens, whole_below: bool = False) -> list[Term]:
        """With `whole_below`, a denominator that depends on compartments stays one factor."""
        try:
            return list(self._expand(tree, opens, whole_below, True))
        except RecursionError:
            raise TooManyTerms("its definitions are nested too deeply to multiply out") from None

    def opened(self, term: Term, factor: Factor, opens: Opens) -> list[Term]:
        """A term with one of its brackets multiplied out."""
        parts = self.terms(self.resolved(factor.tree), opens)
        return [term.without([factor]) * part for part in parts]

    def factor(self, tree: Expr, power: int = 1) -> Factor:
        return Factor(self.key(tree), power, tree)

    def _expanded(self, tree: Expr, opens: Opens, whole: bool, top: bool) -> tuple[Term, ...]:
        def inner(part: Expr, top: bool = top) -> tuple[Term, ...]:
            return self._expand(part, opens, whole, top)

        found: Iterable[Term]
        match tree:
            case Number(value):
                return (Term(value),) if value else ()
            case Name() if (formula := self.resolved(tree)) is not tree and opens(tree):
                if is_sum(formula) and not self._opens(formula, opens, top):
                    return (self._whole(tree),)
                return inner(formula)
            case Call("neg", (operand,)):
                return tuple(-term for term in inner(operand))
            case Chain(parts) if tree.is_sum and self._opens(tree, opens, top):
                found = (t if op == "+" else -t for op, part in parts for t in inner(part))
            case Chain(parts) if not tree.is_sum:
                lists = [
                    inner(part, False) if op == "*" else (self._inverse(part, opens, whole),)
                    for op, part in parts
                ]
                found = (math.prod(each, start=Term(1.0)) for each in itertools.product(*lists))
            case Call("where", (test, *branches)) if opens(tree):
                found = (
                    Term(1.0, (self.factor(Call(side, (test,))),)) * term
                    for side, branch in zip(_BRANCHES, branches, strict=True)
                    for term in inner(branch)
                )
            case _:
                return (self._whole(tree),)
        terms = tuple(itertools.islice(found, MAX_TERMS + 1))
        if terms[MAX_TERMS:] or any(len(term.factors) > MAX_TERMS for term in terms):
            raise TooManyTerms(f"it multiplies out past the limit of {MAX_TERMS:,} terms")
        return terms

    def _whole(self, tree: Expr) -> Term:
        """As one factor. exp(-b*I) - 1 is taken as minus 1 - exp(-b*I), to compare with that."""
        inner = self.resolved(tree)
        parts = (
            list(signed_terms(inner, False)) if is_sum(inner) and self.is_modifier(inner) else []
        )
        if {gained for gained, part in parts if not self.state(part)} != {True}:
            return Term(1.0, (self.factor(tree),))
        turned = added(part if gained else Call("neg", (part,)) for gained, part in parts)
        return Term(-1.0, (self.factor(turned),))

    def _opens(self, bracket: Expr, opens: Opens, top: bool) -> bool:
        return opens(bracket) or (top and not self.cancels(bracket))

    def _inverse(self, tree: Expr, opens: Opens, whole: bool) -> Term:
        match self.resolved(tree):
            case Call("^", (base, Number(2.0 | 3.0 as power))) if self.is_total(base):
                return Term(1.0, (self.factor(base, -1),) * int(power))
        plain = not (whole and self.state(tree)) and (isinstance(tree, Number) or not whole)
        terms = self._expand(tree, self._products, False, False) if plain else ()
        if len(terms) != 1 or not terms[0].number:
            return Term(1.0, (self.factor(tree, -1),))
        return Term(
            1 / terms[0].number, tuple(Factor(f.key, -f.power, f.tree) for f in terms[0].factors)
        )

    def _products(self, tree: Expr) -> bool:
        return isinstance(tree, Name)

    def _key(self, tree: Expr) -> int:
        what: Hashable
        match tree:
            case Name() if (formula := self.resolved(tree)) is not tree:
                return self.key(formula)
            case Call(function, args) if function != "neg":
                keys = [self.key(arg) for arg in children(tree)]
                unordered = function in ("min", "max")
                what = (
                    function,
                    *(sorted(keys) if unordered else keys),
                    frozenset(args[len(keys) :]),
                )
            case Name(name):
                what = name
            case _:
                try:
                    parts = signed_terms(tree, True) if is_sum(tree) else [(True, tree)]
                    terms = merged(
                        term if gained else -term
                        for gained, part in parts
                        for term in self.terms(part, self._products)
                    )
                    what = frozenset((term.number, term.key) for term in terms)
                except TooManyTerms:
                    what = tree
        return self._keys.setdefault(what, next(self._numbers))

    # What an expression is.

    def _linear(self, tree: Expr) -> Linear | None:
        """None unless it is a weighted sum of compartments, with perhaps a constant."""
        if not self.state(tree):
            return Linear(constant=True)
        match tree:
            case Name(name):
                formula = self.formulas.get(name)
                return self.linear(formula) if formula else Linear(frozenset([name]))
            case Call("neg", (operand,)):
                return (inside := self.linear(operand)) and -inside
            case Call("sum", (operand, *_)):
                return self.linear(operand)
            case Call("mix", (matrix, operand)) if not self.state(matrix):
                return self.linear(operand)
            case Chain(parts) if tree.is_sum:
                signed = [(op, self.linear(part)) for op, part in parts]
                each = [part if op == "+" else -part for op, part in signed if part]
                if len(each) == len(parts):
                    return Linear(
                        frozenset().union(*(part.added for part in each)),
                        frozenset().union(*(part.subtracted for part in each)),
                        any(part.constant for part in each),
                    )
            case Chain(parts):
                (op, part), *others = (each for each in parts if self.state(each[1]))
                if op == "*" and not others:
                    return self.linear(part)
        return None

    def is_total(self, tree: Expr) -> bool:
        """Whether it adds up compartments, not all of them infected, as N = S + I + R does."""
        linear = self.linear(tree)
        if linear is None or linear.constant or linear.subtracted or len(linear.added) < 2:
            return False
        return not linear.added <= set(self.model.infected)

    def is_remainder(self, tree: Expr) -> bool:
        """Whether it is a whole less some compartments, as the implicit susceptibles N - I are."""
        if not (linear := self.linear(tree)) or not linear.subtracted:
            return False
        if not linear.added:
            return linear.constant
        infected = set(self.model.infected)
        apart = linear.added.isdisjoint(linear.subtracted | infected)
        return apart and not linear.subtracted.isdisjoint(infected)

    def turnover(self, term: Term, name: str) -> Factor | None:
        """The bracket of a term such as mu*(N - S), which is births less the deaths of `name`."""
        shape = self.split(term)[1].factors
        if len(shape) != 1 or shape[0].power < 0 or not is_sum(self.resolved(shape[0].tree)):
            return None
        return (
            shape[0]
            if self.linear(shape[0].tree) == Linear(subtracted=frozenset([name]), constant=True)
            else None
        )

    def is_risk(self, tree: Expr) -> bool:
        """Whether it reads compartments and is no count of people, so is worth multiplying out."""
        if isinstance(tree, Name) or not self.state(tree):
            return bool(self.state(tree))
        return not (self.is_total(tree) or self.is_remainder(tree) or self.is_modifier(tree))

    def is_modifier(self, tree: Expr) -> bool:
        """Whether it is a bracket such as 1 - exp(-b*I), whose terms mean nothing apart."""
        if not is_sum(tree) or not self.state(tree) or self.linear(tree):
            return False
        parts = list(signed_terms(tree, True))
        functions = (
            p for _, p in parts if self.state(p) and not self.vanishes(p, self.compartments)
        )
        return len({gained for gained, _ in parts}) == 2 and any(functions)

    def cancels(self, tree: Expr) -> bool:
        """Whether it vanishes with the infected only as a whole, as 1 - exp(-b*I) does."""
        infected = self.model.infected or self.compartments
        if not (is_sum(tree) and self.vanishes(tree, infected)):
            return False
        return not all(self.vanishes(part, infected) for part in children(tree))

    def vanishes(self, tree: Expr, names: Collection[str]) -> bool:
        """Whether it is zero whenever these names are."""
        return self._at_zero(tree, frozenset(names)) == 0

    def _value_at_zero(self, tree: Expr, names: frozenset[str]) -> float:
        """NaN where that depends on other values."""
        if isinstance(tree, Number):
            return tree.value
        if isinstance(tree, Name):
            formula = self.formulas.get(tree.name)
            unknown = self._at_zero(formula, names) if formula else math.nan
            return 0.0 if tree.name in names else unknown
        values = [self._at_zero(child, names) for child in children(tree)]
        if isinstance(tree, Chain):
            pairs = [(op, value) for (op, _), value in zip(tree.terms, values, strict=True)]
            if tree.is_sum:
                return sum(value if op == "+" else -value for op, value in pairs)
            if ("*", 0) in pairs:
                return 0.0
            return math.prod(v if op == "*" else 1 / v if v else math.nan for op, v in pairs)
        match tree.function, values:
            case "neg", [value]:
                return -value
            case ("sum", [0]) | ("mix", [_, 0]) | ("where", [_, 0, 0]) | ("log", [1]):
                return 0.0
            case "^", [0, exponent] if not exponent <= 0:
                return 0.0
            case "^", [base, exponent] if base == 1 or exponent == 0:
                return 1.0
            case "min", _ if 0 in values:
                return 0.0
            case "max", _ if not any(values):
                return 0.0
            case function, [0]:
                return _AT_ZERO.get(function, math.nan)
        return math.nan

    def walk(self, trees: Iterable[Expr]) -> Iterator[Expr]:
        """Each part that depends on compartments, once, through definitions."""
        seen, stack = set[Expr](), list(trees)
        while stack:
            if (tree := stack.pop()) not in seen and self.state(tree):
                seen.add(tree)
                yield tree
                formula = self.formulas.get(tree.name) if isinstance(tree, Name) else None
                stack += [formula] if formula else children(tree)
