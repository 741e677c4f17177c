"""What each compartment and each term of a model is. Every feature that needs to know asks here.

Nothing is read from a name's spelling, from the order of declaration or from any value.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from tbframe.model.balance import Balance
from tbframe.model.entries import Flow
from tbframe.model.expressions import Chain, Expr
from tbframe.model.networks import Homes, Susceptibles, components, reached
from tbframe.model.tables import ModelTables
from tbframe.model.terms import Algebra, Factor, Key, Term, TooManyTerms, merged, tree_of

PEOPLE, VECTOR, RESERVOIR, COUNTER = "people", "vector", "reservoir", "counter"


@dataclass(frozen=True)
class Part:
    """One term of a flow's rate: those who move, times their risk.

    `movers` is the factor that counts them: a compartment, or implicit susceptibles such as
    N - I - R. It is None where the term is not proportional to them. In a `contact`, the risk
    comes from meeting others.
    """

    term: Term
    movers: Factor | None
    contact: bool

    @property
    def risk(self) -> Term:
        return self.term.without([self.movers] if self.movers else [])


@lru_cache(maxsize=32)
def structure(model: ModelTables) -> Structure:
    return Structure(model)


class Structure:
    def __init__(self, model: ModelTables) -> None:
        self.model, self.algebra = model, Algebra(model)
        self.infected = frozenset(model.infected)
        self.declared = {name: each.role for name, each in model.compartments.items() if each.role}
        self.pulses = tuple(event.flow for event in model.events if event.flow)
        """The moves that events make. Like flows, they show what a compartment holds."""
        self.sinks = self._sinks()
        """Compartments on which no others depend, such as the dead or the recovered of an SIR."""
        self.flows: tuple[Flow, ...] = model.flows
        self._unmatched = self.net_rates = frozenset[str]()
        self.born_or_spared: dict[str, str] = {}
        if model.equations:
            balance = Balance(self.algebra, self.algebra.compartments - self.sinks)
            self.flows, self._unmatched = tuple(balance.flows), frozenset(balance.undecided)
            self.born_or_spared = balance.born_or_spared
            self.net_rates = frozenset(balance.net_rates)
        self._moves = (*self.flows, *self.pulses)
        self._terms: dict[Flow, list[Term]] = {}

    def _sinks(self) -> frozenset[str]:
        model, algebra = self.model, self.algebra
        rates = [
            *model.equations.items(),
            *((e, f.rate) for f in (*model.flows, *self.pulses) for e in (f.from_, f.to) if e),
        ]
        rates += [
            (name, model.outputs[name].expression) for name in model.states if name in model.outputs
        ]
        needs: dict[str, set[str]] = {name: set() for name in model.states}
        amounts = {f.name: algebra.reads(algebra.parse(f.rate)) for f in self.pulses if f.name}
        for name, rate in rates:
            reads = algebra.reads(algebra.parse(rate))
            reads = reads.union(*(amounts[each] for each in reads & amounts.keys()))
            needs[name] |= (reads & needs.keys()) - {name}
        read = {each for name in model.compartments for each in needs[name]}
        needed: set[str] = reached(self.infected or read, needs)
        return algebra.compartments - needed if needed else frozenset()

    def rate(self, flow: Flow) -> Expr:
        return self.algebra.parse(flow.rate)

    def terms(self, flow: Flow) -> list[Term]:
        """Its rate multiplied out, as far as shows who moves."""
        if flow not in self._terms:
            algebra, tree = self.algebra, self.rate(flow)
            try:
                terms = algebra.terms(tree, algebra.is_risk)
                self._terms[flow] = merged(
                    each for t in terms for each in self.by_movers(t, flow.from_)
                )
            except TooManyTerms:
                self._terms[flow] = [Term(1.0, (algebra.factor(tree),))]
        return self._terms[flow]

    def by_movers(self, term: Term, source: str | None) -> list[Term]:
        """With a bracket such as (S + R/2) multiplied out, if those who move are only in there."""
        algebra = self.algebra
        plain = set(map(algebra.compartment, term.factors)) - {None}
        if source in plain:
            return [term]
        for factor in term.factors:
            inner = algebra.resolved(factor.tree)
            if factor.power > 0 and isinstance(inner, Chain) and algebra.is_total(inner):
                held = algebra.state(inner)
                if source in held if source else len(term.factors) > 1 and not plain & held:
                    parts = algebra.opened(term, factor, algebra.is_risk)
                    return [each for part in parts for each in self.by_movers(part, source)]
        return [term]

    # Who moves.

    def parts(self, flow: Flow) -> list[Part]:
        found = []
        for term in self.terms(flow):
            movers = self._movers(flow, term)
            found.append(Part(term, movers, self._is_contact(flow, Part(term, movers, False))))
        return found

    def _movers(self, flow: Flow, term: Term) -> Factor | None:
        algebra, above = self.algebra, [factor for factor in term.factors if factor.power > 0]
        if flow.from_:
            return next((f for f in above if algebra.compartment(f) == flow.from_), None)
        if flow.to not in self.infected or not self._needs(term, self.infected):
            return None
        # The infected cause this arrival in others, whose loss is stated apart or not at all.
        exposed = [
            f for f in above if (name := algebra.compartment(f)) and name not in self.infected
        ]
        exposed = [f for f in exposed if algebra.compartment(f) not in self._shed] or [
            f
            for f in above
            if algebra.is_remainder(f.tree)
            and not self._is_crowding(f)
            and (flow.infection or not self._grows(flow, term))
        ]
        if len(exposed) > 1:
            exposed = [f for f in exposed if flow.to in algebra.state(f.tree)]
            exposed = [
                f
                for f in exposed
                if all(algebra.state(f.tree) >= algebra.state(g.tree) for g in exposed)
            ]
        return exposed[0] if len(exposed) == 1 else None

    def _is_crowding(self, factor: Factor) -> bool:
        """Whether it takes off everyone who mixes, or scales births, as (1 - N/K) does."""
        return factor in self._on_births or self._takes_all_who_mix(factor)

    def _takes_all_who_mix(self, factor: Factor) -> bool:
        rates = (self.rate(flow) for flow in self.flows if flow.from_ and flow.infection)
        sums = (self.algebra.state(total) for rate in rates for total in self.denominators(rate))
        return any(each <= self.algebra.state(factor.tree) for each in sums)

    def may_be_unstated(self, flow: Flow) -> bool:
        """Whether what is read as crowding in an infection could be implicit susceptibles.

        H*(1 - H - I) is the logistic growth of H, and also a second disease that spreads.
        """
        factors = (f for part in self.parts(flow) if not part.movers for f in part.term.factors)
        return (flow.infection and not flow.from_) and any(
            f in self._on_births
            and self.algebra.is_remainder(f.tree)
            and not self._takes_all_who_mix(f)
            for f in factors
        )

    @cached_property
    def _on_births(self) -> set[Factor]:
        # The newborn become those whom infection draws on. Another disease's cases do not.
        exposed = {flow.from_ for flow in self.flows if flow.to in self.infected} - self.infected
        earlier = reached((name for name in exposed if name), self._before) - self.infected
        births = (flow for flow in self.flows if not flow.from_ and flow.to in earlier)
        terms = (
            t for flow in births for t in self.terms(flow) if not self._needs(t, self.infected)
        )
        shapes = (self.algebra.split(term)[1].factors for term in terms)
        return {f for shape in shapes if sum(f.power > 0 for f in shape) > 1 for f in shape}

    def _grows(self, flow: Flow, term: Term) -> bool:
        """Whether it reads only its target, as the logistic growth of bacteria does."""
        return self.algebra.state(tree_of([term])) == {flow.to}

    def _needs(self, term: Term, names: Iterable[str]) -> bool:
        return self.algebra.vanishes(tree_of([term]), frozenset(names))

    def _is_contact(self, flow: Flow, part: Part) -> bool:
        source = flow.from_ or (part.movers and self.algebra.compartment(part.movers))
        if not (source or part.movers):
            return False
        if flow.infection:
            return bool(
                self.algebra.state(tree_of([part.risk])) - ({source} if not part.movers else set())
            )
        met = {name for name, kind in self.kinds.items() if kind in (PEOPLE, VECTOR)}
        met = (met - self.undecided) | self.infected
        if flow.to in self.infected:
            met |= {name for name, kind in self.kinds.items() if kind == RESERVOIR}
        # The infected may infect their own kind, but I/(K + I) is a caseload and no prevalence.
        others = [f for f in self.algebra.split(part.risk)[1].factors if not self.is_size(f.tree)]
        twice = {source, flow.to} <= self.infected and others == [part.movers]
        known = self.algebra.split(part.risk)[1].key in self._forces and flow.to in self.infected
        return twice or known or self._needs(part.risk, met - {source})

    @cached_property
    def _forces(self) -> set[Key]:
        """The shapes of the risks in the flows that are marked as infections."""
        parts = (part for flow in self.flows if flow.infection for part in self.parts(flow))
        return {
            self.algebra.split(part.risk)[1].key for part in parts if part.contact and part.movers
        }

    def source(self, flow: Flow) -> str | None:
        """Where its people come from, even if their leaving is stated as a flow of its own."""
        if flow.from_ or not flow.infection:
            return flow.from_
        exposed = {
            self._movers(flow, term): self.algebra.split(term)[1].key for term in self.terms(flow)
        }
        names = {self.algebra.compartment(movers) if movers else None for movers in exposed}
        exits = (other for other in self.flows if other.from_ in names and not other.to)
        lost = {self.algebra.split(term)[1].key for other in exits for term in self.terms(other)}
        return names.pop() if len(names) == 1 and lost >= set(exposed.values()) else None

    def denominators(self, tree: Expr) -> list[Expr]:
        """What it divides by, at any depth, that depends on people who are not infected."""
        below = (
            part
            for chain in self.algebra.walk([tree])
            if isinstance(chain, Chain)
            for op, part in chain.terms
            if op == "/"
        )
        found = {}
        for part in below:
            totals = [each for each in self.algebra.walk([part]) if self._counts_people(each)]
            for total in sorted(totals, key=lambda each: not self.is_size(each))[:1]:
                found[self.algebra.key(total)] = total
        return list(found.values())

    def is_size(self, tree: Expr) -> bool:
        """Whether it is just a number of people, as N and N - T are and N + 1 is not."""
        linear = self.algebra.linear(tree)
        return bool(linear and not linear.constant and self._counts_people(tree))

    def _counts_people(self, tree: Expr) -> bool:
        linear = self.algebra.linear(tree)
        if linear is None or not linear.subtracted <= linear.added or len(linear.added) < 2:
            return False
        return not linear.added <= self.infected

    @cached_property
    def mixing(self) -> frozenset[str]:
        """The compartments in the sums by which incidence is divided."""
        return frozenset().union(*(self._divided_by(flow) for flow in self._exposures))

    def _divided_by(self, flow: Flow) -> frozenset[str]:
        return frozenset().union(*map(self.algebra.state, self.denominators(self.rate(flow))))

    @cached_property
    def _exposures(self) -> list[Flow]:
        """The flows by which people are infected, marked or not."""
        found = []
        for flow in self.flows:
            if flow.from_ and flow.to:
                others = (self.infected or self.algebra.compartments) - {flow.from_}
                if flow.infection or any(self._needs(term, others) for term in self.terms(flow)):
                    found.append(flow)
            elif flow.to and any(self._movers(flow, term) for term in self.terms(flow)):
                found.append(flow)
        return found

    # What each compartment is.

    @cached_property
    def _joined(self) -> dict[str, int]:
        """Groups that flows join. A sink joins none, as it may count the dead of two species."""
        apart = {name for name, role in self.declared.items() if role in (RESERVOIR, COUNTER)}
        edges = [(f.from_, f.to) for f in self._moves if not {f.from_, f.to} & (self.sinks | apart)]
        return components(self.model.compartments, edges)

    @cached_property
    def _shed(self) -> frozenset[str]:
        """The groups into which the infected shed, and whose own members nobody infects."""
        groups, model = self._joined, self.model
        hosts = {
            groups[f.to]
            for f in self.flows
            if f.from_ and f.to and groups[f.from_] == groups[f.to]
            if f.infection or (f.to in self.infected and f.from_ not in self.infected)
        }
        found, count = set[str](), -1
        while count < (count := len(found)):
            for flow in self._moves:
                if flow.to and not flow.from_ and groups[flow.to] not in hosts:
                    own = {name for name in model.compartments if groups[name] == groups[flow.to]}
                    shedding = ((self.infected or self.algebra.compartments) | found) - own
                    if self._drives_a_transfer(own):
                        shedding = self.algebra.compartments - own
                    if self._is_shed(flow, shedding):
                        found |= own
        return frozenset(found)

    def _is_shed(self, flow: Flow, shedding: frozenset[str]) -> bool:
        """Births such as mu*N come from the infected too, but at the rate of all the others."""
        terms = [
            (self.algebra.split(term)[0], self._needs(term, shedding)) for term in self.terms(flow)
        ]
        general = {(rate.number, rate.key) for rate, needs in terms if not needs}
        return any(needs and (rate.number, rate.key) not in general for rate, needs in terms)

    def _drives_a_transfer(self, names: set[str]) -> bool:
        """Whether some flow between other compartments stops without these."""
        between = (f for f in self.flows if f.from_ and f.to and names.isdisjoint([f.from_, f.to]))
        return any(self._needs(term, names) for flow in between for term in self.terms(flow))

    @cached_property
    def _hosts(self) -> list[frozenset[str]]:
        """The populations that are infected, where those that one sum adds up are one."""
        groups, algebra = self._joined, self.algebra
        targets = {groups[flow.to] for flow in self._exposures if flow.to}
        targets |= {groups[name] for name in self.infected - self._shed}
        names = [n for n in self.model.compartments if groups[n] in targets]
        names = [n for n in names if self.declared.get(n) not in (RESERVOIR, COUNTER)]
        edges: list[tuple[str | None, str | None]] = [(f.from_, f.to) for f in self._moves]
        for flow in self._exposures:
            movers = [] if flow.from_ else [self._movers(flow, term) for term in self.terms(flow)]
            exposed = [
                name for factor in movers if factor and (name := algebra.compartment(factor))
            ]
            summed = [sorted(algebra.state(total)) for total in self.denominators(self.rate(flow))]
            for together in ([*exposed, str(flow.to)], *summed):
                names += [n for n in together if n not in names and n not in self.declared]
                edges += [(together[0], name) for name in together]
        taken = {groups[name] for name in names}
        names += [name for name in self.model.compartments if groups[name] in taken]
        return _grouped(components(names or algebra.compartments - self.sinks - self._shed, edges))

    @cached_property
    def _vectors(self) -> frozenset[str]:
        """As declared, and any population whose own infection is divided by the size of another."""
        found = set[str]()
        for hosts in self._hosts:
            sums = [self._divided_by(flow) for flow in self._exposures if flow.to in hosts]
            roles = {self.declared.get(name) for name in hosts}
            if VECTOR in roles or (PEOPLE not in roles and any(sums) and not hosts & self.mixing):
                found |= hosts
        return frozenset(found)

    @cached_property
    def _classified(self) -> tuple[dict[str, str], frozenset[str]]:
        kinds, undecided = {}, set(self._unmatched)
        hosts = frozenset().union(*self._hosts)
        sources = {flow.from_ for flow in self._moves if flow.to != flow.from_}
        for name in self.model.compartments:
            role, feeders = self.declared.get(name), self._feeders(name)
            left = name in sources
            if role:
                kinds[name] = role if role in (VECTOR, RESERVOIR, COUNTER) else PEOPLE
            elif name in hosts:
                kinds[name] = VECTOR if name in self._vectors else PEOPLE
            elif name in self._shed:
                kinds[name] = COUNTER if name in self.sinks else RESERVOIR
            elif (
                name in self.sinks - self.breeding
                and not left
                and (self.mixing or not feeders & hosts)
            ):
                filled = self.mixing or any(flow.to == name for flow in self._moves)
                kinds[name] = COUNTER if filled else PEOPLE
                undecided |= set() if filled else {name}
            else:
                kinds[name] = VECTOR if feeders and feeders <= self._vectors else PEOPLE
                undecided |= set() if left and feeders & hosts else {name}
        return kinds, frozenset(undecided - self.declared.keys())

    def _feeders(self, name: str) -> frozenset[str]:
        """The compartments from which people reach it."""
        return frozenset(reached([name], self._before) - {name})

    @cached_property
    def _before(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for flow in self._moves:
            if flow.from_ and flow.to:
                found.setdefault(flow.to, []).append(flow.from_)
        return found

    @property
    def kinds(self) -> dict[str, str]:
        """Whether each compartment holds people or vectors, or is a reservoir or a counter."""
        return self._classified[0]

    @property
    def undecided(self) -> frozenset[str]:
        """Compartments whose kind is assumed, since the structure allows another."""
        return self._classified[1]

    @property
    def shed_or_moved(self) -> frozenset[str]:
        """Those of which equations do not show whether people move there, or shed into them."""
        return self._unmatched - self.declared.keys()

    @cached_property
    def populations(self) -> list[frozenset[str]]:
        """The people, and the vectors, in groups that are never added to one another."""
        found = [set(hosts) for hosts in self._hosts]
        for name in self.model.compartments:
            if self.kinds[name] in (PEOPLE, VECTOR) and not any(name in each for each in found):
                alike = [g for g in found if any(self.kinds[n] == self.kinds[name] for n in g)]
                fed = [group for group in alike if group & self._feeders(name)] or alike
                if len(fed) == 1:
                    fed[0].add(name)
        joined = frozenset().union(*found)
        alone = (
            n for n, kind in self.kinds.items() if kind in (PEOPLE, VECTOR) and n not in joined
        )
        return [*map(frozenset, found), *(frozenset([name]) for name in alone)]

    # Infection.

    @cached_property
    def relapsing(self) -> frozenset[str]:
        """The uninfected who fall ill with no contact."""
        return frozenset(
            flow.from_
            for flow in self.flows
            if flow.from_ and flow.from_ not in self.infected and flow.to in self.infected
            if not flow.infection and not self.algebra.vanishes(self.rate(flow), self.infected)
        )

    @cached_property
    def breeding(self) -> frozenset[str]:
        """The compartments whose arrivals depend on their own size."""
        arrivals = (flow for flow in self.flows if not flow.from_)
        return frozenset(
            f.to for f in arrivals if f.to and f.to in self.algebra.state(self.rate(f))
        )

    def is_birth(self, flow: Flow) -> bool:
        """Whether it brings people from outside even when nobody is infected."""
        return not flow.from_ and not self.algebra.vanishes(self.rate(flow), self.infected)

    @cached_property
    def implicit(self) -> dict[str, Expr]:
        """For each compartment that infection fills from no compartment, such as N - I - R."""
        return {
            flow.to: movers.tree
            for flow in self.flows
            if flow.to and not flow.from_
            for term in self.terms(flow)
            if (movers := self._movers(flow, term)) and not self.algebra.compartment(movers)
        }

    @cached_property
    def homes(self) -> list[Homes[str]]:
        """Where the infected return in the disease-free state."""
        edges = [(s, f.to) for f in self._moves if (s := self.source(f)) or self.is_birth(f)]
        groups = Susceptibles(edges, self.infected, self.implicit, self.relapsing, self.declared)
        return [groups.homes(name) for name in self.model.infected]

    def other_infections(self) -> Iterator[Flow]:
        """The flows by which a disease that is not listed under `infected` spreads."""
        algebra, after = self.algebra, dict[str, list[str]]()
        for flow in (flow for flow in self.flows if flow.to and flow.to not in self.infected):
            # People move on, shed into a reservoir, or infect a vector.
            above = (f.tree for term in self.terms(flow) for f in term.factors if f.power > 0)
            causes = {
                n for tree in above if not algebra.is_total(tree) for n in algebra.state(tree)
            }
            for source in causes if flow.from_ or self.kinds[str(flow.to)] == RESERVOIR else ():
                after.setdefault(source, []).append(str(flow.to))
        exposed = {flow.from_ for flow in self.flows if flow.to in self.infected}
        susceptibles = set(map(algebra.factor, self.implicit.values()))
        for flow in self.flows:
            if not flow.from_ and flow.to not in self.infected:
                drawn = (
                    term for term in self.terms(flow) if not susceptibles.isdisjoint(term.factors)
                )
                if any(self._needs(term, reached([str(flow.to)], after)) for term in drawn):
                    yield flow
            if flow.from_ and flow.to and not {flow.from_, flow.to} & self.infected:
                carriers = (reached([flow.to], after) | self.infected) - {flow.from_}
                spreads = any(
                    self._needs(term, carriers) and not self._needs(term, self.infected)
                    for term in self.terms(flow)
                )
                if flow.infection or (spreads and flow.from_ in exposed):
                    yield flow


def _grouped(numbers: dict[str, int]) -> list[frozenset[str]]:
    return [
        frozenset(name for name in numbers if numbers[name] == number)
        for number in dict.fromkeys(numbers.values())
    ]
