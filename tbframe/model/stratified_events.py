"""An event in a stratified model. Its amount is split as a rate is. Its condition is a total."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tbframe.errors import ModelError, listing
from tbframe.model.entries import Event, Flow, Source
from tbframe.model.expressions import Expr
from tbframe.model.printing import text
from tbframe.model.stratified_flows import Flows
from tbframe.model.terms import Term, added, product, tree_of

_TIMING = ("at", "every", "until", "when")


class Events:
    def __init__(self, flows: Flows) -> None:
        self.flows, self.totals, self.rates = flows, flows.totals, flows.rates
        self.model, self.algebra = flows.rates.model, flows.algebra

    def dependencies(self) -> Iterator[tuple[str, str]]:
        """Pairs of a name and a parameter that an event sets, which differs if the name does."""
        for event in self.model.events:
            timing = [tree for tree in self._timing(event).values() if not self.totals.counts(tree)]
            for name, source in (event.set or {}).items():
                for tree in (*timing, self.algebra.parse(source)):
                    reads = self.algebra.reads(tree) if name in self.model.parameters else ()
                    yield from ((each, name) for each in reads)

    def _timing(self, event: Event) -> dict[str, Expr]:
        given = {key: getattr(event, key) for key in _TIMING}
        return {key: self.algebra.parse(x) for key, x in given.items() if isinstance(x, str)}

    def event(self, event: Event) -> Event:
        changes: dict[str, Any] = {k: text(self._moment(x)) for k, x in self._timing(event).items()}
        if event.flow:
            changes["amount"] = text(self._amount(event.flow))
        if event.set:
            changes["set"] = {name: text(self._value(name, x)) for name, x in event.set.items()}
        return replace(event, **changes)

    def _moment(self, tree: Expr) -> Expr:
        """A time, or a condition that counts no people, may be each stratum's own."""
        if not self.totals.counts(tree):
            return self.rates.whole(tree)
        if "group" in self.rates.own:
            self.rates.doubts.add(
                f"the condition {text(tree)} reads the total, so it joins strata that mixing keeps "
                "apart. For a condition in each, add the event to the stratified model."
            )
        return self.totals.total(tree)

    def _amount(self, flow: Flow) -> Expr:
        for part in self.rates.derived.parts(flow) if flow.from_ else ():
            if not part.movers and self.totals.by_stratum(part.term) is None:
                self.rates.doubt_counts(self.totals.varies(tree_of([part.term])))
        return self.flows.rate(flow)

    def _value(self, name: str, source: Source) -> Expr:
        tree = self.algebra.parse(source)
        if name in self.model.compartments:
            with self.rates.apart():
                return added(self._people(name, term) for term in self.totals.terms(tree))
        if name in self.rates.uneven & self.rates.given and not self.totals.varies(tree):
            self.rates.doubts.add(
                f"an event sets {name} to {source} in every stratum, though they start with "
                f"different values. To keep the differences, set it to a multiple of {name}."
            )
        with self.rates.apart():
            return self.rates.whole(tree)

    def _people(self, name: str, term: Term) -> Expr:
        """One term of a compartment's new value. One that is no multiple of people is shared."""
        rates, tree = self.rates, tree_of([term])
        if (own := self.totals.by_stratum(term)) is not None:
            return own
        if len(read := self.algebra.state(tree)) > 1:
            raise ModelError(
                f"set.{name}: {text(tree)} is not proportional to people and reads "
                f"{listing(sorted(read))}, so nothing says how the strata share it. Move an "
                "'amount' with 'from' and 'to', or add the event to the stratified model."
            )
        (among,) = read or {name}
        if not self.algebra.vanishes(tree, read):
            self.flows.doubts.add(
                f"where an event sets {name}, the strata share {text(tree)} in proportion to "
                f"their {among}. For people who arrive or move, use an 'amount'."
            )
        rates.doubt_counts(self.totals.varies(tree))
        return product(term.number, [*rates.factors(term), (rates.share_of(among), 1)])
