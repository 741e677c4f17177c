"""The rate of a flow in each stratum: of moves, of births, and of what is shed or counted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from tbframe.errors import listing
from tbframe.model.entries import Flow
from tbframe.model.expressions import Call, Expr
from tbframe.model.printing import text
from tbframe.model.stratified_totals import Totals
from tbframe.model.structure import PEOPLE, VECTOR
from tbframe.model.terms import Term, added, merged, product, tree_of


class Flows:
    def __init__(self, totals: Totals) -> None:
        self.totals, self.rates = totals, totals.rates
        self.derived, self.algebra = totals.derived, totals.algebra

    def rate(self, flow: Flow) -> Expr:
        trees, born = list[Expr](), list[Term]()
        if flow.to and not flow.from_:
            self.rates.assumed |= {flow.to} & self.derived.shed_or_moved - self.derived.sinks
        for term in self._terms(flow):
            if self._is_birth(flow, term):
                born.append(term)
            else:
                trees += self._staying(flow, term)
        return added([*self._births(flow, born), *trees])

    def _terms(self, flow: Flow) -> Iterator[Term]:
        for term in self.totals.terms(self.derived.rate(flow)):
            arrives = flow.to and not flow.from_ and flow.to not in self.derived.infected
            if arrives and (bracket := self.algebra.turnover(term, str(flow.to))):
                yield from self.algebra.opened(term, bracket, self.algebra.is_risk)
            else:
                yield term

    def _staying(self, flow: Flow, term: Term) -> Iterator[Expr]:
        """A term that keeps to its stratum."""
        totals, rates = self.totals, self.rates
        named = totals.has_flow(term) and len(totals.split(term)[1].factors) == 1
        if named and (tree := totals.by_stratum(term)):
            yield tree
            return
        for part in self.derived.parts(replace(flow, rate=text(tree_of([term])))):
            own = flow.from_ in self.algebra.reads(tree_of([part.term]))
            if not (part.movers or own) and (tree := totals.by_stratum(part.term)):
                yield tree
            elif part.movers or flow.from_:
                self._doubt_infectiousness(flow, part.contact)
                yield rates.part(part, flow.from_ or flow.to)
            else:
                yield self._shared(part.term, "share")

    def _is_birth(self, flow: Flow, term: Term) -> bool:
        algebra, derived, tree = self.algebra, self.derived, tree_of([term])
        if flow.from_ or not flow.to or derived.kinds[flow.to] not in (PEOPLE, VECTOR):
            return False
        if any(part.movers for part in derived.parts(replace(flow, rate=text(tree)))):
            return False
        if algebra.state(tree) == {flow.to}:
            # These are its own people, who leave or who come from another label.
            mixed = (part for part in algebra.walk([tree]) if isinstance(part, Call))
            dying = term.number < 0 and algebra.linear(tree) and flow.to not in derived.infected
            if dying or any(part.function == "mix" for part in mixed):
                return False
        if self._is_from_the_unstated(term):
            self.rates.unstated.append(tree)
            return False
        inherited = flow.to in derived.infected and algebra.vanishes(tree, derived.infected)
        return not (inherited and self.rates.inherits)

    def _is_from_the_unstated(self, term: Term) -> bool:
        """Whether it is a rate times those in no compartment, as waning is in w*(N - S - I)."""
        shape = self.totals.split(term)[1].factors
        if len(shape) != 1 or not self.algebra.is_remainder(shape[0].tree):
            return False
        parts = self.algebra.terms(shape[0].tree, lambda part: bool(self.algebra.state(part)))
        return all(len(part.factors) == 1 for part in parts if part.number < 0)

    def _births(self, flow: Flow, terms: list[Term]) -> Iterator[Expr]:
        """Fertility belongs to the parents. What only divides the newborn belongs to them."""
        rates, totals = self.rates, self.totals
        by = "births" if self.derived.kinds.get(flow.to or "") == PEOPLE else "share"
        groups: dict[Term, list[Term]] = {}
        for term in terms:
            if not totals.split(term)[1].factors:
                yield self._shared(term, by)
                continue
            varied = {f: totals.varies(f.tree) for f in totals.split(term)[0].factors}
            own = Term(
                1.0, tuple(f for f, names in varied.items() if names and names <= self._dividing)
            )
            groups.setdefault(own, []).append(term.without(own.factors))
        for own, some in groups.items():
            total = totals.total(tree_of(some), means=True)
            yield product(1.0, [*rates.factors(own), (total, 1), (rates.own[by], 1)])

    @cached_property
    def _dividing(self) -> set[str]:
        """The values on which the number of births does not depend, as coverage of a vaccine."""
        algebra = self.algebra
        arrivals = [
            (f, term)
            for f in self.derived.flows
            for term in self._terms(f)
            if self._is_birth(f, term)
        ]
        trees = [tree_of([term]) for _, term in arrivals]
        whole = merged(
            t
            for tree in trees
            for t in algebra.terms(tree, lambda part: not isinstance(part, Call))
        )
        healthy = (tree for tree in trees if not algebra.vanishes(tree, self.derived.infected))
        return set().union(*map(self.totals.varies, healthy)) - algebra.reads(tree_of(whole))

    def _shared(self, term: Term, by: str) -> Expr:
        rates = self.rates
        rates.doubt_counts(self.totals.varies(tree_of([term])) - self._dividing)
        return product(term.number, [*rates.factors(term), (rates.own[by], 1)])

    def _doubt_infectiousness(self, flow: Flow, contact: bool) -> None:
        """In (I + q*T), q looks like a property of those who are met, and is not taken as one."""
        algebra, rate = self.algebra, self.derived.rate(flow)
        for tree in algebra.walk([rate]) if contact else ():
            linear = algebra.linear(tree)
            met = linear and linear.added and linear.added <= self.derived.infected - {flow.from_}
            if met and (names := self.totals.varies(tree) & self.rates.uneven):
                self.rates.doubts.add(
                    f"{listing(sorted(names))} takes the value for those who are exposed, although "
                    "it stands beside those who infect them. For infectiousness that differs "
                    "between strata, scale the columns of mixing instead."
                )
