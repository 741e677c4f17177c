"""Outputs, costs and births of a stratified model, as totals over its strata.

A term that is proportional to people is computed stratum by stratum and then summed. Any other is
computed from such totals. Where neither is possible there is no one right total, so it is refused.
"""

from __future__ import annotations

from functools import cached_property

from tbframe.errors import ModelError, listing
from tbframe.model.entries import Constraint, Flow, Source
from tbframe.model.expressions import Call, Expr, Name, children
from tbframe.model.printing import text
from tbframe.model.stratified_rates import Rates
from tbframe.model.structure import PEOPLE, VECTOR, Part
from tbframe.model.terms import Factor, Term, added, mapped, product, summed, tree_of


class Totals:
    def __init__(self, rates: Rates) -> None:
        self.rates, self.algebra, self.derived = rates, rates.algebra, rates.derived
        self.model, self.dim = rates.model, rates.dim
        self._counted = self.algebra.compartments | rates.flow_names | set(self.model.states)

    def output(self, source: Source) -> str:
        """One of parameters alone, such as a formula for R0, has a value for each stratum."""
        tree = self.algebra.parse(source)
        reads = self.algebra.reads(tree)
        if reads.isdisjoint({*self._counted, *self.model.controls}):
            return text(self.rates.whole(tree))
        return text(self._total(tree, means=not reads.isdisjoint(self.model.controls)))

    def cost(self, source: Source) -> str:
        return text(self._total(self.algebra.parse(source), means=True))

    def limit(self, constraint: Constraint) -> str:
        """A cap on controls alone holds in each stratum. A budget is for them all."""
        tree = self.algebra.parse(constraint.expression)
        if constraint.kind != "integral" and not self._counts(tree):
            return text(self.rates.whole(tree))
        return self.cost(constraint.expression)

    def flow(self, flow: Flow) -> Expr:
        """Its rate in each stratum."""
        rates, derived, trees, born = self.rates, self.derived, list[Expr](), list[Term]()
        if flow.to and not flow.from_:
            rates.assumed |= {flow.to} & derived.shed_or_moved - derived.sinks
        for term in self._terms(derived.rate(flow)):
            if any(self._is_flow(factor) for factor in term.factors) and not self._is_birth(
                flow, term
            ):
                coefficient = self._split(term)[0]
                if len(term.factors) == len(coefficient.factors) + 1:
                    trees.append(self._by_stratum(term) or tree_of([term]))
                    continue
            for part in derived.parts(
                Flow(text(tree_of([term])), flow.from_, flow.to, None, flow.infection)
            ):
                if part.movers:
                    trees.append(rates.part(part, flow.from_, flow.to))
                elif self._is_birth(flow, part.term):
                    born.append(term if self._has_flow(term) else part.term)
                    if self._has_flow(term):
                        break
                elif not self._names(part.term, flow.from_) and (
                    local := self._by_stratum(part.term)
                ):
                    trees.append(local)
                elif flow.from_:
                    trees.append(rates.part(part, flow.from_, flow.to))
                else:
                    trees.append(self._shared(part.term, "share"))
        if flow.to and born:
            by = "births" if derived.kinds[flow.to] == PEOPLE else "share"
            counted = [term for term in born if self._split(term)[1].factors]
            trees += [self._shared(term, by) for term in born if term not in counted]
            if counted:
                total = self._total(tree_of(counted), means=True)
                trees.append(product(1.0, [(total, 1), (rates.own[by], 1)]))
        return added(trees)

    def _names(self, term: Term, source: str | None) -> bool:
        return source in self.algebra.reads(tree_of([term]))

    def _shared(self, term: Term, by: str) -> Expr:
        return product(term.number, [*self.rates.factors(term), (self.rates.own[by], 1)])

    def _is_birth(self, flow: Flow, term: Term) -> bool:
        algebra, tree = self.algebra, tree_of([term])
        if flow.from_ or not flow.to or self.derived.kinds[flow.to] not in (PEOPLE, VECTOR):
            return False
        # Arrivals of mix(travel, S) in S are its own people, from another label.
        travels = algebra.state(tree) == {flow.to} and any(
            isinstance(part, Call) and part.function == "mix" for part in algebra.walk([tree])
        )
        inherited = flow.to in self.derived.infected and algebra.vanishes(
            tree, self.derived.infected
        )
        return not travels and not (inherited and self.rates.isolated)

    # Terms.

    def _counts(self, tree: Expr) -> bool:
        """Whether it reads people, or a flow or a count of them."""
        return not self.algebra.reads(tree).isdisjoint(self._counted)

    def _is_flow(self, factor: Factor) -> bool:
        return isinstance(factor.tree, Name) and factor.tree.name in self.rates.flow_names

    def _has_flow(self, term: Term) -> bool:
        return any(map(self._is_flow, term.factors))

    def _varies(self, tree: Expr) -> set[str]:
        """The values that differ between strata, but for those inside the flows that it names."""
        if isinstance(tree, Name):
            formula = self.algebra.formulas.get(tree.name)
            if formula is None or tree.name in self.rates.flow_names:
                return self.rates.varied & {tree.name}
            return self._varies(formula) if self.algebra.reads(tree) & self.rates.varied else set()
        return set().union(*map(self._varies, children(tree)))

    def _opens(self, tree: Expr) -> bool:
        if isinstance(tree, Name):
            return tree.name not in self.rates.flow_names and self._counts(tree)
        closed = self.algebra.is_total(tree) or self.algebra.is_remainder(tree)
        named = not self.algebra.reads(tree).isdisjoint(self.rates.flow_names)
        return self._counts(tree) and (named or not closed)

    def _terms(self, tree: Expr) -> list[Term]:
        return self.algebra.terms(tree, self._opens, whole_below=True)

    def _split(self, term: Term) -> tuple[Term, Term]:
        shape = tuple(factor for factor in term.factors if self._counts(factor.tree))
        return term.without(shape), Term(1.0, shape)

    @cached_property
    def _moves(self) -> list[tuple[Flow, Part, Term]]:
        """Each term of a flow that is more than a rate times a compartment, with its shape."""
        return [
            (flow, part, shape)
            for flow in self.derived.flows
            for part in self.derived.parts(flow)
            if (shape := self.algebra.split(part.term)[1]).factors and (flow.from_ or part.movers)
            if self.algebra.split(part.risk)[1].factors
            if part.movers or self._names(part.term, flow.from_)
        ]

    def _as_a_flow(self, term: Term) -> Expr | None:
        """A term that counts what a flow moves, typed out again, is split as the flow is."""
        algebra = self.algebra
        flat = algebra.terms(tree_of([term]), algebra.is_risk)
        parts = [each for one in flat for each in self.derived.by_movers(one, None)]
        trees = []
        for each in parts:
            fitting = (move for move in self._moves if each.has(move[2].factors))
            for flow, part, shape in sorted(
                fitting, key=lambda m: (-len(m[2].factors), not m[1].contact)
            ):
                coefficient, rest = self._split(each.without(shape.factors))
                if not any(
                    f.power > 0 and algebra.vanishes(f.tree, self._counted) for f in rest.factors
                ):
                    if self._varies(tree_of([rest])):
                        return None
                    same = Part(coefficient * shape, part.movers, part.contact)
                    trees.append(self.rates.part(same, flow.from_, flow.to, rest))
                    break
            else:
                return None
        return added(trees)

    def _by_stratum(self, term: Term) -> Expr | None:
        """What each stratum adds to a term, if the term is proportional to people."""
        coefficient, shape = self._split(term)
        if not self._has_flow(term) and shape.factors and (tree := self._as_a_flow(term)):
            return tree
        algebra = self.algebra
        above = [f for f in shape.factors if f.power > 0]
        people = [f for f in above if algebra.vanishes(f.tree, self._counted)]
        people = people or [f for f in above if algebra.is_remainder(f.tree)]
        if len(people) != 1 or (local := self._people_by_stratum(people[0].tree)) is None:
            return None
        others = [(self._total(f.tree), f.power) for f in shape.without(people).factors]
        return product(term.number, [*self.rates.factors(coefficient), (local, 1), *others])

    def _people_by_stratum(self, tree: Expr) -> Expr | None:
        algebra = self.algebra
        if isinstance(tree, Name) and tree.name in self.rates.flow_names:
            return tree
        if (
            algebra.linear(tree)
            and algebra.state(tree)
            and algebra.reads(tree).isdisjoint(self.rates.flow_names)
        ):
            return self.rates.local(tree)
        inner = algebra.resolved(tree)
        if isinstance(inner, Call) and inner.function in ("sum", "mix"):
            at = int(inner.function == "mix")
            parts = [self._by_stratum(term) for term in self._terms(inner.args[at])]
            if None not in parts and not (at and self._counts(inner.args[0])):
                head = map(self.rates.whole, inner.args[:at])
                body = added(part for part in parts if part)
                return Call(inner.function, (*head, body, *inner.args[at + 1 :]))
        return None

    def _total(self, tree: Expr, means: bool = False) -> Expr:
        """With `means`, a term of controls or parameters alone is their mean over the people."""
        rates, reads = self.rates, self.algebra.reads(tree)
        plain = not self._varies(tree) and reads.isdisjoint(rates.flow_names)
        if plain and ("mixing" not in rates.own or self.algebra.linear(tree)):
            return rates.whole(tree)
        return added(self._term_total(term, means) for term in self._terms(tree))

    def _term_total(self, term: Term, means: bool) -> Expr:
        rates, (coefficient, shape) = self.rates, self._split(term)
        varied = self._varies(tree_of([coefficient]))
        if (mean := self._as_a_risk(term)) is not None:
            return mean
        if (local := self._by_stratum(term)) is not None:
            return summed(local, [self.dim])
        alone = not any(
            factor.power > 0 and self.algebra.vanishes(factor.tree, self._counted)
            for factor in shape.factors
        )
        alone = alone and not any(self._varies(factor.tree) for factor in shape.factors)
        if (uneven := varied & rates.uneven) and not (means and alone):
            raise ModelError(
                f"{text(tree_of([term]))} is not proportional to people, and "
                f"{listing(sorted(uneven))} differs between strata, so it has no one total. Write "
                "it from terms that are, as in (d*I)/(g*I), or add it to the stratified model."
            )
        factors = [
            (self._inside(factor.tree, means and factor.power > 0), factor.power)
            for factor in shape.factors
        ]
        if not varied:
            return product(term.number, [*rates.factors(coefficient), *factors])
        return product(term.number, [*self._mean(rates.factors(coefficient)), *factors])

    def _mean(self, factors: list[tuple[Expr, int]]) -> list[tuple[Expr, int]]:
        people = self.rates.people()
        weighted = summed(product(1.0, [*factors, (people, 1)]), [self.dim])
        return [(weighted, 1), (summed(people, [self.dim]), -1)]

    def _inside(self, tree: Expr, means: bool) -> Expr:
        """The total of a factor that does not multiply out any further."""
        if isinstance(tree, Name) and tree.name in self.rates.flow_names:
            return summed(tree, [self.dim])
        inner = self.algebra.resolved(tree)
        if isinstance(inner, Call) and inner.function != "neg":
            return mapped(inner, lambda part: self._total(part, means and inner.function == "sum"))
        return self.rates.whole(inner) if isinstance(inner, Name) else self._total(inner)

    def _as_a_risk(self, term: Term) -> Expr | None:
        """A force of infection, such as beta*I/N, is not a count of I. Its total is its mean."""
        algebra, rates = self.algebra, self.rates
        coefficient, shape = algebra.split(term)
        for flow, part, _ in self._moves if shape.factors[1:] else ():
            own, risk = algebra.split(part.risk)
            shared = algebra.reads(tree_of([own])) & algebra.reads(tree_of([coefficient]))
            if not (part.contact and shared and risk.key == shape.key):
                continue
            if shared & rates.uneven:
                raise ModelError(
                    f"{text(tree_of([term]))} is a risk for each person, and differs between "
                    "strata, so it has no total. Count the infections instead, or add it to the "
                    "stratified model."
                )
            if "mixing" in rates.own:
                met = rates.contact(term, flow.from_ or flow.to or "", None)
                return product(term.number, self._mean(met))
        return None
