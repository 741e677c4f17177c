"""Plain tables to entries and back. Each entry is checked here on its own."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, TypeVar

from tbframe.errors import InputError, ModelError, suggest
from tbframe.model.calendar import year_of_origin
from tbframe.model.entries import (
    INTERPOLATIONS,
    ROLES,
    Compartment,
    Constraint,
    Control,
    Event,
    Flow,
    Objective,
    Output,
    Parameter,
    Source,
    Time,
    Value,
    sources,
)
from tbframe.model.events import check_keys
from tbframe.model.expressions import NAME, normal, parse

T = TypeVar("T")
MAX_DIMS = 8


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put the place in front of any model error raised inside."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def _shown(raw: object) -> str:
    return repr(raw)[:60]


def text(raw: object) -> str:
    if not isinstance(raw, str):
        raise ModelError(f"expected text in quotes, not {_shown(raw)}")
    return str(raw)


def name(raw: object) -> str:
    word = normal(text(raw))
    if not NAME.fullmatch(word) or len(word.encode()) > 200:
        raise ModelError(
            f"{_shown(raw)} is not a name: use up to 200 letters, digits and _, with no digit first"
        )
    return word


def _flag(raw: object) -> bool:
    if not isinstance(raw, bool):
        raise ModelError(f"expected true or false, not {_shown(raw)}")
    return raw


def _bound(raw: object) -> float:
    if isinstance(raw, bool) or not isinstance(raw, numbers.Real) or raw != raw:
        raise ModelError(f"expected a finite number, not {_shown(raw)}")
    try:
        return float(raw)
    except OverflowError:
        raise ModelError("the number is too large to be finite") from None


def _number(raw: object) -> float:
    if not math.isfinite(number := _bound(raw)):
        raise ModelError(f"expected a finite number, not {number}")
    return number


def _origin(raw: object) -> str:
    try:
        year_of_origin(raw)
    except InputError as error:
        raise ModelError(str(error)) from None
    return str(raw).strip()[:19]


def source(raw: object) -> Source:
    if isinstance(raw, str):
        parse(raw)
        return normal(raw)
    return _number(raw)


def _listed(raw: Any) -> Any:
    if getattr(getattr(raw, "index", None), "inferred_type", "") == "string":
        raise ModelError(
            "give a plain list in the order of the labels, not a labelled pandas object"
        )
    return raw.tolist() if hasattr(raw, "tolist") else raw


def items(raw: Any) -> Sequence[Any]:
    raw = _listed(raw)
    if isinstance(raw, str) or not isinstance(raw, Sequence):
        raise ModelError(f"expected a list, not {_shown(raw)}")
    return raw


def _value(raw: Any, depth: int = 0) -> Value:
    raw = _listed(raw)
    if isinstance(raw, list | tuple) and depth <= MAX_DIMS:
        return tuple(_value(item, depth + 1) for item in raw)
    return source(raw)


def names(raw: object) -> tuple[str, ...]:
    return tuple(map(name, [raw] if isinstance(raw, str) else items(raw)))


def labels(raw: object) -> tuple[str, ...]:
    found = tuple(str(label) if type(label) is int else text(label) for label in items(raw))
    if not found or len(set(found)) < len(found):
        raise ModelError("a dimension needs at least one label, and no label twice")
    return found


def table(raw: object, read: Callable[[Any], T], place: str) -> dict[str, T]:
    """A table whose keys are the modeller's names."""
    if not isinstance(raw, Mapping):
        raise ModelError(f"{place}: expected a table of names, not {_shown(raw)}")
    found = {}
    for key, entry in raw.items():
        with at(f"{place}.{key}"):
            if name(key) in found:
                raise ModelError("the name is given twice")
            found[name(key)] = read(entry)
    return found


def listed(
    raw: object, kind: type[T], place: str, prepare: Callable[[Any], Any] = lambda row: row
) -> tuple[T, ...]:
    """A list of entries, which messages count from 1."""
    with at(place):
        rows = items(raw)
    found = []
    for number, row in enumerate(rows, 1):
        with at(f"{place}[{number}]"):
            found.append(record(kind, prepare(row)))
    return tuple(found)


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("description", "unit", "source", "interpolation", "role"), text),
    **dict.fromkeys(("start", "end", "default"), _number),
    **dict.fromkeys(("min", "max"), _bound),
    **dict.fromkeys(("assumed", "infection", "at_start"), _flag),
    **dict.fromkeys(("from", "to", "name", "along"), name),
    **dict.fromkeys(("dims", "pool"), names),
    **dict.fromkeys(("rate", "cumulative", "running", "terminal"), source),
    **dict.fromkeys(("integral", "path", "final"), source),
    **dict.fromkeys(("at", "every", "until", "when", "amount"), source),
    "set": lambda raw: MappingProxyType(table(raw, source, "entry")),
    "origin": _origin,
    "value": _value,
    "values": lambda raw: _value(items(raw)),
    "times": lambda raw: tuple(map(_number, items(raw))),
    "constraints": lambda raw: listed(raw, Constraint, "entry"),
}


