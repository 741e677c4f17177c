"""The entries of a model, as frozen records whose fields are the keys of the model file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

Source: TypeAlias = float | str
"""A number, or the text of an expression."""

Value: TypeAlias = "Source | tuple[Value, ...]"
"""One source, or nested tuples of them with a level for each dimension."""

INTERPOLATIONS = ("linear", "step", "smooth")
ROLES = ("people", "susceptible", "recovered", "vector", "reservoir", "counter")


def sources(value: Value | None) -> Iterator[Source]:
    """The numbers and expressions in a value, in row-major order."""
    if isinstance(value, tuple):
        for item in value:
            yield from sources(item)
    elif value is not None:
        yield value


@dataclass(frozen=True)
class Time:
    """`origin` is the year or the date at the start, for a model that meets dated values."""

    start: float = 0.0
    end: float | None = None
    unit: str = ""
    origin: str = ""


@dataclass(frozen=True)
class Compartment:
    """A state and its initial value. `min = -inf` marks a quantity that may be negative.

    `role` is one of `ROLES`, and says what it holds where the model's structure does not.
    """

    value: Value
    description: str = ""
    dims: tuple[str, ...] = ()
    unit: str = ""
    min: float = 0.0
    source: str = ""
    assumed: bool = False
    role: str = ""


@dataclass(frozen=True)
class Parameter:
    """A constant (`value`) or a series (`times` and `values`)."""

    value: Value | None = None
    times: tuple[float, ...] = ()
    values: tuple[Value, ...] = ()
    interpolation: str = "linear"
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    description: str = ""
    dims: tuple[str, ...] = ()
    source: str = ""
    assumed: bool = False


@dataclass(frozen=True)
class Control:
    """An intervention. `default` is its value when nothing is done."""

    default: float = 0.0
    min: float = 0.0
    max: float = 1.0
    description: str = ""
    unit: str = ""
    dims: tuple[str, ...] = ()


@dataclass(frozen=True)
class Flow:
    """People per unit of time. `from_` is the file's `from`, which Python keeps for itself."""

    rate: Source
    from_: str | None = None
    to: str | None = None
    name: str | None = None
    infection: bool = False
    along: str | None = None
    pool: tuple[str, ...] = ()
    description: str = ""


@dataclass(frozen=True)
class Event:
    """A sudden change `at` a time, or `when` a condition turns true.

    It moves an `amount` of people as a flow would, sets compartments and parameters, or does both.
    `at_start` says whether a condition that holds at the start fires it then.
    """

    at: Source | None = None
    every: Source | None = None
    until: Source | None = None
    when: Source | None = None
    at_start: bool | None = None
    from_: str | None = None
    to: str | None = None
    amount: Source | None = None
    along: str | None = None
    pool: tuple[str, ...] = ()
    set: Mapping[str, Source] | None = None
    name: str | None = None
    description: str = ""

    @property
    def flow(self) -> Flow | None:
        """Its movement of people, with the amount in place of a rate."""
        if self.amount is None:
            return None
        return Flow(self.amount, self.from_, self.to, self.name, False, self.along, self.pool)


@dataclass(frozen=True)
class Output:
    """An expression to report (`value`), or one to integrate from the start (`cumulative`)."""

    value: Source | None = None
    cumulative: Source | None = None
    description: str = ""
    unit: str = ""

    @property
    def expression(self) -> Source:
        source = self.value if self.cumulative is None else self.cumulative
        assert source is not None
        return source


@dataclass(frozen=True)
class Constraint:
    """A budget (`integral`), a cap (`path`) or a target (`final`)."""

    integral: Source | None = None
    path: Source | None = None
    final: Source | None = None
    min: float = -math.inf
    max: float = math.inf
    description: str = ""

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in ("integral", "path", "final") if getattr(self, kind) is not None]

    @property
    def kind(self) -> str:
        return self.kinds[0]

    @property
    def expression(self) -> Source:
        source: Source = getattr(self, self.kind)
        return source


@dataclass(frozen=True)
class Objective:
    running: Source | None = None
    terminal: Source | None = None
    constraints: tuple[Constraint, ...] = ()
