"""One element of a value that has dimensions, named as in k[child] or contacts[0-4, 15+]."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TypeVar

from tbframe.errors import suggest
from tbframe.model.expressions import normal
from tbframe.model.tables import ModelTables, element_labels

T = TypeVar("T")


def whole_name(key: str) -> str:
    """The k of k[child], or a plain name as it is."""
    return key.partition("[")[0]


def known_key(model: ModelTables, key: object, names: Collection[str]) -> str | None:
    """One of these names or an element of one, as the model spells it. None if it is neither."""
    text = normal(str(key))
    if (name := whole_name(text).strip()) not in names or "[" not in text:
        return text if text in names else None
    labels = element_labels(model, name) if model.dims(name) else []
    same = [label for label in labels if _tight(normal(label)) == _tight(text)]
    return text if text in labels else same[0] if len(same) == 1 else None


def _tight(text: str) -> str:
    return "".join(text.split())


def suggest_key(model: ModelTables, key: object, names: Collection[str]) -> str:
    name = whole_name(normal(str(key))).strip()
    return suggest(key, element_labels(model, name) if name in names else names)


def position(model: ModelTables, key: str) -> int:
    """An element's place among those of its name, in row-major order."""
    return element_labels(model, whole_name(key)).index(key)


def overlaid(under: Mapping[str, T], over: Mapping[str, T]) -> dict[str, T]:
    """The values of both, where a whole value replaces any elements of it that lie under."""
    return {key: value for key, value in under.items() if whole_name(key) not in over} | dict(over)