def record(kind: type[T], raw: object) -> T:
    """An entry of the given kind, from a table, another such entry or a bare value."""
    fields = {f.name.rstrip("_"): f for f in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if isinstance(raw, kind):
        raw = plain(raw)
    if not isinstance(raw, Mapping):
        if "value" not in fields:
            raise ModelError(f"expected a table with keys from: {', '.join(fields)}")
        raw = {"value": raw}
    given = {}
    for key, entry in raw.items():
        word = "from" if key == "from_" else key
        if word not in fields:
            raise ModelError(f"unknown key {key!r}. {suggest(key, fields)}")
        if entry is not None:
            with at(word):
                given[fields[word].name] = _READERS[word](entry)
    for word, field in fields.items():
        if field.default is dataclasses.MISSING and field.name not in given:
            raise ModelError(f"the key {word!r} is missing")
    made = kind(**given)
    _check(made)
    return made


def plain(entry: Any) -> Any:
    """The reverse of `record`: tables and lists, without the keys that hold their defaults."""
    if isinstance(entry, Mapping):
        return {key: plain(value) for key, value in entry.items()}
    if isinstance(entry, tuple | list):
        return [plain(item) for item in entry]
    if not dataclasses.is_dataclass(entry):
        return entry
    keys = {
        field.name.rstrip("_"): plain(getattr(entry, field.name))
        for field in dataclasses.fields(entry)
        if getattr(entry, field.name) != field.default or isinstance(entry, Control)
    }
    if isinstance(entry, Control):  # A reader should see the range without knowing the defaults.
        return {key: value for key, value in keys.items() if value not in ("", [])}
    return keys["value"] if list(keys) == ["value"] else keys


def _check(entry: object) -> None:
    low, high = getattr(entry, "min", -math.inf), getattr(entry, "max", math.inf)
    if low > high:
        raise ModelError(f"the bounds are crossed: min {low:g} is above max {high:g}")
    stated: Value | None = None
    match entry:
        case Time(start=start, end=end) if end is not None and end <= start:
            raise ModelError(f"end ({end:g}) must come after start ({start:g})")
        case Compartment(role=role) if role and role not in ROLES:
            raise ModelError(f"unknown role {role!r}. {suggest(role, ROLES)}")
        case Compartment():
            stated = entry.value
        case Control():
            stated = entry.default
        case Parameter():
            _check_series(entry)
            stated = entry.values or entry.value
        case Flow(from_=None, to=None):
            raise ModelError("a flow needs 'from', 'to' or both")
        case Flow() if entry.from_ == entry.to and entry.along is None:
            raise ModelError(f"the flow goes from {entry.to} to itself; add 'along' or change one")
        case Event():
            check_keys(entry)
        case Output() if (entry.value is None) == (entry.cumulative is None):
            raise ModelError("give an expression, or { cumulative = expression }, but not both")
        case Output(value=tuple()):
            raise ModelError("expected one expression, not a list")
        case Objective(running=None, terminal=None):
            raise ModelError("give a 'running' cost, a 'terminal' cost or both")
        case Constraint() if len(entry.kinds) != 1:
            raise ModelError("give exactly one of 'integral', 'path' and 'final'")
        case Constraint() if math.isinf(low) and math.isinf(high):
            raise ModelError("give a 'min', a 'max' or both")
    for number in sources(stated):
        if isinstance(number, float) and not low <= number <= high:
            raise ModelError(f"the value {number:g} is outside its range [{low:g}, {high:g}]")


def _check_series(entry: Parameter) -> None:
    if (entry.value is None) != bool(entry.times or entry.values):
        raise ModelError("give either 'value', or 'times' and 'values'")
    if entry.interpolation not in INTERPOLATIONS:
        raise ModelError(
            f"unknown interpolation {entry.interpolation!r}. "
            + suggest(entry.interpolation, INTERPOLATIONS)
        )
    if len(entry.times) != len(entry.values):
        raise ModelError(f"there are {len(entry.times)} times but {len(entry.values)} values")
    for before, after in itertools.pairwise(entry.times):
        if after <= before:
            raise ModelError(f"times must be sorted and distinct, but {after:g} follows {before:g}")
