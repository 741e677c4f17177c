"""A little algebra on expression trees: factors, and products multiplied out."""

from __future__ import annotations

from collections.abc import Callable, Collection

from tbframe.errors import ModelError
from tbframe.model.expressions import Call, Chain, Expr, Name, names_in
from tbframe.model.printing import signed_terms

MAX_TERMS = 5000


def reads(tree: Expr, names: Collection[str]) -> bool:
    return any(name in names for name in names_in(tree))


def expanded(tree: Expr, names: Collection[str]) -> list[tuple[bool, Expr]]:
    """Signed terms, each a flat product, in which no bracket above the line reads these names."""
    found, stack = list[tuple[bool, Expr]](), list(signed_terms(tree, True))[::-1]
    while stack:
        added, term = stack.pop()
        factors = term.terms if isinstance(term, Chain) else (("*", term),)
        for at, (op, factor) in enumerate(factors):
            opens = isinstance(factor, Chain) or (
                isinstance(factor, Call) and factor.function == "neg"
            )
            if op == "*" and opens and reads(factor, names):
                for sign, part in list(signed_terms(factor, added))[::-1]:
                    inner = part.terms if isinstance(part, Chain) else (("*", part),)
                    stack.append((sign, Chain((*factors[:at], *inner, *factors[at + 1 :]))))
                break
        else:
            found.append((added, term))
        if len(found) + len(stack) > MAX_TERMS:
            raise ModelError(f"an expression multiplies out past the limit of {MAX_TERMS:,} terms")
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


def has_factor(tree: Expr, name: str) -> bool:
    return vanishes(tree, {name}, through_sums=False)


def vanishes(tree: Expr, names: set[str], through_sums: bool = True) -> bool:
    """Whether each of its terms has one of these names as a factor."""
    match tree:
        case Name(name):
            return name in names
        case Chain(terms):
            parts = (vanishes(term, names, through_sums) for op, term in terms if op != "/")
            return all(parts) if tree.is_sum else any(parts)
        case Call("neg", args):
            return vanishes(args[0], names, through_sums)
        case Call("sum" | "mix" as function, args) if through_sums:
            return vanishes(args[function == "mix"], names)
    return False
