"""Which dimensions each value has. Values broadcast by the name of a dimension.

A matrix over (age, age) has the axes "age" and "age'", so no value has two axes of one name.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from tbframe.errors import ModelError, suggest
from tbframe.model.entries import Value
from tbframe.model.expressions import Call, Expr, Name, children, names_in

Dims = tuple[str, ...]
MAX_TERMS = 2_000_000


def axes(dims: Dims) -> Dims:
    """Declared dimensions as axis names."""
    return tuple(dim + "'" * dims[:index].count(dim) for index, dim in enumerate(dims))


def shape(dimensions: Mapping[str, tuple[str, ...]], dims: Dims) -> tuple[int, ...]:
    return tuple(len(dimensions[dim.rstrip("'")]) for dim in dims)


def joined(dimensions: Iterable[str], *many: Dims) -> Dims:
    """The axes of values taken together, in the order in which the model declares them."""
    used = set().union(*many)
    return tuple(axis for dim in dimensions for axis in (dim, dim + "'") if axis in used)


def mixed_axis(matrix: Dims) -> str:
    """The axis that `mix` sums over: the matrix's columns."""
    columns = [axis for axis in matrix if axis.endswith("'")]
    if len(columns) != 1:
        raise ModelError(
            "the first argument of mix must be a matrix that has one dimension twice, "
            f"such as dims = ['age', 'age'], but it is over ({', '.join(matrix)})"
        )
    return columns[0]


class Shapes:
    """Infers the axes of expressions, and counts the terms that they expand to."""

    def __init__(self, dimensions: Mapping[str, tuple[str, ...]]) -> None:
        self.dimensions = dimensions
        self.of: dict[str, Dims] = {"t": ()}
        self.terms = 0

    def size(self, dims: Dims) -> int:
        return math.prod(shape(self.dimensions, dims))

    def describe(self, dims: Dims) -> str:
        sizes = zip(dims, shape(self.dimensions, dims), strict=True)
        return "(" + (", ".join(f"{dim}: {n}" for dim, n in sizes) or "no dimensions") + ")"

    def known(self, dims: Iterable[str]) -> None:
        for dim in dims:
            if dim not in self.dimensions:
                raise ModelError(f"unknown dimension {dim!r}. {suggest(dim, self.dimensions)}")

    def count(self, dims: Dims, each: int = 1) -> None:
        self.terms += self.size(dims) * each
        if self.terms > MAX_TERMS:
            raise ModelError(f"the model expands to more than the limit of {MAX_TERMS:,} terms")

    def infer(self, tree: Expr) -> Dims:
        if isinstance(tree, Name):
            return self.of[tree.name]
        parts = [self.infer(child) for child in children(tree)]
        dims = joined(self.dimensions, *parts)
        self.count(dims, len(parts))
        if isinstance(tree, Call) and tree.function == "sum":
            over = [name for arg in tree.args[1:] for name in names_in(arg)]
            self.known(over)
            if missing := set(over) - set(dims):
                raise ModelError(f"cannot sum over {min(missing)} a value of {self.describe(dims)}")
            return tuple(dim for dim in dims if over and dim not in over)
        if isinstance(tree, Call) and tree.function == "mix":
            columns = mixed_axis(parts[0])
            if columns[:-1] not in parts[1] or columns in parts[1]:
                raise ModelError(
                    f"mix cannot multiply {self.describe(parts[0])} by {self.describe(parts[1])}"
                )
            return tuple(dim for dim in dims if dim != columns)
        return dims

    def fits(self, found: Dims, wanted: Dims, what: str) -> None:
        if not set(found) <= set(wanted):
            raise ModelError(
                f"the expression has shape {self.describe(found)} but {what} has "
                f"{self.describe(wanted)}; reduce it with sum() or mix(), or add the dimension"
            )

    def check_nesting(self, value: Value, dims: Dims) -> None:
        """A value is one number or expression, or a full nest of lists."""
        if isinstance(value, tuple) and (found := _nesting(value)) != shape(self.dimensions, dims):
            raise ModelError(
                f"the values have shape {found} but 'dims' asks for {self.describe(dims)}"
            )


def _nesting(value: Value) -> tuple[int, ...]:
    if not isinstance(value, tuple):
        return ()
    inner = set(map(_nesting, value)) or {()}
    if len(inner) > 1:
        raise ModelError(f"the rows differ in shape: {' and '.join(map(str, sorted(inner)))}")
    return (len(value), *inner.pop())
