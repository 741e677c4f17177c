"""SBML's events as the entries of a model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn, Protocol

from tbframe.errors import ModelError
from tbframe.io.names import Identifiers
from tbframe.io.sbml.conditions import Conditions
from tbframe.model.expressions import parse


class Importer(Protocol):
    """What the reader knows once it has declared every id."""

    source: Any
    fresh: Identifiers
    name: dict[str, str]
    amounts: dict[str, str]
    targets: set[str]
    time: dict[str, Any]
    assigned: dict[str, Any]
    rated: dict[str, Any]
    reactions: dict[str, Any]
    tables: dict[str, dict[str, Any]]

    def size(self, id_: str) -> str | None: ...

    def text(self, math_: Any, first: bool) -> str: ...


def assignments(event: Any) -> dict[str, Any]:
    """The formula for each id that it sets. An event that has no trigger sets nothing."""
    if not _has_math(event.getTrigger()):
        return {}
    given = [each for each in event.getListOfEventAssignments() if each.isSetMath()]
    if len(found := {each.getVariable(): each.getMath() for each in given}) < len(given):
        _refuse(event, "assigns to one id twice")
    return found


def _has_math(part: Any) -> bool:
    return part is not None and part.isSetMath()


def _refuse(event: Any, feature: str) -> NoReturn:
    label = f"the event {id_}" if (id_ := event.getId() or event.getName()) else "an event"
    raise ModelError(f"{label} {feature}, which tbframe does not support")


class EventReader:
    def __init__(self, importer: Importer) -> None:
        self.importer, self.tables = importer, importer.tables
        self.events = [each for each in importer.source.getListOfEvents() if assignments(each)]
        self.delays: dict[str, Any] = {}
        """The event of each parameter that holds a delay."""

    def entries(self) -> list[dict[str, Any]]:
        importer = self.importer
        for event in (each for each in self.events if _has_math(each.getPriority())):
            _refuse(event, "has a priority")
        triggers = [importer.text(each.getTrigger().getMath(), False) for each in self.events]
        values = [
            {id_: importer.text(formula, False) for id_, formula in assignments(each).items()}
            for each in self.events
        ]
        outputs = {n: x["value"] for n, x in self.tables["outputs"].items() if x["value"] != n}
        self.conditions = Conditions(
            self.tables["definitions"] | outputs, importer.time.get("start", 0.0)
        )
        found = []
        for event, trigger, own in zip(self.events, triggers, values, strict=True):
            self._declare_delay(event)
            entry = self.conditions.timing(trigger, event.getTrigger().getInitialValue())
            entry |= {"set": dict(self._changes(event, own)), "description": event.getName()}
            if event.isSetId():
                entry["name"] = importer.fresh(event.getId(), own=False)
            found.append(entry)
        self._guard_order(found, triggers)
        return found

    def _changes(self, event: Any, values: dict[str, str]) -> Iterator[tuple[str, str]]:
        """A change of size keeps amounts, so it changes each concentration that is a state."""
        importer, name = self.importer, self.importer.name
        for id_, value in values.items():
            if id_ in importer.assigned or id_ in importer.reactions:
                _refuse(event, f"sets {id_}, whose value a formula gives")
            if id_ in importer.amounts:
                yield importer.amounts[id_], f"{value}*{name[str(importer.size(id_))]}"
            elif id_ not in importer.rated or importer.size(id_) is None:
                yield name[id_], value
        changed = {importer.amounts.get(id_, name[id_]) for id_ in values}
        for id_ in importer.rated:
            if (size := importer.size(id_)) is None:
                continue
            if size in values:
                yield name[id_], f"{values.get(id_, name[id_])}*{name[size]}/{values[size]}"
            elif changed & self.conditions.reads(parse(name[size])):
                _refuse(event, f"changes the size of {size} through a rule, under a rate for {id_}")
            elif id_ in values:
                yield name[id_], values[id_]

    def _declare_delay(self, event: Any) -> None:
        """It becomes a parameter whose range is 0 alone, so that no later value is ignored."""
        if not _has_math(event.getDelay()):
            return
        importer, formula = self.importer, event.getDelay().getMath()
        if formula.isNumber() and formula.getValue() == 0:
            return
        changing = {importer.amounts.get(id_, importer.name[id_]) for id_ in importer.targets}
        constants = self.tables["parameters"].keys() - changing
        if not self.conditions.reads(parse(importer.text(formula, False))) <= constants:
            _refuse(event, "has a delay")
        name = importer.fresh(f"{event.getId() or 'event'}_delay", own=False)
        self.tables["parameters"][name] = {
            "value": importer.text(formula, True),
            "min": 0,
            "max": 0,
        }
        self.delays[name] = event

    def check_delays(self, values: dict[str, float]) -> None:
        for name in (name for name in self.delays if values.get(name) != 0):
            _refuse(self.delays[name], "has a delay")

    def _guard_order(self, entries: list[dict[str, Any]], triggers: list[str]) -> None:
        """Make a run fail if events fire together whose order matters, as SBML leaves that open.

        It matters if one changes what another reads after it is triggered. Such events get a
        parameter to set to different values, and the solver refuses to do both at once.
        """
        late = []
        for event, entry, trigger in zip(self.events, entries, triggers, strict=True):
            texts = [] if event.getUseValuesFromTriggerTime() else list(entry["set"].values())
            texts += [] if event.getTrigger().getPersistent() else [trigger]
            late.append({name for each in texts for name in self.conditions.reads(parse(each))})
        for name in sorted(set().union(*late)):
            marks = {at: 0 for at, names in enumerate(late) if name in names}
            writers = {at: at + 1 for at, entry in enumerate(entries) if name in entry["set"]}
            if writers and len(marks := marks | writers) > 1:
                guard = self.importer.fresh(f"order_of_{name}", own=False)
                self.tables["parameters"][guard] = 0
                for at, mark in marks.items():
                    entries[at]["set"][guard] = mark
