"""An SBML model as a `Model` of equations.

Each id stands for what it means in SBML's formulas, so a species is a concentration unless it has
only substance units. In a compartment whose size changes, the amount is what is integrated.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tbframe.compiler.lowering import lower_model
from tbframe.errors import ModelError, TbframeWarning, listing, optional, suggest, warn
from tbframe.io.names import Identifiers
from tbframe.io.sbml.document import open_document
from tbframe.io.sbml.event_reader import EventReader, assignments
from tbframe.io.sbml.mathml import NOT_FINITE, Translator, number
from tbframe.model.checks import RESERVED, RESULT_NAMES
from tbframe.model.model import Model
from tbframe.model.schema import at, names


def read_sbml(
    path: Path, infected: Sequence[str] | None, infections: Sequence[str] | None
) -> Model:
    sbml = optional("libsbml", "sbml", "Reading SBML")
    with at(str(path)):
        document, facts = open_document(sbml, path)
        infected = facts.get("infected", "").split() if infected is None else names(infected)
        infections = (
            facts.get("infections", "").split() if infections is None else names(infections)
        )
        try:
            model = _Importer(sbml, document.getModel(), facts, ()).model(
                path.stem, infected, infections
            )
            if wild := _not_finite(model):
                with warnings.catch_warnings(action="ignore", category=TbframeWarning):
                    model = _Importer(sbml, document.getModel(), facts, wild).model(
                        path.stem, infected, infections
                    )
            return model
        except RecursionError:
            raise ModelError(
                "its functions or assignments are circular, or nest too deeply"
            ) from None


def _not_finite(model: Model) -> list[str]:
    return [label for label, x in _first_values(model).items() if not math.isfinite(x)]


def _first_values(model: Model) -> dict[str, float]:
    system = lower_model(model)
    values = system.graph.evaluate([check.node for check in system.checks], {"p": system.defaults})
    return {check.label: x for check, x in zip(system.checks, values, strict=True)}


class _Importer:
    """A parameter must be finite, so one that is not, or is among `wild`, is written in place."""

    def __init__(self, sbml: Any, source: Any, facts: dict[str, str], wild: Sequence[str]) -> None:
        self.source, self.wild, self.ours = source, wild, bool(facts)
        self.terms = dict(pair.partition("=")[::2] for pair in facts.get("new", "").split())
        self.translate = Translator(
            sbml, {f.getId(): f for f in source.getListOfFunctionDefinitions()}
        )
        try:
            self.time: dict[str, Any] = {
                key: float(facts[key]) for key in ("start", "end") if key in facts
            }
        except ValueError:
            raise ModelError("the times in its tbframe annotation are not numbers") from None
        self.time["unit"] = facts.get("unit", source.getTimeUnits())
        self.reactions = {each.getId(): each for each in source.getListOfReactions()}
        self.species = {each.getId(): each for each in source.getListOfSpecies()}
        self.uses: dict[str, list[tuple[str, int, Any]]] = {id_: [] for id_ in self.species}
        self.items = {**self.species, **self.reactions}
        self.items |= {
            x.getId(): x for x in (*source.getListOfCompartments(), *source.getListOfParameters())
        }
        self.reported = list(self.items)
        for id_, reaction in self.reactions.items():
            for sign, references in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for each in references:
                    if each.getSpecies() not in self.species:
                        raise ModelError(
                            f"reaction {id_} names no such species as {each.getSpecies()!r}"
                        )
                    self.uses[each.getSpecies()].append((id_, sign, each))
                    self.items |= {each.getId(): each} if each.isSetId() else {}
        rules = [rule for rule in source.getListOfRules() if rule.isSetMath()]
        self.assigned = {
            rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()
        }
        self.rated = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self.starts = {
            a.getSymbol(): a.getMath()
            for a in source.getListOfInitialAssignments()
            if a.isSetMath()
        }
        self.targets = {id_ for event in source.getListOfEvents() for id_ in assignments(event)}
        for id_ in (
            *sorted(self.targets),
            *self.assigned,
            *self.rated,
            *self.starts,
            *(s.getCompartment() for s in self.species.values()),
        ):
            self._item(id_)
        taken = RESERVED | RESULT_NAMES
        self.fresh = Identifiers([*self.items, *taken])
        self.name = {id_: self.fresh(id_, own=id_ not in taken) for id_ in self.items}
        if renamed := [f"{id_} as {name}" for id_, name in self.name.items() if id_ != name]:
            warn(
                f"results need some of this model's ids for themselves, so show {listing(renamed)}"
            )
        self.id_of = {name: id_ for id_, name in self.name.items()}
        self.tables: dict[str, dict[str, Any]] = {
            key: {} for key in ("compartments", "parameters", "definitions", "equations", "outputs")
        }
        self.first: dict[str, str] = {}
        self.state: dict[str, str] = {}
        self.amounts: dict[str, str] = {}
        """The name of the amount of each species whose compartment changes its size."""
        self.settable: dict[str, str] = {}
        """The parameter that stands for each id that only events change."""

    def _item(self, id_: str) -> Any:
        if id_ not in self.items:
            raise ModelError(f"unknown id {id_!r}. {suggest(id_, self.items)}")
        return self.items[id_]

    def _varies(self, id_: str) -> bool:
        return id_ in self.assigned or id_ in self.rated

    def size(self, id_: str) -> str | None:
        """The compartment that a species' amount is divided by, if it is a concentration."""
        species = self.species.get(id_)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        place = self.items[species.getCompartment()]
        sized = place.isSetSize() or place.getId() in self.starts or self._varies(place.getId())
        return place.getId() if sized or place.getSpatialDimensionsAsDouble() != 0 else None

    def _reacts(self, id_: str) -> bool:
        species = self.species.get(id_)
        return species is not None and not (
            species.getBoundaryCondition() or species.getConstant() or self._varies(id_)
        )

    def _diluted(self, id_: str) -> bool:
        size = self.size(id_) or ""
        return (self._varies(size) or size in self.targets) and not self._varies(id_)

    def text(self, math_: Any, first: bool, local: dict[str, str] | None = None) -> str:
        """A formula during the run or, if `first`, at its start, where it reads only parameters."""
        return self.translate(
            math_, partial(self._resolve, first), partial(self._named, first, "part"), local or {}
        )

    def _named(self, first: bool, stem: str, text: str) -> str:
        if first and (stem in self.wild or any(word in text for word in NOT_FINITE)):
            return f"({text})"
        self.tables["parameters" if first else "definitions"][
            name := self.fresh(stem, own=False)
        ] = text
        return name

    def _resolve(self, first: bool, kind: str, id_: str) -> str:
        if kind == "time":
            return (
                "0"
                if first
                else f"(t - {number(self.time['start'])})"
                if self.time.get("start")
                else "t"
            )
        if kind == "symbol":
            self._item(id_)
            return self._at_start(id_) if first else self.name[id_]
        id_ = self.id_of.get(id_, "")
        if id_ in self.assigned or id_ in self.reactions:
            raise ModelError(f"rateOf({id_}) is not supported, since a formula assigns it")
        if id_ in self.rated:
            return self.text(self.rated[id_], first)
        change, size = self._change(id_, first) if self._reacts(id_) else "0", self.size(id_)
        if size is None:
            return f"({change})"
        value, volume = (self._resolve(first, "symbol", each) for each in (id_, size))
        return f"(({change} - {value}*{self._resolve(first, 'rate', self.name[size])})/{volume})"

    def _at_start(self, id_: str) -> str:
        """The name of a parameter that holds an id's first value."""
        if id_ not in self.first:
            text = self._first_value(id_)
            steady = not (
                self._varies(id_)
                or self._reacts(id_)
                or self._diluted(id_)
                or id_ in self.reactions
                or id_ in self.targets
            )
            if (
                steady
                and self.name[id_] not in self.wild
                and not any(word in text for word in NOT_FINITE)
            ):
                self.first[id_] = self.name[id_]
                self.tables["parameters"][self.name[id_]] = self._entry(id_, text)
            else:
                self.first[id_] = (
                    f"({text})" if steady else self._named(True, f"{self.name[id_]}_0", text)
                )
            self.id_of[self.first[id_]] = id_
        return self.first[id_]

    def _entry(self, id_: str, text: str) -> dict[str, Any]:
        plain = re.fullmatch(r"\(?(-?[\d.]+(e[-+]?\d+)?)\)?", text)
        words = self.items[id_].getName()
        return {"value": float(plain[1]) if plain else text, "description": words * (words != id_)}

    def _first_value(self, id_: str) -> str:
        item = self.items[id_]
        if formula := self.assigned.get(id_) or self.starts.get(id_):
            return self.text(formula, True)
        if id_ in self.reactions:
            return self._law(id_, True)
        if id_ in self.species:
            size = self.size(id_)
            if item.isSetInitialAmount():
                return number(item.getInitialAmount()) + (
                    f"/{self._at_start(size)}" if size else ""
                )
            if item.isSetInitialConcentration():
                return number(item.getInitialConcentration()) + (
                    "" if size else f"*{self._at_start(item.getCompartment())}"
                )
        elif item.getElementName() == "compartment":
            if (
                not item.isSetSize()
                and item.getSpatialDimensionsAsDouble() != 0
                and item.getLevel() > 1
            ):
                warn(f"the compartment {id_} has no size, so is given 1")
            return number(item.getSize() if item.isSetSize() else 1.0)
        elif item.getElementName() == "speciesReference":
            return self._count(item, True, own=True)
        elif item.isSetValue():
            return number(item.getValue())
        raise ModelError(f"{id_} has no value; give it one, or an initial assignment")

    def _law(self, id_: str, first: bool) -> str:
        law = self.reactions[id_].getKineticLaw()
        if law is None or not law.isSetMath():
            if not first:
                warn(f"the reaction {id_} has no kinetic law, so its rate is taken as 0")
            return "0"
        local = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            if not each.isSetValue():
                raise ModelError(f"the local parameter {each.getId()} of {id_} has no value")
            if (key := f"{id_}.{each.getId()}") not in self.first:
                self.first[key] = self._named(
                    True, f"{id_}_{each.getId()}", number(each.getValue())
                )
            local[each.getId()] = self.first[key]
        return self.text(law.getMath(), first, local)

    def _count(self, reference: Any, first: bool, own: bool = False) -> str:
        if reference.isSetStoichiometryMath():
            return self.text(reference.getStoichiometryMath().getMath(), first)
        if reference.isSetId() and not own:
            return self._resolve(first, "symbol", reference.getId())
        if math.isnan(count := reference.getStoichiometry()):
            raise ModelError(f"a reaction gives no stoichiometry for {reference.getSpecies()}")
        return number(count / reference.getDenominator())

    def _change(self, id_: str, first: bool, only: Sequence[str] | None = None) -> str:
        """The rate of change in a species' amount, through all its reactions or some."""
        terms = []
        for reaction, sign, reference in self.uses[id_]:
            if only is None or reaction in only:
                count, rate = (
                    self._count(reference, first),
                    self._resolve(first, "symbol", reaction),
                )
                terms.append("+-"[sign < 0] + " " + (rate if count == "1.0" else f"{count}*{rate}"))
        total = " ".join(terms).removeprefix("+ ") or "0"
        factor = self.species[id_].getConversionFactor() or self.source.getConversionFactor()
        return f"{self._resolve(first, 'symbol', factor)}*({total})" if factor else total

    def _rate(self, id_: str, only: Sequence[str] | None = None) -> str:
        """That of the state which stands for a reacting species."""
        change, size = self._change(id_, False, only), self.size(id_)
        return f"({change})/{self.name[size]}" if size and not self._diluted(id_) else change

    def _declare(self, id_: str) -> None:
        tables, name, item = self.tables, self.name[id_], self.items[id_]
        if id_ in self.assigned or id_ in self.reactions:
            text = (
                self.text(self.assigned[id_], False)
                if id_ in self.assigned
                else self._law(id_, False)
            )
        elif self._diluted(id_):
            size, state = str(self.size(id_)), self.fresh(f"{name}_amount", own=False)
            amount = f"{self._first_value(id_)}*{self._at_start(size)}"
            self.amounts[id_] = state
            if self._reacts(id_):
                self._integrate(id_, state, amount, self._rate(id_))
            else:
                tables["parameters"][state] = amount
            text = f"{state}/{self.name[size]}"
        elif id_ in self.rated or self._reacts(id_):
            rate = self.text(self.rated[id_], False) if id_ in self.rated else self._rate(id_)
            return self._integrate(id_, name, self._first_value(id_), rate)
        elif item.getElementName() == "speciesReference" and item.isSetStoichiometryMath():
            text = self._count(item, False)
        elif id_ in self.targets:
            text = self.settable[id_] = name
            tables["parameters"][name] = self._entry(id_, self._first_value(id_))
        else:
            text = self._at_start(id_)
        if id_ in self.reported:
            tables["outputs"][name] = {
                "value": text,
                "description": self._entry(id_, "")["description"],
            }
        elif text != name:
            tables["definitions"][name] = text
        return None

    def _integrate(self, id_: str, name: str, start: str, rate: str) -> None:
        self.state[id_] = name
        self.tables["compartments"][name] = self._entry(id_, start) | {"min": -math.inf}
        self.tables["equations"][name] = rate

    def model(self, stem: str, infected: Sequence[str], infections: Sequence[str]) -> Model:
        for id_ in self.items:
            self._declare(id_)
        reader = EventReader(self)
        events = reader.entries()
        # An initial assignment reads the first value, which the event leaves as it was.
        for id_ in self.settable.keys() & self.first.keys():
            self.tables["parameters"][self.settable[id_]]["value"] = self.first[id_]
        for what, given, known in (
            ("infected", infected, self.state),
            ("infections", infections, self.reactions),
        ):
            for id_ in given:
                if id_ not in known:
                    raise ModelError(
                        f"{what}: there is no {id_!r} that changes. {suggest(id_, known)}"
                    )
        # What an infection takes from one infected species to make another is a transition.
        new = {
            self.state[id_]: self._rate(id_, made)
            for id_ in infected
            if self._reacts(id_)
            and (made := [r for r, sign, _ in self.uses[id_] if sign > 0 and r in infections])
        }
        known_terms = (
            (id_, self.terms[id_]) for id_ in infected if self.terms.get(id_) in self.name
        )
        new |= {self.state[id_]: self.name[term] for id_, term in known_terms}
        if not self.state:
            name = self.fresh("nothing", own=False)
            self.tables["compartments"][name], self.tables["equations"][name] = 0, 0
        tables: dict[str, Any] = self.tables | {"new_infections": new, "time": self.time}
        name = self.source.getName() or self.source.getId() or stem
        model = Model(name, infected=[self.state[id_] for id_ in infected], events=events, **tables)
        if reader.delays:
            reader.check_delays(_first_values(model))
        return self._floored(model)

    def _floored(self, model: Model) -> Model:
        """A species that does not start negative is not meant to become so.

        SBML lets an event take it below zero, so one that an event subtracts from has no floor.
        """
        system = lower_model(model)
        starts = system.graph.evaluate(system.initial[: len(system.floors)], {"p": system.defaults})
        species = {name for id_, name in self.state.items() if id_ in self.species}
        for event in () if self.ours else model.events:
            species -= {n for n, x in (event.set or {}).items() if re.search(r"(?<!\de)-", str(x))}
        pairs = zip(model.compartments.items(), starts, strict=True)
        return model.replace(
            compartments={
                n: replace(c, min=0.0) if n in species and x >= 0 else c for (n, c), x in pairs
            }
        )
