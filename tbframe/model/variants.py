"""The same model stated another way, to check that no answer depends on how it was typed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tbframe.model.expressions import Expr, Name, parse
from tbframe.model.model import Model
from tbframe.model.printing import text
from tbframe.model.terms import mapped

_KEYED = (
    "compartments",
    "parameters",
    "controls",
    "definitions",
    "equations",
    "new_infections",
    "outputs",
)
_WORDS = frozenset(
    {"description", "unit", "source", "interpolation", "role", "dims", "pool", "along"}
)


def renamed(model: Model, names: Mapping[str, str]) -> Model:
    """With new names for any of its compartments, values, definitions, flows and outputs."""

    def tree(part: Expr) -> Expr:
        if isinstance(part, Name):
            return Name(names.get(part.name, part.name))
        return mapped(part, tree)

    def entry(raw: Any) -> Any:
        if isinstance(raw, dict):
            return {key: value if key in _WORDS else entry(value) for key, value in raw.items()}
        if isinstance(raw, list):
            return list(map(entry, raw))
        return text(tree(parse(raw))) if isinstance(raw, str) else raw

    tables = model.to_dict()
    for key in tables.keys() & _KEYED:
        tables[key] = {names.get(name, name): entry(raw) for name, raw in tables[key].items()}
    for key in tables.keys() & {"infected", "flows", "objective"}:
        tables[key] = entry(tables[key])
    for event in tables.get("events", ()):
        changes = {names.get(name, name): entry(raw) for name, raw in event.pop("set", {}).items()}
        event.update(entry(event), set=changes or None)
    return Model(**tables)


def reordered(model: Model) -> Model:
    """With everything declared in the reverse order."""
    tables: dict[str, Any] = {key: dict(reversed(getattr(model, key).items())) for key in _KEYED}
    tables |= {key: getattr(model, key)[::-1] for key in ("flows", "events", "infected")}
    return model.replace(**tables)
