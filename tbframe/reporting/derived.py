"""What tbframe derives of a model's structure, as tables for its author to check."""

from __future__ import annotations

from tbframe.model.model import Model
from tbframe.model.printing import text
from tbframe.model.structure import structure
from tbframe.model.terms import tree_of
from tbframe.reporting.parts import Table


def structure_tables(model: Model) -> list[Table]:
    derived, compartments, flows = structure(model), [], []
    for name, kind in derived.kinds.items():
        number = next((n for n, group in enumerate(derived.populations, 1) if name in group), "")
        facts = {
            "infected": name in derived.infected,
            "susceptible": any(name in homes.first for homes in derived.homes),
            "entered by recovering, and can be infected": any(
                name in h.second for h in derived.homes
            ),
            "a sink: nothing depends on it": name in derived.sinks,
            "declared": name in derived.declared,
            "assumed: give it a role if that is wrong": name in derived.undecided,
        }
        compartments.append((name, kind, str(number), "; ".join(f for f in facts if facts[f])))
    for flow in derived.flows:
        for part in derived.parts(flow):
            movers = text(part.movers.tree) if part.movers else flow.from_ or ""
            kind = "new infection" if flow.infection else "contact" * part.contact
            risk = text(tree_of([part.risk])) + " (in all)" * (not part.movers)
            flows.append((flow.from_ or "", flow.to or "", movers, risk, kind))
    for flow in derived.pulses:
        flows.append((flow.from_ or "", flow.to or "", str(flow.rate), "", "at once, by an event"))
    return [
        Table("What each compartment holds", ("name", "holds", "population", ""), compartments),
        Table("Who moves, and at what risk", ("from", "to", "who", "rate for each", ""), flows),
    ]
