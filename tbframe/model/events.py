"""What is particular to events: their keys, their dates, and a model without them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from tbframe.errors import ModelError, listing
from tbframe.model.calendar import Calendar, doubt_years, own_origin, years_of
from tbframe.model.entries import Event, Source, Time
from tbframe.model.tables import ModelTables

MAX_EVENTS = 2_000


def event_label(number: int, event: Event) -> str:
    return f"events[{number}]" + (f" ({event.name})" if event.name else "")


def event_listing(model: ModelTables) -> str:
    return listing((event_label(*each) for each in enumerate(model.events, 1)), 5)


def check_keys(event: Event) -> None:
    moves = bool(event.from_ or event.to)
    problems = {
        "give either 'at' for a time or 'when' for a condition": (event.at is None)
        == (event.when is None),
        "'every' and 'until' go with 'at'": event.at is None
        and (event.every is not None or event.until is not None),
        "'until' needs 'every'": event.until is not None and event.every is None,
        "'at_start' goes with 'when'": event.when is None and event.at_start is not None,
        "'amount' goes with 'from', 'to' or both": moves != (event.amount is not None),
        "give an 'amount' to move, or values to 'set'": not (moves or event.set),
        "'along' and 'pool' go with an 'amount'": not moves and bool(event.along or event.pool),
        f"it moves people from {event.to} to itself; add 'along' or change one": moves
        and event.from_ == event.to
        and event.along is None,
        "it moves people in or out of a compartment that it sets; use 'set' for both": not {
            event.from_,
            event.to,
        }.isdisjoint(event.set or ()),
    }
    for problem in (problem for problem, found in problems.items() if found):
        raise ModelError(problem)
    if isinstance(event.every, float) and event.every <= 0:
        raise ModelError(f"'every' must be positive, not {event.every:g}")
    if isinstance(event.at, float) and isinstance(event.until, float) and event.until < event.at:
        raise ModelError(f"'until' ({event.until:g}) comes before 'at' ({event.at:g})")


def in_model_time(raw: Any, time: Time) -> Any:
    """An event's table, with any date under `at` or `until` as a time of the model."""
    if not isinstance(raw, Mapping):
        return raw
    found = dict(raw)
    for key in ("at", "until"):
        given = raw.get(key)
        if isinstance(given, date) or re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", str(given)):
            if own_origin(time) is None:
                raise ModelError(f"'{key}' is a date, so state the model's 'origin' under [time]")
            try:
                year = years_of(str(given).strip()[:19])
            except ValueError:
                raise ModelError(f"'{key}': there is no date {given}") from None
            Calendar(time, 0).warn_of_unit()
            found[key] = float(Calendar(time, 0)(year))
        elif key == "at" and isinstance(given, int | float):
            doubt_years(time, given, "an event's 'at'", series=True)
    return found


def expressions(model: ModelTables) -> Iterator[tuple[str, Source]]:
    """Those that may read the state, each with its place."""
    for number, event in enumerate(model.events, 1):
        parts = {"when": event.when, "amount": event.amount}
        parts |= {f"set.{name}": source for name, source in (event.set or {}).items()}
        yield from ((f"events[{number}]: {k}", v) for k, v in parts.items() if v is not None)


def without_events(model: ModelTables) -> dict[str, Any]:
    """Tables for `Model.replace`. Each named event becomes a parameter of 0, for the totals."""
    unmoved = {
        e.name: {"value": 0, "dims": model.dims(e.name)} for e in model.events if e.name and e.flow
    }
    return {"events": (), "parameters": {**model.parameters, **unmoved}}
