"""A model as SBML Level 3 Version 2. Each stratum is a species of its own."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

from tbframe.compiler import smoothing
from tbframe.compiler.lowering import lower_model
from tbframe.files import write_text
from tbframe.io.names import Identifiers, element, identifier, xml_text
from tbframe.io.sbml.event_writer import EventWriter
from tbframe.model.model import Model
from tbframe.model.tables import element_labels

NAMESPACE = "urn:tbframe:1"
TIME = "http://www.sbml.org/sbml/symbols/time"
_TAGS = {
    **{"add": "plus", "sub": "minus", "neg": "minus", "mul": "times", "div": "divide"},
    **{"pow": "power", "log": "ln", "sqrt": "root", "ceil": "ceiling", "le": "leq", "ne": "neq"},
    **{"a" + f: "arc" + f for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
_TESTS = ("lt", "le", "eq", "ne")
_LISTS = (
    *("Compartments", "Species", "Parameters", "InitialAssignments"),
    *("Rules", "Reactions", "Events"),
)


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.system = model, lower_model(model, as_written=True)
        self.g = self.system.graph
        flows = [flow.name for flow in model.flows if flow.name]
        self.named = [
            *dict.fromkeys(
                [
                    *model.states,
                    *model.parameters,
                    *model.controls,
                    *model.definitions,
                    *flows,
                    *model.outputs,
                ]
            )
        ]
        self.ids = Identifiers(self.named)
        self.symbols: dict[int, str] = {}
        self.lists = {name: element(None, f"listOf{name}") for name in _LISTS}
        # The input of a computed value is an offset of zero, and that of an initial value is it.
        self.inputs = {self.g.load("p", row): x for row, x in enumerate(self.system.defaults)}

    def text(self) -> str:
        model, time = self.model, self.model.time
        self.place = self.ids("population", own=False)
        element(
            self.lists["Compartments"],
            "compartment",
            id=self.place,
            size=1,
            spatialDimensions=3,
            constant=True,
        )
        names = [
            (name, label, node, self.ids(label))
            for name in self.named
            for label, node in zip(
                element_labels(model, name), self.system.nodes(name), strict=True
            )
        ]
        self.states = [id_ for name, _, _, id_ in names if name in model.states]
        self.species = set(self.states[: len(self.system.floors)])
        for _, _, node, id_ in names:
            if node not in self.g.constants:
                self.symbols.setdefault(node, id_)
        for row, each in enumerate(names):
            self._declare(row, *each)
        infections, new = self._reactions(), self._new_infections()
        self._events()

        root = element(
            None, "sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2
        )
        body = element(
            root, "model", id=self.ids(identifier(model.name), own=False), name=model.name
        )
        page = element(element(body, "notes"), "body", xmlns="http://www.w3.org/1999/xhtml")
        for words in (
            model.description,
            model.citation,
            f"Time 0 here is {time.start:g} in the model.",
        ):
            element(page, "p", words)
        infected = [self.states[row] for name in model.infected for row in self.system.rows[name]]
        facts = {
            "start": time.start,
            "end": "" if time.end is None else time.end,
            "unit": time.unit,
        }
        facts |= {
            "infected": " ".join(infected),
            "infections": " ".join(infections),
            "new": " ".join(new),
        }
        element(element(body, "annotation"), "tbframe", "", xmlns=NAMESPACE, **facts)
        body.extend(group for group in self.lists.values() if len(group))
        return xml_text(root)

    def _declare(self, row: int, name: str, label: str, node: int, id_: str) -> None:
        model, g, lists = self.model, self.g, self.lists
        words: dict[str, Any] = {"id": id_, "name": label}
        if name in model.states:
            start = self.system.initial[row]
            value = self.inputs.get(start, g.constants.get(start, ""))
            if name in model.compartments:
                flags = {
                    "hasOnlySubstanceUnits": True,
                    "boundaryCondition": False,
                    "constant": False,
                }
                element(
                    lists["Species"],
                    "species",
                    "",
                    compartment=self.place,
                    initialAmount=value,
                    **words,
                    **flags,
                )
            else:
                element(lists["Parameters"], "parameter", value=value, constant=False, **words)
            if value == "":
                self._start(id_, start)
            if model.equations or name not in model.compartments:
                self._math(element(lists["Rules"], "rateRule", variable=id_), self.system.rhs[row])
        elif node in self.system.first_values and self.symbols[node] == id_:
            self._variable(self.system.first_values[node], words)
        elif node in self.inputs and self.symbols[node] == id_:
            # A host may change a control.
            element(
                lists["Parameters"],
                "parameter",
                value=self.inputs[node],
                constant=name not in model.controls,
                **words,
            )
        else:
            element(lists["Parameters"], "parameter", constant=False, **words)
            rule = element(lists["Rules"], "assignmentRule", variable=id_)
            if getattr(model.parameters.get(name), "times", ()):
                self._series(rule, name, element_labels(model, name).index(label))
            else:
                self._math(rule, node, own=self.symbols.get(node) == id_)

    def _start(self, id_: str, node: int) -> None:
        """An initial assignment, which reads a parameter that an event sets by its name."""
        named = {x: leaf for leaf, x in self.system.first_values.items() if x != node}
        parent = element(self.lists["InitialAssignments"], "initialAssignment", symbol=id_)
        self._math(parent, self.g.substitute([node], named)[0] if named else node)

    def _variable(self, start: int, words: dict[str, Any]) -> None:
        """A parameter that only events change."""
        value = self.inputs.get(start, self.g.constants.get(start, ""))
        element(self.lists["Parameters"], "parameter", value=value, constant=False, **words)
        if value == "":
            self._start(words["id"], start)

    def _events(self) -> None:
        events = EventWriter(self.system, self.model.time.start)
        for number, (leaf, (name, start)) in enumerate(events.memory.items(), 1):
            self.symbols[leaf] = self.ids(f"{name}{number}", own=False)
            self._variable(start, {"id": self.symbols[leaf]})
        for number, each in enumerate((x for x in events.assignments if x.values), 1):
            words: dict[str, Any] = {"id": self.ids(f"event{number}", own=False)}
            words |= {"name": each.label, "useValuesFromTriggerTime": True}
            event = element(self.lists["Events"], "event", **words)
            trigger = element(event, "trigger", initialValue=each.initial_value, persistent=True)
            self._truth(self._math(trigger, None), each.trigger)
            changes = element(event, "listOfEventAssignments")
            for leaf, node in each.values.items():
                self._math(element(changes, "eventAssignment", variable=self.symbols[leaf]), node)

    def _reactions(self) -> list[str]:
        infections = []
        for number, (flow, source, target, rate) in enumerate(self.system.movements(), 1):
            id_ = self.ids(f"flow{number}", own=False)
            infections += [id_] * flow.infection
            reaction = element(
                self.lists["Reactions"], "reaction", id=id_, name=flow.name or "", reversible=False
            )
            ends = {
                tag: self.states[row]
                for tag, row in (("Reactants", source), ("Products", target))
                if row is not None
            }
            for tag, species in ends.items():
                element(
                    element(reaction, f"listOf{tag}"),
                    "speciesReference",
                    species=species,
                    stoichiometry=1,
                    constant=True,
                )
            self._math(law := element(None, "kineticLaw"), rate)
            if read := sorted(
                {str(ci.text) for ci in law.iter("ci")} & self.species - set(ends.values())
            ):
                modifiers = element(reaction, "listOfModifiers")
                for species in read:
                    element(modifiers, "modifierSpeciesReference", species=species)
            reaction.append(law)
        return infections

    def _new_infections(self) -> list[str]:
        """Equations have no reactions to mark, so each term becomes a parameter: species=term."""
        pairs = []
        for species, node in zip(self.states, self.system.infections, strict=False):
            if self.model.equations and node != self.g.zero:
                id_ = self.ids(f"new_{species}", own=False)
                element(self.lists["Parameters"], "parameter", id=id_, constant=False)
                self._math(element(self.lists["Rules"], "assignmentRule", variable=id_), node)
                pairs.append(f"{species}={id_}")
        return pairs

    def _series(self, parent: ET.Element, name: str, index: int) -> None:
        g, time = self.g, self.g.load("t", 0)
        table = next(t for t in self.system.tables if (t.name, t.element) == (name, index))
        pieces = element(self._math(parent, None), "piecewise")
        interpolation = self.model.parameters[name].interpolation
        slopes = smoothing.slopes(g, table.times, table.knots) if interpolation == "smooth" else ()
        for at, (moment, knot) in enumerate(zip(table.times, table.knots, strict=True)):
            value = table.knots[max(at - 1, 0)]
            if at and interpolation != "step":
                since = g("sub", time, g.const(table.times[at - 1]))
                gap, rise = g.const(moment - table.times[at - 1]), g("sub", knot, value)
                value = g("add", value, g("mul", rise, g("div", since, gap)))
                if slopes:
                    chord = g("div", rise, gap)
                    value = g(
                        "add", value, smoothing.bend(g, since, gap, chord, *slopes[at - 1 : at + 1])
                    )
            self._value(piece := element(pieces, "piece"), value)
            self._truth(piece, g("lt", time, g.const(moment)))
        self._value(element(pieces, "otherwise"), table.knots[-1])

    def _math(self, parent: ET.Element, node: int | None, own: bool = False) -> ET.Element:
        made = element(parent, "math", xmlns="http://www.w3.org/1998/Math/MathML")
        if node is not None:
            self._value(made, node, own)
        return made

    def _value(self, parent: ET.Element, node: int, own: bool = False) -> None:
        g, op, args = self.g, self.g.ops[node], self.g.args[node]
        if node in self.symbols and not own:
            element(parent, "ci", self.symbols[node])
        elif node in g.constants or node in self.inputs:
            _number(parent, g.constants[node] if node in g.constants else self.inputs[node])
        elif op == "load":
            if start := self.model.time.start:
                _number(parent := _apply(parent, "plus"), start)
            element(parent, "csymbol", "time", encoding="text", definitionURL=TIME)
        elif op == "where" or op in _TESTS:
            test, a, b = args if op == "where" else (node, g.one, g.zero)
            self._value(piece := element(pieces := element(parent, "piecewise"), "piece"), a)
            self._truth(piece, test)
            self._value(element(pieces, "otherwise"), b)
        elif op in ("add", "sub", "mul"):
            self._chain(_apply(parent, "times" if op == "mul" else "plus"), node)
        else:
            inner = _apply(parent, _TAGS.get(op, op))
            for arg in args:
                self._value(inner, arg)

    def _chain(self, parent: ET.Element, root: int) -> None:
        """A long sum or product, flat, since a nest as deep would overflow a reader's stack."""
        g, stack = self.g, [(root, False)]
        family = ("mul",) if g.ops[root] == "mul" else ("add", "sub")
        while stack:
            node, negated = stack.pop()
            if g.ops[node] in family and (node == root or node not in self.symbols):
                left, right = g.args[node]
                stack += [(right, negated != (g.ops[node] == "sub")), (left, negated)]
            elif node in self.symbols or node not in self.inputs:
                self._value(_apply(parent, "minus") if negated else parent, node)

    def _truth(self, parent: ET.Element, node: int) -> None:
        g = self.g
        if g.ops[node] == "mul":
            both = _apply(parent, "and")
            for factor in g.args[node]:
                self._truth(both, factor)
            return
        op, args = (g.ops[node], g.args[node]) if g.ops[node] in _TESTS else ("ne", (node, g.zero))
        inner = _apply(parent, _TAGS.get(op, op))
        for arg in args:
            self._value(inner, arg)


def _apply(parent: ET.Element, tag: str) -> ET.Element:
    element(made := element(parent, "apply"), tag)
    return made


def _number(parent: ET.Element, value: float) -> None:
    if math.isfinite(value):
        element(parent, "cn", repr(value))
    else:
        element(
            _apply(parent, "minus") if value < 0 else parent,
            "notanumber" if math.isnan(value) else "infinity",
        )


def write_sbml(model: Model, path: Path) -> None:
    write_text(path, _Writer(model).text())
