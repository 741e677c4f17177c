"""The rate of a flow in each stratum: of moves, of births, and of what is shed or counted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property

from tbframe.errors import listing
from tbframe.model.entries import Flow
from tbframe.model.expressions import Call, Expr, Name, names_in, parse
from tbframe.model.networks import reached
from tbframe.model.printing import signed_terms, text
from tbframe.model.stratified_totals import Totals
from tbframe.model.structure import PEOPLE, VECTOR, Part
from tbframe.model.terms import Factor, Key, Term, added, merged, product, tree_of


class Flows:
    def __init__(self, totals: Totals) -> None:
        self.totals, self.rates = totals, totals.rates
        self.derived, self.algebra = totals.derived, totals.algebra
        totals.as_births, self._sort = self.as_births, cache(self._births_and_others)
        self.doubts: set[str] = set()
        """Those that matter only if the strata differ."""

    def rate(self, flow: Flow) -> Expr:
        if flow.to and not flow.from_:
            self.rates.assumed |= {flow.to} & self.derived.shed_or_moved - self.derived.sinks
        born, others = self._sort(flow)
        parts = self.derived.parts(flow)
        unclear = any(part.term.number < 0 for part in parts) and not any(p.movers for p in parts)
        if flow.infection and unclear:
            self.rates.doubts.add(
                f"the rate {flow.rate} does not show who is exposed, so the strata may be joined "
                "wrongly. Write it as the susceptible times their risk, as in (N - I)*b*I/N."
            )
        if self.derived.may_be_unstated(flow):
            self.rates.doubts.add(
                f"the remainder in {flow.rate} is taken as crowding on births. If it is the "
                "susceptibles, give them a compartment."
            )
        staying = (tree for term in others for tree in self._staying(flow, term))
        with self.rates.apart():
            return added([*self._births(flow.to, born), *staying])

    @cached_property
    def _sorted(self) -> dict[Flow, tuple[list[Term], list[Term]]]:
        return {flow: self._sort(flow) for flow in self.derived.flows}

    def _births_and_others(self, flow: Flow) -> tuple[list[Term], list[Term]]:
        born, others = list[Term](), list[Term]()
        arrives = flow.to and not flow.from_ and flow.to not in self.derived.infected
        for term in self.totals.terms(self.derived.rate(flow)):
            if arrives and (bracket := self.algebra.turnover(term, str(flow.to))):
                for each in self.algebra.opened(term, bracket, self.algebra.is_risk):
                    (others if self.totals.split(each)[1].factors else born).append(each)
            elif self._is_birth(flow, term):
                born += self._through_births(term)
            else:
                others.append(term)
        return born, others

    def _through_births(self, term: Term) -> list[Term]:
        """With any flow of births that it names written out, as in mu*N - vaccinated."""
        arrivals = {Name(flow.name) for flow in self.derived.flows if flow.name and not flow.from_}
        for factor in (f for f in term.factors if f.power > 0 and f.tree in arrivals):
            if (rate := self.algebra.resolved(factor.tree)) is not factor.tree:
                parts = (term.without([factor]) * part for part in self.totals.terms(rate))
                return [each for part in parts for each in self._through_births(part)]
        return [term]

    def _staying(self, flow: Flow, term: Term) -> Iterator[Expr]:
        """A term that keeps to its stratum."""
        totals, rates = self.totals, self.rates
        named = totals.has_flow(term) and len(totals.split(term)[1].factors) == 1
        newborn = self.as_births(term, flow.from_) if flow.to else None
        if tree := newborn or (totals.by_stratum(term) if named else None):
            yield tree
            return
        # The terms of an infection such as S - S*exp(-b*I) are one contact.
        taken = [tree_of([each]) for each in self._sort(flow)[1] if each.number < 0]
        whole = flow.infection and not all(
            self.algebra.vanishes(t, self.derived.infected) for t in taken
        )
        for part in self.derived.parts(replace(flow, rate=text(tree_of([term])))):
            own = flow.from_ in self.algebra.reads(tree_of([part.term]))
            if not (part.movers or own) and (tree := totals.by_stratum(part.term)):
                self._doubt_births(flow)
                yield tree
            elif part.movers or flow.from_:
                self._doubt_weights(flow, part)
                contact = whole or self._is_contact(flow, part)
                yield rates.part(replace(part, contact=contact), flow.from_ or flow.to)
            else:
                yield self._shared(part.term)

    def _is_contact(self, flow: Flow, part: Part) -> bool:
        """A term that is taken off a rate is read as the same term is where it is added.

        Failing that, it is read as the rest of its rate: g*I*(1 - T/K) needs no contact.
        """
        algebra, derived, contact = self.algebra, self.derived, part.contact
        if part.term.number < 0:
            shape = algebra.split(part.term)[1].key
            siblings = (other for other in derived.flows if other.from_ == flow.from_)
            gains = [p for other in siblings for p in derived.parts(other) if p.term.number > 0]
            twins = [p.contact for p in gains if algebra.split(p.term)[1].key == shape]
            own = (p.contact for p in derived.parts(flow) if p.term.number > 0)
            contact = any(twins) if twins else contact and any(own)
        if not contact and "mixing" in self.rates.own:
            for tree in algebra.walk([tree_of([part.risk])]):
                prevalence = algebra.vanishes(tree, derived.infected) and derived.denominators(tree)
                if prevalence and part.movers:
                    self.rates.doubts.add(
                        f"the rate {flow.rate} reads the prevalence in the whole population, as it "
                        "is no contact. If it is one, write it as those who move times their risk."
                    )
        return contact

    def _is_birth(self, flow: Flow, term: Term) -> bool:
        algebra, derived, tree = self.algebra, self.derived, tree_of([term])
        if flow.from_ or not flow.to or derived.kinds[flow.to] not in (PEOPLE, VECTOR):
            return False
        if any(part.movers for part in derived.parts(replace(flow, rate=text(tree)))):
            return False
        if algebra.state(tree) == {flow.to}:
            # These are its own people, who come from another label, unless the mix is an average.
            averaged = _matrices(factor.tree for factor in term.factors if factor.power < 0)
            if _matrices(algebra.walk([tree])) - averaged:
                return False
        if self._is_from_the_unstated(term):
            self.rates.unstated.append(tree)
            return False
        inherited = flow.to in derived.infected and algebra.vanishes(tree, derived.infected)
        return not (inherited and "kin" in self.rates.own)

    def _is_from_the_unstated(self, term: Term) -> bool:
        """Whether it is a rate times those in no compartment, as waning is in w*(N - S - I)."""
        shape = self.totals.split(term)[1].factors
        if len(shape) != 1 or not self.algebra.is_remainder(shape[0].tree):
            return False
        if self.derived.mixing and self.derived.mixing <= self.algebra.state(shape[0].tree):
            return False  # All who mix are stated, so these are births that top them up.
        parts = self.algebra.terms(shape[0].tree, lambda part: bool(self.algebra.state(part)))
        return all(len(part.factors) == 1 for part in parts if part.number < 0)

    def _births(self, target: str | None, terms: list[Term]) -> Iterator[Expr]:
        """Fertility belongs to the parents. What only divides the newborn belongs to them."""
        rates, totals = self.rates, self.totals
        by = "births" if self.derived.kinds.get(target or "") == PEOPLE else "share"
        groups: dict[Term, list[Term]] = {}
        for term in terms:
            coefficient, shape = totals.split(term)
            own = Term(1.0, tuple(f for f in coefficient.factors if f in self._dividing))
            if not shape.factors:
                rates.doubt_counts(totals.varies(tree_of([term.without(own.factors)])))
                yield product(term.number, [*rates.factors(term), (rates.own[by], 1)])
                continue
            groups.setdefault(own, []).append(term.without(own.factors))
            for factor in coefficient.without(own.factors).factors:
                tree = self.algebra.resolved(factor.tree)
                complement = not all(gained for gained, _ in signed_terms(tree, True))
                if complement and (names := totals.varies(tree) & rates.uneven):
                    rates.doubts.add(
                        f"in births, {listing(sorted(names))} takes the parents' value. For the "
                        "newborn's, state where the rest of them go, with a flow of its own."
                    )
        for own, some in groups.items():
            with rates.apart("kin"):
                total = totals.total(tree_of(some), means=True)
            yield product(1.0, [*rates.factors(own), (total, 1), (rates.own[by], 1)])

    @cached_property
    def _born(self) -> list[tuple[str | None, Term]]:
        """The terms of births, but for those to infected parents alone."""
        return [
            (flow.to, term)
            for flow, (terms, _) in self._sorted.items()
            for term in terms
            if not self.algebra.vanishes(tree_of([term]), self.derived.infected)
        ]

    @cached_property
    def _dividing(self) -> set[Factor]:
        """The factors that divide the newborn between compartments, such as a coverage."""
        algebra, totals, found = self.algebra, self.totals, set[Factor]()
        alike: dict[Key, list[tuple[str | None, Term]]] = {}
        for target, term in self._born:
            coefficient, shape = totals.split(term)
            alike.setdefault(shape.key, []).append((target, coefficient))
        for group in alike.values():
            rates = [rate for _, rate in group]
            if len(dict(group)) == 1 and all(rate.number > 0 for rate in rates):
                continue
            common = set.intersection(*(set(rate.factors) for rate in rates))
            whole = merged(algebra.terms(tree_of(rates), lambda part: not isinstance(part, Call)))
            left = algebra.reads(tree_of(whole))
            for factor in {factor for rate in rates for factor in rate.factors} - common:
                names = algebra.reads(factor.tree) - algebra.formulas.keys()
                if common or names.isdisjoint(left):
                    found.add(factor)
                given = totals.varies(factor.tree) & self.rates.uneven & left & self.rates.given
                linked = any(name in self.rates.varied - self.rates.given for name in left)
                if common and given and not linked and all(rate.number > 0 for rate in rates):
                    self.rates.doubts.add(
                        f"in births, {listing(sorted(given))} takes the newborn's value, as it "
                        "divides them between compartments. If it is the parents' fertility, let "
                        "it multiply every flow of births."
                    )
        return found

    def as_births(self, term: Term, source: str | None = None) -> Expr | None:
        """A term that counts or moves the newborn, typed out again, is split as births are."""
        split = self.totals.split
        for target, birth in ((f.to, t) for f, (terms, _) in self._sorted.items() for t in terms):
            base = Term(1.0, tuple(f for f in birth.factors if f not in self._dividing))
            named = self.algebra.reads(tree_of([base])) & self.rates.model.parameters.keys()
            same_rate = named or abs(birth.number) == abs(term.number)
            if not (base.factors and same_rate and term.has(base.factors)):
                continue
            rest = term.without(base.factors)
            # mu*N may as well be deaths, unless something marks it.
            own = target in map(self.algebra.compartment, base.factors)
            marks = self.algebra.reads(tree_of([rest])) & self._marks
            if (
                marks or (source == target and not own) or not split(birth)[1].factors
            ) and not split(rest)[1].factors:
                (births,) = self._births(target, [base])
                return product(rest.number, [*self.rates.factors(rest), (births, 1)])
        return None

    @cached_property
    def _marks(self) -> frozenset[str]:
        """The values in what divides the newborn, with those that they are computed from."""
        needs = {
            name: list(names_in(parse(entry.value)))
            for name, entry in self.rates.model.parameters.items()
            if isinstance(entry.value, str)
        }
        return frozenset(
            reached((n for f in self._dividing for n in self.algebra.reads(f.tree)), needs)
        )

    def _shared(self, term: Term) -> Expr:
        self.rates.doubt_counts(self.totals.varies(tree_of([term])))
        return product(term.number, [*self.rates.factors(term), (self.rates.own["share"], 1)])

    def _doubt_births(self, flow: Flow) -> None:
        if self.rates.model.equations and flow.from_ in dict(self._born):
            self.doubts.add(
                f"what {flow.from_} loses is taken as people who move within their stratum. If "
                "they are some of the newborn, state the model as flows."
            )

    def _is_share(self, factor: Factor) -> bool:
        """Whether it divides the newborn, or is a bracket such as (1 - v)."""
        signs = signed_terms(self.algebra.resolved(factor.tree), True)
        return factor in self._dividing or not all(gained for gained, _ in signs)

    def doubt_moves_at_the_birth_rate(self) -> None:
        """Equations make a death and an equal birth look like a move."""
        algebra = self.algebra
        for flow in self.derived.flows if self.rates.model.equations else ():
            rates = [
                (factors, target == flow.to)
                for target, term in self._born
                for rate, shape in [algebra.split(term)]
                if target in (flow.to, flow.from_) and shape.factors
                if (factors := [f for f in rate.factors if not self._is_share(f)])
            ]
            parts = self.derived.parts(flow) if flow.from_ and flow.to else []
            if any(
                part.term.has(rate) and (inward or len(part.risk.factors) > len(rate))
                for part in parts
                for rate, inward in rates
                if part.movers
            ):
                self.rates.doubts.add(
                    f"{flow.rate} is taken as people who move from {flow.from_} to {flow.to}. If "
                    "they are the newborn, state the model as flows."
                )

    def _doubt_weights(self, flow: Flow, part: Part) -> None:
        """In (I + q*T) or min(g*I, cap), q and g look like weights on others, and are not so."""
        algebra = self.algebra
        inside = [tree_of([algebra.split(part.risk)[1]])]
        for tree in algebra.walk([self.derived.rate(flow), *inside] if part.contact else inside):
            linear = algebra.linear(tree)
            others = linear and (
                not part.contact or flow.from_ not in linear.added or algebra.is_total(tree)
            )
            if others and (names := self.totals.varies(tree) & self.rates.uneven):
                remedy = "For infectiousness, scale the columns of mixing. " * part.contact
                self.rates.doubts.add(
                    f"in {text(tree)}, {listing(sorted(names))} takes the value for the people who "
                    f"move, and not for those whom it multiplies. {remedy}For a total weighted by "
                    "each stratum's own value, write the model with dims."
                )


def _matrices(trees: Iterable[Expr]) -> set[Expr]:
    return {tree.args[0] for tree in trees if isinstance(tree, Call) and tree.function == "mix"}
